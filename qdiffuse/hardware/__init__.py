"""Whole runs as programs or tapes that run elsewhere, and their counts read back later."""
