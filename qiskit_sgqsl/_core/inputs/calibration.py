"""Read a readout calibration that a user already has: counts, a matrix or a mitigator."""

from collections.abc import Mapping
from itertools import product
from typing import Any

import numpy as np

from qiskit_sgqsl._core.inputs.count_tables import count_row, has_decimal_keys, outcome_index
from qiskit_sgqsl._core.loop import refuse_probabilities
from qiskit_sgqsl._core.model_table import model_for
from qiskit_sgqsl._core.run.readout import (
    Readout,
    ReadoutMitigator,
    mitigator_matrix,
    readout_model,
)


def read_calibration(calibration: Any, qubits: int) -> tuple[Readout, dict[int, np.ndarray]]:
    """Return the readout model, and the counts after preparing each basis state, if any."""
    if calibration is None:
        return Readout(), {}
    if isinstance(calibration, Mapping):
        return _from_counts(calibration, qubits)
    if isinstance(calibration, ReadoutMitigator):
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
    return readout_model(matrix, (2,) * qubits, "calibration"), {}


def _from_counts(calibration: Mapping, qubits: int) -> tuple[Readout, dict[int, np.ndarray]]:
    rows: dict[int, np.ndarray] = {}
    is_decimal = has_decimal_keys(calibration.values())
    for key, counts in calibration.items():
        level = outcome_index(key, qubits, "calibration", has_decimal_keys([calibration]))
        if (row := count_row(counts, qubits, f"calibration {key!r}", is_decimal)).any():
            rows[level] = rows.get(level, 0) + row
    for qubit, bit in product(range(qubits), (0, 1)):
        if not any(level >> qubit & 1 == bit for level in rows):
            raise ValueError(f"The calibration has no counts with qubit {qubit} prepared in {bit}.")
    table = np.array(list(rows.values()))
    refuse_probabilities(table)
    is_correlated = len(rows) == 2**qubits and model_for(2**qubits).forms_matrices
    readout = Readout(calibrated_dims=(2**qubits,) if is_correlated else (2,) * qubits)
    return readout, rows
