"""Past six qubits each number is decided by the counts, or says that it is not."""

import os

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from qiskit import QuantumCircuit
from qiskit.quantum_info import Pauli, SparsePauliOp, Statevector

from benchmarks import designs
from benchmarks.chain_states import brickwork, cluster, ghz, w_state
from benchmarks.designs import fitted, parity_scan, pauli_bases
from benchmarks.harsh_device import HarshDevice
from benchmarks.large import vector_error
from qiskit_sgqsl import fit_bases
from qiskit_sgqsl._core.numerics.linalg import dagger, random_unitaries
from tests.statistics import assert_unit_rms, sigmas


def assert_near(result, truth, widest):
    assert abs(result.n - truth) < sigmas(3) * result.s
    assert result.s < widest


def with_errors(circuit, errors):
    """The ideal vector, and a factor of its mixture with these (weight, label, qubits) errors."""
    vector = Statevector(circuit)
    columns = [np.sqrt(p) * vector.evolve(Pauli(label), on).data for p, label, on in errors]
    return vector.data, np.c_[np.sqrt(1 - sum(p for p, *_ in errors)) * vector.data, *columns]


def z_on(qubits, *on):
    return SparsePauliOp.from_sparse_list([("Z" * len(on), on, 1)], qubits)


@settings(max_examples=int(os.environ.get("HYPOTHESIS_EXAMPLES", "12")))
@given(st.integers(0, 2**32), st.sampled_from(designs.DESIGNS), st.sampled_from([7, 8, 7, 13, 14]))
def test_no_good_value_is_five_sigma_off(seed, design, qubits):
    pulls = designs.pulls(np.random.default_rng(seed), design, qubits)
    assert all(abs(pull) < 5 for pull in pulls.values()), pulls


@pytest.mark.parametrize("qubits", [7, 16])
def test_a_parity_scan_decides_the_fidelity_and_not_the_spectrum(qubits, rng):
    vector, factor = with_errors(ghz(qubits), [(0.08, "Z", [0]), (0.044, "X", [3])])
    bases = parity_scan(qubits, 2 * qubits + 2)
    estimate = fitted(factor, bases[[0] * 9 + list(range(len(bases)))], 2000, rng)
    assert_near(estimate.fidelity(vector), 0.876, 0.005)
    assert_near(estimate.expectation(Pauli("X" * qubits)), 0.84, 0.02)
    assert "do not determine the whole state" in " ".join(str(estimate).split())
    if qubits == 7:
        assert estimate.quality == "bad"
        assert abs(estimate.eigenvalues[0].n - 0.876) < 2 * estimate.eigenvalues[0].s


def test_bases_on_neighbours_leave_a_w_state_open(rng):
    vector, factor = with_errors(w_state(8), [(0.03, "Z", [q]) for q in range(8)])
    estimate = fitted(factor, *designs.draw_design("neighbours", 8, rng), rng)
    result = estimate.fidelity(vector)
    assert abs(result.n - np.sum(np.abs(vector.conj() @ factor) ** 2)) < 2 * result.s
    assert "do not determine" in estimate.reason


def test_a_basis_that_is_split_over_rows_counts_once(rng):
    vector, factor = with_errors(brickwork(7, rng), [(0.02, "X", [q]) for q in range(7)])
    bases = random_unitaries(rng, 2, 24, 7)
    split = fitted(factor, np.repeat(bases, 10, 0), 500, rng)
    whole = fitted(factor, bases, 5000, rng)
    assert vector_error(split.eigenvectors[:, 0], vector) < 0.05
    assert 0.6 < split.fidelity(vector).s / whole.fidelity(vector).s < 1.6


def test_single_shots_that_all_agree_have_a_bar(rng):
    bases = pauli_bases(["".join(rng.choice(list("XYZ"), 100)) for _ in range(566)])
    is_z = np.abs(bases[..., 0, 0]) == 1
    bits = np.where(is_z, rng.integers(2, size=(566, 1)), rng.integers(2, size=(566, 100)))
    assert_near(fit_bases(dagger(bases), bits[:, None]).expectation(z_on(100, 3, 70)), 0.96, 0.05)


def test_the_calibration_is_in_a_local_bar_and_cancels_in_a_difference(rng):
    def read(bits):
        return bits ^ (rng.random(bits.shape) < np.where(bits, 0.05, 0.02))

    def counted(bits):
        numbers, counts = np.unique(read(bits) @ 2 ** np.arange(13), return_counts=True)
        return dict(zip(numbers.tolist(), counts.tolist(), strict=True))

    pulls, bases = [], pauli_bases([letter * 13 for letter in "XYZ"])
    for _ in range(4):
        calibration = {str(bit) * 13: counted(np.full((1000, 13), bit)) for bit in (0, 1)}
        rows = [counted(rng.integers(2, size=(50_000, 13))) for _ in bases]
        estimate = fit_bases(dagger(bases), rows, calibration)
        values = [estimate.expectation(z_on(13, qubit)) for qubit in range(13)]
        pulls += [value.n / value.s for value in values]
    assert_unit_rms(pulls)
    assert (values[0] - estimate.expectation(z_on(13, 0))).s < 1e-9


class Tilted:
    """Each qubit in |0⟩ with the chance 0.95."""

    def sample(self, factors, shots, rng):
        zeros = 0.05 + 0.9 * np.abs(factors[..., 0, 0]) ** 2
        return [rng.random((shots, len(row)), np.float32) > row for row in zeros]


