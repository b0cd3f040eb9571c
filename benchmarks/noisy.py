"""Infidelity on simulated noisy IBM devices, to the state that the noisy preparation makes."""

from functools import cache

import numpy as np
from qiskit import QuantumCircuit, transpile
from qiskit.providers import BackendV2
from qiskit_aer import AerSimulator
from qiskit_ibm_runtime import fake_provider

from benchmarks.accuracy import COPIES
from benchmarks.experiments import learned_state, ours, seeded, stock
from benchmarks.report import Report, mean_and_error
from benchmarks.runner import Runner
from benchmarks.states import infidelity

# A fake backend's own run() has the device's asymmetric readout. AerSimulator.from_backend, which
# the local runtime sampler uses too, averages the two directions.
_DEVICES = (("FakeManilaV2", False), ("FakeLimaV2", False), ("FakeManilaV2", True))


@cache
def _backend(name: str, symmetric: bool) -> BackendV2:
    backend = getattr(fake_provider, name)()
    backend = AerSimulator.from_backend(backend) if symmetric else backend
    backend.set_options(max_parallel_threads=1)
    return backend


def _random_preparation(rng: np.random.Generator, qubits: int) -> QuantumCircuit:
    """Return layers of Haar-random rotations between chains of CX, in the device's own gates."""
    circuit = QuantumCircuit(qubits)
    for layer in range(qubits):
        for qubit in range(qubits - 1 if layer else 0):
            circuit.cx(qubit, qubit + 1)
        for qubit in range(qubits):
            circuit.u(np.arccos(rng.uniform(-1, 1)), *rng.uniform(0, 2 * np.pi, 2), qubit)
    return transpile(circuit, basis_gates=["rz", "sx", "x", "cx"], optimization_level=0)


def _noisy_state(circuit: QuantumCircuit, backend: BackendV2) -> np.ndarray:
    # A fake backend builds its noise model when it first runs.
    backend.run(QuantumCircuit(1), shots=1).result()
    simulator = AerSimulator(method="density_matrix", noise_model=backend.options.noise_model)
    saving = circuit.copy()
    saving.save_density_matrix()
    return np.asarray(simulator.run(saving).result().data()["density_matrix"])


def _infidelities(rng: np.random.Generator, name: str, symmetric: bool, qubits: int) -> list[float]:
    backend = _backend(name, symmetric)
    circuit = _random_preparation(rng, qubits)
    truth = _noisy_state(circuit, backend)
    case = (circuit, qubits, COPIES)
    experiments = [
        ours(*case, seed=rng),
        stock(*case),
        ours(*case, seed=rng, readout_mitigation=True),
        stock(*case, mitigated=True),
    ]
    return [infidelity(truth, learned_state(each, backend, **seeded(rng))) for each in experiments]


def run(runner: Runner, report: Report) -> None:
    """Write the table of mean infidelities, in units of 1e-3."""
    rows = []
    for name, symmetric in runner.pick(_DEVICES, _DEVICES[:1]):
        for qubits in runner.pick((1, 2, 3), (2,)):
            case = {"name": name, "symmetric": symmetric, "qubits": qubits}
            size = 60 if qubits == 1 else 20
            results = 1e3 * runner.ensemble(_infidelities, size, f"noisy {qubits}", **case).T
            cells = []
            for mine, theirs in (results[:2], results[2:]):
                # The error of a ratio of paired means.
                ratios = mine.mean() / theirs.mean() * (1 - theirs / theirs.mean())
                ratios += mine / theirs.mean()
                cells += [f"{mine.mean():.3g}", f"{theirs.mean():.3g}", mean_and_error(ratios)]
            rows.append([name + ", symmetric readout" * symmetric, qubits, *cells])
    header = ["Device", "Qubits", "Default", "StateTomography", "Ratio"]
    report.table("noisy", [*header, "Mitigated", "MitigatedStateTomography", "Ratio"], rows)
