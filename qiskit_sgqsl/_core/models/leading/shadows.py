"""Weights and expectation values past six qubits, whatever the noise looks like.

A low-rank fit finds the right vectors but not their weights, as a device's noise is far from white.
So a fit to one half of the bases is corrected by what it leaves unexplained in the other half:

    ⟨O⟩ = tr(O ρ_fit) + mean over bases of Σ s (frequency − fitted probability),

where s = tr(O ⊗(3|u⟩⟨u| − 1)) for the outcome ⊗|u⟩. That is the classical shadow of Huang, Kueng
and Preskill, arXiv:2002.08953. It is unbiased for random bases, and their spread gives its bar.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from uncertainties import UFloat

from qiskit_sgqsl._core.models.leading.low_rank import LowRankFit, ProductCounts
from qiskit_sgqsl._core.numerics.error_sources import ErrorSources
from qiskit_sgqsl._core.numerics.kronecker import apply_to_rows, grouped
from qiskit_sgqsl._core.numerics.linalg import PAULIS, dagger, tensor_product

# From a qubit's two Born probabilities to its two values of s.
_INVERSE_CHANNEL = np.array([[2.0, -1.0], [-1.0, 2.0]])
# A Hermitian operator as Pauli labels, qubit 0 on the right, and their coefficients.
PauliSum = Sequence[tuple[str, float]]


@dataclass(frozen=True)
class _Observable:
    """An operator on one half: its value in the fit, its s, and how well the bases resolve it."""

    fitted: float
    shadow: np.ndarray
    sensitivity: np.ndarray


class CrossFit:
    """Estimates from two halves of the bases, each of which tests the fit to the other.

    Args:
        halves: The counts.
        fits: The fit to each half.
        assignments: Each qubit's assignment matrix, or none for a perfect readout.
        calibration_shots: For each qubit the shots behind the columns of its matrix, if any.
    """

    def __init__(
        self,
        halves: Sequence[ProductCounts],
        fits: Sequence[LowRankFit],
        assignments: Sequence[np.ndarray],
        calibration_shots: Sequence[np.ndarray],
    ) -> None:
        self._pairs = list(zip(halves, reversed(fits), strict=True))
        self._assignments = assignments
        self._calibration_shots = calibration_shots
        self._sources = ErrorSources()
        undo = grouped(np.linalg.inv(assignments)) if len(assignments) else []
        self._frequencies = [
            apply_to_rows(undo, half.counts / half.shots[:, None].astype(np.float32))
            for half in halves
        ]
        self._residuals = [
            table - half.probabilities(fit.values, fit.vectors) - fit.white_weight / half.dim
            for table, (half, fit) in zip(self._frequencies, self._pairs, strict=True)
        ]
        shots = np.concatenate([half.shots for half in halves])
        self._shares = shots / shots.sum()
        self._copies = float(shots.sum())

    def weight(self, vector_of: Callable[[LowRankFit], np.ndarray]) -> UFloat:
        """Return ⟨v|ρ|v⟩ for a vector that may depend on the fit, not on the half testing it."""
        observables = []
        for half, fit in self._pairs:
            vector = vector_of(fit)
            chances = half.probabilities(np.ones(1), vector[:, None])
            inverse = grouped(np.array([_INVERSE_CHANNEL] * half.factors.shape[1]))
            shadow = apply_to_rows(inverse, chances)
            fitted = fit.values @ np.abs(dagger(fit.vectors) @ vector) ** 2
            sensitivity = ((shadow * chances).sum(axis=1) - 1 / half.dim) / (1 - 1 / half.dim)
            observables.append(
                _Observable(fitted + fit.white_weight / half.dim, shadow, sensitivity)
            )
        return self._estimate(observables, 0.0)

    def expectation(self, terms: PauliSum) -> UFloat:
        """Return the expectation value of a sum of Pauli operators, none of them the identity."""
        observables = []
        for half, fit in self._pairs:
            shadow = sum(weight * _pauli_shadow(label, half.factors) for label, weight in terms)
            fitted = fit.values @ pauli_expectations(terms, fit.vectors)
            observables.append(_Observable(fitted, np.asarray(shadow), np.ones(len(half.shots))))
        # Few bases resolve a long Pauli operator, so their spread can miss this variance.
        least = sum(weight**2 * 3 ** (len(label) - label.count("I")) for label, weight in terms)
        return self._estimate(observables, least / self._copies)

    def _estimate(self, observables: Sequence[_Observable], least_variance: float) -> UFloat:
        pairs = zip(observables, self._residuals, strict=True)
        excess = np.concatenate([(each.shadow * residual).sum(axis=1) for each, residual in pairs])
        sensitivity = np.concatenate([each.sensitivity for each in observables])
        fitted = np.concatenate([[each.fitted] * len(each.shadow) for each in observables])
        # The mean sensitivity is 1 on average. Dividing by it takes out the luck of the draw.
        resolved = self._shares @ sensitivity
        value = self._shares @ (excess + fitted * sensitivity) / resolved
        responses = self._shares * (excess + (fitted - value) * sensitivity) / resolved
        responses *= np.sqrt(len(responses))
        offsets = {
            name: size / resolved for name, size in self._by_calibration(observables).items()
        }
        variance = max(float(np.mean(responses**2)), least_variance)
        return self._sources.value(value, responses, offsets, variance)

    def _by_calibration(self, observables: Sequence[_Observable]) -> dict[str, float]:
        """Return the change for one standard error in each calibrated misread rate."""
        shadow = np.concatenate([each.shadow for each in observables])
        shadow = shadow * self._shares[:, None].astype(np.float32)
        frequencies = np.concatenate(self._frequencies)
        changes: dict[str, float] = {}
        for qubit, shots in enumerate(self._calibration_shots):
            assignment, shape = self._assignments[qubit], (-1, 2, 2**qubit)
            left, right = shadow.reshape(shape), frequencies.reshape(shape)
            moments = [[np.sum(left[:, i] * right[:, j]) for j in (0, 1)] for i in (0, 1)]
            slopes = np.linalg.solve(assignment, [1, -1]) @ np.array(moments)
            errors = np.sqrt(assignment.prod(axis=0) / shots)
            changes |= {f"qubit {qubit} in {j}": float(slopes[j] * errors[j]) for j in (0, 1)}
        return changes


def pauli_expectations(terms: PauliSum, vectors: np.ndarray) -> np.ndarray:
    """Return ⟨v|O|v⟩ for each column."""
    rows, total = vectors.T.astype(np.complex64), np.zeros(vectors.shape[1])
    for label, weight in terms if len(rows) else ():
        images = apply_to_rows(grouped(np.array([PAULIS[each] for each in reversed(label)])), rows)
        total += weight * (rows.conj() * images).sum(axis=1).real
    return total


def _pauli_shadow(label: str, factors: np.ndarray) -> np.ndarray:
    by_qubit = []
    for letter, bases in zip(reversed(label), factors.swapaxes(0, 1), strict=True):
        diagonal = np.einsum("bii->bi", dagger(bases) @ PAULIS[letter] @ bases).real
        by_qubit.append((diagonal * (1 if letter == "I" else 3))[..., None].astype(np.float32))
    return tensor_product(by_qubit)[..., 0]
