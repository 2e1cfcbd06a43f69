"""Helpers for the whole package: argument checks, reproducible random numbers and safe file writes."""
