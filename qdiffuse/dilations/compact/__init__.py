"""The compact dilation: a map that is known exactly, applied with one qubit that is postselected."""
