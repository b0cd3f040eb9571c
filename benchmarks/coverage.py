"""Bias, error and coverage of reported quantities under device-like noise, simulated in NumPy."""

import warnings
from itertools import product

import numpy as np
from qiskit.quantum_info import Pauli, Statevector

from benchmarks.accuracy import COPIES
from benchmarks.circuits import assignment_matrix, device_like_state, draw_circuit
from benchmarks.report import Report
from benchmarks.runner import Runner
from benchmarks.states import default_copies, learn, pauli_counts, simulated_calibration
from qiskit_sgqsl import Estimate, Learner, fit_counts

HEADER = ["Fidelity: rms (bias)", "Covered: F / purity / Pauli", "Bar over rms", "Flagged"]
_RUNS = {1: 300, 2: 200, 3: 120, 4: 80, 5: 40}


def audit(
    estimate: Estimate, truth: np.ndarray, ideal: np.ndarray, rng: np.random.Generator
) -> list[float]:
    """Return the errors of a fidelity, the purity and a random Pauli, their bars, and the flag."""
    pauli = Pauli("".join(rng.choice(list("XYZ"), len(truth).bit_length() - 1))).to_matrix()
    results = [estimate.fidelity(ideal), estimate.purity, estimate.expectation(pauli)]
    truths = [ideal.conj() @ truth @ ideal, np.trace(truth @ truth), np.trace(pauli @ truth)]
    errors = [each.nominal_value - value.real for each, value in zip(results, truths, strict=True)]
    return [*errors, *(each.std_dev for each in results), estimate.quality == "bad"]


def cells(audits: np.ndarray) -> list[str]:
    """Return the cells under ``HEADER`` for rows from ``audit``."""
    errors, bars = audits[:, :3], audits[:, 3:6]
    rms = np.sqrt(np.mean(errors**2, axis=0))
    return [
        f"{rms[0]:.4f} ({errors[:, 0].mean():+.4f})",
        " / ".join(f"{share:.0%}" for share in np.mean(np.abs(errors) <= 2 * bars, axis=0)),
        " / ".join(f"{ratio:.2f}" for ratio in bars.mean(axis=0) / rms),
        f"{audits[:, 6].mean():.1%}",
    ]


def _trial(rng: np.random.Generator, mode: str, kind: str, qubits: int) -> list[float]:
    circuit = draw_circuit(kind, qubits, rng)
    truth, dim = device_like_state(circuit), 2**qubits
    copies = COPIES if qubits < 5 else default_copies(dim)
    readout = None if mode == "no misreads" else assignment_matrix(qubits)
    if mode == "`fit_counts`":
        calibration = simulated_calibration(readout, (0, dim - 1), copies // 10, rng)
        with warnings.catch_warnings(action="ignore", category=UserWarning):
            estimate = fit_counts(pauli_counts(truth, copies * 4 // 5, rng, readout), calibration)
    else:
        method = "product" if qubits > 1 else "block"
        options = {"readout_mitigation": True} if readout is not None else {"iterations": 3}
        learner = Learner(dim, method, copies=copies, seed=rng, **options)
        estimate = learn(learner, truth, rng, readout).estimate()
    return audit(estimate, truth, Statevector(circuit).data, rng)


def run(runner: Runner, report: Report) -> None:
    """Write the table of coverage."""
    cases = [
        *product(["default"], _RUNS, ["GHZ", "brickwork"]),
        *product(["`fit_counts`"], _RUNS, ["brickwork"]),
        *product(["no misreads"], (4, 5), ["GHZ"]),
    ]
    rows = []
    for mode, qubits, kind in runner.pick(cases, [cases[2], cases[11]]):
        case = {"mode": mode, "kind": kind, "qubits": qubits}
        audits = runner.ensemble(_trial, _RUNS[qubits], f"coverage {kind} {qubits}", **case)
        rows.append([mode, qubits, kind, len(audits), *cells(audits)])
    report.table("coverage", ["Run", "Qubits", "Circuit", "Runs", *HEADER], rows)
