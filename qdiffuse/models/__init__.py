"""What all kinds of model share: the data's units, noise schedules, checkpoints and training."""
