"""Our own work on a whole chip, beside the last release. Run it on an otherwise idle machine."""

import tempfile
from pathlib import Path

import numpy as np
from qiskit import QuantumCircuit

from benchmarks.chain import long_device
from benchmarks.chain_states import NoisyChain, brickwork, graph_state
from benchmarks.designs import pauli_bases
from benchmarks.released import seconds_now_and_released
from benchmarks.report import Report
from benchmarks.runner import Runner
from benchmarks.stim_states import StimState, heavy_hex, in_layers
from qiskit_sgqsl._core.numerics.linalg import dagger, random_unitaries

_GRAPH = """
import warnings
import numpy as np
from qiskit import QuantumCircuit
from qiskit_sgqsl import SGQSLExperiment, fit_bases
warnings.simplefilter("ignore")
graph = QuantumCircuit({qubits})
graph.h(range({qubits}))
graph.cz(*zip(*{edges}))
"""
# A device with FakeFez's gates, which answers at once with random bits.
_DEVICE = """
from random import getrandbits
from types import SimpleNamespace
from qiskit.providers import BackendV2, JobStatus, Options
from qiskit.result import Result
from qiskit_ibm_runtime.fake_provider import FakeFez
class Device(BackendV2):
    max_circuits, simulator, target, times = None, True, FakeFez().target, []
    _default_options = classmethod(lambda _: Options(shots=1000))
    def run(self, circuits, shots, **_):
        self.times.append(time.perf_counter())
        if len(self.times) > 2 * self.jobs:
            raise RuntimeError("Enough jobs.")
        keys = ([hex(getrandbits(each.num_clbits)) for _ in range(shots)] for each in circuits)
        counts = (dict(counts=dict.fromkeys(each, 1)) for each in keys)
        data = [dict(shots=shots, success=True, data=each) for each in counts]
        result = Result.from_dict(dict(job_id="0", success=True, results=data))
        self.times.append(time.perf_counter())
        done = dict(job_id=lambda: "0", status=lambda: JobStatus.DONE, result=lambda: result)
        return SimpleNamespace(**done)
device = Device(name="device")
device.jobs = {jobs}
"""
_RUN = """
start = time.perf_counter()
SGQSLExperiment(graph).run(device, analysis=None).block_for_results()
seconds = np.diff([start] + device.times)[2 * device.jobs]
"""
_LOAD = """
stored = np.load({path!r})
estimate = fit_bases(stored["bases"], list(stored["shots"]))
"""


_WITH_TARGET = """
if hasattr(estimate, "_estimate_of"):
    estimate = estimate._estimate_of(estimate._source, target=graph)
"""


def _stored(path: Path, circuit: QuantumCircuit, rng: np.random.Generator) -> str:
    """Save 830 bases of 1000 shots, and return the code that fits them."""
    qubits, device = circuit.num_qubits, long_device(circuit.num_qubits, rng)
    if "h" in circuit.count_ops():
        bases = pauli_bases(["".join(rng.choice(list("XYZ"), qubits)) for _ in range(830)])
        shots = StimState(circuit, device).sample(bases, 1000, rng)
    else:
        bases = random_unitaries(rng, 2, 830, qubits)
        shots = NoisyChain(circuit, device).sample(bases, 1000, rng)
    np.savez(path, bases=dagger(bases), shots=shots)
    return _LOAD.format(path=str(path))


def run(runner: Runner, report: Report) -> None:
    """Write the table."""
    if runner.quick:
        return
    rng, edges = np.random.default_rng(runner.seed), in_layers(heavy_hex())
    chip, smaller = _GRAPH.format(qubits=156, edges=edges), [e for e in edges if max(e) < 133]
    with tempfile.TemporaryDirectory() as folder:
        layers = _stored(Path(folder, "layers.npz"), brickwork(100, rng), rng)
        graph = _stored(Path(folder, "graph.npz"), graph_state(133, smaller), rng)
        # As in a run of its own, the circuit is known. The release makes no use of that.
        graph += _WITH_TARGET
        cases = {
            "The MPS of 100 qubits of brickwork": (chip + layers, "estimate.mps"),
            "From `run()` to the first job, 156 qubits": (chip + _DEVICE.format(jobs=0), _RUN),
            "The gap between its two jobs": (chip + _DEVICE.format(jobs=1), _RUN),
            "Finding no MPS for a 133-qubit graph state": (
                _GRAPH.format(qubits=133, edges=smaller) + graph,
                "hasattr(estimate, 'mps')",
            ),
        }
        times = {name: seconds_now_and_released(*case) for name, case in cases.items()}
    rows = [[name, f"{now:.1f} s", f"{now / then:.2f}"] for name, (now, then) in times.items()]
    report.table("chip speed", ["Work", "Time", "Over 0.3.0"], rows)
