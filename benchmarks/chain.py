"""Past twelve qubits: the leading eigenvector and its weight, and the fidelity."""

from collections.abc import Collection

import numpy as np
from qiskit import QuantumCircuit

from benchmarks.chain_states import NoisyChain, brickwork, cluster, ghz, w_state
from benchmarks.harsh_device import SWITCHES, HarshDevice
from benchmarks.report import Report
from benchmarks.runner import Runner
from qiskit_sgqsl import Estimate
from qiskit_sgqsl._core.numerics.mps import overlap
from qiskit_sgqsl._core.target import Target

# The runs of each circuit and size.
_RUNS = {
    ("cluster", 20): 12,
    ("brickwork", 20): 8,
    ("cluster", 50): 6,
    ("brickwork", 50): 4,
    ("cluster", 100): 4,
    ("brickwork", 100): 2,
    ("dephased GHZ", 30): 10,
    ("W", 20): 6,
}


def long_device(
    qubits: int, rng: np.random.Generator, switches: Collection[str] = SWITCHES
) -> HarshDevice:
    """Return the harsh device with less reset error and damping, so that some weight is left."""
    device = HarshDevice(qubits, rng, switches)
    device.reset_errors *= 0.3
    device.damping *= 0.3
    return device


def _learned(
    rng: np.random.Generator, kind: str, qubits: int, copies: int
) -> tuple[QuantumCircuit, NoisyChain, Estimate]:
    makers = {"cluster": cluster, "dephased GHZ": ghz, "W": w_state}
    circuit = makers[kind](qubits) if kind in makers else brickwork(qubits, rng)
    device = long_device(qubits, rng)
    state = NoisyChain(circuit, device, dephasing=0.01 * kind.startswith("dephased"))
    return circuit, state, device.learn(state, copies=copies)


def _trial(rng: np.random.Generator, kind: str, qubits: int, copies: int) -> list[float]:
    circuit, state, estimate = _learned(rng, kind, qubits, copies)
    if not hasattr(estimate, "mps"):
        return [np.nan] * 8
    ideal = Target.of(circuit, 2**qubits).mps
    vector = state.leading_vector(ideal)
    results = estimate.eigenvalues[0], estimate.fidelity(circuit)
    truths = np.array([state.fidelity(vector), state.fidelity(ideal)])
    return [
        1 - abs(overlap(vector, estimate.mps)) ** 2,
        estimate.eigenvector_errors[0],
        *truths,
        *([each.n for each in results] / truths - 1),
        *([each.s for each in results] / truths),
    ]


def run(runner: Runner, report: Report) -> None:
    """Write the table."""
    rows, copies = [], runner.pick(1_000_000, 30_000)
    for (kind, qubits), size in runner.pick(_RUNS, {("cluster", 13): 1}).items():
        case = {"kind": kind, "qubits": qubits, "copies": copies}
        runs = runner.ensemble(_trial, size, f"chain {kind} {qubits}", **case)
        runs = runs[np.isfinite(runs[:, 0])]
        error, expected, weight = runs[:, :3].mean(axis=0)
        cells = [
            f"{np.sqrt(np.mean(errors**2)):.1%}, {bars.mean():.1%} "
            f"({np.mean(abs(errors) < 2 * bars):.0%})"
            for errors, bars in zip(runs.T[4:6], runs.T[6:], strict=True)
        ]
        figures = f"{weight:.2f}", f"{error:.4f}", f"{expected:.4f}"
        rows.append([kind, qubits, f"{len(runs)} of {size}", *figures, *cells])
    header = ["Circuit", "Qubits", "Runs with a vector", "True weight", "1 − overlap²", "Expected"]
    report.table("chain", [*header, "Weight", "Fidelity"], rows)
