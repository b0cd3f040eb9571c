"""A branch that differs from the vector on distant qubits, and whose coherence is not read."""

import numpy as np
import pytest
from qiskit import QuantumCircuit

from benchmarks.chain_states import cluster
from benchmarks.designs import pauli_bases
from qiskit_sgqsl import fit_bases
from qiskit_sgqsl._core.models.chain.distant_branch import distant_branch
from qiskit_sgqsl._core.models.chain.far_links import _shared_faults
from qiskit_sgqsl._core.models.chain.lpdo import pauli_mps, sample
from qiskit_sgqsl._core.numerics import mps
from qiskit_sgqsl._core.numerics.linalg import dagger, random_unitaries
from qiskit_sgqsl._core.target import Target
from tests.statistics import sigmas


def branches(qubits, kets, weights):
    """A sum of product states, each with one ket on all qubits."""
    states = [mps.product_state([np.array(ket, complex)] * qubits) for ket in kets]
    return mps.right_canonical(mps.summed(states, np.sqrt(weights)))


def fitted(lpdo, factors, rng):
    return fit_bases(dagger(factors), sample(pauli_mps(lpdo), factors, 100, rng))


def test_a_mixture_has_its_weight_and_local_noise_has_none():
    zeros, levels = branches(13, [[1, 0]], [1]), np.eye(4)
    mixture = branches(13, [levels[0], levels[3]], [0.93, 0.07])
    assert distant_branch([mixture], zeros) == pytest.approx(0.07, abs=1e-5)
    vector = Target.of(cluster(13)).mps
    dephased = [np.einsum("lir,ia->liar", each, [[3, 1], [3, -1]]) for each in vector]
    dephased = [each.reshape(len(each), 4, -1) for each in dephased]
    assert distant_branch([dephased], vector) == pytest.approx(0, abs=1e-5)


@pytest.mark.parametrize(
    ("qubits", "weight"), [(13, 0.02), pytest.param(22, 0.1, marks=pytest.mark.long)]
)
def test_an_unbalanced_ghz_state_is_not_taken_for_its_larger_branch(qubits, weight, rng):
    state = branches(qubits, np.eye(2), [1 - weight, weight])
    factors = pauli_bases(["".join(rng.choice(list("XYZ"), qubits)) for _ in range(1000)])
    estimate = fitted(state, factors, rng)
    assert error_of(estimate, state) < 2.5 * estimate.eigenvector_errors[0] < 5 * weight
    for result in estimate.eigenvalues[0], estimate.fidelity(state):
        assert 1 - result.n < (1 + sigmas(2)) * result.s


@pytest.mark.long
def test_an_angle_that_all_qubits_share_is_in_the_vectors_error(rng):
    kets = np.array([[np.cos(half), np.sin(half)] for half in (0.6, 0.8, 0.4)])
    weights = np.array([0.4, 0.3, 0.3])
    lpdo = branches(13, [np.kron(*pair) for pair in zip(kets, np.eye(3), strict=True)], weights)
    gram = np.sqrt(np.outer(weights, weights)) * (kets @ kets.T) ** 13
    vector = branches(13, kets, weights * np.linalg.eigh(gram)[1][:, -1] ** 2)
    estimate = fitted(lpdo, random_unitaries(rng, 2, 4000, 13), rng)
    assert error_of(estimate, vector) < 2.5 * estimate.eigenvector_errors[0]


def superposed(first, second, weight):
    return mps.right_canonical(mps.summed([first, second], np.sqrt([1 - weight, weight])))


def error_of(estimate, state):
    return 1 - abs(mps.overlap(state, estimate.mps)) ** 2


def test_a_branch_that_no_single_qubit_shows_is_in_the_error(rng):
    main = Target.of(cluster(13)).mps
    state = superposed(main, [np.diag([1, -1]) @ each for each in main], 0.2)
    estimate = fitted(state, random_unitaries(rng, 2, 1000, 13), rng)
    assert error_of(estimate, state) < 2 * estimate.eigenvector_errors[0] < 0.8
    assert 1 - estimate.eigenvalues[0].n < (1 + sigmas(1)) * estimate.eigenvalues[0].s


@pytest.mark.long
def test_a_branch_does_not_take_the_bond_of_weak_entanglement(rng):
    circuit = QuantumCircuit(14)
    circuit.h(range(14))
    circuit.rzz(0.3, range(13), range(1, 14))
    main = Target.of(circuit).mps
    other = [np.diag([1, -1]) @ each for each in main]
    # The ancillas record which branch it is.
    parts = [
        [np.einsum("lir,a->liar", each, flag).reshape(len(each), 4, -1) for each in part]
        for part, flag in zip((main, other), np.eye(2), strict=True)
    ]
    estimate = fitted(superposed(*parts, 0.05), random_unitaries(rng, 2, 2000, 14), rng)
    assert error_of(estimate, main) < 0.04


def test_white_noise_is_no_branch(rng):
    state, factors = branches(13, [[1, 0]], [1]), random_unitaries(rng, 2, 1000, 13)
    bits = sample(pauli_mps(state), factors, 100, rng)
    is_white = rng.random((1000, 100, 1)) < 0.25
    estimate = fit_bases(dagger(factors), np.where(is_white, rng.random(bits.shape) < 0.5, bits))
    assert error_of(estimate, state) < 5 * estimate.eigenvector_errors[0] < 0.03
    weight = estimate.eigenvalues[0]
    assert abs(weight.n - 0.75) < sigmas(1) * weight.s < 0.25


def test_a_cluster_state_in_few_pauli_bases_has_a_tight_weight(rng):
    # Most Pauli bases say nothing of a given qubit's far faults.
    factors = pauli_bases(["".join(rng.choice(list("XYZ"), 21)) for _ in range(200)])
    bits = sample(pauli_mps(Target.of(cluster(21)).mps), factors, 500, rng)
    weight = fit_bases(dagger(factors), bits).eigenvalues[0]
    assert 1 - weight.n < sigmas(1) * weight.s < 0.25


def test_the_noise_of_many_pairs_is_no_fault(rng):
    is_far = np.abs(np.subtract.outer(*[np.arange(200)] * 2)) >= 8
    noise = rng.normal(size=(10, 2, 200, 200))
    found = [_shared_faults(*(halves + halves.mT), is_far)[2] for halves in noise]
    assert np.count_nonzero(found) < 2
