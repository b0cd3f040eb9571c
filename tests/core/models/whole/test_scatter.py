"""Scatter between bases widens the bars, and what that cannot mend is named."""

import warnings

import numpy as np
import pytest
from qiskit.quantum_info import Pauli
from scipy.linalg import expm

from benchmarks.harsh_device import HarshDevice
from benchmarks.states import born, depolarized, draw_state, infidelity, learn, pauli_counts
from qiskit_sgqsl import Learner, fit_counts
from tests.helpers import assignment
from tests.statistics import FLAGGED, assert_rarely_flagged, assert_unit_rms, most


def quietly(*args, **kwargs):
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        return fit_counts(*args, **kwargs)


@pytest.mark.long
def test_slips_widen_the_bars_that_they_affect_and_not_the_others(rng):
    scores, scales, qualities = [], [], []
    for _ in range(30):
        pure = draw_state("pure", 4, rng)
        state, pauli = depolarized(pure, 0.05), Pauli("XZ").to_matrix()
        estimate = HarshDevice(2, rng, ["slips"]).learn(state, copies=10**6)
        pairs = [
            (estimate.expectation(each), np.trace(each @ state).real) for each in (pauli, pure)
        ]
        scores.append([(result.n - truth) / result.s for result, truth in pairs])
        scales.append(estimate.error_scale)
        qualities.append(estimate.quality)
    assert_unit_rms(scores)
    assert np.mean(scales) > 1.3
    assert_rarely_flagged(qualities)


def test_counts_that_scatter_evenly_get_bars_wider_by_their_chi(rng):
    state, scores, scales = depolarized(draw_state("pure", 8, rng), 0.5), [], []
    for _ in range(30):
        # Each shot is counted four times, so χ² is 4.
        counts = {
            k: 4 * np.array(list(v.values())) for k, v in pauli_counts(state, 27_000, rng).items()
        }
        estimate = quietly(counts)
        result = estimate.expectation(Pauli("XYZ"))
        scores.append((result.n - np.trace(Pauli("XYZ").to_matrix() @ state).real) / result.s)
        scales.append(estimate.error_scale if estimate.quality == "good" else np.nan)
    assert_unit_rms(scores)
    assert np.isnan(scales).sum() <= most(30, FLAGGED)
    assert np.nanmean(scales) == pytest.approx(2, rel=0.1)


def test_most_clean_runs_are_not_widened(rng):
    estimates = [quietly(pauli_counts(draw_state("full", 4, rng), 9000, rng)) for _ in range(50)]
    assert sum(each.error_scale == 1 for each in estimates) >= 40


@pytest.mark.parametrize(("label", "other"), [("XY", "ZX"), ("XYZ", "ZXY")])
def test_one_wrong_basis_is_named(label, other, rng):
    # Each qubit's marginal shows which way its basis points.
    qubit = (np.eye(2) + 0.6 * Pauli("X").to_matrix() - 0.6 * Pauli("Z").to_matrix()) / 2
    state = np.kron(qubit, qubit if len(label) == 2 else np.kron(qubit, qubit))
    counts = pauli_counts(state, 1000 * 3 ** len(label), rng)
    assert f"basis {label} " in str(quietly(counts | {label: counts[other]}).reason)


def test_a_qubit_whose_bases_slip_grossly_is_named(rng):
    state = depolarized(draw_state("pure", 8, rng), 0.3)
    learner = Learner(8, "product", copies=3e6, seed=rng)
    generators = [Pauli(f"I{letter}I").to_matrix() for letter in "XY"]
    while not learner.done:
        settings = learner.ask()
        slips = [expm(0.1j * np.tensordot(rng.choice([-1, 1], 2), generators, 1)) for _ in settings]
        bases = np.array([each.basis for each in settings]) @ slips
        learner.tell(rng.multinomial(settings[0].shots, born(state, bases)))
    assert "mostly on qubit 1" in str(learner.estimate().reason)


def test_a_readout_that_favours_one_outcome_is_named_and_not_passed_off_as_scatter(rng):
    state, errors = draw_state("full", 4, rng), assignment((0, 0), (0.0, 0.05))
    estimate = learn(Learner(4, "product", copies=3e5, seed=rng), state, rng, errors).estimate()
    assert estimate.quality == "bad"


def test_a_tail_of_one_vector_is_in_the_expected_infidelity(rng):
    pairs = []
    for _ in range(40):
        state = 0.999 * draw_state("pure", 4, rng) + 0.001 * draw_state("pure", 4, rng)
        estimate = learn(Learner(4, "product", seed=rng), state, rng).estimate()
        pairs.append([estimate.expected_infidelity, infidelity(state, estimate.state)])
    # Without the chance of such a tail it is a third.
    assert 0.55 < np.divide(*np.mean(pairs, axis=0)) < 1.5
