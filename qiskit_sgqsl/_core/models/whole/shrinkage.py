"""Take the spread that noise adds out of the fitted eigenvalues.

Noise makes eigenvalues repel, and positivity then adds weight to the small ones. So those of a
tail, or all if there is none, are drawn toward their mean:

    √λ ← mean + s (√λ − mean),   s = ⟨D, D_true⟩ / ⟨D, D⟩,

where D is the tail's traceless part. The numerator is ⟨D, unbiased estimate⟩ less the covariance of
the two, which is the total variance of the hedged errors. So s is near 1 where the counts resolve
the tail's shape, and near 0 where they show only noise.
"""

from dataclasses import dataclass

import numpy as np

from qiskit_sgqsl._core.models.whole.likelihood import Fit
from qiskit_sgqsl._core.models.whole.linear_model import LinearModel
from qiskit_sgqsl._core.models.whole.rank import Tail
from qiskit_sgqsl._core.significance import SIGNIFICANT_SIGMAS


@dataclass(frozen=True)
class Shrinkage:
    """The eigenvalues to report, of which those from ``first`` on kept this ``share`` of spread."""

    values: np.ndarray
    first: int
    share: float

    def scaled(self, errors: np.ndarray, factor: float) -> np.ndarray:
        """Return errors whose traceless part within the tail is multiplied by ``factor``."""
        scaled = errors.copy()
        scaled[:, self.first :, self.first :] -= (1 - factor) * _traceless(errors, self.first)
        return scaled


def shrink(fit: Fit, model: LinearModel, tail: Tail | None) -> Shrinkage:
    """Return the eigenvalues of a hedged full-rank fit with the noise taken out."""
    first = tail.leading.rank if tail else 0
    values, unbiased = fit.values.copy(), np.diag(model.unbiased).real[first:]
    spread = values[first:] - values[first:].mean()
    noise = (np.abs(_traceless(model.hedged_errors, first)) ** 2).sum(axis=(1, 2)).mean()
    share = float(np.clip((spread @ unbiased - noise) / max(spread @ spread, 1e-300), 0, 1))
    roots = np.sqrt(values[first:])
    values[first:] = (roots.mean() + share * (roots - roots.mean())) ** 2
    weight = 1.0
    if tail:
        error = np.sqrt(np.mean(np.einsum("kii->k", model.errors[:, first:, first:]).real ** 2))
        # A weight that is resolved needs no prior.
        is_resolved = unbiased.sum() > SIGNIFICANT_SIGMAS * error
        if not (is_resolved or tail.even):
            # Only positivity shows this tail, so the unbiased estimate has nothing to add.
            return Shrinkage(fit.values, first, 1.0)
        weight = unbiased.sum() if is_resolved else tail.weight
        values[:first] *= (1 - weight) / values[:first].sum()
    values[first:] *= weight / values[first:].sum()
    return Shrinkage(values, first, share)


def _traceless(errors: np.ndarray, first: int) -> np.ndarray:
    block = errors[:, first:, first:]
    size = block.shape[1]
    return block - np.einsum("kii->k", block)[:, None, None] * np.eye(size) / size
