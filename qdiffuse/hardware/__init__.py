"""Whole runs as OpenQASM 3 programs that run elsewhere, and their counts read back later."""
