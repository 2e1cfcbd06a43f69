"""What a sample or a path would cost on a quantum computer."""