def test_bursts_are_not_taken_for_pairs(rng):
    estimate = HarshDevice(40, rng, ["bursts", "pairs"]).learn(Tilted(), copies=300_000)
    assert_near(estimate.expectation(z_on(40, 7)), 0.9, 0.007)
    assert_near(estimate.expectation(z_on(40, 7, 8, 30)), 0.9**3, 0.02)
    assert_near(estimate.reduced(7).fidelity([1, 0]), 0.95, 0.004)


def test_the_same_rotation_on_all_qubits_decides_a_qubit_and_not_a_pair(rng):
    vector = Statevector(brickwork(8, rng, 1)).data[:, None]
    estimate = fitted(vector, np.repeat(random_unitaries(rng, 2, 60, 1), 8, axis=1), 500, rng)
    assert "do not determine" in estimate.reduced([0, 1]).reason
    assert estimate.reduced(0).quality == "good"


def two_unequal_ghz_states():
    half = QuantumCircuit(7)
    half.ry(2 * np.arccos(0.85**0.5), 0)
    half.cx(0, range(1, 7))
    return half.tensor(half)


@pytest.mark.parametrize(
    ("circuit", "errors", "truth"),
    [
        (cluster(16), [(0.07, "ZZZZ", [1, 5, 10, 14])], 0.93),
        (two_unequal_ghz_states(), [], 1),
        (brickwork(13, np.random.default_rng(0), 10), [(0.1, "YYY", [2, 3, 9])], 0.9),
    ],
)
@pytest.mark.long
def test_up_to_twenty_qubits_the_fidelity_needs_no_model(circuit, errors, truth, rng):
    _, factor = with_errors(circuit, errors)
    estimate = fitted(factor, random_unitaries(rng, 2, 300, circuit.num_qubits), 500, rng)
    assert_near(estimate.fidelity(circuit), truth, 0.07)
    if hasattr(estimate, "mps"):
        assert_near(estimate.eigenvalues[0], truth, 0.2)


def test_a_qubit_that_has_decayed_by_more_than_half(rng):
    circuit = QuantumCircuit(13)
    circuit.compose(cluster(12), range(1, 13), inplace=True)
    circuit.x(0)
    _, factor = with_errors(circuit, [(0.58, "X", [0])])
    estimate = fitted(factor, random_unitaries(rng, 2, 200, 13), 500, rng)
    assert_near(estimate.fidelity(circuit), 0.42, 0.04)


@pytest.mark.parametrize(
    ("qubits", "design", "part"),
    [(16, "XYZ", [5]), (9, "overlapping", [2, 7]), (6, "snapshots", [0, 2, 5])],
)
def test_a_part_stands_though_the_whole_is_not_determined(qubits, design, part, rng):
    if design == "overlapping":
        bases, shots = designs.draw_design(design, qubits, rng)
    else:
        drawn = ["".join(rng.choice(list("XYZ"), qubits)) for _ in range(1000)]
        labels, shots = ([p * qubits for p in "XYZ"], 2000) if design == "XYZ" else (drawn, 1)
        bases = pauli_bases(labels)
    estimate = fitted(Statevector(ghz(qubits)).data[:, None], bases, shots, rng)
    assert estimate.reduced(part).quality == "good"
    assert_near(estimate.reduced(part).purity, 0.5, 0.08)
    assert "do not determine the whole state" in (
        estimate.reason or " ".join(str(estimate).split())
    )


def test_up_to_three_qubits_too_few_bases_are_refused():
    with pytest.raises(ValueError, match="do not determine the state"):
        fit_bases(dagger(pauli_bases(["XXX", "YYY", "ZZZ"])), np.full((3, 8), 100))


def test_one_basis_that_carries_the_result_does_not_hide_what_it_cannot_see(rng):
    vector, factor = with_errors(w_state(13), [(0.4, "ZZZ", [0, 1, 2])])
    drawn = ["".join(rng.choice(list("XYZ"), 13)) for _ in range(120)]
    estimate = fitted(factor, pauli_bases(drawn + ["Z" * 13] * 60), 50, rng)
    assert_near(estimate.fidelity(vector), np.sum(np.abs(vector.conj() @ factor) ** 2), 1)


def test_a_part_with_a_qubit_that_is_never_read_in_z_is_not_determined(rng):
    drawn = [rng.choice(list("XY")) + "".join(rng.choice(list("XYZ"), 6)) for _ in range(24)]
    estimate = fitted(Statevector(ghz(7)).data[:, None], pauli_bases(drawn), 500, rng)
    assert "do not determine" in estimate.reduced([0, 1, 2, 3]).reason


def test_two_phases_that_no_basis_sees_together_leave_a_mixture_open(rng):
    vector = Statevector(ghz(3).tensor(ghz(4)))
    factor = np.c_[0.5**0.5 * vector.data, 0.5**0.5 * vector.evolve(Pauli("ZZ"), [0, 6]).data]
    drawn = ["".join(rng.choice(list("XYZ"), 7)) for _ in range(300)]
    estimate = fitted(factor, pauli_bases([each for each in drawn if "Z" in each]), 3000, rng)
    assert "do not determine" in estimate.reason


@pytest.mark.filterwarnings("ignore:These bases")
@pytest.mark.parametrize("qubits", [7, 13])
def test_an_expectation_value_stays_in_its_range(qubits, rng):
    # Fewer misreads than the known readout has, which undoing it turns into a mean above 1.
    shots = rng.integers(2, size=(3, 100, qubits)) * np.array([1, 1, 0])[:, None, None]
    bases = dagger(pauli_bases([letter * qubits for letter in "XYZ"]))
    estimate = fit_bases(bases, shots, [[[0.98, 0.03], [0.02, 0.97]]] * qubits)
    operator = SparsePauliOp(["I" * qubits, "I" * (qubits - 1) + "Z"], [5, -2])
    assert estimate.expectation(operator).n == pytest.approx(3)
