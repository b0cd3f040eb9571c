"""Tests of counts in random product bases that need no fit of the state, and so suit any size.

Whatever the state and the readout, a qubit's mean reading is affine in the axis of its basis, and
the mean parity of two qubits is so in each of their axes. What a least-squares fit of that leaves
is shot noise, unless bases slip, one is wrong, or the state drifts.
"""

from collections.abc import Iterator
from functools import cached_property

import numpy as np
from scipy.special import rel_entr, stdtr

from qiskit_sgqsl._core.calibration.result import frequencies
from qiskit_sgqsl._core.local.parities import least_squares, with_offset
from qiskit_sgqsl._core.records import Records
from qiskit_sgqsl._core.results import misfits
from qiskit_sgqsl._core.results.reconstruction import Verdict
from qiskit_sgqsl._core.run.design import features
from qiskit_sgqsl._core.significance import SIGNIFICANCE, SIGNIFICANT_SIGMAS

# The slips of the worst basis add up to this many times the mean variance of all.
_UNEVEN_SLIPS = 4


class LocalScatter:
    """The residuals of each qubit, and of each pair of neighbours in the order of the bits."""

    def __init__(self, records: Records) -> None:
        self._records, self._shots = records, records.counts.totals
        self._is_early = np.cumsum(self._shots) <= self._shots.sum() / 2
        self._groups, self._scores, self._freedom = [], [], 0
        squares, deviances = [], []
        for qubits, design, means in self._parities():
            fitted, variances = means * 0, np.ones(len(means))
            for _ in range(2):
                inverse = least_squares(design, self._shots / variances)
                solution, rank = inverse @ means, round(np.vdot(inverse.T, design))
                fitted = np.clip(design @ solution, -1, 1)
                # The fit's own error keeps an outcome from being impossible.
                fitted *= 1 - np.sqrt(rank / self._shots.sum()).clip(max=0.5)
                variances = 1 - fitted**2
            residuals = means - design @ solution
            self._groups.append(qubits)
            self._freedom += int(design[:, 0].sum()) - rank
            squares.append(residuals**2 * self._shots / variances)
            sides = (rel_entr(1 + s * means, 1 + s * fitted) for s in (1, -1))
            deviances.append(self._shots * sum(sides))
            self._scores.append(3 ** len(qubits) * design[:, 1:] * residuals[:, None])
        self._squares, self._deviances = np.array(squares), np.array(deviances)

    def _parities(self) -> Iterator[tuple[list[int], np.ndarray, np.ndarray]]:
        counts, axes = self._records.counts, self._records.axes.swapaxes(0, 1)
        axes = with_offset(axes) * axes.any(axis=2, keepdims=True)
        groups = [[qubit] for qubit in range(len(axes))]
        # A pair has 16 unknowns.
        groups += [[qubit, qubit + 1] for qubit in range(len(axes) - 1) if counts.length > 32]
        for qubits in groups:
            signs = [1, -1, -1, 1][: 2 ** len(qubits)]
            design = features([axes[q] for q in qubits])
            means = np.clip(counts.marginal(qubits) @ signs / self._shots, -1, 1)
            yield qubits, design, means * design[:, 0]

    @property
    def chisq(self) -> float:
        """The reduced χ² of the residuals."""
        return float(self._squares.sum() / max(self._freedom, 1))

    @cached_property
    def error_scale(self) -> float:
        """The scatter over that of shot noise, if it stands out; else 1."""
        # The residuals of one basis share their shots, so their spread is taken between bases.
        error = self._squares.sum(axis=0).std() * np.sqrt(len(self._shots)) / max(self._freedom, 1)
        return float(np.sqrt(self.chisq)) if self.chisq > 1 + SIGNIFICANT_SIGMAS * error else 1.0

    def verdict(self, global_scores: np.ndarray | None = None) -> Verdict:
        """Return the verdict.

        Args:
            global_scores: Further columns with a row for each basis, to be tested for drift. Each
                has the scale of an expectation value, on all qubits.
        """
        if not self._freedom:
            return Verdict(None, None)
        return Verdict(self.chisq, self._problem(global_scores))

    def _problem(self, global_scores: np.ndarray | None) -> str | None:
        records = self._records
        group, row = np.unravel_index(self._deviances.argmax(), self._deviances.shape)
        others = np.delete(self._squares[group], row).mean()
        allowed = 1 + _UNEVEN_SLIPS * max(others - 1, 0)
        # Chernoff's bound holds for any number of shots.
        if np.exp(-self._deviances[group, row] / allowed / 2) < SIGNIFICANCE / self._deviances.size:
            return misfits.wrong_basis(records.name(int(row)))
        if self._has_drifted(global_scores):
            return misfits.DRIFT
        by_group = self._squares.mean(axis=1)
        if by_group.max() > misfits.MOST_CHISQ + 2 * self._shots.mean() * misfits.MOST_SLIP**2:
            qubits = list(map(records.plan.qubit_name, self._groups[by_group.argmax()]))
            size = f"reduced χ² {by_group.max():.3g} on the qubit(s) {qubits}"
            return f"No single state fits the counts ({size}). {misfits.CAUSES}"
        return None

    def _has_drifted(self, global_scores: np.ndarray | None) -> bool:
        """Compare the mean scores of the early and the late bases, by Student's t."""
        if not self._records.is_random and self._records.plan.facts.bases_are_given:
            # Their order is that of the design, and not of time.
            return False
        change, scores = self._readout_change(), list(self._scores)
        tolerances = [change[qubits].sum() for qubits in self._groups]
        if global_scores is not None:
            scores, tolerances = [*scores, global_scores], [*tolerances, change.sum()]
        tolerance = np.repeat(tolerances, [each.shape[1] for each in scores])
        early, late = (np.hstack(scores)[half] for half in (self._is_early, ~self._is_early))
        if (fewest := min(len(early), len(late))) < 3:
            return False
        error = np.sqrt(sum(each.var(axis=0, ddof=1) / len(each) for each in (early, late)))
        ratios = (np.abs(early.mean(axis=0) - late.mean(axis=0)) - tolerance) / (error + 1e-6)
        return bool(2 * stdtr(fewest - 1, -ratios.max()) < SIGNIFICANCE / len(ratios))

    def _readout_change(self) -> np.ndarray:
        """Return by how much each qubit's mean reading changes between the jobs' calibrations."""
        rounds = list(self._records.calibration.raw_tallies.values())
        if len(rounds) < 2:
            return np.zeros(self._records.plan.qubits)
        rates = np.array([[frequencies(tally)[0] for tally in each] for each in rounds])
        return 2 * np.ptp(rates, axis=0).sum(axis=1)
