"""The leading vector under noise that its model does not assume."""

from dataclasses import replace

import numpy as np
import pytest
from qiskit.quantum_info import Pauli
from qiskit_aer.noise import NoiseModel
from scipy.linalg import expm

from benchmarks.circuits import draw_circuit
from benchmarks.harsh_device import HarshDevice
from benchmarks.large import learn_large, vector_error
from benchmarks.states import product_probabilities
from qiskit_sgqsl import Learner
from qiskit_sgqsl._core.models.leading.correction import corrected
from qiskit_sgqsl._core.numerics.linalg import complex_normal
from tests.core.models.leading.test_leading import random_vectors


def test_damping_does_not_turn_the_vector_and_its_error_is_known(rng):
    device = HarshDevice(7, rng, ())
    device.damping[:], device.gate_noise = 0.03, NoiseModel()
    state = device.state(draw_circuit("GHZ", 7, rng))
    estimates = [device.learn(state) for _ in range(4)]
    leading = np.linalg.eigh(state)[1][:, -1]
    error = np.mean([vector_error(each.eigenvectors[:, 0], leading) for each in estimates])
    # The fit alone is off by 2e-3.
    assert error < 7e-4
    assert 0.5 < np.mean([each.eigenvector_errors[0] for each in estimates]) / error < 2
    assert all(
        abs(e.purity.n - np.trace(state @ state).real) < 4 * e.purity.s < 0.06 for e in estimates
    )


@pytest.mark.parametrize("weights", [(0.6, 0.4), (0.505, 0.495)])
@pytest.mark.long
def test_a_close_second_eigenvalue_is_in_the_error_of_the_one_vector_asked_for(weights, rng):
    pairs = []
    for _ in range(6):
        vectors = random_vectors(rng, 7, 2)
        estimate = learn_large(Learner(128, rank=1, seed=rng), vectors * np.sqrt(weights), rng)
        pairs.append(
            [vector_error(estimate.eigenvectors[:, 0], vectors[:, 0]), *estimate.eigenvector_errors]
        )
    error, expected = np.mean(pairs, axis=0)
    assert error < 1.7 * expected
    assert weights[0] < 0.6 or expected < 1.5e-3


def told(rng, change):
    """The estimate of a GHZ state whose factors, or whose two amplitudes, are changed."""
    learner = Learner(128, seed=rng)
    factors = np.array([each.factors for each in learner.ask()])
    vector = np.eye(128)[:, ::127].sum(axis=1, keepdims=True) / np.sqrt(2)
    table = product_probabilities(vector, change(factors))
    learner.tell(rng.multinomial(learner.ask()[0].shots, table / table.sum(1, keepdims=True)))
    return learner.estimate()


def test_a_drift_of_the_phase_that_no_pair_shows_is_found(rng):
    def drifting(factors):
        late = len(factors) // 2
        factors[late:, 0] = expm(0.4j * Pauli("Z").to_matrix()) @ factors[late:, 0]
        return factors

    assert "early and the late" in str(told(rng, drifting).reason)


def test_one_wrong_basis_among_hundreds_is_named(rng):
    def unturned(factors):
        # The rotations are left out. A reversed order goes unseen in about one run in 15.
        factors[17] = np.eye(2)
        return factors

    assert "basis 17 " in str(told(rng, unturned).reason)


def test_slips_show_in_the_error_scale_and_clean_counts_do_not(rng):
    clean = told(rng, lambda factors: factors)
    assert (clean.quality, clean.error_scale, round(clean.chisq)) == ("good", 1, 1)
    device = HarshDevice(7, rng)
    # One slip gives a scale of about 1.055, too near the limit, and two give 1.1.
    slipping = told(rng, lambda factors: factors @ np.matmul(*device.slips(2, len(factors), 7)))
    assert slipping.quality == "good"
    assert slipping.error_scale > 1.05


def test_a_turn_in_a_direction_that_is_not_local_is_corrected(rng):
    vector, other = np.linalg.qr(complex_normal(rng, 128, 2))[0].T
    learner = Learner(128, copies=10**6, seed=rng)
    source = learn_large(learner, np.outer(vector, vector.conj()), rng)._source
    turned = np.sqrt(0.95) * vector + np.sqrt(0.05) * other
    fit = replace(source._fit, vectors=turned[:, None], values=np.ones(1))
    correction = corrected(source._all, fit, np.ones(1))
    error = vector_error(correction.vectors[:, 0], vector)
    assert error < 0.02
    assert error < 3 * correction.errors[0]
