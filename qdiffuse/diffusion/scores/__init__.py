"""The kinds of score that a model can hold."""
