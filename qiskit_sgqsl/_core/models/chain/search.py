"""Fit an LPDO to each half of the bases, and choose the bond dimensions of its leading eigenvector.

Each half starts from a random state of its own. So the distance between their vectors shows the
shot noise, and also a fit that is stuck, or a state that has no single leading vector.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from qiskit_sgqsl._core.models.chain.distant_branch import distant_branch
from qiskit_sgqsl._core.models.chain.likelihood import Shots, sweep
from qiskit_sgqsl._core.models.chain.lpdo import leading_vector
from qiskit_sgqsl._core.numerics.linalg import complex_normal
from qiskit_sgqsl._core.numerics.mps import (
    MPS,
    in_gauge_of,
    overlap,
    product_state,
    right_canonical,
    summed,
    truncated,
)
from qiskit_sgqsl._core.numerics.side_by_side import side_by_side
from qiskit_sgqsl._core.progress import progress_bar

# Time grows as the fourth power of the bond. A state must leave one of these unused.
MOST_BOND = 8
# A bond is tried this much larger than the counts have supported so far.
_SPARE = 2
# The levels of each qubit's ancilla: one for each Pauli error. Two leave a third more error.
_ANCILLA_LEVELS = 4
# Larger batches fall out of the cache, and smaller ones wait for Python.
_BATCH = 4096
# A trial only finds the bonds and a start. With fewer shots its noise would hide weak bonds.
_TRIAL_BATCH = 2048
# The sweeps that forget a random start. Fewer save time, and leave more halves stuck.
_SEARCHING_SWEEPS = 66
# Those that learn the noise and new directions, from a start near the vector.
_SETTLING_SWEEPS = 12
# Those that a trial averages. Fewer save time, and their noise hides weak bonds.
_TRIAL_SWEEPS = 26
# Slow directions need a large step. The noise that it leaves is averaged away only to first order.
_STEP = 0.6
# A Schmidt weight is kept if it is this many times what noise gives one direction of a bond.
_KEPT_ABOVE_NOISE = 2
# The last fit may move the mean by this share of the trials' distance. Noise moves it a quarter.
_MOST_SHIFT = 0.75
# Trials that differ by more than this for each qubit have found nothing, and are not refined.
_HOPELESS = 0.1


@dataclass(frozen=True)
class Search:
    """What the halves have found.

    Attributes:
        models: The LPDO of each.
        vectors: The leading eigenvector of each.
        mean: The mean of those.
        distance: Minus the logarithm of their squared overlap. It adds up along the qubits.
        truncation_error: The Schmidt weight that both had in the directions that were cut off.
        is_too_entangled: Whether the counts support all of the largest bond, and so may need more.
        distant_branch: The weight of what differs from the vector on distant qubits together.
    """

    models: Sequence[MPS]
    vectors: Sequence[MPS]
    mean: MPS
    distance: float
    truncation_error: float = 0.0
    is_too_entangled: bool = False
    distant_branch: float = 0.0

    @property
    def error(self) -> float:
        """The expected 1 − overlap² of the mean: its noise, and the truncation error.

        Each half has twice the variance of their mean, and their difference twice that again.
        """
        return float(1 - np.exp(-self.distance / 4 - self.truncation_error))


def search(shots: Shots, halves: Sequence[np.ndarray], start: MPS | None = None) -> Search:
    """Fit the entries of each half, from random starts or else from a given one."""
    rngs = np.random.default_rng(0).spawn(2)

    def fitted(
        starts: Sequence[MPS], bonds: np.ndarray, settling: int, averaged: int, size: int
    ) -> Search:
        first, second = (
            partial(_fit, shots, half, start, bonds, settling, averaged, size, *rng.spawn(1))
            for half, start, rng in zip(halves, starts, rngs, strict=True)
        )
        models, vectors = zip(*side_by_side(first, second, shots.qubits), strict=True)
        inner = overlap(vectors[1], vectors[0])
        mean = truncated(summed(vectors, [1, np.exp(1j * np.angle(inner))]), bond_dims=bonds)[0]
        return Search(models, vectors, mean, _distance(*vectors))

    starts = [start or product_state(complex_normal(rng, shots.qubits, 2)) for rng in rngs]
    tried, each_bond = 2 + _SPARE, partial(np.full, shots.qubits - 1)
    settling = _SETTLING_SWEEPS if start else _SEARCHING_SWEEPS
    found = fitted(starts, each_bond(tried), settling, _TRIAL_SWEEPS, _TRIAL_BATCH)
    while (bonds := _supported(found, tried)).max() == tried:
        if tried == MOST_BOND:
            return replace(found, is_too_entangled=True)
        # All bonds grow, as a weak direction may show only once its neighbours have room.
        tried += _SPARE
        found = fitted(
            found.vectors, each_bond(tried), _SETTLING_SWEEPS, _TRIAL_SWEEPS, _TRIAL_BATCH
        )
        if found.distance > _HOPELESS * shots.qubits:
            return found
    sweeps = max(len(halves[0]) // _BATCH, 2 * _TRIAL_SWEEPS)
    last = fitted(found.vectors, bonds, _SETTLING_SWEEPS, sweeps, _BATCH)
    if _distance(found.mean, last.mean) > _MOST_SHIFT * found.distance:
        # The noise has taken a bond from the vector, to carry a fault that far qubits share.
        bonds = each_bond(tried)
        last = fitted(found.vectors, bonds, _SETTLING_SWEEPS, sweeps, _BATCH)
    # A given start has its coherence measured. Only the trial has room for more than the vector.
    branch = 0.0 if start else distant_branch(found.models, found.mean)
    return replace(last, truncation_error=_truncation_error(found, bonds), distant_branch=branch)


def _fit(
    shots: Shots,
    entries: np.ndarray,
    start: MPS,
    bonds: np.ndarray,
    settling: int,
    averaged: int,
    size: int,
    rng: np.random.Generator,
) -> tuple[MPS, MPS]:
    """Return one half's LPDO and its leading vector.

    The mean of the sweeps over one round of the shots is about as good as the maximum of the
    likelihood (Polyak and Juditsky, SIAM J. Control Optim. 30, 838).
    """
    model, batches = _lpdo_near(start, bonds, rng), shots.batches(entries, size, rng)
    total: MPS = []
    for count in progress_bar("Fitting an MPS", iterable=range(-settling, averaged), leave=False):
        model = sweep(right_canonical(model), next(batches), _STEP if count >= 0 else 1)
        if count >= 0:
            total = list(map(np.add, total, in_gauge_of(model, total))) if total else model
    model = truncated(total)[0]
    return model, leading_vector(model, start, bonds.max())


def _truncation_error(found: Search, bonds: np.ndarray) -> float:
    """Return the true vector's weight ε past some bond dimensions.

    Each half loses ε and its own noise there, and their distance falls by the noise of both.
    """
    cut = [truncated(each, bond_dims=bonds)[0] for each in found.vectors]
    losses = sum(map(_distance, cut, found.vectors))
    return max(losses + _distance(*cut) - found.distance, 0) / 2


def _distance(first: MPS, second: MPS) -> float:
    return float(-2 * np.log(np.clip(abs(overlap(first, second)), 1e-150, 1 - 1e-12)))


def _lpdo_near(vector: MPS, bonds: np.ndarray, rng: np.random.Generator) -> MPS:
    """Return an LPDO with these bonds, near an MPS. All that is new starts small."""
    sizes, mps = [1, *bonds, 1], []
    for site, old in enumerate(truncated(vector, bond_dims=bonds)[0]):
        new = 0.03 * complex_normal(rng, sizes[site], 2, _ANCILLA_LEVELS, sizes[site + 1])
        new[: len(old), :, 0, : old.shape[2]] = old
        mps.append(new.reshape(len(new), -1, new.shape[3]))
    return mps


def _supported(found: Search, tried: int) -> np.ndarray:
    """Return for each bond how many Schmidt weights stand out of the noise."""
    schmidt_weights = truncated(found.mean)[1]
    # A site has about D² parameters, and a further direction of a bond about 2D. One stuck place
    # must not pass for noise everywhere.
    per_site = min(found.distance / len(schmidt_weights), _HOPELESS / 10)
    least = _KEPT_ABOVE_NOISE * 2 * tried * per_site / 4 / tried**2
    return np.array([max((weights > least).sum(), 1) for weights in schmidt_weights])
