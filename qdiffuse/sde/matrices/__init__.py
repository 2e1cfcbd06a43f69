"""Coefficients that are matrices: the system that a circuit holds, and its steps."""
