from itertools import product

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.quantum_info import DensityMatrix, random_density_matrix
from qiskit.result import Counts

from benchmarks.states import draw_state, fitted_pauli_tomography, pauli_tomography
from qiskit_sgqsl import fit_counts
from tests.helpers import assignment, infidelity

STATE = random_density_matrix(4, seed=3)


def as_counts(probabilities, shots=1e5):
    return {f"{outcome:02b}": shots * chance for outcome, chance in enumerate(probabilities)}


def pauli_counts(state=STATE, readout=None):
    counts = {}
    for label in map("".join, product("XYZ", repeat=2)):
        change = QuantumCircuit(2)
        for qubit, letter in enumerate(reversed(label)):
            if letter == "Y":
                change.sdg(qubit)
            if letter != "Z":
                change.h(qubit)
        probabilities = state.evolve(change).probabilities()
        counts[label] = as_counts(probabilities if readout is None else readout @ probabilities)
    return counts


def test_labels_and_bits_are_in_qiskit_order():
    estimate = fit_counts(pauli_counts())
    assert infidelity(STATE, estimate.state) < 3e-5
    assert (estimate.quality, estimate.copies) == ("good", 900_000)


@pytest.mark.parametrize(
    ("label", "outcomes"),
    [
        (str.lower, dict),
        (" ".join, dict),
        (str, lambda row: {" ".join(key): n for key, n in row.items()}),
        (str, lambda row: {hex(int(key, 2)): n for key, n in row.items()}),
        (str, lambda row: {int(key, 2): np.float32(n) for key, n in row.items()}),
        (str, Counts),
        (str, lambda row: Counts({hex(int(key, 2)): n for key, n in row.items()})),
        (str, lambda row: Counts({int(key, 2): n for key, n in row.items()})),
        (str, lambda row: Counts({hex(int(k, 2)): n for k, n in row.items()}, memory_slots=2)),
        (str, lambda row: {key: n * (1 + row["00"] / 1e4) for key, n in row.items()}),
    ],
)
def test_counts_as_they_really_come(label, outcomes):
    counts = {label(key): outcomes(row) for key, row in pauli_counts().items()}
    assert infidelity(STATE, fit_counts(counts).state) < 3e-5


def test_missing_outcomes_are_zeros_and_repeated_labels_add_up():
    state = DensityMatrix.from_label("0r")
    counts = {
        label: {key: round(n) for key, n in row.items() if n > 1}
        for label, row in pauli_counts(state).items()
    }
    estimate = fit_counts(counts | {"zz": counts["ZZ"]})
    assert infidelity(state, estimate.state) < 1e-8
    assert (estimate.rank, estimate.copies) == (1, 1_000_000)


@pytest.mark.parametrize(
    ("readout", "levels"),
    [
        (assignment((0.02, 0.1), (0.07, 0.04)), [0, 3]),
        (assignment((0.02, 0.1), (0.07, 0.04)), [1, 2, 3]),
        (0.9 * np.eye(4) + 0.1 * np.eye(4)[::-1], range(4)),
    ],
)
def test_calibration_local_or_correlated(readout, levels):
    calibration = {f"{level:02b}": as_counts(readout[:, level]) for level in levels}
    estimate = fit_counts(pauli_counts(readout=readout), calibration)
    assert infidelity(STATE, estimate.state) < 1e-4


def test_a_misfit_warns():
    counts = pauli_counts()
    counts["XX"]["00"] *= 1.2
    with pytest.warns(UserWarning, match="No single state"):
        estimate = fit_counts(counts)
    assert estimate.quality == "bad"
    assert estimate.chisq > 5


@pytest.mark.parametrize(
    ("counts", "message"),
    [
        ({}, "empty"),
        ([], "must be a mapping"),
        ({"X": [1, 2]}, "must be a mapping"),
        ({"X": {"0": 1}, "Z": {"0": 1}}, r"do not determine the state.*\(Y\)"),
        ({"X": {"0": 1}, "Y": {"0": 0}, "Z": {"0": 1}}, "do not determine the state"),
        ({"X": {"0": 1}, "ZZ": {"00": 1}}, "mixed widths"),
        ({"XX": {"0": 1}}, "Mixed widths"),
        ({"X": {"0x2": 1}}, "Mixed widths"),
        ({"X": {"2": 1}}, "An outcome is"),
        ({"IX": {"00": 1}}, "X, Y, Z"),
        ({"X": {"0": -1}}, "negative"),
        ({"X": {"0": float("nan")}}, "nan"),
        ({"X": {"0": "5"}}, "must be a number"),
        ({"X" * 7: {}}, "6 qubits"),
        ({label: {"0": 0.5, "1": 0.5} for label in "XYZ"}, "probabilities"),
    ],
)
def test_bad_counts_are_named(counts, message):
    with pytest.raises(ValueError, match=message):
        fit_counts(counts)


@pytest.mark.parametrize(
    ("calibration", "message"),
    [
        ({"00": {"00": 9}, "01": {"01": 9}}, "qubit 1 prepared in 1"),
        ({"0": {"0": 9}}, "Mixed widths"),
        ({"00": {"00": 9}, "11": {"00": 9}}, "singular"),
    ],
)
def test_bad_calibrations_are_named(calibration, message):
    with pytest.raises(ValueError, match=message):
        fit_counts(pauli_counts(), calibration)


@pytest.mark.parametrize("family", ["pure", "near", "full"])
@pytest.mark.parametrize("copies", [300, 100_000])
def test_one_qubit_is_fitted_as_well_as_by_linear_inversion(family, copies):
    def mean_infidelity(tomography):
        states = [draw_state(family, 2, np.random.default_rng(seed)) for seed in range(60)]
        rng = np.random.default_rng(1)
        return np.mean([infidelity(state, tomography(state, copies, rng)) for state in states])

    assert mean_infidelity(fitted_pauli_tomography) < 1.15 * mean_infidelity(pauli_tomography)
