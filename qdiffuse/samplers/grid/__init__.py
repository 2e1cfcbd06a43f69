"""Grid models, whose amplitudes hold the root of a density, so that every accepted shot is a sample."""
