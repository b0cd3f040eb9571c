"""Tally the calibration circuits, and take correlated misreads and reset error out of them."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import compress

import numpy as np
from uncertainties import ufloat

from qiskit_sgqsl._core.calibration.patterns import BOTH, FIRST, Patterns
from qiskit_sgqsl._core.calibration.reset import fit_reset, without_reset
from qiskit_sgqsl._core.calibration.result import CALIBRATION_PRIOR, Calibration, frequencies
from qiskit_sgqsl._core.numerics.threads import single_threaded
from qiskit_sgqsl._core.run.history import Iteration
from qiskit_sgqsl._core.run.plan import Plan
from qiskit_sgqsl._core.significance import SIGNIFICANT_SIGMAS

_PERFECT_RESET = "A perfect reset{}: any reset error counts as a misread, and is not in the state."


@single_threaded()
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
    patterns = Patterns(twice or list(rounds.values()), len(dims))
    if not patterns.has_both_levels:
        return plain
    pairs, burst = patterns.take_out_shared()
    is_measured = patterns.has_second_reading(plan) & bool(twice)
    if not (pairs or burst is not None or is_measured.any() or plan.readout.reset_error):
        return _with_bare_problem(plain, plan) if twice else plain

    shots = patterns.tallies.sum(axis=2)
    shots = np.transpose([shots[0] + shots[1], shots[2]])
    wrong = patterns.tallies[..., [FIRST, BOTH]].sum(axis=2)
    wrong = np.transpose([wrong[0] + wrong[1], wrong[2]])
    rates, variances = wrong / shots, (wrong + CALIBRATION_PRIOR) * (1 - wrong / shots) / shots**2
    result = replace(plain, pairs=pairs, burst=burst, unmodelled=patterns.unmodelled)
    reset_variances = np.zeros_like(rates)
    if plan.readout.reset_error:
        rates = without_reset(rates, np.array(plan.readout.reset_error))
        result = replace(result, assumption=None)
        if (rates < -(SIGNIFICANT_SIGMAS + 1) * np.sqrt(variances)).any():
            problem = "The calibration has fewer wrong readings than reset_error alone would cause."
            result = replace(result, problem=problem)
    elif is_measured.any():
        idle, zero, one = patterns.tallies
        fit = fit_reset(idle, zero, one, plan.facts.gate_error, patterns.has_single_readings)
        mask, (extra, extra_variances) = is_measured[:, None], patterns.reset_difference()
        errors = np.sqrt(
            fit.variances + extra_variances + sum(shift**2 for shift in fit.shifts.values())
        )[:, 2]
        # Where it is not measured, the reset error is at most the rate of wrong zeros.
        resets = np.where(
            mask, np.c_[(fit.values + extra)[:, 2].clip(0), errors], rates[:, :1] * [0, 0.5]
        )
        rates = np.where(mask, (fit.values - extra)[:, :2], rates)
        variances = np.where(mask, (fit.variances + extra_variances)[:, :2], variances)
        reset_variances = mask * (fit.variances[:, 2:] + extra_variances[:, :2])
        others = [plan.qubit_name(qubit) for qubit in np.flatnonzero(~is_measured).tolist()]
        result = replace(
            result,
            shifts={cause: shift[:, :2] * mask for cause, shift in fit.shifts.items()},
            reset_errors=[ufloat(value, max(error, 1e-12)) for value, error in resets],
            assumption=_PERFECT_RESET.format(f" of the qubits {others}") if others else None,
            measured_resets=np.flatnonzero(is_measured).tolist(),
        )
    if patterns.has_single_readings:
        # Those are read as the state is. The others say how much of their error is the reset's.
        wrong = np.array(list(map(frequencies, tallies)))[:, [1, 0], [0, 1]]
        rates = rates + wrong - patterns.first_wrong
        variances = wrong * (1 - wrong) / np.sum(tallies, axis=1) + reset_variances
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
    settings = iteration.request.settings
    is_used = np.array([each._reads_once for each in settings])
    is_used = is_used if is_used.any() else ~iteration.is_state
    counts = iteration.counts.of_rows(is_used)
    levels = [s.prepared or 0 for s in compress(settings, is_used)]
    if len(dims) == 1:
        return [counts.table(dims[0]).T @ np.eye(dims[0])[levels]]
    return [
        counts.marginal([qubit]).T @ np.eye(2)[[level >> qubit & 1 for level in levels]]
        for qubit in range(len(dims))
    ]


def _equivalent_tallies(rates: np.ndarray, variances: np.ndarray) -> list[np.ndarray]:
    """Return the counts that, with the prior, give these misread rates with these variances."""
    rates, variances = np.clip(rates, 0, 1), np.maximum(variances, 1e-24)
    spread = rates * (1 - rates)
    shots = (spread + np.sqrt(spread**2 + 4 * CALIBRATION_PRIOR * variances)) / (2 * variances)
    pairs = zip(rates, shots, strict=True)
    return [np.array([[1 - up, down], [up, 1 - down]]) * each for (up, down), each in pairs]
