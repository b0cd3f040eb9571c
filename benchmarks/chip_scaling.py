"""Time and memory of a whole default run, by qubits and shots. Run it on an idle machine."""

import time
from typing import Any

from qiskit.transpiler import CouplingMap

from benchmarks.chain_states import cluster
from benchmarks.report import Report
from benchmarks.runner import Runner, with_peak_memory
from qiskit_sgqsl import SGQSLExperiment
from tutorials.stim_backend import StimBackend

_CASES = ((50, 10**6), (100, 10**6), (200, 10**6), (50, 10**7))


class _TimedBackend(StimBackend):
    seconds = 0.0

    def run(self, circuits: Any, shots: int, **options: Any) -> Any:
        started = time.perf_counter()
        job = super().run(circuits, shots, **options)
        self.seconds += time.perf_counter() - started
        return job


def _own_seconds(qubits: int, copies: int) -> float:
    """Return our own seconds for a noisy cluster state's run and analysis."""
    line = CouplingMap.from_line(qubits)
    errors = {(q,): 0.003 for q in range(qubits)} | {(q - 1, q): 0.007 for q in range(1, qubits)}
    backend, started = _TimedBackend(line, errors, 0.01), time.perf_counter()
    data = SGQSLExperiment(cluster(qubits), copies=copies).run(backend).block_for_results()
    seconds = time.perf_counter() - started - backend.seconds
    if missing := {"mps", "gate_error"} - set(data.analysis_results(dataframe=True).name):
        raise RuntimeError(f"The run of {qubits} qubits has no {missing}. {data.errors()}")
    return seconds


def run(runner: Runner, report: Report) -> None:
    """Write the table."""
    if runner.quick:
        return
    # In a pool's process the fit keeps to one core.
    costs = [with_peak_memory(_own_seconds, *case) for case in _CASES]
    rows = [
        [
            qubits,
            f"{copies:.0e}",
            f"{own:.0f} s",
            f"{own / costs[0][0]:.1f}",
            f"{peak / 1e9:.1f} GB",
        ]
        for (qubits, copies), (own, peak) in zip(_CASES, costs, strict=True)
    ]
    report.table("chip scaling", ["Qubits", "Copies", "Time", "Over the first", "Memory"], rows)
