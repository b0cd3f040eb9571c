"""The Qiskit layer: circuits, execution, experiments, analysis and figures."""
