"""Runs of the package beside a reference. A test makes a few of each, and a benchmark many."""
