"""The ways to build a step from gates and postselections."""
