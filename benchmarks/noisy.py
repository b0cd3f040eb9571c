"""The defaults on simulated IBM devices, beside ``MitigatedStateTomography``."""

from functools import cache

import numpy as np
from qiskit import QuantumCircuit, transpile
from qiskit.providers import BackendV2, Options
from qiskit.quantum_info import Statevector
from qiskit.transpiler import Target
from qiskit_aer import AerSimulator
from qiskit_ibm_runtime import fake_provider

from benchmarks import coverage
from benchmarks.circuits import draw_circuit, noisy_state
from benchmarks.experiments import finished, ours, seeded, state_in, stock, with_best_fitter
from benchmarks.report import Report, mean_and_error
from benchmarks.runner import Runner
from benchmarks.states import default_copies, infidelity
from qiskit_sgqsl import AdaptiveBatchExperiment, fit_data
from qiskit_sgqsl._qiskit.circuits.subtarget import restricted_target

DEVICES = ("FakeManilaV2", "FakeBogotaV2", "FakeTorino")
_RUNS = {1: 40, 2: 24, 3: 12, 4: 8, 5: 4}
# The stock experiment's best fitter takes minutes for each state past this size.
_MOST_CVXPY_QUBITS = 3


class _FirstQubits(BackendV2):
    """The description of a large device's first five qubits, for Aer to simulate."""

    max_circuits = None

    def __init__(self, device: BackendV2) -> None:
        super().__init__(name=device.name, description="", backend_version="1")
        self._target = restricted_target(device.target, range(5))

    @property
    def target(self) -> Target:
        return self._target

    @classmethod
    def _default_options(cls) -> Options:
        return Options()

    def run(self, run_input: object, **options: object) -> None:
        raise TypeError("This only describes a device: use AerSimulator.from_backend.")


@cache
def _backend(name: str) -> BackendV2:
    """Return a device. Small ones have their own asymmetric readout; Aer makes it symmetric."""
    backend = getattr(fake_provider, name)()
    if backend.num_qubits > 5:
        backend = AerSimulator.from_backend(_FirstQubits(backend))
    backend.set_options(max_parallel_threads=1)
    # A fake backend builds its noise model when it first runs.
    backend.run(QuantumCircuit(1), shots=1).result()
    return backend


def _trial(rng: np.random.Generator, name: str, kind: str, qubits: int) -> list[float]:
    backend = _backend(name)
    gates = ["rz", "sx", "x", "cx" if "cx" in backend.target else "cz"]
    circuit = transpile(draw_circuit(kind, qubits, rng), basis_gates=gates, optimization_level=1)
    truth, ideal = noisy_state(circuit, backend.options.noise_model), Statevector(circuit).data
    copies = default_copies(2**qubits)
    estimate = fit_data(finished(ours(circuit, qubits, None, seed=rng), backend, **seeded(rng)))
    theirs = finished(stock(circuit, qubits, copies, mitigated=True), backend, **seeded(rng))
    best = np.nan
    if qubits <= _MOST_CVXPY_QUBITS:
        best = infidelity(truth, state_in(with_best_fitter(theirs)))
    return [
        infidelity(truth, estimate.state),
        infidelity(truth, state_in(theirs)),
        best,
        (ideal.conj() @ (state_in(theirs) - truth) @ ideal).real,
        *coverage.audit(estimate, truth, ideal, rng),
    ]


def _ratio(mine: np.ndarray, theirs: np.ndarray) -> str:
    """Return the ratio of paired means, with its error."""
    ratio = mine.mean() / theirs.mean()
    return mean_and_error(ratio + (mine - ratio * theirs) / theirs.mean())


def _costs(qubits: int) -> list[str]:
    """Return the jobs and the QPU seconds of a GHZ state: ours, and the stock experiment's."""
    circuit, backend = draw_circuit("GHZ", qubits, np.random.default_rng(0)), _backend(DEVICES[0])
    theirs = stock(circuit, qubits, default_copies(2**qubits), mitigated=True)
    # As a component, it is priced by the same model.
    wrapped = AdaptiveBatchExperiment([theirs])
    wrapped.set_run_options(shots=theirs.run_options.shots)
    infos = [each.job_info(backend) for each in (ours(circuit, qubits, None), wrapped)]
    keys = ("Total number of jobs", "Estimated QPU seconds")
    return [" / ".join(f"{info[key]:.0f}" for info in infos) for key in keys]


def run(runner: Runner, report: Report) -> None:
    """Write the tables of mean infidelities, in units of 1e-3, and of coverage."""
    rows, summary, bars = [], [], []
    for qubits, size in runner.pick(_RUNS, {2: 2}).items():
        pooled = []
        for name in runner.pick(DEVICES, DEVICES[2:]):
            case = {"name": name, "qubits": qubits}
            results = np.concatenate(
                [
                    runner.ensemble(_trial, size // 2, f"{name} {kind} {qubits}", kind=kind, **case)
                    for kind in ("GHZ", "brickwork")
                ]
            )
            pooled.append(results)
            rows.append([name, qubits, size, *_infidelity_cells(results)])
        results = np.concatenate(pooled)
        stock_rms = f"{np.sqrt(np.mean(results[:, 3] ** 2)):.4f}"
        bars.append([qubits, len(results), stock_rms, *coverage.cells(results[:, 4:])])
        summary.append([qubits, *_infidelity_cells(results)[:3], *_costs(qubits)])
    header = ["Ours", "MitigatedStateTomography", "Ratio"]
    report.table("noisy", ["Device", "Qubits", "Runs", *header, "With cvxpy"], sorted(rows))
    report.table("noisy bars", ["Qubits", "Runs", "Its fidelity: rms", *coverage.HEADER], bars)
    report.table("noisy summary", ["Qubits", *header, "Jobs", "QPU seconds"], summary)


def _infidelity_cells(results: np.ndarray) -> list[str]:
    mine, theirs, best = 1e3 * results[:, :3].T
    best_cell = "–" if np.isnan(best).any() else f"{best.mean():.3g}"
    return [f"{mine.mean():.3g}", f"{theirs.mean():.3g}", _ratio(mine, theirs), best_cell]
