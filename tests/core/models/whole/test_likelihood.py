import numpy as np
import pytest
from scipy.optimize import approx_fprime

from benchmarks.states import born, draw_state, learn
from qiskit_sgqsl import Learner
from qiskit_sgqsl._core.models.whole import likelihood as likelihood_module
from qiskit_sgqsl._core.models.whole import linear_model, solvers
from qiskit_sgqsl._core.models.whole.born_maps import BornMap
from qiskit_sgqsl._core.numerics.linalg import random_unitaries
from qiskit_sgqsl._core.run.bases import DenseBasis, FrameBasis, ProductBasis
from tests.helpers import assignment, infidelity


@pytest.mark.parametrize("dim", [4, 11, 16, 32])
def test_structured_maps_agree_with_borns_rule(dim, rng):
    frames = list(random_unitaries(rng, dim, 2))
    bases = [DenseBasis(frames[0])]
    for frame in frames:
        bases += [FrameBasis(frame, np.exp(6j * rng.random(size))) for size in (1, 2, 3, dim, dim)]
    if dim != 11:
        bases += [ProductBasis(each) for each in random_unitaries(rng, 2, 3, dim.bit_length() - 1)]
    matrices = np.array([basis.matrix() for basis in bases])
    state, weights = draw_state("full", dim, rng), rng.random((len(bases), dim))
    born_map = BornMap(bases, dim)
    assert np.allclose(born_map.probabilities(state), born(state, matrices))
    expected = np.einsum("bk,bik,bjk->ij", weights, matrices, matrices.conj())
    assert np.allclose(born_map.adjoint(weights), expected)


@pytest.mark.parametrize("mitigation", [False, True, assignment((0.1, 0.2), (0.05, 0.02))])
def test_the_gradient_is_that_of_the_objective(mitigation, rng):
    learner = Learner(4, "product", copies=300, iterations=2, readout_mitigation=mitigation, seed=1)
    likelihood = learn(learner, draw_state("full", 4, rng), rng)._loop.reconstruction.likelihood
    point = 1 + rng.random(24 + 4 * len(likelihood.tallies))

    def objective(point):
        return likelihood._objective(point, 3, 0.5, 0.01 * np.eye(4))

    numerical = approx_fprime(point, lambda point: objective(point)[0], 1e-6)
    assert np.allclose(objective(point)[1], numerical, atol=1e-3, rtol=1e-3)


def test_the_maximum_is_that_of_an_independent_fixed_point_iteration(rng):
    learner = learn(Learner(3, copies=3000, seed=1), draw_state("full", 3, rng), rng)
    likelihood = learner._loop.reconstruction.likelihood
    bases, state = np.array([basis.matrix() for basis in likelihood.bases]), np.eye(3) / 3
    for _ in range(2000):
        pull = np.einsum(
            "bk,bik,bjk->ij", likelihood.counts / born(state, bases), bases, bases.conj()
        )
        state = pull @ state @ pull
        state /= np.trace(state)
    assert infidelity(state, likelihood.maximize(3).state) < 1e-7
    assert (
        infidelity(state, learner.estimate().state) < 0.1 * learner.estimate().expected_infidelity
    )


@pytest.mark.parametrize("mitigation", [False, True, assignment((0.1, 0.2), (0.05, 0.02))])
@pytest.mark.parametrize("family", ["rank 2", "even tail"])
def test_iterative_error_draws_have_the_covariance_of_the_dense_ones(
    family, mitigation, monkeypatch, rng
):
    learner = Learner(4, "product", iterations=2, readout_mitigation=mitigation, seed=1)
    readout = None if mitigation is False else assignment((0.1, 0.2), (0.05, 0.02))
    reconstruction = learn(learner, draw_state(family, 4, rng), rng, readout)._loop.reconstruction
    dense = linear_model.linearize(reconstruction.likelihood, reconstruction.fit)
    monkeypatch.setattr(solvers, "_MOST_DENSE_PARAMETERS", 0)
    monkeypatch.setattr(solvers, "_ITERATIVE_DRAWS", 200)
    iterative = linear_model.linearize(reconstruction.likelihood, reconstruction.fit)
    errors = dense.errors.std(axis=0)
    assert iterative.errors.std(axis=0) == pytest.approx(errors, rel=0.2)
    assert np.abs(iterative.unbiased - dense.unbiased).max() < 0.05 * errors.max()


def test_error_bars_that_do_not_converge_say_so(monkeypatch, rng):
    learner = learn(Learner(4, seed=1), draw_state("full", 4, rng), rng)
    monkeypatch.setattr(solvers, "_MOST_DENSE_PARAMETERS", 0)
    monkeypatch.setattr(solvers, "_MOST_SOLVER_STEPS", 1)
    assert "error bars did not converge" in learner.estimate().reason


def test_a_fit_that_does_not_converge_says_so(monkeypatch, rng):
    learner = learn(Learner(4, seed=1), draw_state("full", 4, rng), rng)
    monkeypatch.setattr(likelihood_module, "_MOST_STEPS", 1)
    assert learner.estimate().quality == "bad"
    assert "did not converge" in learner.estimate().reason


@pytest.mark.parametrize("method", ["block", "product"])
@pytest.mark.parametrize(
    ("family", "dim", "rank"),
    [
        ("pure", 2, 1),
        ("pure", 8, 1),
        ("rank 2", 4, 2),
        ("rank 2", 8, 2),
        ("even tail", 8, 8),
        ("full", 4, 4),
    ],
)
def test_the_rank_is_found(method, family, dim, rank, rng):
    learner = learn(Learner(dim, method, copies=3e5, seed=1), draw_state(family, dim, rng), rng)
    assert learner.estimate().rank == rank
    assert np.linalg.matrix_rank(learner.estimate().state, tol=1e-10) == rank


def test_a_fixed_rank_is_kept_and_flagged_if_it_is_too_low(rng):
    estimate = learn(Learner(4, rank=2, seed=1), np.eye(4) / 4, rng).estimate()
    assert (estimate.rank, estimate.quality) == (2, "bad")


@pytest.mark.parametrize(("method", "dim"), [("block", 5), ("block", 18), ("product", 16)])
def test_exact_counts_give_the_exact_state(method, dim, rng):
    state = draw_state("rank 2", dim, rng)
    estimate = learn(
        Learner(dim, method, copies=1e10, iterations=2, seed=1), state, None
    ).estimate()
    assert infidelity(state, estimate.state) < 1e-7
    assert estimate.quality == "good"
