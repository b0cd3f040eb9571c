"""Time and memory, as ratios to a peer in the same run. Run it on an otherwise idle machine."""

import time
import tracemalloc
from collections.abc import Callable
from functools import partial
from itertools import product

import numpy as np
from qiskit import ClassicalRegister, QuantumCircuit
from qiskit.quantum_info import random_density_matrix
from qiskit_aer import AerSimulator

from benchmarks.accuracy import COPIES
from benchmarks.experiments import finished, ours, stock
from benchmarks.report import Report, new_figure
from benchmarks.runner import Runner, with_peak_memory
from benchmarks.states import draw_state, learn
from qiskit_sgqsl import Learner, purification_circuit


def _seconds(task: Callable[[], object], repeats: int) -> float:
    times = []
    for _ in range(repeats):
        started = time.perf_counter()
        task()
        times.append(time.perf_counter() - started)
    return float(np.median(times))


def _preparation(qubits: int, family: str) -> QuantumCircuit:
    """Return a short entangling circuit. For a mixed state, each qubit has a partner."""
    circuit = QuantumCircuit(qubits if family == "pure" else 2 * qubits)
    for partner in range(qubits, circuit.num_qubits):
        circuit.ry(1.1, partner)
        circuit.cx(partner, partner - qubits)
    for qubit in range(qubits):
        circuit.u(1 + qubit, 0.4, 0.9, qubit)
        if qubit:
            circuit.cx(qubit - 1, qubit)
    return circuit


def _beside_stock(runner: Runner, report: Report) -> None:
    cases = [
        (qubits, family, _preparation(qubits, family))
        for qubits, family in product(runner.pick(range(1, 6), (1,)), ("pure", "mixed"))
    ]
    deep = purification_circuit(random_density_matrix(32, rank=3, seed=runner.seed))
    rows = []
    for qubits, family, circuit in cases + runner.pick([(5, "deep", deep)], []):
        runs = [(ours, {}), (stock, {}), (stock, {"backend_run": True})]
        # In turns, so that a slow moment of the machine hits all alike.
        times = [
            [
                _seconds(partial(_build_and_run, build, circuit, qubits, **options), 1)
                for build, options in runs
            ]
            for _ in range(runner.pick(1 if family == "deep" else 3 if qubits > 3 else 9, 1))
        ]
        mine, theirs, direct = np.median(times, axis=0)
        rows.append(
            [qubits, family, f"{mine:.2f} s", f"{mine / theirs:.2f}", f"{mine / direct:.2f}"]
        )
    header = ["Qubits", "State", "Time", "Over StateTomography", "Over it with `backend_run=True`"]
    report.table("speed", header, rows)


def _build_and_run(build: Callable, circuit: QuantumCircuit, qubits: int, **options: bool) -> None:
    finished(build(circuit, qubits, COPIES), AerSimulator(), **options)


def _beside_bare_loop(runner: Runner, report: Report) -> None:
    backend = AerSimulator()
    circuit = purification_circuit(draw_state("full", 2, np.random.default_rng(runner.seed)))
    probe = circuit.copy()
    probe.u(1, 2, 3, 0)
    probe.add_register(ClassicalRegister(1))
    probe.measure(0, 0)

    def adaptive(steps: int) -> None:
        options = {"method": "sequential", "iterations": steps, "rank": 2}
        finished(ours(circuit, 1, None, **options), backend, shots=1000)

    def bare(steps: int) -> None:
        for _ in range(2 * steps + 1):
            backend.run([probe, probe], shots=1000).result().get_counts()

    rows = []
    for steps in runner.pick((100, 300, 1000), (5,)):
        mine, theirs = (_seconds(partial(task, steps), 3) for task in (adaptive, bare))
        tracemalloc.start()
        adaptive(steps)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        rows.append([steps, f"{mine:.2f} s", f"{mine / theirs:.2f}", f"{peak / 1e6:.1f} MB"])
    report.table("loop", ["K", "Time", "Over the bare loop", "Peak Python memory"], rows)


def _run_seconds(qubits: int, family: str, copies: int) -> float:
    experiment = ours(_preparation(qubits, family), qubits, copies)
    return _seconds(partial(finished, experiment, AerSimulator()), 1)


def _largest_size(runner: Runner, report: Report) -> None:
    qubits, copies = runner.pick((6, 10**7), (2, 10**4))
    rows = []
    for family in runner.pick(("pure", "mixed"), ("pure",)):
        seconds, peak = with_peak_memory(_run_seconds, qubits, family, copies)
        rows.append([qubits, family, f"{copies:.0e}", f"{seconds:.0f} s", f"{peak / 1e9:.2f} GB"])
    report.table("largest", ["Qubits", "State", "Copies", "Time", "Peak resident memory"], rows)


def _post_processing(runner: Runner, report: Report) -> None:
    dims = runner.pick((2, 4, 8, 16, 32, 64), (2, 3, 4))
    rng = np.random.default_rng(runner.seed)
    figure, rows = new_figure(), []
    axes = figure.add_subplot(xlabel="Dimension d", ylabel="Seconds")
    for estimator in ("spectral", "likelihood"):
        times = []
        for dim in dims:
            if estimator == "spectral":
                learner = Learner(dim, "sequential", iterations=10, rank=dim, seed=rng)
            else:
                learner = Learner(dim, copies=200 * dim**3, seed=rng)
            learn(learner, draw_state("full", dim, rng), rng)
            started = time.perf_counter()
            learner.estimate(estimator).state  # noqa: B018
            times.append(time.perf_counter() - started)
        exponent = np.polyfit(np.log(dims[-3:]), np.log(times[-3:]), 1)[0]
        axes.loglog(dims, times, "o-", label=f"{estimator}: exponent {exponent:.1f}")
        rows.append([estimator, *(f"{1e3 * each:.0f} ms" for each in times), f"{exponent:.1f}"])
    axes.set_xticks(dims, map(str, dims))
    axes.set_xticks([], minor=True)
    axes.legend(fontsize="small")
    report.figure("post_processing", figure)
    report.table("post_processing", ["d", *dims, "Exponent"], rows)


def run(runner: Runner, report: Report) -> None:
    """Write the tables of time and memory."""
    # The first run of each pays for imports.
    for build in (ours, stock):
        finished(build(_preparation(1, "pure"), 1, 3000), AerSimulator())
    for section in (_beside_stock, _beside_bare_loop, _largest_size, _post_processing):
        section(runner, report)
