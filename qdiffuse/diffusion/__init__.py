"""The calls that take a model of any kind: fit, load, sample, draw, tune and evaluate."""
