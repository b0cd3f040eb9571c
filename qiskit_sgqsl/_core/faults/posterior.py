"""The sizes of the faults, under a prior in which most are like their kind and a few stand out.

Each size is the mean of its kind plus a deviation with a Cauchy prior, whose variances are fitted
(MacKay, Neural Computation 4, 415). So a large fault is not shrunk, nor spread over its neighbours.
"""

from collections.abc import Sequence

import numpy as np
from scipy import sparse
from scipy.linalg import cholesky, lapack

from qiskit_sgqsl._core.faults.evidence import Quadratic
from qiskit_sgqsl._core.faults.noisy_circuit import Fault

# The usual spread of each kind. Of faults that look alike, the one with the largest is named.
_SPREADS = {
    "depolarizing": 0.004,
    "reset": 0.003,
    "damping": 0.002,
    "flip": 0.001,
    "stray flip": 0.0005,
    "turn": 0.03,
    "stray turn": 0.015,
    "scrambling": 0.1,
}
# The prior of the place whose bar is worked out. ±2σ then spans a fault of 5%, or of 0.3 rad.
WIDE_RATE, WIDE_ANGLE = 0.025, 0.2
# Two faults look alike if the squared cosine between their responses is above this.
_ALIKE = 0.98


class Posterior:
    """A Gaussian posterior on each fault's deviation, and then on each kind's mean.

    Attributes:
        faults: The unknowns.
        sizes: The mean of each.
    """

    def __init__(self, faults: Sequence[Fault], earlier: "Posterior | None" = None) -> None:
        self.faults = faults
        self._is_turn = np.array([each.kind.endswith("turn") for each in faults])
        self._is_stray = np.array([each.kind.startswith("stray") for each in faults])
        self._spreads = np.array([_SPREADS[each.kind] for each in faults])
        # A turn of one qubit is more often its own than a gate's.
        self._spreads *= [1 + (each.kind == "turn" and len(each.place) == 1) / 2 for each in faults]
        kinds = _numbered([(len(each.place), *each[1:]) for each in faults])
        # The angles of a place share a variance, as a gate that is off is so about several axes.
        self._groups = _numbered(
            [each[:2] if each.kind.endswith("turn") else each for each in faults]
        )
        means = sparse.csr_array((np.ones(len(kinds)), (range(len(kinds)), kinds)))
        self._to_sizes = sparse.hstack([sparse.eye_array(len(kinds)), means], "csr")
        self._mean_variances = np.bincount(
            kinds, self._spreads**2 * np.where(self._is_turn, 1, 4)
        ) / np.bincount(kinds)
        known = dict(zip(earlier.faults, earlier.sizes, strict=True)) if earlier else {}
        self.sizes: np.ndarray = np.array([known.get(each, 0.0) for each in faults])
        self._variances = 9 * self._spreads**2 + self.sizes**2
        self._variances[self._is_stray & ~self._is_turn] = (WIDE_RATE / 5) ** 2

    def update(self, likelihood: Quadratic, rounds: int) -> None:
        """Fit the sizes and the variances in turn."""
        self._likelihood, number = likelihood, len(self.sizes)
        self._curvature = self._to_sizes.T @ (self._to_sizes.T @ likelihood.curvature).T
        for _ in range(rounds):
            root = self._root(self._variances)
            found = root.T @ (root @ (self._to_sizes.T @ likelihood.pull))
            determined = 1 - np.einsum("ij,ij->j", root, root)[:number] / self._variances
            # No rate stands out by being negative.
            deviations = np.where(
                self._is_turn, found[:number], found[:number].clip(-self._spreads)
            )
            squares, freedom = (
                np.bincount(self._groups, each)[self._groups]
                for each in (deviations**2, determined)
            )
            self._variances = (squares + self._spreads**2) / (freedom + 1)
        self.sizes, self._last_root = self._to_sizes @ found, root

    @property
    def lone_bars(self) -> np.ndarray:
        """The bar that the counts would give each fault if all others were known."""
        return (self._likelihood.curvature.diagonal().clip(1e-12)) ** -0.5

    def covariances(self, places: Sequence[np.ndarray]) -> list[tuple[np.ndarray, np.ndarray]]:
        """Return two covariances of the faults of each place.

        The first is that of their deviations, as fitted. The second is that of their sizes if this
        place may be bad, so a fault that the state does not feel keeps the wide prior.
        """
        curvature, variances = self._likelihood.curvature, self._variances.copy()
        for large in np.flatnonzero(
            variances > np.where(self._is_turn, WIDE_ANGLE / 2, WIDE_RATE / 2) ** 2
        ):
            is_alike = (
                curvature[large] ** 2
                > _ALIKE * curvature[large, large] * curvature.diagonal() + 1e-6
            )
            # A turn that a gate drives is far likelier than a stray one.
            is_alike &= ~(self._is_stray & self._is_turn) | self._is_stray[large]
            variances[is_alike] = variances[is_alike].clip(self._variances[large])
        wide = np.maximum(
            np.where(self._is_turn, WIDE_ANGLE, WIDE_RATE) ** 2 * ~self._is_stray, 1.001 * variances
        )
        root, found = self._root(variances), []
        for own in places:
            means = self._to_sizes[own].indices.reshape(-1, 2).max(axis=1)
            deviations = root[:, own]
            sizes = root[:, own] + root[:, means]
            last = self._last_root[:, own]
            crossed, fitted = deviations.T @ sizes, deviations.T @ deviations
            # The Woodbury identity for the change of this place's prior.
            middle = np.diag(1 / (1 / wide[own] - 1 / variances[own])) + fitted
            found.append(
                (last.T @ last, sizes.T @ sizes - crossed.T @ np.linalg.solve(middle, crossed))
            )
        return found

    def _root(self, variances: np.ndarray) -> np.ndarray:
        """Return the R of the covariance RᵀR."""
        precision = self._curvature.copy(order="F")
        precision[np.diag_indices_from(precision)] += 1 / np.append(variances, self._mean_variances)
        factor = cholesky(precision, lower=True, overwrite_a=True, check_finite=False)
        return lapack.dtrtri(factor, lower=1, overwrite_c=1)[0]


def _numbered(keys: Sequence[tuple]) -> np.ndarray:
    numbers: dict[tuple, int] = {}
    return np.array([numbers.setdefault(key, len(numbers)) for key in keys])
