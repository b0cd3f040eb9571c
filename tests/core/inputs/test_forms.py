"""Counts as labs hold them: labelled, as shots, in their own bases, and with the usual faults."""

import shutil
import warnings
from itertools import product

import numpy as np
import pandas as pd
import pytest
from qiskit import QuantumCircuit
from qiskit.primitives import StatevectorSampler
from qiskit.quantum_info import DensityMatrix, Operator, Pauli, Statevector, negativity

from benchmarks.circuits import MISREADS
from benchmarks.states import born, depolarized, draw_state, infidelity, pauli_counts
from qiskit_sgqsl import Learner, fit_bases, fit_counts, fit_projectors
from qiskit_sgqsl._core.numerics.linalg import random_unitaries, tensor_product
from tests.core.inputs.test_never_good_and_wrong import ghz, measured
from tests.helpers import lopsided_circuit
from tests.statistics import COVERED, mean_range, most

QUBIT = {"Z": {0: 100, 1: 900}, "X": {0: 600, 1: 400}, "Y": {0: 450, 1: 550}}


@pytest.mark.parametrize(
    "counts",
    [
        {
            k: pd.Series(np.repeat(list(v), list(v.values()))).value_counts()
            for k, v in QUBIT.items()
        },
        {k: pd.Series(v)[::-1].to_frame() for k, v in QUBIT.items()},
        pd.DataFrame(QUBIT)[::-1],
        pd.DataFrame(QUBIT)[::-1].T,
        pd.DataFrame(QUBIT).T.stack(),
        pd.Series(QUBIT),
        list(QUBIT.items()),
        QUBIT.items(),
    ],
)
def test_labels_are_used_wherever_there_are_any(counts):
    assert np.array_equal(fit_counts(counts).state, fit_counts(QUBIT).state)


def test_a_calibration_in_a_frame_is_read_by_its_labels():
    tally = pd.DataFrame({"1": {"1": 975, "0": 25}, "0": {"1": 10, "0": 990}})
    expected = fit_counts(QUBIT, MISREADS).state
    for calibration in (tally, tally.T, tally / 1000, tally.T / 1000):
        assert np.allclose(fit_counts(QUBIT, calibration).state, expected, atol=1e-3)


