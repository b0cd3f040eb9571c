"""Whatever StateTomography accepts as a preparation gives the right state, on real circuits."""

import numpy as np
import pytest
from qiskit import ClassicalRegister, QuantumCircuit, QuantumRegister
from qiskit.circuit import Clbit, Parameter, Qubit
from qiskit.circuit.classical import expr, types
from qiskit.circuit.library import HGate
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit.quantum_info import (
    DensityMatrix,
    Statevector,
    partial_trace,
    random_clifford,
    random_density_matrix,
    random_unitary,
)
from qiskit.transpiler import CouplingMap
from qiskit_aer import AerSimulator
from qiskit_aer.noise import amplitude_damping_error
from qiskit_experiments.library import StateTomography
from qiskit_ibm_runtime import SamplerV2

from qiskit_sgqsl import SGQSLExperiment
from tests.helpers import (
    finish,
    infidelity,
    lopsided_circuit,
    quiet,
    row,
    state_of,
    teleported_circuit,
)


def check(system, expected, backend=None, limit=0.01, **options):
    data = finish(quiet(system, **options), backend or AerSimulator(), seed_simulator=1)
    assert infidelity(expected, state_of(data)) < limit
    return data


@pytest.mark.parametrize("method", ["sequential", "block", "product"])
@pytest.mark.parametrize("qubits", [1, 2, 3])
def test_mixed_states_agree_with_quantum_info(method, qubits):
    circuit = lopsided_circuit(qubits + 1)
    expected = partial_trace(Statevector(circuit), [qubits])
    options = {"measurement_indices": range(qubits), "copies": 60_000, "iterations": 4}
    data = check(circuit, expected, method=method, **options)
    fidelity = row(data, "state_fidelity").matrix_fidelity
    assert fidelity == pytest.approx(1 - infidelity(expected, state_of(data)), abs=1e-6)


@pytest.mark.parametrize("indices", [[2, 0], [1], [1, 2, 0]])
def test_a_subset_or_reordering_is_as_in_state_tomography(indices):
    circuit = lopsided_circuit(3)
    expected = StateTomography(circuit, measurement_indices=indices).analysis.options.target
    data = check(circuit, expected, measurement_indices=indices, physical_qubits=[4, 0, 2])
    assert infidelity(expected, data.metadata["target"]) < 1e-7


@pytest.mark.parametrize(
    ("system", "expected"),
    [
        (3, Statevector([1, 0])),
        (np.array([2, 0]), Statevector([1, 0, 0, 0])),
        (range(2), Statevector([1, 0, 0, 0])),
        (HGate(), Statevector.from_label("+")),
        (random_clifford(2, seed=4), Statevector(random_clifford(2, seed=4).to_circuit())),
        (random_unitary(4, seed=1), random_unitary(4, seed=1).data[:, 0]),
        (Statevector.from_label("r1"), Statevector.from_label("r1")),
        (random_density_matrix(4, rank=3, seed=1), random_density_matrix(4, rank=3, seed=1)),
        ([[0.7, 0.2j], [-0.2j, 0.3]], [[0.7, 0.2j], [-0.2j, 0.3]]),
    ],
)
def test_every_kind_of_system(system, expected):
    assert row(check(system, expected), "state_fidelity").value.nominal_value > 0.99


@pytest.mark.parametrize("use_sampler", [False, True])
def test_several_registers_and_loose_bits(use_sampler):
    circuit = QuantumCircuit(
        QuantumRegister(2, "a"),
        [Qubit()],
        ClassicalRegister(2, "sgqsl"),
        [Clbit()],
        ClassicalRegister(1),
    )
    circuit.x(1)
    circuit.measure([1, 1], [1, 2])
    circuit.compose(lopsided_circuit(2), [0, 2], inplace=True)
    route = {"sampler": SamplerV2(AerSimulator())} if use_sampler else {"backend": AerSimulator()}
    data = finish(quiet(circuit, measurement_indices=[0, 2], iterations=2), **route)
    assert infidelity(Statevector(lopsided_circuit(2)), state_of(data)) < 0.01
    assert row(data, "state_fidelity").value.nominal_value > 0.99


def test_measurement_and_feed_forward():
    data = check(teleported_circuit(), Statevector(lopsided_circuit(1)), measurement_indices=[1])
    assert "state_fidelity" not in set(data.analysis_results(dataframe=True).name)


