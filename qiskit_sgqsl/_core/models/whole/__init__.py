"""The whole density matrix, up to six qubits or dimension 64."""
