"""Take out of fitted vectors the turn that an uneven tail gives them.

A fit of vectors over white noise is biased where the tail is not white, as under damping, and both
halves of the bases share that bias. To first order the true vector is v + (λ − ρ)⁻¹ (ρ − ρ_fit) v,
which the shadow of the residuals measures. In all d directions its noise would outweigh the bias.
But local noise turns v mostly along the few directions P·v, with P a one-qubit Pauli operator,
and toward the other leading vectors.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

from qiskit_sgqsl._core.models.leading.low_rank import LowRankFit
from qiskit_sgqsl._core.models.leading.shadows import Shadows, local_images
from qiskit_sgqsl._core.numerics.linalg import dagger
from qiskit_sgqsl._core.significance import SIGNIFICANCE

# A direction with less than this squared norm outside the others is mostly the fit's own noise.
_LEAST_NORM = 0.05


@dataclass(frozen=True)
class Correction:
    """The corrected vectors.

    Attributes:
        vectors: The orthonormal vectors, as columns.
        errors: The 1 − overlap² of each that the halves of the bases cannot show: what is left of
            its bias, the noise of its correction, and its mixing with the other vectors.
        shifts: How far each was moved out of the span of all, in the same measure.
        scores: For each basis, the first vector's residual in each direction.
    """

    vectors: np.ndarray
    errors: np.ndarray
    shifts: np.ndarray
    scores: np.ndarray


def corrected(shadows: Shadows, fit: LowRankFit, weights: np.ndarray) -> Correction:
    """Return the correction of a fit to all bases, whose vectors have these unbiased weights."""
    vectors, shares = fit.vectors, shadows.shares
    table, images = shadows.of_table(shadows.residuals(fit)), local_images(vectors)
    changes, errors, shifts, all_scores = [], [], [], []
    for index, vector in enumerate(vectors.T):
        local = images[:, index] - vectors @ (dagger(vectors) @ images[:, index])
        directions = np.c_[vectors, local, 1j * local]
        residuals = np.concatenate(list(shadows.counts.weighted(table, vector)))
        scores = residuals @ directions.conj().astype(np.complex64)
        inside, outside = scores[:, : len(weights)], scores[:, len(weights) :].real
        turn, turn_error = _turn_within(inside, shares, weights[index] - weights, index)
        shift, shift_error = _shift_outside(outside, shares, directions[:, len(weights) :])
        far, far_error = _shift_elsewhere(residuals, shares, np.c_[vectors, local])
        gap = max(weights[index], 1 / len(vector))
        changes.append(vectors @ turn + (shift + far) / gap)
        errors.append(turn_error + (shift_error + far_error) / gap**2)
        shifts.append(np.sum(np.abs(shift + far) ** 2) / gap**2)
        all_scores.append(np.c_[inside.real, inside.imag, outside])
    left, _, right = np.linalg.svd(vectors + np.transpose(changes), full_matrices=False)
    return Correction(left @ right, np.array(errors), np.array(shifts), all_scores[0])


def _mean_and_variance(scores: np.ndarray, shares: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    mean = shares @ scores
    return mean, shares**2 @ np.abs(scores - mean) ** 2 + 1e-18


def _turn_within(
    scores: np.ndarray, shares: np.ndarray, gaps: np.ndarray, own: int
) -> tuple[np.ndarray, float]:
    """Return the turn toward each other vector, and its error, as for a pair of levels."""
    coupling, variance = _mean_and_variance(scores, shares)
    stands_out = np.abs(coupling) ** 2 > -np.log(SIGNIFICANCE) * variance
    angles = np.arctan2(2 * np.abs(coupling), np.abs(gaps)) / 2 * np.sign(gaps)
    turn = np.tan(angles) * np.exp(1j * np.angle(coupling)) * stands_out
    left = np.where(stands_out, variance, np.maximum(np.abs(coupling) ** 2, variance))
    # Noise makes equal weights repel, by about twice the coupling that it adds.
    resolved = np.sqrt(np.maximum(gaps**2 - 8 * left, 0))
    errors = np.sin(np.arctan2(2 * np.sqrt(left), resolved) / 2) ** 2
    return turn, float(np.delete(errors, own).sum())


def _shift_outside(
    scores: np.ndarray, shares: np.ndarray, directions: np.ndarray
) -> tuple[np.ndarray, float]:
    """Return the residual in the real span of some directions, and its squared error.

    Directions that stand out are taken whole, one after another. The others are shrunk together, by
    the share of their size that is not noise (James and Stein).
    """
    shift, error = np.zeros(len(directions), complex), 0.0
    threshold = ndtri(SIGNIFICANCE / directions.shape[1]) ** 2
    while True:
        mean, variance = _mean_and_variance(scores, shares)
        norms = np.sum(np.abs(directions) ** 2, axis=0)
        ratios = mean**2 / variance * (norms > _LEAST_NORM)
        if ratios[best := ratios.argmax()] < threshold:
            break
        shift += directions[:, best] * mean[best] / norms[best]
        error += variance[best] / norms[best]
        shared = (directions[:, best].conj() @ directions).real / norms[best]
        scores, directions = (
            each - np.outer(each[:, best], shared) for each in (scores, directions)
        )
    sizes, axes = np.linalg.eigh((dagger(directions) @ directions).real)
    axes = axes[:, sizes > _LEAST_NORM] / np.sqrt(sizes[sizes > _LEAST_NORM])
    mean, variance = _mean_and_variance(scores @ axes, shares)
    kept = max(1 - variance.sum() / (mean @ mean + 1e-300), 0)
    return shift + kept * directions @ (axes @ mean), error + kept * variance.sum()


def _shift_elsewhere(
    residuals: np.ndarray, shares: np.ndarray, directions: np.ndarray
) -> tuple[np.ndarray, float]:
    """Return the same for all that is outside some directions, shrunk as a whole."""
    span, sizes, _ = np.linalg.svd(directions, full_matrices=False)
    span = span[:, sizes**2 > _LEAST_NORM].astype(np.complex64)
    outside = residuals - residuals @ span.conj() @ span.T
    mean, variance = _mean_and_variance(outside, shares)
    excess = np.vdot(mean, mean).real - variance.sum()
    kept = max(excess, 0) / (excess + variance.sum())
    return kept * mean, kept * variance.sum()
