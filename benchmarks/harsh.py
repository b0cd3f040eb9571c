"""The defaults on the harsh device: error bars, false alarms, and what is caught."""

import numpy as np
from qiskit.quantum_info import Statevector

from benchmarks import coverage
from benchmarks.circuits import draw_circuit
from benchmarks.harsh_device import SWITCHES, HarshDevice

CASES = {"none": (), **{name: (name,) for name in SWITCHES}, "all": SWITCHES}


def trial(rng: np.random.Generator, qubits: int, case: str) -> list[float]:
    """Return the audit of one default run, on a GHZ or a brickwork circuit."""
    circuit = draw_circuit(rng.choice(["GHZ", "brickwork"]), qubits, rng)
    device = HarshDevice(qubits, rng, CASES[case])
    truth = device.state(circuit)
    estimate = device.learn(truth)
    return [*coverage.audit(estimate, truth, Statevector(circuit).data, rng), estimate.error_scale]
