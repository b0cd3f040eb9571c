"""Seven to twelve qubits: the leading eigenvector, its weight, and the time that they take."""

import multiprocessing
import resource
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor

import numpy as np
from qiskit.quantum_info import Statevector
from qiskit_aer import AerSimulator

from benchmarks.circuits import MISREADS, draw_circuit, gate_noise, noisy_state
from benchmarks.experiments import finished, ours, seeded, state_in, stock
from benchmarks.report import Report, mean_and_error
from benchmarks.runner import Runner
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
    circuit = draw_circuit(kind, qubits, rng)
    truth, ideal = noisy_state(circuit, gate_noise(mixed=True)), Statevector(circuit).data
    values, vectors = np.linalg.eigh(truth)
    learner = Learner(2**qubits, readout_mitigation=True, seed=rng)
    estimate = learn_large(learner, truth, rng, misreads=True)
    weight, fidelity = estimate.eigenvalues[0], estimate.fidelity(ideal)
    return [
        vector_error(estimate.eigenvectors[:, 0], vectors[:, -1]),
        estimate.eigenvector_errors[0],
        values[-1],
        weight.n - values[-1],
        fidelity.n - (ideal.conj() @ truth @ ideal).real,
        weight.s,
        fidelity.s,
    ]


def _pure_trial(rng: np.random.Generator, kind: str, qubits: int) -> float:
    vector = Statevector(draw_circuit(kind, qubits, rng)).data
    estimate = learn_large(Learner(2**qubits, seed=rng), vector[:, None], rng)
    return COPIES * vector_error(estimate.eigenvectors[:, 0], vector) / (2**qubits - 1)


def _mixture_trial(rng: np.random.Generator, qubits: int) -> list[float]:
    vectors = np.linalg.qr(rng.normal(size=(2**qubits, 2, 2)) @ [1, 1j])[0]
    learner = Learner(2**qubits, readout_mitigation=True, seed=rng)
    estimate = learn_large(learner, vectors * np.sqrt([0.7, 0.3]), rng, misreads=True)
    errors = map(vector_error, estimate.eigenvectors.T, vectors.T)
    return [estimate.rank, *errors, *(each.n for each in estimate.eigenvalues[:2])]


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
            _steering_trial, 8, f"steer {kind}", kind=kind, qubits=runner.pick(8, 4)
        )
        rows.append([kind, *map(mean_and_error, runs.T)])
    header = ["Circuit", "Random", "One rare outcome", "Peaked outcomes", "Even outcomes"]
    report.table("large steering", header, rows)


def _accuracy(runner: Runner, report: Report) -> None:
    rows = []
    for qubits, size in runner.pick({8: 30, 10: 10}, {7: 2}).items():
        for kind in runner.pick(KINDS, KINDS[:1]):
            runs = runner.ensemble(_noisy_trial, size, f"large {kind}", kind=kind, qubits=qubits)
            error, expected, weight = runs[:, :3].mean(axis=0)
            rms = np.sqrt(np.mean(runs[:, 3:5] ** 2, axis=0))
            covered = np.mean(np.abs(runs[:, 3:5]) <= 2 * runs[:, 5:], axis=0)
            cells = [f"{each:.4f} ({share:.0%})" for each, share in zip(rms, covered, strict=True)]
            rows.append(
                [qubits, kind, size, f"{weight:.3f}", f"{error:.5f}", f"{expected:.5f}", *cells]
            )
    header = ["Qubits", "Circuit", "Runs", "True weight", "1 − overlap²", "Expected"]
    report.table("large", [*header, "Weight: rms (covered)", "Fidelity: rms (covered)"], rows)
    rows = []
    for qubits, size in runner.pick({8: 6, 10: 4, 12: 2}, {7: 2}).items():
        scores = (
            runner.ensemble(_pure_trial, size, kind, kind=kind, qubits=qubits) for kind in KINDS
        )
        rows.append([qubits, size, *map(mean_and_error, scores)])
    report.table("large pure", ["Qubits", "Runs", *KINDS], rows)
    runs = runner.ensemble(_mixture_trial, 10, "mixture", qubits=runner.pick(8, 7))
    header = ["Vectors found", "1 − overlap², first", "Second", "First weight", "Second"]
    report.table(
        "large mixture", header, [[f"{runs[:, 0].mean():g}", *map(mean_and_error, runs.T[1:])]]
    )


def _timed(task: Callable[[], object]) -> tuple[float, object]:
    started = time.perf_counter()
    result = task()
    return time.perf_counter() - started, result


def _times_and_memory(qubits: int) -> tuple[float, float, float]:
    """Return the seconds of Aer and of everything else, and the peak bytes of the process."""
    experiment = ours(draw_circuit("brickwork", qubits, np.random.default_rng(0)), qubits, None)
    backend = AerSimulator()
    total, _ = _timed(lambda: finished(experiment, backend))
    circuits, shots = experiment.circuits(), COPIES // len(experiment.circuits())
    simulation, _ = _timed(lambda: backend.run(circuits, shots=shots).result())
    return simulation, total - simulation, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024


def _speed(runner: Runner, report: Report) -> None:
    rows, earlier = [], None
    for qubits in runner.pick(range(7, 13), (7,)):
        # A process of its own, so that the peak is this run's.
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            aer, own, peak = pool.submit(_times_and_memory, qubits).result()
        growth = f"{own / earlier:.1f}×" if earlier else "–"
        rows.append([qubits, f"{own:.1f} s", growth, f"{own / aer:.1f}", f"{peak / 1e9:.2f} GB"])
        earlier = own
    header = ["Qubits", "Our processing", "Growth", "Over Aer's time", "Peak resident memory"]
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
