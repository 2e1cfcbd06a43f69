"""From data to the rows that a score is trained on, and the training loop."""