def test_a_classical_variable():
    circuit = QuantumCircuit(1)
    with circuit.if_test(expr.equal(circuit.add_var("level", expr.lift(3, types.Uint(2))), 3)):
        circuit.x(0)
    # Aer cannot run variables, so look at what a device would be sent.
    for compiled in quiet(circuit, AerSimulator())._transpiled_circuits():
        assert compiled.has_var("level")
        assert {"store", "if_else"} <= compiled.count_ops().keys()


@pytest.mark.parametrize("kind", ["reset", "hidden reset", "initialize", "channel"])
def test_operations_that_are_not_unitary(kind):
    circuit, tail = lopsided_circuit(2), QuantumCircuit(1)
    if kind == "initialize":
        tail.initialize([0.6, 0.8j])
    elif kind == "channel":
        tail.append(amplitude_damping_error(0.4), [0])
    else:
        tail.reset(0)
    circuit.compose(tail, [0], inplace=True, wrap=kind == "hidden reset")
    data = check(circuit, DensityMatrix(circuit))
    assert infidelity(DensityMatrix(circuit), data.metadata["target"]) < 1e-7


def test_two_qubits_of_a_device_wide_circuit():
    backend = GenericBackendV2(
        100, coupling_map=CouplingMap.from_line(100), noise_info=False, seed=1
    )
    circuit = QuantumCircuit(100)
    circuit.compose(lopsided_circuit(3), [70, 71, 72], inplace=True)
    circuit.barrier()
    circuit.x(5)
    expected = partial_trace(Statevector(lopsided_circuit(3)), [2])
    data = check(circuit, expected, backend, measurement_indices=[70, 71], iterations=2)
    assert infidelity(expected, data.metadata["target"]) < 1e-7


def test_no_target_is_simulated_from_a_wide_light_cone():
    experiment = SGQSLExperiment(lopsided_circuit(100), measurement_indices=[98, 99])
    assert experiment.analysis.options.target is None


def test_a_final_measurement_warns_and_dephases():
    circuit = lopsided_circuit(1)
    expected = np.diag(Statevector(circuit).probabilities())
    circuit.measure_all()
    with pytest.warns(UserWarning, match="remove_final_measurements") as caught:
        check(circuit, expected)
    assert caught[0].filename.endswith("helpers.py")


def test_the_users_circuit_is_copied():
    circuit = QuantumCircuit(1)
    experiment = quiet(circuit)
    circuit.x(0)
    assert infidelity([1, 0], state_of(finish(experiment, AerSimulator()))) < 0.01


def unbound_circuit():
    circuit = QuantumCircuit(1)
    circuit.rx(Parameter("theta"), 0)
    return circuit


@pytest.mark.parametrize(
    ("system", "options", "message"),
    [
        ([0, 0], {}, "duplicates"),
        (-1, {}, "at least 0"),
        (0.5, {}, "integer"),
        (True, {}, "integer"),
        ([], {}, "at least one qubit"),
        ("0", {}, "sequence of integers"),
        (None, {}, "sequence of integers"),
        (range(201), {}, "limit is 200"),
        (QuantumCircuit(400), {}, "limit is 200"),
        (0, {"physical_qubits": [1]}, "already names"),
        (unbound_circuit(), {}, r"unbound parameters \(theta\)"),
        (QuantumCircuit(2), {"physical_qubits": [1, 1]}, "duplicates"),
        (QuantumCircuit(2), {"measurement_indices": [2]}, "range"),
        (QuantumCircuit(2), {"measurement_indices": [1, 1]}, "duplicates"),
        (DensityMatrix(np.eye(2) / 2), {"physical_qubits": [0]}, "reference qubits"),
        (DensityMatrix(np.eye(2) / 2), {"measurement_indices": [1]}, "range"),
        (DensityMatrix(np.eye(2)), {}, "not a valid quantum state"),
        (DensityMatrix(np.eye(3) / 3), {}, "qubits"),
        (0, {"target": [1, 0, 0, 0]}, "dimension 2"),
        (0, {"target": "ideal"}, "target must be"),
    ],
)
def test_a_bad_system_is_named(system, options, message):
    with pytest.raises(ValueError, match=message):
        SGQSLExperiment(system, **options)
