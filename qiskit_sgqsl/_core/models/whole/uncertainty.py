"""Estimates of the true state's properties, with error bars.

A fit that must be positive moves weight into the small eigenvalues, and whatever is read off it
inherits that bias. So a quantity f is taken from the unbiased estimate x of the ``LinearModel``:

    f(x) − ½ E f″(ε, ε)                        where f is at most quadratic,
    f(ρ) + f′(x − ρ) − ½ E f″(δ, δ)            where f needs a valid state,

with ε the error of x, and δ that of the returned state ρ. The bar is the spread of f′(ε) and of
the second-order term. All results use the same draws of ε, so they carry their correlations.
"""

from collections.abc import Callable
from functools import cached_property

import numpy as np
from scipy.optimize import isotonic_regression
from uncertainties import UFloat

from qiskit_sgqsl._core.models.whole.likelihood import Fit
from qiskit_sgqsl._core.models.whole.linear_model import LinearModel
from qiskit_sgqsl._core.models.whole.shrinkage import Shrinkage
from qiskit_sgqsl._core.numerics import linalg
from qiskit_sgqsl._core.numerics.error_sources import ErrorSources

# A real function of each matrix of a stack.
Quantity = Callable[[np.ndarray], np.ndarray]

# Second-order terms sum over all parameters, so a few draws settle them.
_SECOND_ORDER_DRAWS = 32
# Two equal eigenvalues come out up to 2.8σ from their mean 95% of the time, where the further
# repulsion is σ/2.8. This multiple of it stretches 2σ to that distance.
_REPULSION_SCALE = 5.5
# Simulated states keep this share of the smallest eigenvalue. Halving it raises the expected
# infidelity of a barely resolved tail by up to 8%.
_FLOOR_SHARE = 1 / 3
# A derivative's step is at most this share of a standard error, and of any eigenvalue.
_STEP = 0.2


