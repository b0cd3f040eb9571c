"""Which readings of which qubits were wrong in each shot of the calibration, alone and together."""

from collections.abc import Collection, Sequence
from itertools import compress, product

import numpy as np
from scipy.linalg import hadamard
from scipy.special import gammainc
from uncertainties import UFloat, ufloat

from qiskit_sgqsl._core.calibration.reset import reset_difference
from qiskit_sgqsl._core.run.counts import Counts
from qiskit_sgqsl._core.run.history import Iteration
from qiskit_sgqsl._core.run.plan import Plan
from qiskit_sgqsl._core.significance import SIGNIFICANCE, SIGNIFICANT_SIGMAS

# Undoing a readout multiplies the errors by 1/contrast. Below this, nine shots in ten are wasted.
LEAST_CONTRAST = 0.3
# Which of a qubit's readings were wrong.
FIRST, SECOND, BOTH = 1, 2, 3
# With fewer, most pairs are neighbours, and pairs describe a burst well enough.
_LEAST_QUBITS_FOR_BURSTS = 5
# An error in a parity that is left to the bars. Below it, crosstalk would flag most devices.
_MOST_UNMODELLED = 0.005


class Patterns:
    """The patterns of the circuits that are read twice, or of all if none is.

    Attributes:
        tallies: The counts of each qubit's patterns: with no gates, and after preparing 0 and 1.
        has_both_levels: Whether there are any for both 0 and 1.
        has_single_readings: Whether there are other circuits, which are read once.
        first_wrong: Each qubit's share of wrong first readings, after preparing 0 and 1.
        unmodelled: The qubits that err together in a way that neither pairs nor bursts do.
    """

    unmodelled: Collection[int] = ()

    def __init__(self, rounds: Sequence[Iteration], qubits: int) -> None:
        self._rounds = rounds
        settings = [setting for job in rounds for setting in job.request.settings]
        self._is_once = np.array([setting._reads_once for setting in settings])
        self._is_state = np.concatenate([job.is_state for job in rounds])
        self._is_used = ~self._is_state & ~self._is_once
        self._is_one = np.array([bool(setting.prepared) for setting in settings])
        self._all_counts = Counts.stacked([job.counts for job in rounds])
        counts = self._all_counts.of_rows(self._is_used)
        settings = list(compress(settings, self._is_used))
        levels = [setting.prepared or 0 for setting in settings]
        prepared = np.array([[level >> q & 1 for level in levels] for q in range(qubits)], np.uint8)
        prepared = prepared[:, counts.rows]
        self._patterns = counts.bits(range(qubits)) ^ prepared
        if rounds[0].read_twice:
            self._patterns |= (counts.bits(range(qubits, 2 * qubits)) ^ prepared) << 1
        self._rows, self._weights = counts.rows, counts.values
        self._groups = np.array([levels.index(level) for level in levels], int)[counts.rows]
        kinds = prepared + ~np.array([setting._is_idle for setting in settings], bool)[counts.rows]
        cells = [np.bincount(cell, self._weights, 12) for cell in 4 * kinds + self._patterns]
        self.tallies = np.reshape(cells, (qubits, 3, 4)).swapaxes(0, 1).astype(float)
        by_level = np.array([self.tallies[:2].sum(axis=0), self.tallies[2]])
        self.has_both_levels = bool(by_level.sum(axis=2).all())
        self.has_single_readings = bool(self._is_once.any())
        self.first_wrong = (by_level[..., [FIRST, BOTH]].sum(2) / by_level.sum(2).clip(1e-9)).T

    def reset_difference(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the extra reset error of level 0, level 1 and the state, and its variance."""
        counts, qubits = self._all_counts, range(len(self._patterns))
        ones = np.array([counts.marginal([q])[:, 1] for q in qubits]) / counts.totals.clip(1)
        by_job = np.split(ones, np.cumsum([job.counts.length for job in self._rounds])[:-1], axis=1)
        after_one = np.hstack([np.roll(job, 1, axis=1) for job in by_job])
        is_zero = self._is_used & ~self._is_one
        is_source = self._is_once if self.has_single_readings else self._is_used
        zero, *levels = (
            np.average(after_one, 1, counts.totals * rows + 1e-12)
            for rows in (
                is_zero,
                is_source & ~self._is_one,
                is_source & self._is_one,
                self._is_state,
            )
        )
        size = int(self._is_used.sum())
        twice = [
            np.bincount(self._rows, self._weights * (own == BOTH), size) for own in self._patterns
        ]
        return reset_difference(
            np.array(twice)[:, is_zero[self._is_used]],
            counts.totals[is_zero],
            after_one[:, is_zero],
            np.transpose(levels) - zero[:, None],
        )

    def has_second_reading(self, plan: Plan) -> np.ndarray:
        """Return for each qubit whether its second reading shows its state anew."""
        zero, one = self.tallies[:2].sum(axis=0), self.tallies[2]
        wrong = sum(each[:, [SECOND, BOTH]].sum(axis=1) / each.sum(axis=1) for each in (zero, one))
        # Some providers read once and copy the bit. Only a simulator can have no misreads at all.
        is_real = plan.facts.reported_error or not plan.facts.declares_mid_circuit
        is_copy = bool(is_real) and not self.tallies[..., [FIRST, SECOND]].any()
        return (1 - wrong > LEAST_CONTRAST) & (not is_copy)

    def take_out_shared(self) -> tuple[dict[tuple[int, int], UFloat], UFloat | None]:
        """Return the rates of pairs that are misread together and of bursts, and uncount those.

        For a sign s that is −1 after an error, a flip of two qubits with the mean m multiplies each
        one's ⟨s⟩ by m, and leaves ⟨ss′⟩. So ⟨ss′⟩/⟨s⟩⟨s′⟩ is 1/m². A burst at the rate b multiplies
        all three by 1 − b, and so that ratio by 1/(1 − b) for every pair: it is their median.
        """
        qubits, shots = len(self._patterns), self._weights.sum()
        first, second = self._patterns & FIRST, self._patterns >> 1
        together, by_chance, first_ratios = self._coincidences(first)
        above, baseline = np.triu_indices(qubits, 1), 1.0
        if qubits >= _LEAST_QUBITS_FOR_BURSTS:
            usual, expected = np.median((together - by_chance)[above]), np.median(by_chance[above])
            # The median of many pairs is no noisier than the mean of as many as there are qubits.
            if usual > 1 + SIGNIFICANT_SIGMAS * np.sqrt(expected / qubits):
                baseline, by_chance = np.median(first_ratios[above]), by_chance + usual
        level = SIGNIFICANCE / max(len(above[0]), 1)
        stands_out = gammainc(np.maximum(together, 1e-9), by_chance) < level
        stands_out &= (together > by_chance + 1) & ~np.eye(qubits, dtype=bool)
        if not stands_out.any() and baseline == 1:
            return {}, None
        # A joint flip before the first readout shows in both readings, as a reset error would.
        ratios = np.array(
            [first_ratios, *(self._coincidences(e)[2] for e in (second, first ^ second))]
        )
        baselines = np.median(ratios[:, *above], axis=1) if baseline > 1 else np.ones(3)
        exponents = -np.log(ratios / baselines[:, None, None]) / 2 * stands_out
        self.unmodelled = self._unmodelled(first, np.log(first_ratios), np.log(baseline))
        # Three or more qubits that flip together would count as pairs more often than they err.
        room = -np.log((1 - 2 * self.first_wrong.min(axis=1)).clip(1e-3) * baseline).clip(max=0)
        fits = np.minimum(room / (1e-12 - exponents[0].sum(axis=1)), 1)
        kept = np.exp(exponents * np.minimum.outer(fits, fits))
        undone, signs = np.insert(kept.prod(axis=2) / baselines[:, None], 0, 1, axis=0), hadamard(4)
        self.tallies = np.maximum(self.tallies @ signs / undone.T @ signs / 4, 0)
        errors = np.hypot(np.sqrt(together) / shots, (kept[0] - np.exp(exponents[0])) / 2)
        pairs = {
            (i, j): ufloat((1 - kept[0, i, j]) / 2, errors[i, j])
            for i, j in np.argwhere(np.triu(stands_out)).tolist()
        }
        # A burst is seen by the share of its qubits that err, which adds about half its variance.
        burst = 1 - 1 / baseline
        return pairs, ufloat(burst, np.sqrt(1.5 * burst / shots)) if burst else None

    def _unmodelled(self, events: np.ndarray, logarithms: np.ndarray, burst: float) -> set[int]:
        """Test each qubit with the two that it errs most with, on each prepared state.

        Pairs and bursts give three qubits the product of their pairs' ratios, less one burst.
        """
        found, others = set(), logarithms - np.diag(np.full(len(events), np.inf))
        for group, qubit in product(np.unique(self._groups), range(len(events))):
            on = [qubit, *np.argsort(-others[qubit])[: min(len(events) - 1, 2)].tolist()]
            own = events[on][:, self._groups == group]
            weights = self._weights[self._groups == group]
            signs = (
                np.vstack([1 - 2.0 * own, np.prod(1 - 2.0 * own, axis=0)]) @ weights / weights.sum()
            )
            expected = np.triu(logarithms[np.ix_(on, on)], 1).sum() - burst * (len(on) - 2)
            noise = 4 * np.sqrt(weights[own.sum(axis=0) > 1].sum() + 1) / weights.sum()
            miss = abs(signs[-1] - signs[:-1].prod() * np.exp(expected))
            found |= (
                set(on) if miss > _MOST_UNMODELLED + (SIGNIFICANT_SIGMAS + 1) * noise else set()
            )
        return found

    def _coincidences(self, events: np.ndarray) -> tuple[np.ndarray, ...]:
        """Return how often each two qubits err together, how often by chance, and ⟨ss′⟩/⟨s⟩⟨s′⟩."""
        together, by_chance, apart = np.zeros((3, len(events), len(events)))
        for group in np.unique(self._groups):
            own, weights = events[:, self._groups == group], self._weights[self._groups == group]
            weighted, shots = own * weights.astype(np.float32), weights.sum()
            together += weighted @ own.T.astype(np.float32)
            rates = weighted.sum(axis=1, dtype=float) / shots
            by_chance += shots * np.outer(rates, rates)
            apart += shots * np.outer(1 - 2 * rates, 1 - 2 * rates)
        # Nothing is shared with a qubit that reads at random.
        ratios = (
            4 * (together - by_chance) / np.maximum(apart, self._weights.sum() * LEAST_CONTRAST**2)
        )
        return together, by_chance, np.maximum(1 + ratios, 0.5)
