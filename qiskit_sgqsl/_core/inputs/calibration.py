"""Read a readout calibration that a user already has: counts, a matrix or a mitigator."""

from itertools import product
from typing import Any

import numpy as np

from qiskit_sgqsl._core.inputs.count_tables import (
    count,
    count_row,
    has_decimal_keys,
    level_row,
    outcome_index,
)
from qiskit_sgqsl._core.inputs.frames import is_frame, tidied
from qiskit_sgqsl._core.inputs.labelled import has_labels, labelled_items
from qiskit_sgqsl._core.inputs.spelling import require_plain_points, settled, with_zeros
from qiskit_sgqsl._core.run.counts import Counts
from qiskit_sgqsl._core.run.readout import (
    Readout,
    ReadoutMitigator,
    mitigator_matrix,
    readout_model,
)
from qiskit_sgqsl._core.sizes import WHOLE, size_of


def read_calibration(calibration: Any, dim: int) -> tuple[Readout, dict[int, Counts]]:
    """Return the readout model, and the counts after preparing each basis state, if any."""
    if calibration is None:
        return Readout(), {}
    qubits, is_qudit = (dim - 1).bit_length(), dim.bit_count() != 1
    if is_frame(calibration):
        calibration = _from_frame(tidied(calibration), qubits)
    if has_labels(calibration):
        items = labelled_items(calibration)
        return _from_levels(items, dim) if is_qudit else _from_counts(items, qubits)
    if isinstance(calibration, ReadoutMitigator) and not is_qudit:
        if len(calibration.qubits) != qubits:
            raise ValueError(
                f"The mitigator is for the qubits {list(calibration.qubits)}, and the counts are "
                f"of {qubits}. Pass its assignment_matrix() for those that were measured."
            )
        calibration = mitigator_matrix(calibration, calibration.qubits)
    matrix = np.asarray(calibration)
    if matrix.ndim < 2 or matrix.dtype.kind not in "fiu":
        raise ValueError(
            "calibration must be a mapping from prepared bit strings to counts, a confusion "
            f"matrix or a mitigator, got {type(calibration).__name__}."
        )
    # Aer and many labs have a row for each prepared state, and Qiskit Experiments has a column.
    if not np.allclose(matrix.sum(axis=-2), 1) and np.allclose(matrix.sum(axis=-1), 1):
        matrix = matrix.swapaxes(-1, -2)
    return readout_model(matrix, (dim,) if is_qudit else (2,) * qubits, "calibration"), {}


def _from_frame(frame: Any, qubits: int) -> Any:
    """Return a labelled matrix in the order of the outcomes, or counts by what was prepared."""
    if frame.shape[1] == len(frame) + 1:
        frame = frame.set_index(frame.columns[0])
    frame = frame.rename(index=with_zeros(set(frame.index), qubits))
    require_plain_points(frame.to_numpy())
    frame = frame.map(count, name="Each entry of the calibration")
    spreads = [np.ptp(frame.to_numpy(dtype=float).sum(axis=axis)) for axis in (0, 1)]
    if frame.to_numpy().max() > 1:
        if min(spreads) > 1e-6 or (max(spreads) <= 1e-6 and not frame.equals(frame.T)):
            raise ValueError(
                "The totals of the calibration's DataFrame do not show whether its rows or its "
                "columns are the prepared states. Pass a mapping from those to their counts."
            )
        return dict(frame.items() if spreads[0] < spreads[1] else frame.iterrows())
    is_decimal = has_decimal_keys([frame], qubits)
    rows, columns = (
        np.argsort([outcome_index(key, qubits, "calibration", is_decimal) for key in axis])
        for axis in (frame.index, frame.columns)
    )
    return frame.to_numpy(dtype=float)[np.ix_(rows, columns)]


def _from_counts(items: list[tuple[Any, Any]], qubits: int) -> tuple[Readout, dict[int, Counts]]:
    rows: dict[int, Counts] = {}
    entries = settled([row for _, row in items], [qubits] * len(items))
    items = [(key, row) for (key, _), row in zip(items, entries, strict=True)]
    is_decimal = has_decimal_keys([row for _, row in items], qubits)
    has_decimal_levels = has_decimal_keys([dict(items)], qubits)
    for key, counts in items:
        level = outcome_index(key, qubits, "calibration", has_decimal_levels)
        if (row := count_row(counts, qubits, f"calibration {key!r}", is_decimal)).totals.any():
            rows[level] = row + rows[level] if level in rows else row
    for qubit, bit in product(range(qubits), (0, 1)):
        if not any(level >> qubit & 1 == bit for level in rows):
            raise ValueError(f"The calibration has no counts with qubit {qubit} prepared in {bit}.")
    is_correlated = len(rows) == 2**qubits and size_of(2**qubits) == WHOLE
    return Readout(calibrated_dims=(2**qubits,) if is_correlated else (2,) * qubits), rows


def _from_levels(items: list[tuple[Any, Any]], dim: int) -> tuple[Readout, dict[int, Counts]]:
    bits = (dim - 1).bit_length()
    rows = {
        outcome_index(key, bits, "calibration", True): level_row(row, dim, f"calibration {key!r}")
        for key, row in items
    }
    if len(items) != dim or set(range(dim)) != {k for k, row in rows.items() if row.totals.any()}:
        raise ValueError(f"The calibration needs one row of counts for each level, 0 to {dim - 1}.")
    return Readout(calibrated_dims=(dim,)), rows
