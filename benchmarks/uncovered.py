"""The size of errors that look like another state, and so are in no error bar."""

from collections.abc import Sequence

import numpy as np
from qiskit.circuit.library import RYGate
from qiskit.quantum_info import Statevector

from benchmarks.circuits import MISREADS, draw_circuit
from benchmarks.harsh_device import HarshDevice
from benchmarks.report import Report, mean_and_error
from benchmarks.runner import Runner
from qiskit_sgqsl._core.numerics.linalg import tensor_product
from qiskit_sgqsl._core.run.plan import Facts
from qiskit_sgqsl._core.run.readout import Readout

_QUBITS = 3
_CASES = {
    "none": "None of these",
    "turn": "Every basis change begins with the same turn of 0.05 rad",
    "noise": "Basis changes depolarise by 1% more than the calibration's gates",
    "reset": "1% of reset error, on a backend that cannot read twice",
    "matrix": "A known matrix whose misread rates are a fifth too low",
    "unmitigated": "Misreads of 1% and 2.5% with mitigation off, unlisted by the backend",
}


class _FaultyDevice(HarshDevice):
    def __init__(self, rng: np.random.Generator, case: str) -> None:
        super().__init__(_QUBITS, rng, ())
        self.case = case
        self.reset_errors += 0.01 * (case == "reset")

    def sample(self, state: np.ndarray, factors: np.ndarray, shots: int) -> Sequence[np.ndarray]:
        turn = RYGate(0.05 * (self.case == "turn")).to_matrix()
        drawn = super().sample(state, turn @ factors, shots)
        return [b ^ (self.rng.random(b.shape) < 0.005 * (self.case == "noise")) for b in drawn]


def _trial(rng: np.random.Generator, case: str) -> list[float]:
    circuit, device = draw_circuit("GHZ", _QUBITS, rng), _FaultyDevice(rng, case)
    truth, ideal = device.state(circuit), Statevector(circuit).data
    readouts = {
        "reset": Readout(calibrated_dims=(2,) * _QUBITS),
        "matrix": Readout(tensor_product([0.8 * MISREADS + 0.2 * np.eye(2)] * _QUBITS)),
        "unmitigated": Readout(),
    }
    options = {"readout": readouts[case], "facts": Facts(is_noisy=True)} if case in readouts else {}
    estimate = device.learn(truth, **options)
    result = estimate.fidelity(ideal)
    return [result.n - (ideal.conj() @ truth @ ideal).real, result.s, estimate.quality == "bad"]


def run(runner: Runner, report: Report) -> None:
    """Write the table of shifts."""
    rows = []
    for case in runner.pick(_CASES, ["turn"]):
        shifts, bars, flags = runner.ensemble(_trial, 24, case, case=case).T
        rows.append(
            [_CASES[case], mean_and_error(shifts), f"{bars.mean():.4f}", f"{flags.mean():.0%}"]
        )
    report.table("uncovered", ["Error", "Shift", "Error bar", "Flagged"], rows)
