"""From data to a model: fitting, tuning and evaluation."""