class Uncertainty:
    """The estimates and error bars that follow from a fit.

    Args:
        fit: The fit.
        model: The likelihood around it.
        shrinkage: The eigenvalues of the returned state, which has the fit's eigenvectors.
        unresolved: The state with as much weight below the fit's rank as the counts allow, if the
            rank is in doubt.
    """

    def __init__(
        self, fit: Fit, model: LinearModel, shrinkage: Shrinkage, unresolved: np.ndarray | None
    ) -> None:
        self._fit = fit
        self._model = model
        self._shrinkage = shrinkage
        self._unresolved = unresolved
        self._center = np.diag(shrinkage.values).astype(complex)
        self._sources = ErrorSources()

    def of_polynomial(self, quantity: Quantity, bounds: tuple[float, float]) -> UFloat:
        """Return a linear or quadratic quantity, which is defined for any Hermitian matrix."""
        center, *shifted = self._around_unbiased
        value, (up, down) = quantity(center)[0], map(quantity, shifted)
        slopes, curves = (up - down) / 2, (up + down) / 2 - value
        # The slope at a noisy point is noisy too, which counts the second-order variance twice.
        variance = max(np.mean(slopes**2) - curves.var(), curves.var())
        return self._result(quantity, np.clip(value - curves.mean(), *bounds), slopes, variance)

    def of_function(self, quantity: Quantity, bounds: tuple[float, float] | None = None) -> UFloat:
        """Return any quantity. Without bounds it may have a kink, as a negativity has at 0.

        It is then kept between 0 and what plausible states give.
        """
        value = quantity(self._in_lab(self._center[None]))[0]
        slopes = self._slopes(quantity, self._model.errors)
        correction = self._slopes(quantity, (self._model.unbiased - self._center)[None])[0]
        remainders, outcomes = [], []
        for states in (self._likely, self._plausible):
            outcomes.append(quantity(self._in_lab(states)))
            linear = self._slopes(quantity, states - self._center)
            remainders.append((outcomes[-1] - value - linear).reshape(2, -1).mean(axis=0))
        bias, possible = remainders
        # Unresolved eigenvalues make the second-order term uncertain.
        variance = np.mean(slopes**2) + np.mean((possible - bias.mean()) ** 2)
        # The fit is already one error away from the truth. At a kink a second error adds only
        # √2 − 1 of the first one's bias, so √2 times as much is missed. There the slope follows the
        # noise too, and with it the step toward the unbiased estimate.
        curved = max(abs(bias.mean()), abs(possible.mean()))
        share = min(curved / np.sqrt(np.mean(slopes**2) + 1e-300), 1)
        at_kink = 0.0 if bounds else np.sqrt(2) * curved + share * abs(correction) / 2
        variance += at_kink**2
        reached = np.concatenate([[value], *outcomes])
        # Measures of entanglement or of mixing end at 0, which noise keeps all these states from.
        bounds = bounds or (min(*reached, 0), max(*reached, 0))
        estimate = np.clip(value + correction - bias.mean(), *bounds)
        return self._result(quantity, estimate, slopes, variance)

    def eigenvalues(self, values: np.ndarray) -> list[UFloat]:
        """Return these eigenvalues with bars. Every source of error leaves their sum at 1.

        Noise makes equal eigenvalues repel, so the bars cover both the fitted spectrum and the
        spectrum with the largest likely repulsion taken out.
        """
        fit, errors = self._fit, self._model.hedged_errors[:_SECOND_ORDER_DRAWS]
        perturbed = np.linalg.eigvalsh(np.diag(fit.values) + np.concatenate([errors, -errors]))
        repulsion = (perturbed.mean(axis=0)[::-1] - fit.values)[: fit.rank]
        closed_up = fit.values.copy()
        closed_up[: fit.rank] = isotonic_regression(
            fit.values[: fit.rank] - _REPULSION_SCALE * (repulsion - repulsion.mean()),
            increasing=False,
        ).x
        ours = self._shrinkage.values
        offsets = {
            "degeneracy": (closed_up - ours) / 2,
            "shrinkage": (fit.values - ours) / 2,
            "estimator": values - ours,
        }
        if self._unresolved is not None:
            offsets["unresolved"] = (linalg.spectrum(self._unresolved)[0] - ours) / 2
        slopes = np.einsum("kii->ik", self._model.errors).real
        return [
            self._sources.value(value, slopes[index], {n: o[index] for n, o in offsets.items()})
            for index, value in enumerate(values)
        ]

    def infidelity(self, state: np.ndarray) -> float:
        """Return the mean infidelity of ``state`` to the states that the counts allow."""
        values, vectors = linalg.spectrum(self._likely)
        rank = self._fit.rank
        factors = self._fit.vectors @ vectors[..., :rank] * np.sqrt(values[:, None, :rank])
        return float(1 - linalg.factor_fidelity(linalg.square_root_factor(state), factors).mean())

    @property
    def spurious_weight(self) -> float:
        """The last eigenvalue within the rank, discounted by how surely it is not zero."""
        last = self._fit.rank - 1
        smallest = self._shrinkage.values[last]
        variance = np.mean((self._likely[:, last, last].real - smallest) ** 2) + 1e-300
        return float(smallest * np.exp(-(smallest**2) / (2 * variance))) if last else 0.0

    def _result(
        self, quantity: Quantity, value: float, slopes: np.ndarray, variance: float
    ) -> UFloat:
        offsets = {}
        if self._unresolved is not None:
            # A fidelity can peak below the largest unresolved weight, so smaller ones are tried.
            shares = np.array([0, 1 / 16, 1 / 4, 1])[:, None, None]
            changes = quantity((1 - shares) * self._fit.state + shares * self._unresolved)
            offsets["unresolved"] = max(changes - changes[0], key=abs) / 2
        return self._sources.value(value, slopes, offsets, variance)

    @cached_property
    def _around_unbiased(self) -> list[np.ndarray]:
        center, errors = self._model.unbiased[None], self._model.errors
        stacks = center, center + errors, center - errors
        return [self._in_lab(stack) for stack in stacks]

    @cached_property
    def _likely(self) -> np.ndarray:
        """The states that the counts allow. A tail that looks even may still not quite be."""
        parameters = (len(self._center) - self._shrinkage.first) ** 2
        return self._states_around(np.sqrt(max(self._shrinkage.share, 1 / np.sqrt(parameters))))

    @cached_property
    def _plausible(self) -> np.ndarray:
        """The states that the counts allow if nothing is assumed of the tail's shape."""
        return self._states_around(1.0)

    def _states_around(self, tail_factor: float) -> np.ndarray:
        """Return valid states around the returned one: first each error, then its opposite."""
        errors = self._model.hedged_errors[:_SECOND_ORDER_DRAWS]
        errors = self._shrinkage.scaled(errors, tail_factor)
        # Hedging would hold their eigenvalues off zero, as it does the fit's.
        rank = self._fit.rank
        floor = min(self._fit.values[rank - 1], self._shrinkage.values[rank - 1]) * _FLOOR_SHARE
        return self._cut(self._center + np.concatenate([errors, -errors]), floor)

    def _slopes(self, quantity: Quantity, directions: np.ndarray) -> np.ndarray:
        """Return directional derivatives, from steps too short to leave the valid states."""
        values = self._shrinkage.values
        roots = np.sqrt(np.maximum(values, values[self._fit.rank - 1]))
        sizes = np.linalg.norm(directions / np.outer(roots, roots), axis=(1, 2))
        steps = _STEP / np.maximum(sizes, 1)
        up, down = (
            quantity(self._in_lab(self._at_rank(self._center + step[:, None, None] * directions)))
            for step in (steps, -steps)
        )
        return (up - down) / (2 * steps)

    def _at_rank(self, matrices: np.ndarray) -> np.ndarray:
        return matrices if self._fit.rank == len(self._center) else self._cut(matrices, 0)

    def _cut(self, matrices: np.ndarray, floor: float) -> np.ndarray:
        values, vectors = linalg.spectrum(matrices)
        kept = np.maximum(values[:, : self._fit.rank], floor)
        return linalg.from_spectrum(
            kept / kept.sum(axis=1, keepdims=True), vectors[..., : kept.shape[1]]
        )

    def _in_lab(self, matrices: np.ndarray) -> np.ndarray:
        return self._fit.vectors @ matrices @ linalg.dagger(self._fit.vectors)