def test_labelled_counts_of_projectors_are_matched_or_refused():
    labels, counts = list("HVDR"), [920, 120, 530, 515]
    expected = fit_projectors(labels, counts).state
    frame = pd.DataFrame({"label": labels, "n": counts}).sort_values("n")
    for arguments in [
        (labels, pd.Series(counts, labels).sort_values()),
        (labels, dict(zip("rdvh", counts[::-1], strict=True))),
        (frame.label, frame.n),
        (frame.label.sort_index(), frame.n),
    ]:
        assert np.allclose(fit_projectors(*arguments).state, expected, atol=1e-4)
    with pytest.raises(ValueError, match="do not say which"):
        fit_projectors(labels, frame.n)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: fit_counts({k: [0.51, 0.5] for k in "XYZ"}), "probabilities"),
        (lambda: fit_counts(QUBIT | {"X": [0.6, 0.4]}), "probabilities"),
        (lambda: fit_projectors(list("HVDR"), [4.6, 0.6, 2.65, 2.57]), "volts"),
        (lambda: fit_counts({"XX": {"0": 5, "1": 5, "10": 5}}), "leading zeros"),
        (lambda: fit_counts({"XX": {0: 5, 1: 5, 10: 5, "11": 5}}), "leading zeros"),
        (lambda: fit_counts(pd.DataFrame(QUBIT | {"Z": {0: 5}})), r"nan.*fillna"),
        (lambda: fit_counts({"X": np.array([[5], [5]])}), "a column"),
        (lambda: fit_projectors(list("HVDR"), np.full((4, 1), 50)), "column"),
        (lambda: fit_counts({"X": {"0": 5, "2": 1}}), "leaked.*Discard.*merge"),
        (lambda: fit_counts({"XX": {"00": 5, "12": 1}}), "leaked"),
        (lambda: fit_counts(pd.DataFrame({"basis": ["X"], "n": [3]})), "set_index"),
        (lambda: fit_projectors(["H"] * 10**6, np.ones(10**6)), "limit is 100,000"),
        (lambda: fit_bases([np.eye(2)], []), "entry for each basis"),
        (lambda: fit_bases([np.eye(2)] * 2, [[1, 1]]), "2 rotations and 1 rows"),
        (lambda: fit_bases([np.ones((2, 2))], [[1, 1]]), "not unitary"),
        (lambda: fit_bases([np.eye(2), np.eye(4)], [[1, 1]] * 2), "Rotation 1 has dimension 4"),
        (lambda: fit_bases(["X"], [[1, 1]]), "must be a 2×2 unitary"),
        (lambda: fit_bases([np.eye(4)], [np.full((5, 2), -1)]), "bits 0 and 1"),
        (lambda: fit_bases([np.eye(2)] * 5, [[9, 9]] * 5), "do not determine"),
        (lambda: fit_bases([lopsided_circuit(7)], [{0: 1}]), "each must turn alone"),
        (lambda: fit_bases([[np.eye(2)] * 7] * 30, [{0: 1}] * 30), "all three directions"),
    ],
)
def test_the_message_names_the_cause(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_a_checkpoints_folder_that_has_vanished_is_named(tmp_path):
    (folder := tmp_path / "gone").mkdir()
    Learner(2).save(folder / "run")
    learner = Learner.load(folder / "run")
    shutil.rmtree(folder)
    for call in (learner.save, Learner.load):
        with pytest.raises(FileNotFoundError, match="vanished"):
            call(folder / "run")


@pytest.mark.parametrize("z", [[1000, 0], [300, 0]])
@pytest.mark.parametrize("x", [[800, 200], [1000, 0]])
def test_whole_bases_that_no_state_explains_are_flagged_and_not_refused(z, x):
    with pytest.warns(UserWarning, match="No single state"):
        assert fit_counts({"Z": z, "X": x, "Y": [500, 500]}).quality == "bad"


def test_every_form_of_a_rotation_and_of_a_samplers_result_gives_the_same_state(rng):
    preparation, factors = lopsided_circuit(2), random_unitaries(rng, 2, 12, 2)
    turns = [QuantumCircuit(2) for _ in factors]
    for circuit, pair in zip(turns, factors, strict=True):
        circuit.unitary(pair[0], 0)
        circuit.unitary(pair[1], 1)
        circuit.measure_all()
    result = (
        StatevectorSampler(seed=rng)
        .run([each.compose(preparation, front=True) for each in turns])
        .result()
    )
    bits = [each.data.meas.to_bool_array("little") for each in result]
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        states = [
            fit_bases(*arguments).state
            for arguments in [
                (factors, result),
                (turns, [each.data.meas for each in result]),
                (tensor_product(factors.swapaxes(0, 1)), bits),
                (np.round(factors, 3), list(map(pd.DataFrame, bits))),
            ]
        ]
    assert infidelity(DensityMatrix(preparation).data, states[0]) < 3e-3
    assert np.allclose(states, states[0], atol=2e-3)


@pytest.mark.parametrize("dim", [3, 4])
def test_entangled_bases_and_qudits(dim, rng):
    state, turns = draw_state("full", dim, rng), random_unitaries(rng, dim, 8)
    if dim == 4:
        turns = np.array(
            [Operator(lopsided_circuit(2, angle)).data for angle in range(4)] + [*turns]
        )
    counts = rng.multinomial(10**6, born(state, turns.conj().swapaxes(1, 2)))
    rotations = (
        [*(lopsided_circuit(2, angle) for angle in range(4)), *turns[4:]] if dim == 4 else turns
    )
    assert infidelity(state, fit_bases(rotations, counts).state) < 1e-3


@pytest.mark.parametrize(("qubits", "number"), [(2, 3000), (7, 3000)])
def test_a_classical_shadow_of_one_shot_a_basis(qubits, number, rng):
    vector = Statevector(lopsided_circuit(qubits)).data
    factors = random_unitaries(rng, 2, number, qubits)
    outcomes = measured(vector[:, None], factors, 1, rng).argmax(axis=1)
    estimate = fit_bases(factors.conj().swapaxes(2, 3), outcomes[:, None] >> np.arange(qubits) & 1)
    for result in (estimate.fidelity(vector), estimate.purity):
        assert 1 - result.n < 4 * result.s < 1.5
    assert abs(np.vdot(vector, estimate.eigenvectors[:, 0])) > 0.9


@pytest.mark.parametrize("as_effects", [False, True])
def test_fixed_shots_keep_their_chi_square_as_projectors(as_effects, rng):
    state, values = depolarized(draw_state("pure", 4, rng), 0.4), []
    letters = {"X": "DA", "Y": "RL", "Z": "HV"}
    for _ in range(25):
        counts = pauli_counts(state, 9000, rng)
        labels = ["".join(each) for a, b in counts for each in product(letters[a], letters[b])]
        numbers = [n for row in counts.values() for n in row.values()]
        if as_effects:
            labels = [(np.eye(2) + s * Pauli(p).to_matrix()) / 2 for p in "XYZXYZ" for s in (1, -1)]
            numbers = rng.multinomial(1000, [0.5, 0.5], 6).ravel()
        with warnings.catch_warnings(action="ignore", category=UserWarning):
            values.append(fit_projectors(labels, numbers).chisq)
    # Counted as Poisson, they have 0.6 and 0.4.
    low, high = mean_range(25 * (3 if as_effects else 12))
    assert low < np.mean(values) < high


@pytest.mark.parametrize("letters", ["HVDR", "HVDARL"])
def test_product_projectors_of_five_photons(letters, rng):
    kets = dict(
        zip("HVDARL", np.array([[1, 0], [0, 1], [1, 1], [1, -1], [1, 1j], [1, -1j]]), strict=True)
    )
    labels = list(map("".join, product(letters, repeat=5)))
    vector = Statevector(lopsided_circuit(5)).data
    rows = tensor_product(
        np.array([[kets[each] for each in label[::-1]] for label in labels]).swapaxes(0, 1)[
            ..., None
        ]
    )[..., 0]
    chances = np.abs(rows.conj() @ vector) ** 2 / np.sum(np.abs(rows) ** 2, axis=1)
    result = fit_projectors(labels, rng.poisson(3e4 * chances + 2), background=2).fidelity(vector)
    assert 1 - result.n < 4 * result.s < 0.1


@pytest.mark.parametrize(
    ("name", "mixing"), [("dephased GHZ", 1e-3), ("product", 0), ("product", 0.03)]
)
@pytest.mark.long
def test_a_separable_state_is_not_called_entangled(name, mixing, rng):
    state = np.diag(np.abs(ghz(3)) ** 2) if name == "dephased GHZ" else np.full((8, 8), 1 / 8)
    claims = 0
    for _ in range(15):
        with warnings.catch_warnings(action="ignore", category=UserWarning):
            estimate = fit_counts(pauli_counts(depolarized(state, mixing), 27_000, rng))
        result = estimate.evaluate(lambda matrix: negativity(DensityMatrix(matrix), [0]))
        claims += result.n > 2 * result.s
    assert claims <= most(15, (1 - COVERED) / 2)
