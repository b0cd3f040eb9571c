"""Tally the calibration circuits, and take correlated misreads and reset error out of them."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.linalg import hadamard
from scipy.special import gammainc
from uncertainties import UFloat, ufloat

from qiskit_sgqsl._core.calibration.reset import fit_reset, without_reset
from qiskit_sgqsl._core.calibration.result import CALIBRATION_PRIOR, Calibration
from qiskit_sgqsl._core.run.counts import Counts
from qiskit_sgqsl._core.run.history import Iteration
from qiskit_sgqsl._core.run.plan import Plan
from qiskit_sgqsl._core.significance import SIGNIFICANCE, SIGNIFICANT_SIGMAS

# Undoing a readout multiplies the errors by 1/contrast. Below this, nine shots in ten are wasted.
LEAST_CONTRAST = 0.3
_PERFECT_RESET = "A perfect reset{}: any reset error counts as a misread, and is not in the state."
# Which of a qubit's readings were wrong.
_FIRST, _SECOND, _BOTH = 1, 2, 3


def calibrate(plan: Plan, history: Sequence[Iteration]) -> Calibration:
    """Return what the calibration circuits of a history show."""
    dims = plan.readout.calibrated_dims
    if not dims:
        return Calibration()
    rounds = {index: each for index, each in enumerate(history) if not each.is_state.all()}
    raw = {index: _first_readings(each, dims) for index, each in rounds.items()}
    tallies = list(np.sum([[np.zeros((size, size)) for size in dims], *raw.values()], axis=0))
    plain = Calibration(tallies, raw, assumption=_PERFECT_RESET.format(""))
    if set(dims) != {2} or not np.sum(tallies, axis=1).all():
        return plain
    twice = [each for each in rounds.values() if each.read_twice]
    patterns = _Patterns(twice or list(rounds.values()), len(dims))
    if not patterns.tallies[1:].sum(axis=2).all():
        return plain
    pairs = patterns.take_out_pairs()
    is_measured = patterns.has_second_reading(plan) & bool(twice)
    if not (pairs or is_measured.any() or plan.readout.reset_error):
        return _with_bare_problem(plain, plan) if twice else plain

    shots = patterns.tallies.sum(axis=2)
    shots = np.transpose([shots[0] + shots[1], shots[2]])
    wrong = patterns.tallies[..., [_FIRST, _BOTH]].sum(axis=2)
    wrong = np.transpose([wrong[0] + wrong[1], wrong[2]])
    rates, variances = wrong / shots, (wrong + CALIBRATION_PRIOR) * (1 - wrong / shots) / shots**2
    result = replace(plain, pairs=pairs)
    if plan.readout.reset_error:
        rates = without_reset(rates, np.array(plan.readout.reset_error))
        result = replace(result, assumption=None)
        if (rates < -(SIGNIFICANT_SIGMAS + 1) * np.sqrt(variances)).any():
            problem = "The calibration has fewer wrong readings than reset_error alone would cause."
            result = replace(result, problem=problem)
    elif is_measured.any():
        idle, zero, one = patterns.tallies
        fit, mask = fit_reset(idle, zero, one, plan.facts.gate_error), is_measured[:, None]
        errors = np.sqrt(fit.variances + sum(shift**2 for shift in fit.shifts.values()))[:, 2]
        # Where it is not measured, the reset error is at most the rate of wrong zeros.
        resets = np.where(mask, np.c_[fit.values[:, 2], errors], rates[:, :1] * [0, 0.5])
        rates = np.where(mask, fit.values[:, :2], rates)
        variances = np.where(mask, fit.variances[:, :2], variances)
        others = [plan.qubit_name(qubit) for qubit in np.flatnonzero(~is_measured).tolist()]
        result = replace(
            result,
            shifts={cause: shift[:, :2] * mask for cause, shift in fit.shifts.items()},
            reset_errors=[ufloat(value, max(error, 1e-12)) for value, error in resets],
            assumption=_PERFECT_RESET.format(f" of the qubits {others}") if others else None,
        )
    result = replace(result, tallies=_equivalent_tallies(rates, variances))
    return _with_bare_problem(result, plan) if twice else result


def _with_bare_problem(calibration: Calibration, plan: Plan) -> Calibration:
    if not (plan.facts.is_bare and calibration.assumption):
        return calibration
    problem = (
        "The second reading did not tell the reset from the readout, so the calibration makes a "
        "bare qubit come out as |0⟩. Set readout_mitigation to False, or to a known matrix."
    )
    return replace(calibration, problem=problem)


def _first_readings(iteration: Iteration, dims: Sequence[int]) -> list[np.ndarray]:
    """Return for each part how often it read level ``i`` when prepared in ``j``."""
    counts = iteration.counts.of_rows(~iteration.is_state)
    levels = [each.prepared for each in iteration.request.settings if each.prepared is not None]
    if len(dims) == 1:
        return [counts.table(dims[0]).T @ np.eye(dims[0])[levels]]
    return [
        counts.marginal([qubit]).T @ np.eye(2)[[level >> qubit & 1 for level in levels]]
        for qubit in range(len(dims))
    ]


class _Patterns:
    """Which readings of which qubits were wrong, in each shot of the calibration.

    Attributes:
        tallies: The counts of each qubit's patterns: with no gates, and after preparing 0 and 1.
    """

    def __init__(self, rounds: Sequence[Iteration], qubits: int) -> None:
        counts = Counts.stacked([each.counts.of_rows(~each.is_state) for each in rounds])
        settings = [s for each in rounds for s in each.request.settings if s.prepared is not None]
        levels = [each.prepared or 0 for each in settings]
        prepared = np.array([[level >> q & 1 for level in levels] for q in range(qubits)], np.uint8)
        prepared = prepared[:, counts.rows]
        self._patterns = counts.bits(range(qubits)) ^ prepared
        if rounds[0].read_twice:
            self._patterns |= (counts.bits(range(qubits, 2 * qubits)) ^ prepared) << 1
        self._weights = counts.values
        self._groups = np.array([levels.index(level) for level in levels])[counts.rows]
        kinds = prepared + ~np.array([each._is_idle for each in settings])[counts.rows]
        cells = [np.bincount(each, self._weights, 12) for each in 4 * kinds + self._patterns]
        self.tallies = np.reshape(cells, (qubits, 3, 4)).swapaxes(0, 1).astype(float)

    def has_second_reading(self, plan: Plan) -> np.ndarray:
        """Return for each qubit whether its second reading shows its state anew."""
        zero, one = self.tallies[:2].sum(axis=0), self.tallies[2]
        wrong = sum(
            each[:, [_SECOND, _BOTH]].sum(axis=1) / each.sum(axis=1) for each in (zero, one)
        )
        # Some providers read once and copy the bit. Only a simulator can have no misreads at all.
        is_real = plan.facts.reported_error or not plan.facts.declares_mid_circuit
        is_copy = bool(is_real) and not self.tallies[..., [_FIRST, _SECOND]].any()
        return (1 - wrong > LEAST_CONTRAST) & (not is_copy)

    def take_out_pairs(self) -> dict[tuple[int, int], UFloat]:
        """Return the pairs that are misread together beyond chance, and uncount those flips.

        For a sign s that is −1 after an error, a shared flip with the mean m multiplies each
        qubit's ⟨s⟩ by m, and leaves ⟨ss′⟩ as it is. That gives m, and undoes the flip.
        """
        qubits, shots = len(self._patterns), self._weights.sum()
        together, by_chance, first = self._coincidences(self._patterns & _FIRST)
        level = SIGNIFICANCE / max(qubits * (qubits - 1) / 2, 1)
        stands_out = gammainc(np.maximum(together, 1e-9), by_chance) < level
        stands_out &= (together > by_chance + 1) & ~np.eye(qubits, dtype=bool)
        if not stands_out.any():
            return {}
        # A joint flip before the first readout shows in both readings, as a reset error would.
        second, either = self._patterns >> 1, (self._patterns >> 1) ^ (self._patterns & _FIRST)
        means = [first, *(self._coincidences(each)[2] for each in (second, either))]
        undone = [np.ones(qubits), *(np.where(stands_out, m, 1).prod(axis=1) for m in means)]
        signs = hadamard(4)
        self.tallies = np.maximum(self.tallies @ signs / np.transpose(undone) @ signs / 4, 0)
        return {
            (i, j): ufloat((1 - first[i, j]) / 2, np.sqrt(together[i, j]) / shots)
            for i, j in np.argwhere(np.triu(stands_out)).tolist()
        }

    def _coincidences(self, events: np.ndarray) -> tuple[np.ndarray, ...]:
        """Return how often each two qubits err in one shot, how often by chance, and their m."""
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
        return together, by_chance, 1 / np.sqrt(np.maximum(1 + ratios, 0.5))


def _equivalent_tallies(rates: np.ndarray, variances: np.ndarray) -> list[np.ndarray]:
    """Return the counts that, with the prior, give these misread rates with these variances."""
    rates, variances = np.clip(rates, 0, 1), np.maximum(variances, 1e-24)
    spread = rates * (1 - rates)
    shots = (spread + np.sqrt(spread**2 + 4 * CALIBRATION_PRIOR * variances)) / (2 * variances)
    pairs = zip(rates, shots, strict=True)
    return [np.array([[1 - up, down], [up, 1 - down]]) * each for (up, down), each in pairs]
