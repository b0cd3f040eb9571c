import tracemalloc

import numpy as np
import pytest

from benchmarks.paper import REFERENCE, learner_infidelity
from benchmarks.states import born, depolarized, draw_state, learn
from qiskit_sgqsl import Learner
from qiskit_sgqsl._core.models.whole.paper.spectral import _normalize
from tests.helpers import assert_is_state, infidelity


def projector(vector):
    return np.outer(vector, vector.conj())


def unit(vector):
    return vector / np.linalg.norm(vector)


@pytest.mark.parametrize(
    "gains",
    [{}, {"step_size": 2, "step_decay": 1, "perturbation_size": 0.2, "perturbation_decay": 0.3}],
)
def test_every_step_follows_the_printed_formulas(gains, rng):
    a, s = gains.get("step_size", 1), gains.get("step_decay", 0.602)
    b, t = gains.get("perturbation_size", 0.1), gains.get("perturbation_decay", 0.101)
    state, steps, shots = draw_state("full", 3, rng), 6, 400
    learner = Learner(3, "sequential", iterations=steps, shots=shots, rank=3, seed=2, **gains)

    def measure():
        bases = np.array([setting.basis for setting in learner.ask()])
        derived_from = learner._loop.pending.derived_from
        counts = rng.multinomial(shots, born(state, bases))
        learner.tell(counts)
        return bases, derived_from, counts / shots

    bases, _, frequencies = measure()
    basis, outcome = np.unravel_index(frequencies.argmax(), frequencies.shape)
    phi, vectors, values = bases[basis][:, outcome], [], []
    for index in range(3):
        total = 0
        for k in range(1, steps + 1):
            bases, derived_from, frequencies = measure()
            if index and k == 1:
                phi = derived_from["start"]
                assert np.allclose(np.array(vectors).conj() @ phi, 0)
            delta, beta = derived_from["direction"], b / k**t
            assert set(delta) <= {1 + 1j, 1 - 1j, -1 + 1j, -1 - 1j}
            etas = [unit(phi + beta * delta), unit(phi - beta * delta)]
            assert np.allclose(bases[:, :, 0], etas)
            mu = [
                frequency - sum(abs(np.vdot(eta, found)) ** 2 for found in vectors)
                for eta, frequency in zip(etas, frequencies[:, 0], strict=True)
            ]
            phi = unit(phi + a / k**s * (mu[0] - mu[1]) / (2 * beta) * delta)
            total += frequencies[:, 0].sum()
        vectors.append(phi)
        values.append(total / (2 * steps))
    expected, done = np.zeros((3, 3), dtype=complex), np.zeros((3, 3), dtype=complex)
    for vector, value in zip(vectors, values, strict=True):
        orthogonal = projector(unit(vector - done @ vector))
        expected += value / sum(values) * orthogonal
        done += orthogonal
    assert learner.done
    assert np.allclose(learner.estimate("spectral").state, expected)


@pytest.mark.parametrize(("dim", "rank"), [(2, None), (3, None), (6, None), (4, 2), (4, 4)])
def test_a_run_spends_the_papers_total(dim, rank, rng):
    learner = Learner(dim, "sequential", iterations=7, shots=50, rank=rank, seed=1)
    learn(learner, draw_state("full", dim, rng), rng)
    assert learner.estimate("spectral").copies == 50 * (dim * (2 * 7 + 1) + 1)


@pytest.mark.parametrize(
    ("dim", "shots", "column", "states", "tolerance"),
    [
        (2, 10, 0, 150, 1.4),
        (2, 1000, 0, 150, 1.95),
        (2, None, 0, 150, 2.55),
        (2, 100, 1, 40, 2.8),
        (4, 1000, 0, 30, 1.4),
    ],
)
def test_medians_match_the_independent_reference(dim, shots, column, states, tolerance, rng):
    # The tolerances hold 99.8% of such medians, resampled from 2000 runs of `batch_infidelities`.
    steps = (10, 100)[column]
    median = np.median([learner_infidelity(rng, dim, shots, steps) for _ in range(states)])
    assert 1 / tolerance < median / REFERENCE[dim, shots][column] < tolerance


def test_the_epsilon_stop_remeasures_the_eigenvalues(rng):
    state = np.diag([0.7, 0.3, 0, 0])
    learner = Learner(4, "sequential", iterations=150, shots=1000, epsilon=0.15, seed=1)
    estimate = learn(learner, state, rng).estimate("spectral")
    assert estimate.rank == 2
    assert estimate.copies == 1000 * (4 * 301 + 1)
    chances = born(state, estimate.eigenvectors)[:2]
    values = [value.nominal_value for value in estimate.eigenvalues]
    assert values == pytest.approx([*chances / chances.sum(), 0, 0], abs=2e-3)


def test_a_pure_state_stalls_as_printed_but_not_at_rank_one(rng):
    state = draw_state("pure", 2, rng)
    printed, sgqt = (
        learn(Learner(2, "sequential", iterations=100, rank=rank, seed=1), state, rng)
        for rank in (None, 1)
    )
    assert 5e-3 < infidelity(state, printed.estimate("spectral").state) < 1e-1
    assert infidelity(state, printed.estimate().state) < 1e-4
    assert infidelity(state, sgqt.estimate("spectral").state) < 1e-3
    assert sgqt.estimate("spectral").copies == 1000 * (3 + 200)


@pytest.mark.parametrize(
    ("values", "expected"),
    [
        ([0.6, 0.3, 0.2, 0.1], [0.6, 0.25, 0.15, 0]),
        ([0.5, 0.2, 0.1], [0.5, 1 / 3, 1 / 6]),
        ([0.9], [1]),
        ([1.0, 0.1], [1, 0]),
    ],
)
def test_keep_largest_assigns_the_remainder_as_documented(values, expected):
    assert _normalize(np.array(values), "keep_largest") == pytest.approx(expected)


@pytest.mark.parametrize("normalization", ["sum", "keep_largest"])
def test_the_spectral_estimate_is_a_state_at_every_moment(normalization, rng):
    state = depolarized(draw_state("pure", 3, rng), 0.2)
    learner = Learner(3, "sequential", iterations=3, shots=20, seed=1)
    while not learner.done:
        learner.tell([rng.multinomial(20, born(state, each.basis)) for each in learner.ask()])
        assert_is_state(learner.estimate("spectral", normalization=normalization).state)


def test_a_probe_without_counts_is_skipped():
    learner = Learner(2, "sequential", iterations=1, rank=1, seed=1)
    learner.ask()
    learner.tell([[90, 10], [50, 50], [50, 50]])
    learner.ask()
    learner.tell([[0, 0], [80, 20]])
    assert np.allclose(learner.estimate("spectral").state, np.diag([1, 0]))


def test_the_memory_of_a_fit_grows_no_faster_than_its_steps(rng):
    state, peaks = draw_state("full", 2, rng), []
    for steps in (100, 400):
        learner = learn(Learner(2, "sequential", iterations=steps, rank=2, seed=rng), state, rng)
        tracemalloc.start()
        str(learner.estimate())
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < 5 * peaks[0]
