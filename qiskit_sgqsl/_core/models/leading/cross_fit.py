"""Weights, expectation values and the purity, whatever the noise looks like.

A low-rank fit does not find the right weights, as a device's noise is far from white. So the fit to
one half of the bases is corrected by the shadow of what it leaves unexplained in the other:

    ⟨O⟩ = tr(O ρ_fit) + mean over bases of Σ shadow(O) × (frequency − fitted probability).

That is unbiased for random bases, and their spread gives its bar. But the bases at hand see some
operators more than others, so a vector's weight is solved for together with the fitted ones'.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from uncertainties import UFloat

from qiskit_sgqsl._core.models.leading.low_rank import LowRankFit
from qiskit_sgqsl._core.models.leading.shadows import Shadows, local_images, pauli_images
from qiskit_sgqsl._core.numerics.linalg import dagger
from qiskit_sgqsl._core.overlap import under_errors, unseen_biases
from qiskit_sgqsl._core.validation import PauliSum


@dataclass(frozen=True)
class Weight:
    """A vector's weight, and how it came about.

    Attributes:
        value: The estimate.
        shadows: Each half, and the shadow that was applied to its residuals, with the shares.
    """

    value: UFloat
    shadows: Sequence[tuple[Shadows, np.ndarray]]


def guarded(weigh: Callable[..., Weight], vector: np.ndarray, rest: float) -> UFloat:
    """Return a vector's weight, with a bar for the errors that the bases take for that vector.

    Args:
        weigh: Gives the weight, solved for together with those of any further vectors.
        vector: The vector.
        rest: The weight outside the fit.
    """

    def with_bar(weight: Weight) -> tuple[UFloat, int]:
        parts = ((half.counts, shadow) for half, shadow in weight.shadows)
        taken_in = np.sum(
            [under_errors(c.factors, c.amplitudes(vector), s) for c, s in parts], axis=0
        )
        biases = unseen_biases(weight.value, vector, taken_in, rest)
        errors = weight.shadows[0][0].records.errors
        unseen = errors.value(0, np.zeros(1), variance=biases.max() ** 2)
        return weight.value + unseen, int(biases.argmax())

    alone, worst = with_bar(weigh())
    together = with_bar(weigh(local_images(vector[:, None])[:, 0, worst]))[0]
    # Picking a rival by the counts biases the weight a little, so it must gain much.
    return together if together.s < alone.s / 1.5 else alone


class CrossFit:
    """Estimates from two halves of the bases, each of which tests the fit to the other.

    Args:
        halves: The counts.
        fits: The fit to each half.
    """

    def __init__(self, halves: Sequence[Shadows], fits: Sequence[LowRankFit]) -> None:
        self._halves, self._fits, self._dim = halves, fits[::-1], halves[0].counts.dim
        self._records = halves[0].records
        self._rows = np.concatenate([half.rows for half in halves])
        self._residuals = list(map(Shadows.residuals, halves, self._fits))
        self._shares = np.concatenate([half.shares for half in halves])
        self._shares /= self._shares.sum()

    def weight_of_fitted(self, index: int, *rivals: np.ndarray) -> Weight:
        """Return ⟨v|ρ|v⟩ for a vector of the fits, each on the half that it was not fitted to."""
        return self._weight([fit.vectors[:, index] for fit in self._fits], rivals)

    def weight(self, vector: np.ndarray, *rivals: np.ndarray) -> Weight:
        """Return ⟨v|ρ|v⟩ for a given vector, solved for together with those of some rivals."""
        return self._weight([vector] * 2, rivals)

    def _weight(self, vectors: Sequence[np.ndarray], rivals: Sequence[np.ndarray]) -> Weight:
        stacks = [
            np.column_stack([v, fit.vectors, *rivals])
            for v, fit in zip(vectors, self._fits, strict=True)
        ]
        # A column that repeats the earlier ones, as the vector's own does, is left out.
        is_new = _new_columns(stacks[0])
        excess, responses, shadows = [], [], []
        for half, fit, stack, residual in zip(
            self._halves, self._fits, stacks, self._residuals, strict=True
        ):
            columns = np.linalg.qr(stack[:, is_new])[0]
            probabilities = np.stack(list(map(half.probabilities, columns.T)), axis=1)
            shadow = np.stack([half.of_table(each) for each in probabilities.swapaxes(0, 1)], 1)
            shadows.append(shadow)
            responses.append(shadow @ probabilities.swapaxes(1, 2) - 1 / self._dim)
            # The fit's own part is added back, so that both halves estimate the same weights.
            fitted = np.abs(dagger(columns) @ fit.vectors) ** 2 @ fit.values
            own = _unmixed(fitted - fit.values.sum() / self._dim, self._dim)
            excess.append((shadow @ residual[..., None])[..., 0] + responses[-1] @ own)
        seen, response = np.concatenate(excess, dtype=float), np.concatenate(responses, dtype=float)
        mean_response = np.tensordot(self._shares, response, 1)
        inverse = np.linalg.inv(mean_response + 1e-9 * np.eye(seen.shape[1]))
        amounts = inverse @ (self._shares @ seen)
        combination = (np.eye(len(amounts))[0] - 1 / self._dim) @ inverse
        scores = (seen - response @ amounts) @ combination
        leverages = self._shares * np.einsum("ij,bji->b", inverse, response)
        applied = [combination.astype(np.float32) @ each for each in shadows]
        value = amounts[0] + (1 - amounts.sum()) / self._dim
        return self._result(value, scores * self._unabsorbed(leverages), applied)

    def expectation(self, terms: PauliSum, unseen_error: float) -> tuple[UFloat, PauliSum]:
        """Return the expectation of the terms that the bases resolve, and the other terms.

        Args:
            terms: Pauli operators, none of them the identity.
            unseen_error: The bar that a Pauli operator can be given without being measured.
        """
        value, scores, unseen = 0.0, np.zeros(len(self._shares)), []
        applied = [np.zeros_like(each) for each in self._residuals]
        copies = sum(half.counts.shots.sum() for half in self._halves)
        for label, coefficient in terms:
            shadows = [half.of_pauli(label) for half in self._halves]
            gain = 3.0 ** len(label.replace("I", ""))
            response = np.concatenate([each[:, 0] for each in shadows]).astype(float) ** 2 / gain
            resolved = self._shares @ response
            if gain > unseen_error**2 * copies * resolved:
                unseen.append((label, coefficient))
                continue
            fitted = [
                fit.values @ pauli_expectations([(label, 1)], fit.vectors) for fit in self._fits
            ]
            seen = np.concatenate(
                [(s * r).sum(axis=1) for s, r in zip(shadows, self._residuals, strict=True)]
            )
            seen = seen + response * np.repeat(fitted, list(map(len, shadows)))
            own = self._shares @ seen / resolved
            unabsorbed = self._unabsorbed(self._shares * response / resolved)
            value += coefficient * own
            scores += coefficient * (seen - own * response) / resolved * unabsorbed
            for total, shadow in zip(applied, shadows, strict=True):
                total += np.float32(coefficient / resolved) * shadow
        return self._result(value, scores, applied).value, unseen

    def squared_distance(self, weights: Sequence[float]) -> UFloat | None:
        """Return tr (ρ − σ)², where σ has the fitted vectors with these weights over an even rest.

        It is ``None`` if fewer than two bases have more than one shot.
        """
        values = np.maximum(_unmixed(np.array(weights) - 1 / self._dim, self._dim), 0)
        fits = (replace(fit, values=values / max(values.sum(), 1)) for fit in self._fits)
        by_basis = np.concatenate(list(map(Shadows.squared_errors, self._halves, fits)))
        shares = self._shares * (is_known := np.isfinite(by_basis))
        if is_known.sum() < 2:
            return None
        shares, by_basis = shares / shares.sum(), np.nan_to_num(by_basis)
        spread = self._records.sums_by_basis(shares * (by_basis - shares @ by_basis), self._rows)
        return self._records.with_bar(shares @ by_basis, spread, 0, {})

    def _unabsorbed(self, leverages: np.ndarray) -> np.ndarray:
        """Return what takes each row's residual to that without its basis: the jackknife."""
        by_basis = self._records.sums_by_basis(leverages, self._rows)
        return 1 / (1 - by_basis.clip(0, 0.999))[self._records.basis_index[self._rows]]

    def _result(self, value: float, scores: np.ndarray, shadows: Sequence[np.ndarray]) -> Weight:
        shares = np.split(self._shares, [len(shadows[0])])
        shared = [
            each * share[:, None].astype(np.float32)
            for each, share in zip(shadows, shares, strict=True)
        ]
        first, second = map(Shadows.calibration_errors, self._halves, shared)
        offsets = {name: first.get(name, 0) + second.get(name, 0) for name in first | second}
        by_basis = self._records.sums_by_basis(self._shares * scores, self._rows)
        # Where a few bases carry the result, their spread can miss their shot noise.
        least = sum(each.sum() for each in map(Shadows.shot_variances, self._halves, shared))
        result = self._records.with_bar(value, by_basis, least, offsets)
        return Weight(result, list(zip(self._halves, shared, strict=True)))


def pauli_expectations(terms: PauliSum, vectors: np.ndarray) -> np.ndarray:
    """Return ⟨v|O|v⟩ for each column."""
    parts = (
        c * (vectors.conj() * pauli_images(label, vectors)).sum(axis=0).real for label, c in terms
    )
    return sum(parts, np.zeros(vectors.shape[1]))


def _new_columns(stack: np.ndarray) -> list[int]:
    """Return the columns that lie mostly outside the span of those kept before them."""
    kept: list[int] = []
    for index in range(stack.shape[1]):
        if abs(np.linalg.qr(stack[:, [*kept, index]]).R[-1, -1]) ** 2 > 0.5:
            kept.append(index)
    return kept


def _unmixed(above_even: np.ndarray, dim: int) -> np.ndarray:
    """Return the x of 1/d + Σ x (|v⟩⟨v| − 1/d), given each ⟨v|ρ|v⟩ − 1/d."""
    return above_even + above_even.sum() / (dim - len(above_even))
