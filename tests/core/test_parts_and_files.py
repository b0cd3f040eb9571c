"""Reduced estimates, and estimates that are saved."""

import json

import numpy as np
import pytest
from qiskit.quantum_info import (
    DensityMatrix,
    Pauli,
    SparsePauliOp,
    Statevector,
    entropy,
    partial_trace,
)
from qiskit_experiments.framework import ExperimentDecoder, ExperimentEncoder

from benchmarks.circuits import MISREADS, draw_circuit
from benchmarks.harsh_device import HarshDevice
from benchmarks.large import learn_large
from benchmarks.states import (
    depolarized,
    draw_state,
    ginibre_state,
    infidelity,
    learn,
    pauli_counts,
    product_probabilities,
)
from qiskit_sgqsl import Estimate, Learner, fit_bases, fit_counts, fit_projectors
from qiskit_sgqsl._core.kinds import estimate_of
from qiskit_sgqsl._core.numerics.linalg import random_unitaries
from tests.helpers import assignment, lopsided_circuit


def traced(state, qubits):
    """Qiskit's reduced state, with the first qubit listed as qubit 0."""
    count = len(state).bit_length() - 1
    matrix = partial_trace(DensityMatrix(state), [q for q in range(count) if q not in qubits]).data
    axes = [len(qubits) - 1 - sorted(qubits).index(q) for q in reversed(qubits)]
    tensor = matrix.reshape([2] * 2 * len(qubits))
    return tensor.transpose(axes + [len(qubits) + each for each in axes]).reshape(matrix.shape)


def on_harsh_device(qubits, rng, **plan):
    circuit, device = draw_circuit("brickwork", qubits, rng), HarshDevice(qubits, rng)
    state = device.state(circuit)
    return estimate_of(device.learn(state, **plan)._source, target=circuit), state, circuit


def assert_close(part, state, limit):
    pauli = Pauli("XZY"[: len(state).bit_length() - 1])
    truths = np.trace(state @ state).real, np.trace(pauli.to_matrix() @ state).real
    for result, truth in zip((part.purity, part.expectation(pauli)), truths, strict=True):
        assert abs(result.n - truth) < 4.5 * result.s
    assert infidelity(state, part.state) < limit


@pytest.mark.parametrize("qubits", [3, 8])
def test_any_subset_in_any_order_has_bars_and_its_own_target(qubits, rng):
    estimate, state, circuit = on_harsh_device(qubits, rng)
    for subset in ([2], [2, 0], [1, 2, 0]):
        part, truth = estimate.reduced(subset), traced(state, subset)
        assert_close(part, truth, 0.02)
        result = part.fidelity()
        target = traced(DensityMatrix(circuit).data, subset)
        assert result.n == pytest.approx(1 - infidelity(truth, target), abs=0.02)
    twice = estimate.reduced([1, 2, 0]).reduced([1, 2])
    assert np.allclose(twice.state, estimate.reduced([2, 0]).state, atol=1e-3)


def test_seven_of_eight_qubits_are_of_the_leading_kind(rng):
    vector = np.kron([1, 0], Statevector(lopsided_circuit(7)).data)
    learner = Learner(256, readout_mitigation=[MISREADS] * 8, seed=rng, copies=3e5)
    part = learn_large(learner, vector[:, None], rng, misreads=True).reduced(range(7))
    assert part.eigenvector_errors[0] < 3e-3
    assert part.fidelity(lopsided_circuit(7)).n > 0.97


@pytest.mark.parametrize("family", ["pure", "full"])
@pytest.mark.parametrize("method", ["block", "product"])
@pytest.mark.long
def test_entangled_bases_or_a_joint_readout_give_the_part_from_the_whole_fit(method, family, rng):
    scores, readout = [], 0.97 * assignment(*[(0.01, 0.02)] * 3) + 0.03 / 8
    for _ in range(12):
        state = draw_state(family, 8, rng)
        learner = Learner(8, method, readout_mitigation=readout, seed=rng)
        part = learn(learner, state, rng, readout).estimate().reduced([2, 0])
        truth = traced(state, [2, 0])
        assert_close(part, truth, 0.01)
        scores.append((part.purity.n - np.trace(truth @ truth).real) / part.purity.s)
    assert 0.4 < np.sqrt(np.mean(np.square(scores))) < 1.7
    assert sum(part.eigenvalues).n == pytest.approx(1)
    assert part.reduced(0).evaluate(entropy).s < 0.05


