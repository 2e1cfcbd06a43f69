"""Running circuits on PennyLane devices."""
