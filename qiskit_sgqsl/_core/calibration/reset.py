"""Tell a faulty reset from a faulty readout, by reading each qubit twice.

A qubit in the wrong state is read wrong both times, and a misread shows only once. With the chance
w of the wrong state and the contrasts c₁ and c₂ of the readings, their covariance is w(1 − w)c₁c₂.
Two preparations so fix both w and each reading's misread rates: this is the latent-class model of
Hui and Walter. Two further causes of the wrong state must be taken out of w:

- Noise of the calibration's own gates, which circuits without gates do not have.
- An upward jump during the first reading, before its own readout. That lies between none and all
  of the jump, which is the second reading's excess of misread zeros. Half is taken out.

A twirled reading swaps upward jumps with decays at random. Then their sum is only a bound.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import log_ndtr, softmax

from qiskit_sgqsl._core.calibration.result import CALIBRATION_PRIOR
from qiskit_sgqsl._core.significance import SIGNIFICANT_SIGMAS

# Enough to find each standard error to 2%.
_DRAWS = 1000
# The prior of the chance that a basis change flips a qubit is log-normal, about the backend's own
# figure or else a good device's, with 95% within a factor of 10. It counts only where reset error
# drowns out the gates' noise.
_GOOD_GATE_ERROR = 1e-4
_GATE_ERROR_SPREAD = 1.2


@dataclass(frozen=True)
class ResetFit:
    """The result for each qubit. Columns are the chances to misread 0, to misread 1, to start in 1.

    Attributes:
        values: The estimates.
        variances: Their shot noise.
        shifts: Their standard errors from each cause that the counts leave open.
    """

    values: np.ndarray
    variances: np.ndarray
    shifts: dict[str, np.ndarray]


def fit_reset(
    idle: np.ndarray,
    zero: np.ndarray,
    one: np.ndarray,
    listed_error: float,
    is_twirled: bool = False,
) -> ResetFit:
    """Return the fit to the counts after no gates, and after preparing 0 and 1 with gates.

    Each has a row for each qubit, of how often no reading, the first, the second or both erred.
    ``listed_error`` is that of a basis change by the backend's figures, or 0.
    """
    rng, pooled = np.random.default_rng(0), idle + zero
    gated_share = zero.sum(axis=1) / pooled.sum(axis=1)
    gate_error, gate_spread = _gate_error(idle, zero, one, listed_error or _GOOD_GATE_ERROR)
    drawn = (
        rng.gamma(each + CALIBRATION_PRIOR, size=(_DRAWS, *each.shape)) for each in (pooled, one)
    )
    models = [_LatentClasses(pooled, one), _LatentClasses(*drawn)]
    # Noise can make the jump negative, and cutting that off would bias it.
    jumps = [model.all_jumps if is_twirled else model.jump for model in models]
    lowest = -SIGNIFICANT_SIGMAS * jumps[1].std(axis=0)
    results = []
    for model, most in zip(models, jumps, strict=True):
        without_gates = np.maximum(model.wrong_zero - gated_share * gate_error, 0)
        jump = np.clip(most, np.maximum(-without_gates, lowest), without_gates)
        # What decays before the first readout is missing from w.
        decay = np.clip(model.wrong_one - without_gates - gate_error, 0, 0.5)
        reset = np.minimum((without_gates - jump / 2) / (1 - decay), 0.49)
        read_wrong = model.first_wrong + np.outer([1, 0], (1 - gated_share) * gate_error)
        misreads = without_reset(read_wrong.swapaxes(-1, -2), reset)
        results.append((np.concatenate([misreads, reset[..., None]], axis=-1), jump))
    (values, jump), (draws, _) = results
    by_gates = np.transpose([np.ones(len(jump)), gated_share, -gated_share])
    shifts = {
        # Any share of a jump is as likely. But of a mere bound, none at all is likeliest.
        "upward jumps": np.outer(jump / (2 if is_twirled else np.sqrt(12)), [1, 1, -1]),
        "gate noise": gate_spread[:, None] * by_gates,
    }
    return ResetFit(values, draws.var(axis=0), shifts)


def without_reset(read_wrong: np.ndarray, reset: np.ndarray) -> np.ndarray:
    """Return the chances to misread 0 and 1, from those to read wrong after preparing them."""
    contrast = (1 - read_wrong.sum(axis=-1)) / (1 - 2 * reset)
    return read_wrong - (reset * contrast)[..., None]


class _LatentClasses:
    """The solution of the model, for counts with the axes (..., qubit, pattern)."""

    def __init__(self, zero: np.ndarray, one: np.ndarray) -> None:
        cells = np.stack([zero, one], axis=-3)
        _, first, second, both = np.moveaxis(cells / cells.sum(axis=-1, keepdims=True), -1, 0)
        first, second = first + both, second + both
        gaps = [np.maximum(1 - each.sum(axis=-2), 1e-3) for each in (first, second)]
        covariances = np.maximum(np.moveaxis(both - first * second, -2, 0), 0)
        after_zero, after_one = covariances / (gaps[0] * gaps[1])
        # This is 1 − w₀ − w₁.
        right = 1 / np.sqrt(4 * after_zero + (1 - after_zero + after_one) ** 2)
        self.wrong_zero = (1 - right * (1 - after_zero + after_one)) / 2
        self.wrong_one = 1 - right - self.wrong_zero
        self.first_wrong, self.all_jumps = first, (second - first).sum(axis=-2)
        self.jump = (second - first)[..., 0, :] - self.wrong_zero * (gaps[1] - gaps[0]) / right


def _gate_error(
    idle: np.ndarray, zero: np.ndarray, one: np.ndarray, typical: float
) -> tuple[np.ndarray, np.ndarray]:
    """Return the posterior mean and spread of each qubit's chance to be flipped by the gates.

    Half of the prior's variance is shared by the qubits, so all their counts narrow that half. The
    spreads are to be added up as if fully correlated.
    """
    pooled = idle + zero
    gated_share = zero.sum(axis=1) / pooled.sum(axis=1)
    wrong = [_LatentClasses(each + 1e-9 * pooled, one).wrong_zero for each in (idle, zero, pooled)]
    # A variance from each kind's own counts would follow their difference, and so bias its mean.
    rate = (pooled[:, 3] + 2) / (pooled.sum(axis=1) + 2)
    variances = [rate / (each.sum(axis=1) + 1) for each in (idle, zero, pooled)]
    steps, shared = np.linspace(-5, 7, 600)[:, None], np.linspace(-4, 5, 300)
    errors = typical * np.exp(_GATE_ERROR_SPREAD * steps)
    logs = -((wrong[1] - wrong[0] - errors) ** 2) / (variances[0] + variances[1]) / 2
    # The gates cannot cause more wrong states than there are.
    logs += log_ndtr((wrong[2] - gated_share * errors) / np.sqrt(variances[2]))
    likelihoods = np.exp(logs - logs.max(axis=0))
    # Each of these has a row for each value of the shared half, and a column for each qubit.
    priors = np.exp(-((steps - shared) ** 2)).T
    evidence, first, second = (priors @ (likelihoods * errors**power) for power in range(3))
    means, squares = first / evidence, second / evidence
    weights = softmax(np.log(evidence).sum(axis=1) - shared**2)
    mean = weights @ means
    own = weights @ (squares - means**2).clip(0)
    return mean, np.sqrt(weights @ (means - mean) ** 2 + own / len(mean))


def reset_difference(
    wrong_twice: np.ndarray, shots: np.ndarray, after_one: np.ndarray, gaps: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return how much more reset error some circuits have than the zeros, and its variance.

    A reset works worse after a 1, and each shot runs through a job's circuits in turn. So the
    zeros' wrong starts are regressed on how often the circuit before ended in 1. Where the order
    is another, the slope is 0. Its prior is as wide as the mean reset error.

    Args:
        wrong_twice: For each qubit and each circuit that prepares 0, the shots read wrong twice.
        shots: The shots of those circuits.
        after_one: The share of ones in the circuit before each, for each qubit.
        gaps: For each qubit, how much larger that share is before the circuits in question.
    """
    rate = (wrong_twice.sum(axis=1) + CALIBRATION_PRIOR) / shots.sum()
    centred = after_one - (after_one @ shots / shots.sum())[:, None]
    variance = 1 / (centred**2 @ shots / rate + 1 / rate**2)
    slope = variance * (centred * wrong_twice).sum(axis=1) / rate
    return slope[:, None] * gaps, variance[:, None] * gaps**2
