"""``method="block"``: perturb all eigenvectors at once, in the nullspace of those before them.

A basis of depth ``h`` measures the first ``h`` vectors of the current frame as they are, and mixes
the others evenly with random phases. Its outcomes give the gradient for each mixed vector.
"""

from collections.abc import Iterator, Sequence
from itertools import islice

import numpy as np

from qiskit_sgqsl._core.models.whole.likelihood import Fit
from qiskit_sgqsl._core.models.whole.reconstruction import WholeReconstruction
from qiskit_sgqsl._core.models.whole.steering.refitting import RefittingStrategy
from qiskit_sgqsl._core.numerics.unbiased_bases import start_bases
from qiskit_sgqsl._core.run.bases import Basis, DenseBasis, FrameBasis
from qiskit_sgqsl._core.run.plan import Plan

# Past this size the start bases are frame bases too, as only those are fitted in O(d³).
_LARGEST_DENSE_START = 16
# The value of measuring the first eigenvalue past the rank, against one that is known to be there.
# More favours states with a faint tail, and less pure ones, by about 15% for a factor of two.
_UNSEEN_WEIGHT = 0.3
# Keeps an eigenvalue that misreads bury from taking all copies. A factor of two changes under 3%.
_MOST_MISREAD_COST = 30


class BlockStrategy(RefittingStrategy):
    """Measures in bases built from the eigenvectors of the current fit."""

    def __init__(self, plan: Plan) -> None:
        dim = plan.dim
        start = dim + 1 if dim <= _LARGEST_DENSE_START else 2 * dim + 1
        # About two bases for each depth, and more where they are cheap.
        super().__init__(plan, start, min(4 * dim, 2 * dim + 16))

    def _complete_set(self, rng: np.random.Generator) -> Sequence[Basis]:
        dim = self._plan.dim
        if dim <= _LARGEST_DENSE_START:
            return [DenseBasis(basis) for basis in start_bases(dim, rng)]
        frame = np.eye(dim, dtype=complex)
        all_phases = [np.ones(1, dtype=complex), *islice(_perturbations(dim, rng), 2 * dim)]
        return [FrameBasis(frame, phases) for phases in all_phases]

    def _steer(
        self, reconstruction: WholeReconstruction, number: int, shots: int, rng: np.random.Generator
    ) -> Sequence[Basis]:
        dim, fit = self._plan.dim, reconstruction.steering_fit
        spent = np.zeros(dim)
        for basis, copies in zip(
            reconstruction.likelihood.bases, reconstruction.likelihood.shots, strict=True
        ):
            spent[basis.kept if isinstance(basis, FrameBasis) else 0] += copies
        per_depth = _allocate(
            fit, reconstruction.likelihood.misread_rate(fit), spent, number, shots
        )
        return [
            FrameBasis(fit.vectors, phases)
            for depth, bases in enumerate(per_depth)
            for phases in islice(_perturbations(dim - depth, rng), bases)
        ]


def _allocate(fit: Fit, misread: float, spent: np.ndarray, number: int, shots: int) -> np.ndarray:
    """Return how many bases of each depth lower the predicted infidelity the most.

    The coherence of eigenvectors ``i < j`` is measured by the depths up to ``i``, and better
    the less weight is mixed in with it. Eigenvalue ``i`` is measured by the depths past ``i``.
    The infidelity is the sum of the inverse informations, in the Bures metric.
    """
    dim, rank = len(spent), fit.rank
    # An eigenvector that is off by its shot noise picks up about this much weight.
    values = fit.values + 1 / spent.sum()
    mixed_weight = np.cumsum(values[::-1])[::-1]
    coherence_cost = np.triu(4 / np.add.outer(values, values), k=1).sum(axis=1)[:-1]
    coherence_cost[rank:] = 0
    value_cost = (np.arange(dim - 1) < rank - 1).astype(float)
    chosen = np.zeros(dim, dtype=int)
    if rank < dim:
        value_cost[rank - 1] = _UNSEEN_WEIGHT
    # Misread counts of the largest eigenvalue are a background under the small ones.
    value_cost *= np.minimum(1 + misread / mixed_weight[1:], _MOST_MISREAD_COST)
    chosen[min(rank, dim - 1)] = 1
    for _ in range(number - 1):
        copies = spent + chosen * shots
        # The slope half a basis further on stands for the gain of a whole one.
        coherence = np.cumsum(copies / mixed_weight)[:-1] + shots / 2 / mixed_weight[:-1]
        value = np.cumsum(copies[::-1])[::-1][1:] + shots / 2
        gain = np.zeros(dim)
        gain[:-1] += np.cumsum((coherence_cost / coherence**2)[::-1])[::-1] / mixed_weight[:-1]
        gain[1:] += np.cumsum(value_cost / value**2)
        chosen[gain.argmax()] += 1
    return chosen


def _perturbations(size: int, rng: np.random.Generator) -> Iterator[np.ndarray]:
    """Yield random phases in pairs, of which the second measures the other quadrature.

    The outcomes see the first vector's coherences with vectors ``j`` and ``size - j`` only in
    one combination. Turning all other phases by 90° selects the opposite combination, and an
    odd random turn on top keeps that while it refreshes the coherences among the others.
    """
    while True:
        angles, turns = rng.uniform(0, 2 * np.pi, (2, size))
        angles[0] = 0
        yield np.exp(1j * angles)
        angles[1:] += np.pi / 2 + turns[1:] - turns[:0:-1]
        yield np.exp(1j * angles)
