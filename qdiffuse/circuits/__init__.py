"""The PennyLane operations of a step, and the circuits made of them."""
