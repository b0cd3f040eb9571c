"""The numerical core. Nothing in here imports Qiskit."""
