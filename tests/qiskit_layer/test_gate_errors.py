"""Gate errors in whole runs, and where a chip's qubits are drawn."""

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.circuit.library import RZZGate
from qiskit.transpiler import CouplingMap
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel, depolarizing_error

from benchmarks.chain_states import cluster
from benchmarks.gate_errors import tilted
from benchmarks.stim_states import heavy_hex, square
from qiskit_sgqsl import fit_data
from qiskit_sgqsl._core.results.figures.layout import chip_layout
from tests.helpers import finish, quiet

pytestmark = [
    pytest.mark.statistical,
    pytest.mark.filterwarnings("ignore:This run has .* random bases"),
]


def test_the_faults_are_those_of_the_routed_circuit():
    circuit, noise = QuantumCircuit(13), NoiseModel(["cx", "u"])
    circuit.h(0)
    circuit.cx([0, 0], [1, 2])
    noise.add_all_qubit_quantum_error(depolarizing_error(0.03, 2), "cx")
    backend = AerSimulator(
        method="stabilizer", noise_model=noise, coupling_map=CouplingMap.from_line(13)
    )
    experiment = quiet(circuit, copies=30_000)
    experiment.set_transpile_options(
        basis_gates=["h", "s", "sx", "rz", "x", "cx"], coupling_map=CouplingMap.from_line(13)
    )
    data = finish(experiment, backend, analysis=None, shots=100)
    errors = fit_data(data).gate_errors
    names = fit_data(data)._source.plan.facts.qubits
    pairs = {tuple(sorted(names[q] for q in place)): e for place, e in errors.items() if place[1:]}
    assert set(pairs) == {(0, 1), (1, 2)}
    assert all(abs(error.n - 0.028) < 3 * error.s < 0.1 for error in pairs.values())
    assert len(errors) == 15


@pytest.mark.long
def test_a_fault_that_is_put_into_the_circuit_is_measured_against_the_target():
    ideal = tilted(13, [(q, q + 1) for q in range(12)], np.random.default_rng(0))
    faulty = ideal.compose(RZZGate(0.5), [6, 7])
    data = finish(quiet(faulty, target=ideal, copies=30_000), AerSimulator())
    table = data.analysis_results("gate_error", dataframe=True)
    (worst,) = table[table.stands_out.astype(bool)].itertuples()
    assert worst.measured_qubits == (6, 7)
    assert worst.rotation_error.n == pytest.approx(np.sin(0.25) ** 2, rel=0.3)
    assert "gate 6, 7" in str(fit_data(data))


def test_a_target_with_final_measurements_has_gate_errors_too():
    target = cluster(13).measure_all(inplace=False)
    experiment = quiet(cluster(13), target=target, copies=4000)
    data = finish(experiment, AerSimulator(method="stabilizer"), analysis=None, shots=100)
    errors = fit_data(data).gate_errors
    assert {place for place in errors if place[1:]} == {(q, q + 1) for q in range(12)}
    assert max(error.n for error in errors.values()) < 0.05


@pytest.mark.parametrize(("edges", "size"), [(heavy_hex(), [15, 14]), (square(6), [5, 5])])
def test_a_chip_is_drawn_on_its_grid_with_uncoupled_qubits_packed_below(edges, size):
    coupled = np.max(edges) + 1
    positions = chip_layout(range(coupled + 4), edges)
    assert np.ptp(positions[:coupled], axis=0).tolist() == size
    assert np.ptp(positions, axis=0).tolist() == [size[0], size[1] + 1]
    assert {np.abs(positions[a] - positions[b]).sum() for a, b in edges} == {1}
