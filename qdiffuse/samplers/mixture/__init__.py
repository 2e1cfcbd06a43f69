"""Gaussian mixtures, whose sample is one circuit from noise to data."""
