"""Diffusion models: schedules, scores, training, checkpoints and sampling."""
