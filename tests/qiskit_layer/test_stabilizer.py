"""Whole runs along a stabiliser state, and post-selection."""

import contextlib
import json

import numpy as np
import pytest
from qiskit import ClassicalRegister, QuantumCircuit, transpile
from qiskit.quantum_info import StabilizerState
from qiskit_aer import AerSimulator
from qiskit_experiments.framework import ExperimentData, ExperimentDecoder, ExperimentEncoder
from qiskit_ibm_runtime.fake_provider import FakeFez, FakeTorino

from benchmarks.chain_states import cluster, ghz, graph_state
from benchmarks.stim_states import heavy_hex, in_layers, square
from qiskit_sgqsl import SGQSLExperiment, fit_data
from qiskit_sgqsl._core.target import Target
from tests.core.test_designs import assert_near
from tests.helpers import WatchedBackend, finish, quiet, row
from tests.mock_runtime import NAME, MockRuntime, connected

pytestmark = pytest.mark.statistical
few_bases = pytest.mark.filterwarnings("ignore:This run has .* random bases")


@pytest.mark.long
def test_a_lattice_runs_on_aers_stabiliser_method_in_two_jobs(tmp_path):
    backend, circuit = WatchedBackend(AerSimulator(method="stabilizer")), graph_state(16, square(4))
    experiment = quiet(StabilizerState(circuit), copies=10_000, checkpoint=tmp_path / "run")
    data = finish(experiment, backend)
    fidelity = row(data, "state_fidelity")
    assert (jobs := len(backend.calls)) <= 2
    assert fidelity.value.n == pytest.approx(1) == fidelity.direct_fidelity.n
    assert fidelity.assumption
    loaded = json.loads(json.dumps(data, cls=ExperimentEncoder), cls=ExperimentDecoder)
    for again in loaded, experiment.run(backend, analysis=None):
        assert fit_data(again).fidelity().n == pytest.approx(1)
    assert len(backend.calls) == jobs


def test_only_a_stabiliser_target_makes_the_circuits_clifford():
    def is_clifford(system, **options):
        last = SGQSLExperiment(system, **options).circuits()[-1]
        quarter_turns = np.array([a for each in last.data for a in each.params]) / (np.pi / 2)
        return np.allclose(quarter_turns, np.rint(quarter_turns))

    assert is_clifford(transpile(cluster(13), basis_gates=["rz", "sx", "cz"], optimization_level=1))
    assert not is_clifford(cluster(13), target=None)


@pytest.mark.parametrize("native", ["ecr", "cx", "cz"])
def test_a_transpiled_circuit_is_still_a_stabiliser_state(native):
    circuit = graph_state(25, square(5))
    transpiled = transpile(circuit, basis_gates=["rz", "sx", native], optimization_level=3)
    assert Target.of(transpiled).stabilizers.is_same(Target.of(circuit).stabilizers)


@few_bases
def test_a_graph_state_through_ibms_client():
    edges = in_layers([edge for edge in heavy_hex() if max(edge) < 24])
    experiment = quiet(graph_state(24, edges), copies=12_000, readout_mitigation="auto")
    with contextlib.closing(MockRuntime(FakeFez)) as runtime, connected(runtime.url) as service:
        data = finish(experiment, service.backend(NAME), analysis=None, shots=100)
    assert len(runtime.jobs) == 2
    assert_near(fit_data(data).fidelity(), 1, 0.05)


def test_a_fake_backend_says_at_once_that_it_cannot_simulate_a_chip():
    backend = FakeTorino()
    edges = sorted({(min(edge), max(edge)) for edge in backend.coupling_map})
    experiment = SGQSLExperiment(graph_state(133, edges))
    with pytest.raises(ValueError, match="method='stabilizer'"):
        experiment.run(backend)
    # It still stands in for the device's cost.
    assert experiment.job_info(backend)["Total number of shots"] == pytest.approx(1e6, rel=0.1)


def checked_ghz(qubits, checks):
    """A GHZ state whose last qubit flips in half of the shots, with parity checks of it."""
    circuit = QuantumCircuit(qubits + 1 + checks).compose(ghz(qubits), range(qubits))
    circuit.add_register(ClassicalRegister(checks))
    circuit.h(qubits)
    circuit.cx(qubits, qubits - 1)
    for bit in range(checks):
        circuit.cx([0, qubits - 1], qubits + 1 + bit)
        circuit.measure(qubits + 1 + bit, bit)
    return circuit


@few_bases
@pytest.mark.parametrize(("qubits", "checks"), [(2, 7), (7, 1), (13, 2)])
def test_post_selection_keeps_the_shots_that_pass(qubits, checks):
    options = {"measurement_indices": range(qubits), "target": ghz(qubits), "copies": 8000}
    experiment = quiet(
        checked_ghz(qubits, checks), post_select=dict.fromkeys(range(checks), 0), **options
    )
    data = finish(experiment, AerSimulator(), shots=50)
    kept = row(data, "conditional_probability")
    assert_near(kept.value, 0.5, 0.01)
    assert kept.kept_shots == round(8000 * kept.value.n)
    assert_near(row(data, "state_fidelity").value, 1, 0.08)
    rebuilt = ExperimentData(experiment=experiment)
    rebuilt.add_jobs(data.jobs()[1:])
    loaded = json.loads(json.dumps(data, cls=ExperimentEncoder), cls=ExperimentDecoder)
    for again in rebuilt, loaded:
        assert fit_data(again).fidelity().n == pytest.approx(row(data, "state_fidelity").value.n)
    assert loaded.experiment.config().kwargs["post_select"] == [[bit, 0] for bit in range(checks)]


def test_checks_that_always_pass_leave_the_default_target():
    circuit = QuantumCircuit(3, 1).compose(ghz(2), [0, 1])
    circuit.cx([0, 1], 2)
    circuit.measure(2, 0)
    data = finish(quiet(circuit, measurement_indices=[0, 1], post_select={0: 0}), AerSimulator())
    assert row(data, "state_fidelity").value.n > 0.99
    never = quiet(circuit, measurement_indices=[0, 1], post_select={0: 1}).run(AerSimulator())
    assert "None of the" in never.block_for_results().errors()


@pytest.mark.parametrize("wanted", [{3: 0}, {0: 2}, [0], {"c": 0}])
def test_a_wrong_selection_is_refused(wanted):
    with pytest.raises(ValueError, match="post_select must map"):
        SGQSLExperiment(checked_ghz(2, 1), measurement_indices=[0, 1], post_select=wanted)
