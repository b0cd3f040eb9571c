"""Expectation values of sums of Pauli terms, right for any state wherever the bases decide them."""

from collections import defaultdict
from typing import NamedTuple

import numpy as np
from uncertainties import UFloat

from qiskit_sgqsl._core.local.parities import Parities, least_squares, parity_of
from qiskit_sgqsl._core.numerics.error_sources import clipped
from qiskit_sgqsl._core.records import Records
from qiskit_sgqsl._core.run.design import features
from qiskit_sgqsl._core.validation import PauliSum

# A regression on k qubits has 3ᵏ unknowns. A longer term needs bases along its own axes.
_MOST_REGRESSED_QUBITS = 6


class _Terms(NamedTuple):
    """The terms on one set of qubits, as a sum over some rows of a weight times their parity."""

    rows: np.ndarray
    weights: np.ndarray
    parities: Parities
    residuals: np.ndarray


def decided_expectation(records: Records, terms: PauliSum) -> tuple[UFloat, PauliSum]:
    """Return the expectation value of the terms that the bases decide, and the other terms."""
    by_qubits: dict[tuple[int, ...], PauliSum] = defaultdict(list)
    for label, coefficient in (term for term in terms if term[1]):
        qubits = tuple(qubit for qubit, letter in enumerate(reversed(label)) if letter != "I")
        by_qubits[qubits].append((label, coefficient))
    constant, undecided = sum(coefficient for _, coefficient in by_qubits.pop((), [])), []
    shots, pairs = records.counts.totals, records.readout.pairs
    value = least = largest = 0.0
    by_row, by_pair = np.zeros(len(shots)), np.zeros(len(pairs))
    with_sign, without = np.zeros((2, records.plan.qubits))
    groups = list(by_qubits.items())
    for qubits, own in groups:
        if (found := _regressed(records, qubits, own)) is None:
            # The bases may decide a sum and none of its terms, or some terms and not their sum.
            groups += [(qubits, [term]) for term in own if len(own) > 1]
            undecided += own if len(own) == 1 else []
            continue
        rows, weights, parities, residuals = found
        value += (total := weights @ parities.means)
        largest += sum(abs(coefficient) for _, coefficient in own)
        by_row[rows] += weights * residuals
        # Shots that all agree show no spread, but the next one may not: so one flip counts too.
        variance = weights**2 @ (parities.variances / shots[rows])
        one_flip = 4 * (weights**4 @ shots[rows] ** -3.0) / (weights**2 @ shots[rows] ** -1.0)
        least += variance + one_flip
        with_sign[list(qubits)] += total
        without[list(qubits)] += parities.without @ weights
        by_pair += total * (np.isin(pairs, qubits).sum(axis=1) == 1)
    by_readout = records.readout.errors(value, with_sign, without, by_pair)
    result = records.with_bar(value, records.sums_by_basis(by_row), least, by_readout)
    return constant + clipped(result, -largest, largest), undecided


def _regressed(records: Records, qubits: tuple[int, ...], terms: PauliSum) -> _Terms | None:
    """Return the least-squares estimate of some terms, or ``None`` if they are not decided."""
    axes, shots = records.axes[:, qubits], records.counts.totals
    letters = np.array([["XYZ".index(label[-1 - q]) for q in qubits] for label, _ in terms])
    coefficients = np.array([coefficient for _, coefficient in terms])
    if len(qubits) <= _MOST_REGRESSED_QUBITS:
        design = features(list(axes.swapaxes(0, 1)))
        columns = np.ravel_multi_index(tuple(letters.T), [3] * len(qubits))
        coefficients = np.bincount(columns, coefficients, design.shape[1])
    else:
        design = np.array([axes[:, range(len(qubits)), own].prod(axis=1) for own in letters]).T
        design *= np.abs(design) > 1 - 1e-6
    rows = np.flatnonzero(np.abs(design).max(axis=1) > 1e-9)
    design = design[rows]
    inverse = least_squares(design, shots[rows])
    weights = coefficients @ inverse
    if np.abs(weights @ design - coefficients).max() > 1e-6 * np.abs(coefficients).max():
        return None
    counts = records.counts.of_bits(qubits).of_rows(np.isin(np.arange(len(shots)), rows))
    parities = parity_of(counts, records.readout, qubits)
    # The fit absorbs a share of each basis's noise, its leverage.
    leverages = records.sums_by_basis(np.einsum("bf,fb->b", design, inverse), rows)
    freedom = (1 - leverages[records.basis_index[rows]]).clip(1e-3)
    residuals = (parities.means - design @ (inverse @ parities.means)) / np.sqrt(freedom)
    return _Terms(rows, weights, parities, residuals)
