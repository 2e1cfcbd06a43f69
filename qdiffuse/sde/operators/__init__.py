"""Coefficients that are PennyLane operators: their words, their system, its steps, and their error."""
