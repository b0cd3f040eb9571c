"""Tell a fault that scrambles all qubits from one that leaves them in a state of its own.

Only the second can be a coherent branch. Let a fault of the probability p turn ρ₀ into ρ′, and
raise the local infidelity f of far qubits by a. Then the covariance of f with a Pauli operator P on
a few neighbours is p(1 − p)a (tr ρ′P − tr ρ₀P). If ρ′ is white, that is proportional to ⟨P⟩.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from qiskit_sgqsl._core.models.chain.far_links import residuals, some_entries
from qiskit_sgqsl._core.models.chain.likelihood import Shots
from qiskit_sgqsl._core.models.chain.lpdo import pauli_mps
from qiskit_sgqsl._core.models.chain.windows import WIDEST
from qiskit_sgqsl._core.numerics.mps import MPS, right_canonical
from qiskit_sgqsl._core.significance import SIGNIFICANT_SIGMAS

# The share of the squared covariance that is out of proportion is 0 for white noise, and over a
# third for a cluster state's opposite. A lower limit takes more white noise for a branch, and
# widens its bars.
_MOST_OF_WHITE = 0.15


class Scrambling(NamedTuple):
    """What the counts show of a fault on far qubits. With too few, it is neither."""

    is_white: bool
    is_structured: bool


def scrambling(shots: Shots, halves: Sequence[np.ndarray], vector: MPS) -> Scrambling:
    """Test the covariances with the Pauli operators on each four neighbours."""
    rng, pure = np.random.default_rng(0), pauli_mps(right_canonical(vector))
    means, covariances = np.stack(
        [_moments(shots, some_entries(half, shots.qubits, rng), pure) for half in halves], axis=1
    )
    # Each window has a slope of its own, as its f is the mean over other qubits.
    slopes = (covariances * means).sum(axis=(0, 2)) / (means**2).sum(axis=(0, 2))
    proportional = slopes[:, None] * means
    # The product of independent halves has no bias from their noise.
    products = (covariances - proportional).prod(axis=0)
    # Overlapping windows share operators, which about doubles the variance.
    rest, error = products.sum(), np.sqrt(2) * np.linalg.norm(products)
    limit = _MOST_OF_WHITE * proportional.prod(axis=0).sum()
    is_structured = rest > min(SIGNIFICANT_SIGMAS * error, limit)
    return Scrambling(rest + 2 * error < limit and not is_structured, is_structured)


def _moments(shots: Shots, parts: Sequence[np.ndarray], vector: MPS) -> np.ndarray:
    """Return the mean of each operator but the identity, and its covariance, for each window."""
    starts = np.arange(shots.qubits - 3)
    is_far = np.abs(np.arange(shots.qubits) - 1.5 - starts[:, None]) > WIDEST - 2
    starts, is_far = starts[is_far.any(axis=1)], is_far[is_far.any(axis=1)]
    averaging = (is_far / is_far.sum(axis=1, keepdims=True)).astype(np.float32)
    sums = np.zeros((2, len(starts), 256))
    for part in parts:
        batch = shots.batch(part)
        far = averaging @ residuals(batch, vector)[:, 6]
        # With √3, the reading of every operator has the same noise.
        readings = [np.insert(3**0.5 * effects, 0, 1, axis=0) for effects in batch]
        for row, start in enumerate(starts):
            left, right = (
                (readings[q][:, None] * readings[q + 1]).reshape(16, -1) for q in (start, start + 2)
            )
            sums[:, row] += (left @ right.T).ravel(), (left * far[row] @ right.T).ravel()
    means, products = sums / sum(map(len, parts))
    return np.array([means, products - products[:, :1] * means])[..., 1:]
