"""Accuracy through real circuits on Aer, beside the real ``StateTomography``."""

import numpy as np
from qiskit_aer import AerSimulator

from benchmarks.accuracy import COPIES, FAMILIES
from benchmarks.experiments import finished, ours, seeded, state_in, stock, with_best_fitter
from benchmarks.report import Report, mean_and_error
from benchmarks.runner import Runner
from benchmarks.states import draw_state, infidelity
from qiskit_sgqsl import purification_circuit


def _scores(rng: np.random.Generator, family: str, qubits: int) -> list[float]:
    state = draw_state(family, 2**qubits, rng)
    case = (purification_circuit(state), qubits, COPIES)
    backend = AerSimulator(max_parallel_threads=1)
    experiments = [ours(*case, seed=rng), ours(*case, method="product", seed=rng), stock(*case)]
    runs = [finished(experiment, backend, **seeded(rng)) for experiment in experiments]
    return [
        COPIES * infidelity(state, state_in(each)) for each in (*runs, with_best_fitter(runs[2]))
    ]


def run(runner: Runner, report: Report) -> None:
    """Write the table of copies × infidelity."""
    rows = []
    for qubits, size in runner.pick({1: 40, 2: 20, 3: 10}, {2: 2}).items():
        for family in runner.pick(FAMILIES, ("near",)):
            scores = runner.ensemble(_scores, size, f"aer {family}", family=family, qubits=qubits)
            rows.append([qubits, family, size, *map(mean_and_error, scores.T)])
    header = [
        "Qubits",
        "States",
        "Runs",
        "default (block)",
        "product",
        "StateTomography",
        "With cvxpy",
    ]
    report.table("aer", header, rows)
