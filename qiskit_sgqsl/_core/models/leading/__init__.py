"""The leading eigenvectors of 7 to 12 qubits, with no d×d matrix."""
