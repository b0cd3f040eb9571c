"""Error bars, from simulated repeats of the fit.

Each repeat is the fit plus a Gaussian error, cut back to a state of the fit's rank. A bar is sized
so that twice its length covers the truth 95% of the time, even where the error is one-sided.
"""

from collections.abc import Callable

import numpy as np
from scipy.optimize import isotonic_regression

from qiskit_sgqsl._core.estimators.fisher import Fisher
from qiskit_sgqsl._core.estimators.likelihood import Fit, Likelihood
from qiskit_sgqsl._core.numerics.linalg import factor_fidelity, square_root_factor

# The weight that hedging leaves below the chosen rank is about 2/3 of a standard error.
_HIDDEN_SCALE = 1.5
# Two equal eigenvalues come out up to 2.8σ from their mean 95% of the time, where the next push
# is σ/2.8. This multiple of it stretches 2σ to that distance.
_PUSH_SCALE = 5.5
# With many parameters the repeats agree on the second-order error more closely than real runs do.
_LEAST_SPREAD = 1.5


class Uncertainty:
    """The error bars of a fit.

    Args:
        likelihood: The counts.
        fit: The fit.
        alternative: The full-rank fit, which shows how much could hide below the chosen rank, or
            ``fit`` itself if the rank is not in doubt.
    """

    def __init__(self, likelihood: Likelihood, fit: Fit, alternative: Fit) -> None:
        self._fit = fit
        self._alternative = alternative
        pairs = 200 if likelihood.dim <= 8 else 60 if likelihood.dim <= 32 else 24
        errors = Fisher(likelihood, fit).draw_errors(pairs, np.random.default_rng(0))
        # Each error comes with its opposite, which separates first from second order effects.
        values, vectors = np.linalg.eigh(np.diag(fit.values) + np.array([errors, -errors]))
        values, vectors, rank = values[..., ::-1], vectors[..., ::-1], fit.rank
        self._shifts = ((values - fit.values) * (np.arange(likelihood.dim) < rank)).reshape(
            -1, likelihood.dim
        )
        self._values = self._cut(values)
        self._factors = fit.vectors @ vectors[..., :rank] * np.sqrt(self._values[..., None, :rank])

    @property
    def doubtful_weight(self) -> float:
        """The weight that could hide below the chosen rank, or be spurious at the end of it."""
        last = self._fit.rank - 1
        smallest, variance = self._fit.values[last], np.mean(self._shifts[:, last] ** 2)
        spurious = smallest * np.exp(-(smallest**2) / (2 * variance)) if last else 0
        return float(self._alternative.values[last + 1 :].sum() + spurious)

    def infidelity(self, state: np.ndarray) -> float:
        """Return the mean infidelity of ``state`` to the states that the counts allow."""
        return float(1 - factor_fidelity(square_root_factor(state), self._factors).mean())

    def fidelity_error(self, target: np.ndarray) -> float:
        """Return the error bar of the fidelity to a target."""
        factor = square_root_factor(target)

        def fidelity(fit: Fit) -> np.ndarray:
            return factor_fidelity(factor, square_root_factor(fit.state))

        shifts = factor_fidelity(factor, self._factors) - fidelity(self._fit)
        slope_variance, bias = _split(shifts)
        # Noise alone puts the fit up to `bias` from a target that is the truth. Only the distance
        # beyond that is a slope on which the fidelity can err to both sides.
        distance = max(1 - float(fidelity(self._fit)), 1e-300)
        variance = slope_variance * max(1 - bias / distance, 0) + (bias / 2) ** 2
        return float(np.sqrt(variance + self._hidden_variance(fidelity)))

    def purity_error(self) -> float:
        """Return the error bar of the purity."""

        def purity(fit: Fit) -> np.ndarray:
            return np.sum(fit.values**2)

        slope_variance, bias = _split((self._values**2).sum(axis=-1) - purity(self._fit))
        return float(np.sqrt(slope_variance + (bias / 2) ** 2 + self._hidden_variance(purity)))

    def eigenvalue_errors(self) -> np.ndarray:
        """Return the error bars of the eigenvalues.

        Noise pushes equal eigenvalues apart, so the fitted spectrum understates how degenerate the
        true one is. The bars also reach for the spectrum with the push taken out generously.
        """
        fitted, shifts = self._fit.values, self._shifts
        closed_up = isotonic_regression(
            fitted - _PUSH_SCALE * shifts.mean(axis=0), increasing=False
        )
        variance = (shifts**2).mean(axis=0) + ((fitted - closed_up.x) / 2) ** 2
        return np.sqrt(variance + self._hidden_variance(lambda fit: fit.values))

    def _cut(self, values: np.ndarray) -> np.ndarray:
        rank = self._fit.rank
        # Hedging would hold a repeat's eigenvalues off zero, as it does the fit's.
        floor = self._fit.values[rank - 1] / 3 if self._fit.hedge else 0
        kept = np.maximum(values, floor) * (np.arange(values.shape[-1]) < rank)
        return kept / kept.sum(axis=-1, keepdims=True)

    def _hidden_variance(self, quantity: Callable[[Fit], np.ndarray]) -> np.ndarray:
        return (_HIDDEN_SCALE * (quantity(self._alternative) - quantity(self._fit))) ** 2


def _split(shifts: np.ndarray) -> tuple[float, float]:
    """Return the variance of the first-order part, and the 95% point of the second-order part."""
    first, second = (shifts[0] - shifts[1]) / 2, np.abs(shifts[0] + shifts[1]) / 2
    reach = max(np.quantile(second, 0.95), _LEAST_SPREAD * second.mean())
    return float(np.mean(first**2)), float(reach)
