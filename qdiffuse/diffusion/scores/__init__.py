"""Scores: the trainable part of a diffusion model, which points from noisy data towards likelier values."""
