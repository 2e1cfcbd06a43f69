"""Stationary Gaussian fields, in gates that grow as the square of the qubits."""
