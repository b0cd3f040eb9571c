"""Seven to twelve qubits: the leading eigenvector, its weight, and the time that they take."""

import time
from collections.abc import Callable

import numpy as np
from qiskit.quantum_info import Statevector
from qiskit_aer import AerSimulator

from benchmarks import audits
from benchmarks.circuits import MISREADS, draw_circuit, gate_noise, noisy_state
from benchmarks.experiments import finished, ours, seeded, state_in, stock
from benchmarks.harsh_device import HarshDevice
from benchmarks.report import Report, mean_and_error
from benchmarks.runner import Runner, with_peak_memory
from benchmarks.states import on_each_qubit, product_probabilities
from qiskit_sgqsl import Estimate, Learner, fit_data
from qiskit_sgqsl._core.models.leading.low_rank import LowRankFit, ProductCounts
from qiskit_sgqsl._core.numerics.linalg import random_unitaries

COPIES = 1_000_000
KINDS = ("GHZ", "W", "brickwork")


def misread(table: np.ndarray) -> np.ndarray:
    """Return each row's probabilities after the misreads of every qubit."""
    qubits = table.shape[1].bit_length() - 1
    return on_each_qubit(np.tile(MISREADS, (1, qubits, 1, 1)), table)


def learn_large(
    learner: Learner, state: np.ndarray, rng: np.random.Generator, *, misreads: bool = False
) -> Estimate:
    """Run a learner to its end on a simulated bench that needs only the settings' factors."""
    while not learner.done:
        settings = learner.ask()
        table = np.maximum(product_probabilities(state, np.array([s.factors for s in settings])), 0)
        for row, setting in zip(table, settings, strict=True):
            if setting.prepared is not None:
                row[:] = np.arange(len(row)) == setting.prepared
        table = misread(table) if misreads else table
        learner.tell(rng.multinomial(settings[0].shots, table / table.sum(axis=1, keepdims=True)))
    return learner.estimate()


def vector_error(first: np.ndarray, second: np.ndarray) -> float:
    """Return 1 − overlap²."""
    return float(1 - abs(np.vdot(first, second)) ** 2)


def _noisy_trial(rng: np.random.Generator, kind: str, qubits: int) -> list[float]:
    circuit, device = draw_circuit(kind, qubits, rng), HarshDevice(qubits, rng)
    device.gate_noise = gate_noise(mixed=True)
    truth, ideal = device.state(circuit), Statevector(circuit).data
    values, vectors = np.linalg.eigh(truth)
    estimate = device.learn(truth)
    return [
        vector_error(estimate.eigenvectors[:, 0], vectors[:, -1]),
        estimate.eigenvector_errors[0],
        vector_error(estimate._source._fit.vectors[:, 0], vectors[:, -1]),
        (weight := estimate.eigenvalues[0]).n - values[-1],
        weight.s,
        *audits.audit(estimate, truth, ideal, rng),
    ]


