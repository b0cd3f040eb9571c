"""How much more the bases scatter about the fit than shot noise allows, and in which way.

In units of shot noise, the errors of a basis's counts are given the covariance

    φ·1 + σ² J Jᵀ,

where J is their change when a qubit's basis change slips by one radian about x or y. Slips widen
the bars of what a small rotation would change, and φ widens all. The two follow from the moments
|r|² and |Jᵀr|² of the residuals r. With H the part of an error that the fit absorbs and
M = Jᵀ(1 − H)J, those have the means φ·freedom + σ² tr M and φ tr M + σ² tr M².
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import chdtrc, fdtrc

from qiskit_sgqsl._core.models.whole.deviance import Deviance
from qiskit_sgqsl._core.models.whole.fisher import Fisher
from qiskit_sgqsl._core.models.whole.likelihood import Fit, Likelihood
from qiskit_sgqsl._core.models.whole.solvers import Solver
from qiskit_sgqsl._core.numerics.linalg import dagger
from qiskit_sgqsl._core.run.bases import matrices
from qiskit_sgqsl._core.significance import SIGNIFICANCE

# A kind of scatter counts if shot noise would show as much less often than this. A higher level
# widens the bars of more clean runs, and a lower one leaves more real scatter out of them.
_LEVEL = 0.05
# Random slips that find the traces, each at the cost of a solve, and that stand for all slips.
_PROBES = 8
_SLIP_DRAWS = 32
# Refitting without one basis converges as its share in the fit to this power.
_DELETION_STEPS = 6


@dataclass(frozen=True)
class Scatter:
    """The factor φ on the variance of shot noise, and the variance σ² of the slips."""

    uniform: float = 1.0
    slip_variance: float = 0.0


class Residuals:
    """What the unbiased estimate, one ``step`` from a fit, leaves unexplained."""

    def __init__(
        self, likelihood: Likelihood, fit: Fit, fisher: Fisher, solver: Solver, step: np.ndarray
    ) -> None:
        self._likelihood, self._fit, self._fisher, self._solver = likelihood, fit, fisher, solver
        self.drop = float(fisher.gradient() @ step)
        self.deviance = Deviance(likelihood, fit, self.drop)
        self._expected = expected = likelihood.expected(fit)
        self._table = (likelihood.counts - expected) / np.sqrt(expected) - fisher.table_of(step)

    @cached_property
    def scatter(self) -> Scatter:
        """The scatter that stands out of the shot noise."""
        return self._solved(self.deviance.total, self._table, self.deviance.freedom, _LEVEL)

    def chisq_with(self, scatter: Scatter) -> float:
        """Return the reduced χ² that a scatter would cause."""
        return scatter.uniform + scatter.slip_variance * self._traces[0] / self.deviance.freedom

    def slip_gradients(self) -> list[np.ndarray]:
        """Return gradients whose squares add up to the variance that the slips cause."""
        if not self.scatter.slip_variance:
            return []
        size = np.sqrt(self.scatter.slip_variance / _SLIP_DRAWS)
        return [self._fisher.gradient_of_table(size * each) for each in self._slipped(_SLIP_DRAWS)]

    def chance_of_gain(self, gain: float, parameters: float) -> float:
        """Return the chance that the scatter lets so many parameters lower the deviance as much."""
        uniform, slips = self.scatter.uniform, self.scatter.slip_variance
        absorbed = slips * self._traces[2] if slips else np.zeros(2)
        mean = uniform * parameters + absorbed.mean()
        variance = (
            2 * uniform**2 * parameters + 4 * uniform * absorbed.mean() + absorbed.var(ddof=1)
        )
        return float(chdtrc(2 * mean**2 / variance, max(gain, 0) * 2 * mean / variance))

    def wrong_basis(self) -> int | None:
        """Return a basis that is off by more than the scatter of all others allows."""
        deviance, table = self.deviance, self._table
        own_freedom = np.maximum(deviance.means, 1)
        own = self._less_slips(deviance.by_basis, table, self.scatter, slice(None))
        row = int(
            np.argmax(np.cbrt(own / own_freedom) * np.sqrt(own_freedom) - np.sqrt(own_freedom))
        )
        freedom, level = deviance.freedom - own_freedom[row], SIGNIFICANCE / len(table)
        if freedom < 1 or chdtrc(own_freedom[row], deviance.by_basis[row]) > level:
            return None
        # Moving a basis's counts until the fit meets them is the same as leaving it out.
        moved, others = np.zeros(table.shape), table
        for _ in range(_DELETION_STEPS):
            moved[row] += others[row]
            others = table - self._unexplained(moved)
        gain = deviance.by_basis[row] * (moved[row] @ table[row]) / (table[row] @ table[row])
        scatter = self._solved(max(deviance.total - gain, 0), others, freedom, 1.0)
        gain = self._less_slips(gain, table[row : row + 1], scatter, slice(row, row + 1))[0]
        return row if fdtrc(own_freedom[row], freedom, gain / own_freedom[row]) < level else None

    def slipping_qubit(self) -> int | None:
        """Return the qubit whose basis changes explain most of the deviance, if one does."""
        by_qubit = [
            np.sum(np.einsum("bkj,bk->bj", np.linalg.qr(each.swapaxes(1, 2))[0], self._table) ** 2)
            for each in np.split(self._slips, max(self._slips.shape[1] // 2, 1), axis=1)
        ]
        *others, most = sorted(by_qubit)
        return int(np.argmax(by_qubit)) if others and most > 2 * others[-1] else None

    def one_sided_qubit(self) -> int | None:
        """Return a qubit that reads one outcome too often, whichever its basis."""
        ideal, scores = self._likelihood.born.probabilities(self._fit.state), [0.0]
        for qubit in range(self._qubits):
            pairs = ideal.reshape(len(ideal), -1, 2, 2**qubit).sum(axis=2, keepdims=True)
            change = self._fisher.whitened((pairs * [[1], [-1]]).reshape(ideal.shape))
            change = self._unexplained(change * self._expected / (self._expected + 1))
            variance = self.scatter.uniform * np.sum(change**2) + 1e-9
            variance += self.scatter.slip_variance * np.sum(self._along_slips(change) ** 2)
            scores.append(np.vdot(change, self._table) ** 2 / variance)
        return int(np.argmax(scores)) - 1 if chdtrc(1, max(scores)) < SIGNIFICANCE else None

    def has_shared_turn(self) -> bool:
        """Return whether the bases are turned alike, which no number of them averages out.

        Each basis has a slope toward each turn. Their sum is compared with their own spread.
        """
        by_outcome, total, squares = self._fisher.whitening * self._table, 0.0, 1e-300
        for rows, turned in self._in_each_basis():
            slopes = (turned * (by_outcome[rows, :, None] - by_outcome[rows, None])).view(float)
            total, squares = total + slopes.sum(axis=0), squares + (slopes**2).sum(axis=0)
        return bool(chdtrc(1, np.max(total**2 / squares)) < SIGNIFICANCE / self._likelihood.dim**2)

    def _in_each_basis(self) -> Iterator[tuple[slice, np.ndarray]]:
        """Yield the state's matrix in whole bases, some at a time."""
        bases, step = self._likelihood.bases, 2**18 // self._likelihood.dim**2
        for first in range(0, len(bases), step) if self._likelihood.has_whole_bases else ():
            stack = matrices(bases[first : first + step])
            yield slice(first, first + step), dagger(stack) @ self._fit.state @ stack

    def _solved(self, total: float, table: np.ndarray, freedom: float, level: float) -> Scatter:
        """Solve the two moments for the kinds of scatter that are significant at a level."""
        if not freedom:
            return Scatter()
        deviance = self.deviance
        trace, square = np.array(self._traces[:2]) * freedom / deviance.freedom
        unabsorbed = freedom / (freedom + deviance.allowance)
        along = np.sum(self._along_slips(table) ** 2) * unabsorbed
        # What the slips leave of the deviance, and of its degrees of freedom.
        rest, rest_freedom = total - along * trace / square, freedom - trace**2 / square
        has_rest = rest_freedom > 1 and deviance.chance(max(rest, 0), rest_freedom) < level
        uniform = max(rest / (rest_freedom + deviance.allowance), 1) if has_rest else 1.0
        if (
            along > uniform * trace
            and chdtrc(trace**2 / square, along * trace / square / uniform) < level
        ):
            return Scatter(uniform, (along - uniform * trace) / square)
        has_excess = has_rest or deviance.chance(total, freedom) < level / 2
        return Scatter(max(total / freedom * unabsorbed, 1) if has_excess else 1.0)

    def _less_slips(
        self, deviances: np.ndarray, table: np.ndarray, scatter: Scatter, rows: slice
    ) -> np.ndarray:
        """Return deviances of bases in units of a scatter, and not of shot noise."""
        slips = self._slips[rows] * np.sqrt(scatter.slip_variance / scatter.uniform)
        along = slips @ table[..., None]
        gram = slips @ slips.swapaxes(1, 2) + np.eye(slips.shape[1])
        explained = (along * np.linalg.solve(gram, along)).sum(axis=(1, 2))
        return deviances * (1 - explained / ((table**2).sum(axis=1) + 1e-300)) / scatter.uniform

    @property
    def _qubits(self) -> int:
        """The number of qubits, if whole bases of qubits were measured."""
        dim = self._likelihood.dim
        return (dim.bit_length() - 1) * (dim.bit_count() == 1 and self._likelihood.has_whole_bases)

    @cached_property
    def _slips(self) -> np.ndarray:
        """J, with the axes (basis, slip, outcome). Only whole bases of qubits have any."""
        likelihood, dim = self._likelihood, self._likelihood.dim
        # A slip that lasts for one shot adds no scatter: it is noise of the state.
        if not self._qubits or likelihood.shots.max() == 1:
            return np.zeros((len(self._table), 0, self._table.shape[1]))
        outcomes, qubits = np.arange(dim), np.arange(self._qubits)[:, None]
        coherences = [m[:, outcomes, outcomes ^ 1 << qubits] for _, m in self._in_each_basis()]
        stacked = np.concatenate(coherences).swapaxes(0, 1)
        signs = 1 - 2 * (outcomes >> qubits & 1)
        changes = (
            c for each, s in zip(stacked, signs, strict=True) for c in (each.real * s, each.imag)
        )
        # A rare outcome's residual is far from Gaussian, so it gets less weight.
        damping = self._expected / (self._expected + 1)
        return np.stack([self._fisher.whitened(each) * damping for each in changes], axis=1)

    @cached_property
    def _traces(self) -> tuple[float, float, np.ndarray]:
        """The traces of M and M², and what the fit absorbs of some random slips."""
        if not self._slips.size:
            return 0.0, 1.0, np.zeros(2)
        slipped = self._slipped(_PROBES)
        left = np.array([self._unexplained(each) for each in slipped])
        absorbed = ((slipped - left) * slipped).sum(axis=(1, 2))
        trace = np.sum(slipped * left) / _PROBES
        square = np.sum([self._along_slips(each) ** 2 for each in left]) / _PROBES
        # The size of the random slips themselves is known exactly.
        luck = np.sum(slipped**2) / _PROBES / (np.sum(self._slips**2) + 1e-300) + 1e-300
        return trace / luck, square / luck + 1e-300, absorbed / luck

    def _slipped(self, number: int) -> np.ndarray:
        angles = np.random.default_rng(0).choice([-1.0, 1.0], (*self._slips.shape[:2], number))
        return (angles.swapaxes(1, 2) @ self._slips).swapaxes(0, 1)

    def _along_slips(self, table: np.ndarray) -> np.ndarray:
        return self._slips @ table[..., None]

    def _unexplained(self, table: np.ndarray) -> np.ndarray:
        """Return (1 − H) times a table."""
        step = self._solver.solve(self._fisher.gradient_of_table(table), roughly=True)
        return table - self._fisher.table_of(step)
