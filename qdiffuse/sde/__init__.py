"""Linear Itô SDEs, solved path by path and through their second moment."""