def _steering_trial(rng: np.random.Generator, kind: str, qubits: int) -> list[float]:
    """Return the vector's error after a random half of the bases, and a half picked by a rule.

    Each rule picks from eight times as many random bases, by the vector from the first half.
    """
    truth = noisy_state(draw_circuit(kind, qubits, rng), gate_noise(mixed=True))
    half = round(11 * 2 ** (qubits / 2))

    def fitted(factors: np.ndarray, earlier: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        table = misread(np.maximum(product_probabilities(truth, factors[len(earlier) :]), 0))
        drawn = rng.multinomial(COPIES // (2 * half), table / table.sum(axis=1, keepdims=True))
        counts = np.concatenate([earlier, drawn])
        data = ProductCounts(factors, counts, [MISREADS] * qubits)
        nothing = LowRankFit(np.empty(0), np.empty((len(truth), 0)))
        return data.with_next_vector(nothing, rng).vectors, counts

    first, candidates = (random_unitaries(rng, 2, n * half, qubits) for n in (1, 8))
    vector, counts = fitted(first, np.empty((0, len(truth))))
    chances = product_probabilities(vector, candidates)
    collisions = (chances**2).sum(axis=1)
    rules = [rng.random(len(chances)), chances[:, -1], -collisions, collisions]
    leading = np.linalg.eigh(truth)[1][:, -1]
    picks = (np.concatenate([first, candidates[np.argsort(rule)[:half]]]) for rule in rules)
    return [1e3 * vector_error(fitted(factors, counts)[0][:, 0], leading) for factors in picks]


def _steering(runner: Runner, report: Report) -> None:
    rows = []
    for kind in runner.pick(KINDS, KINDS[:1]):
        runs = runner.ensemble(
            _steering_trial, 4, f"steer {kind}", kind=kind, qubits=runner.pick(8, 4)
        )
        rows.append([kind, *map(mean_and_error, runs.T)])
    header = ["Circuit", "Random", "One rare outcome", "Peaked outcomes", "Even outcomes"]
    report.table("large steering", header, rows)


def _accuracy(runner: Runner, report: Report) -> None:
    rows = []
    for qubits, size in runner.pick({8: 14, 10: 5}, {7: 2}).items():
        case = {"size": size, "qubits": qubits}
        kinds = runner.pick(KINDS, KINDS[:1])
        runs = np.concatenate(
            [runner.ensemble(_noisy_trial, label=k, kind=k, **case) for k in kinds]
        )
        errors = [f"{each:.4f}" for each in runs[:, :3].mean(axis=0)]
        runs = runs[:, 1:]
        rms, covered = np.sqrt((runs**2).mean(axis=0)), np.mean(abs(runs[:, 2]) <= 2 * runs[:, 3])
        cells = [f"{rms[2]:.4f} ({covered:.0%})", f"{rms[5]:.4f}", *audits.cells(runs[:, 4:])]
        rows.append([qubits, len(runs), *errors, *cells])
    header = [
        "Qubits",
        "Runs",
        "1 − overlap²",
        "Expected",
        "Uncorrected",
        "Weight: rms (covered)",
        "Purity: rms",
    ]
    report.table("large", [*header, *audits.HEADER], rows)


def _timed(task: Callable[[], object]) -> tuple[float, object]:
    started = time.perf_counter()
    result = task()
    return time.perf_counter() - started, result


def _times(qubits: int) -> tuple[float, float]:
    """Return the seconds of Aer and of everything else."""
    experiment = ours(draw_circuit("brickwork", qubits, np.random.default_rng(0)), qubits, None)
    backend = AerSimulator()
    total, _ = _timed(lambda: finished(experiment, backend))
    circuits, shots = experiment.circuits(), COPIES // len(experiment.circuits())
    simulation, _ = _timed(lambda: backend.run(circuits, shots=shots).result())
    return simulation, total - simulation


def _speed(runner: Runner, report: Report) -> None:
    rows = []
    for qubits in runner.pick((8, 10, 12), (7,)):
        (aer, own), peak = with_peak_memory(_times, qubits)
        rows.append([qubits, f"{own:.1f} s", f"{own / aer:.1f}", f"{peak / 1e9:.2f} GB"])
    header = ["Qubits", "Our processing", "Over Aer's time", "Peak resident memory"]
    report.table("large speed", header, rows)


def _beside_stock(runner: Runner, report: Report) -> None:
    qubits, rng = runner.pick(7, 3), np.random.default_rng(runner.seed)
    circuit, model = draw_circuit("brickwork", qubits, rng), gate_noise(mixed=True, misreads=True)
    truth = np.linalg.eigh(noisy_state(circuit, model))[1][:, -1]
    backend, copies = AerSimulator(noise_model=model), runner.pick(COPIES, 10_000)
    mine, data = _timed(
        lambda: finished(ours(circuit, qubits, copies, seed=rng), backend, **seeded(rng))
    )
    theirs, other = _timed(lambda: finished(stock(circuit, qubits, copies), backend, **seeded(rng)))
    vectors = fit_data(data).eigenvectors[:, 0], np.linalg.eigh(state_in(other))[1][:, -1]
    rows = [
        [name, f"{vector_error(vector, truth):.5f}", f"{seconds:.0f} s", f"{seconds / theirs:.2f}"]
        for name, vector, seconds in zip(
            ("Ours", "StateTomography"), vectors, (mine, theirs), strict=True
        )
    ]
    report.table("large stock", ["Experiment", "1 − overlap²", "Time", "Ratio"], rows)


def run(runner: Runner, report: Report) -> None:
    """Write the tables for large states."""
    for section in (_accuracy, _steering, _speed, _beside_stock):
        section(runner, report)
