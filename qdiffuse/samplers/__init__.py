"""One folder for each kind of model, with its score, its training, its circuits and its sampler."""
