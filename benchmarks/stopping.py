"""How close ``target_infidelity`` ends to what was asked for."""

from itertools import product

import numpy as np

from benchmarks.accuracy import FAMILIES
from benchmarks.report import Report, mean_and_error
from benchmarks.runner import Runner
from benchmarks.states import draw_state, infidelity, learn
from qiskit_sgqsl import Learner


def _ratio(rng: np.random.Generator, method: str, family: str, dim: int, target: float) -> float:
    state = draw_state(family, dim, rng)
    learner = Learner(dim, method, copies=1e7, target_infidelity=target, seed=rng)
    return infidelity(state, learn(learner, state, rng).estimate().state) / target


def run(runner: Runner, report: Report) -> None:
    """Write the table of true infidelity at the stop, over the request."""
    rows = []
    cases = [("block", 1, 100), ("product", 2, 30)]
    for (method, qubits, size), target in product(cases, runner.pick((1e-2, 1e-4), (1e-3,))):
        case = {"method": method, "dim": 2**qubits, "target": target}
        cells = [
            mean_and_error(runner.ensemble(_ratio, size, f"stop {family}", family=family, **case))
            for family in FAMILIES
        ]
        rows.append([method, qubits, f"{target:.0e}", *cells])
    report.table("stopping", ["Method", "Qubits", "Target", *FAMILIES], rows)
