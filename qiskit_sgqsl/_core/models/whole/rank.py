"""Choose the rank, from the posterior of the weight w that lies past a gap in the spectrum.

One prior decides. Either the spectrum is that of a random state, or it has r large eigenvalues and
a *tail* whose weight could be of any order of magnitude: log w is uniform. Infidelity grows as
(√ŵ − √w)², so the best guess is ŵ = (E √w)². The rank is r if w is probably too small to count.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import chdtrc, softmax

from qiskit_sgqsl._core.models.whole.likelihood import Fit, Likelihood
from qiskit_sgqsl._core.numerics.threads import single_threaded

# The lower end of the prior, which counts only by its logarithm. A simulator's states are pure to
# the square of rounding error. A device that misreads makes no exact zeros: its lower end is the
# square of the misread rate, and at most the error of the best preparations that are made.
_ROUNDING_ERROR = 1e-32
_BEST_PREPARATION = 1e-5
# Neighbouring eigenvalues of a random state differ by up to about this factor. Half of it sees gaps
# that are not there, and costs states of rank 2 half as much infidelity again.
_RANDOM_SPACING = 5.0
# The level at which a weight is ruled out, or a further eigenvector accepted. Halving it widens the
# bars of a pure state by a sixth, and doubling it gives more pure states a false tail.
_LEVEL = 0.02


@dataclass(frozen=True)
class Tail:
    """The posterior of the eigenvalues past a gap.

    Attributes:
        leading: The best fit that has only the eigenvalues before the gap.
        even: The best fit with equal eigenvalues past the gap, or ``None`` if the counts show
            that they differ.
        even_deviance: The deviance with equal eigenvalues past the gap, at their best weight.
        weight: The best guess of their sum, ŵ.
        upper_limit: The largest sum that the counts allow.
        is_empty: Whether w is more likely than not below one copy in all that were measured.
    """

    leading: Fit
    even: Fit | None
    even_deviance: float
    weight: float
    upper_limit: float
    is_empty: bool


@single_threaded()
def find_tail(likelihood: Likelihood, full: Fit) -> Tail | None:
    """Return the first empty tail, or else the last one, or ``None`` if the spectrum has no gap."""
    best = likelihood.misread_rate(full) ** 2
    floor = float(np.clip(best, _ROUNDING_ERROR, _BEST_PREPARATION))
    tail = None
    for rank in range(1, likelihood.dim):
        if _is_gap(full.values, rank, floor):
            tail = _weigh(likelihood, full, rank, floor)
            if tail.is_empty:
                break
    return tail


def single_vector_tail(
    likelihood: Likelihood, full: Fit, tail: Tail, resolved: float
) -> tuple[float, Fit]:
    """Return the chance that a tail is one vector, by Akaike's weights, and the fit with that.

    The vector's parameters count by the share of the tail that is ``resolved``. A tail of any shape
    counts only a half more for each eigenvalue, as positivity holds it back.
    """
    rank, size = tail.leading.rank, likelihood.dim - tail.leading.rank
    single = likelihood.maximize(rank + 1, full)
    deviances = np.array([single.deviance, tail.even_deviance, full.deviance])
    parameters = 1 + resolved * (2 * size - 2) * np.array([1, 0, 1]) + [0, 0, size / 2]
    return float(softmax(-deviances / 2 - parameters)[0]), single


def _is_gap(values: np.ndarray, rank: int, floor: float) -> bool:
    """Return whether a tail explains this step in the spectrum better than a random state does.

    A random state has m small eigenvalues only if m² parameters are all small. Both sides are prior
    densities in log w, and a tail after r eigenvalues is taken to be r times rarer than after one.
    """
    parameters = (len(values) - rank) ** 2
    smallness = _RANDOM_SPACING * values[rank] / max(values[rank - 1], _ROUNDING_ERROR)
    return bool(parameters * min(smallness, 1) ** parameters < 1 / (rank * -np.log(floor)))


def _weigh(likelihood: Likelihood, full: Fit, rank: int, floor: float) -> Tail:
    """Integrate over w, along the line from the fit with no tail through one with an even tail."""
    leading = likelihood.maximize(rank, full)
    even = likelihood.maximize(rank, leading, white_noise=full.rate * full.values[rank:].mean())
    # The hedged tail is within a few standard errors of the truth, so this range holds them all.
    steps = np.geomspace(1e-3, 10, 50)
    weights = steps * even.values[rank:].sum()
    deviances = likelihood.deviances_along(leading, even, np.append(0, steps))
    at_zero, *others = np.exp((deviances.min() - deviances) / 2)
    chances = np.array(others)
    posterior = chances * (weights > floor) * np.log(steps[1] / steps[0])
    below_range = at_zero * max(np.log(weights[0] / floor), 0)
    total = max(posterior.sum() + below_range, 1e-300)
    weight = (posterior @ np.sqrt(weights) / total) ** 2
    upper_limit = weights[chances > _LEVEL].max(initial=weights[0])
    is_countable = posterior[weights * likelihood.copies > 1].sum() > total / 2
    is_empty = False
    if not is_countable:
        # A tail of one eigenvector can be there although an even one fits no better than none.
        larger = likelihood.maximize(rank + 1, full)
        parameters = likelihood.parameters(rank + 1) - likelihood.parameters(rank)
        is_empty = chdtrc(parameters, max(leading.deviance - larger.deviance, 0)) > _LEVEL
        upper_limit += larger.values[rank]
    # Akaike's criterion: a parameter is worth having if it lowers the deviance by 2.
    is_even = deviances.min() - full.deviance < 2 * (likelihood.dim - rank) ** 2
    size = likelihood.dim - rank
    values = np.append((1 - weight) * leading.values[:rank], [weight / size] * size)
    even = replace(even, values=values, rank=likelihood.dim)
    return Tail(
        leading,
        even if is_even else None,
        deviances.min(),
        float(weight),
        float(upper_limit),
        is_empty,
    )