@pytest.mark.parametrize(
    ("dim", "qubits", "message"),
    [
        (4, [0, 0], "none repeated"),
        (4, [2], "from 0 to 1"),
        (4, [], "one or more"),
        (4, [-1], "at least 0"),
        (4, "01", "at least 0"),
        (4, {0, 1}, "order counts"),
        (3, [0], "state of qubits"),
    ],
)
def test_wrong_qubits_are_named(dim, qubits, message, rng):
    estimate = learn(Learner(dim, iterations=1), np.eye(dim) / dim, rng).estimate()
    with pytest.raises(ValueError, match=message):
        estimate.reduced(qubits)
    with pytest.raises(ValueError, match="no target"):
        estimate.fidelity()


def test_the_bar_of_a_hamiltonian_knows_that_its_terms_move_together(rng):
    # In a GHZ state all Z are the same number, so their errors add up and do not average out.
    ghz = np.eye(128)[:, ::127].sum(axis=1, keepdims=True) / np.sqrt(2)
    estimate = learn_large(Learner(128, seed=rng), ghz, rng)
    terms = ["I" * q + "Z" + "I" * (6 - q) for q in range(7)]
    together = estimate.expectation(SparsePauliOp(terms))
    apart = list(map(estimate.expectation, map(Pauli, terms)))
    assert together.s > 1.4 * np.linalg.norm([each.s for each in apart])
    assert together.s == pytest.approx(sum(apart).s, rel=0.25)


def numbers(estimate):
    part = estimate.reduced([0])
    results = [estimate.purity, *estimate.eigenvalues, part.purity, part.evaluate(entropy)]
    return [(each.n, each.s) for each in results], str(estimate), str(part)


@pytest.mark.parametrize(
    "make",
    [
        lambda rng: on_harsh_device(2, rng)[0],
        lambda rng: on_harsh_device(7, rng, copies=10**5)[0],
        lambda rng: on_harsh_device(3, rng)[0].reduced([2, 1]),
        lambda rng: learn(Learner(4), draw_state("pure", 4, rng), rng).estimate().reduced([1]),
        lambda rng: learn(Learner(2, "sequential", iterations=5), np.eye(2) / 2, rng).estimate(
            "spectral"
        ),
        lambda rng: fit_counts(pauli_counts(np.eye(4) / 4, 900, rng) | {"XI": [40, 60]}),
        lambda rng: fit_projectors(
            [*"HVD", np.diag([1, 0.5]), [1, 1j]], [900, 120, 530, 960, 515], background=9
        ),
    ],
)
def test_a_loaded_estimate_gives_the_same_values_and_bars(make, rng, tmp_path):
    estimate = make(rng)
    estimate.save(tmp_path / "state.jsonl")
    decoded = json.loads(json.dumps(estimate, cls=ExperimentEncoder), cls=ExperimentDecoder)
    assert numbers(Estimate.load(tmp_path / "state.jsonl")) == numbers(decoded) == numbers(estimate)


def test_a_loaded_estimate_and_its_parts_keep_the_doubt_about_their_counts(tmp_path):
    doubt = "Qubit . never has outcome 1"
    with pytest.warns(UserWarning, match=doubt):
        estimate = fit_counts(
            {first + second: [500, 0, 500, 0] for first in "XYZ" for second in "XYZ"}
        )
    for each in estimate, estimate.reduced(1):
        each.save(tmp_path / "state.jsonl")
        decoded = json.loads(json.dumps(each, cls=ExperimentEncoder), cls=ExperimentDecoder)
        assert "never has outcome 1" in each.reason
        for loaded in Estimate.load(tmp_path / "state.jsonl"), decoded:
            assert (loaded.quality, loaded.reason) == ("bad", each.reason)


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda content: content[:-20], "cut short"),
        (lambda content: content.replace(b"likelihood", b"likelihoot"), "checksum"),
        (lambda content: content.replace(b'"version": 2', b'"version": 9'), "newer"),
        (
            lambda content: content.replace(b"estimate", b"checkpoint"),
            "is no qiskit-sgqsl estimate",
        ),
        (lambda content: b"", "empty"),
    ],
)
def test_a_damaged_file_is_named(damage, message, tmp_path):
    fit_counts({label: [60, 40] for label in "XYZ"}).save(path := tmp_path / "state.jsonl")
    path.write_bytes(damage(path.read_bytes()))
    with pytest.raises(ValueError, match=message):
        Estimate.load(path)


def test_a_part_with_too_few_bases_for_its_longest_operators_has_the_right_purity(rng):
    # 130 bases give 130 numbers of the 243 operators on five qubits.
    truth = depolarized(ginibre_state(rng, 2**7, 1), 0.1)
    factors = random_unitaries(rng, 2, 130, 7)
    counts = rng.multinomial(4000, product_probabilities(truth, factors))
    purity = fit_bases(factors.conj().swapaxes(2, 3), counts).reduced(range(5)).purity
    part = partial_trace(DensityMatrix(truth), [5, 6])
    assert abs(purity.n - part.purity().real) < 4 * purity.s < 0.1
