"""Other libraries' networks, schedulers and pipelines."""
