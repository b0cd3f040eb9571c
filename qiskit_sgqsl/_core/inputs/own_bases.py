"""The fit for counts in bases of the user's own."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from qiskit_sgqsl._core.inputs.count_tables import count_row, has_decimal_keys, level_row, unwrapped
from qiskit_sgqsl._core.inputs.frames import is_frame, shots_of, tidied
from qiskit_sgqsl._core.inputs.given_run import fitted, given_run, require_few_bases, warn_if_bad
from qiskit_sgqsl._core.inputs.labelled import aligned, has_labels, labelled_items
from qiskit_sgqsl._core.inputs.pauli_counts import Row
from qiskit_sgqsl._core.inputs.rotations import bases_of, basis_of, numeric_stack, product_stack
from qiskit_sgqsl._core.inputs.spelling import require_plain_points, settled
from qiskit_sgqsl._core.numerics.gates import is_circuit
from qiskit_sgqsl._core.results.estimate import Estimate
from qiskit_sgqsl._core.run.counts import Counts
from qiskit_sgqsl._core.run.readout import ReadoutMitigator
from qiskit_sgqsl._core.sizes import MOST_ROWS, WHOLE, most_bases, size_of


def fit_bases(
    rotations: Sequence[Any] | ArrayLike,
    counts: Sequence[Row] | ArrayLike,
    calibration: Mapping[Any, Row] | ArrayLike | ReadoutMitigator | None = None,
    *,
    rank: int | None = None,
    reset_error: float | ArrayLike = 0,
) -> Estimate:
    """Fit a state to counts in any bases, each measured with a fixed number of shots.

    Up to 3 qubits the bases must determine the state. Past that they may determine only parts of
    it, and past 6 they must turn each qubit on its own. Global results take 20 or more random ones,
    and past 12 qubits 100.

    Args:
        rotations: For each basis, what is applied before reading Z: one 2×2 unitary for each
            qubit with qubit 0 first, one d×d unitary in Qiskit's order, or a circuit.
        counts: For each basis, a row as in :func:`fit_counts`, or a shots × qubits array of bits
            with qubit 0 first. One shot a basis will do.
        calibration: As in :func:`fit_counts`.
        rank: As in :func:`fit_counts`.
        reset_error: As in :func:`fit_counts`.

    Returns:
        The estimate. If its quality is bad, a warning says why.

    Raises:
        ValueError: If the bases do not determine the state, or an input is not as above.

    Examples:
        >>> import numpy as np
        >>> from qiskit_sgqsl import fit_bases
        >>> hadamard = np.array([[1, 1], [1, -1]]) / np.sqrt(2)
        >>> rotations = [np.eye(2), hadamard, hadamard @ np.diag([1, -1j])]
        >>> estimate = fit_bases(rotations, [[500, 500], [900, 100], [510, 490]])
        >>> print(f"{estimate.fidelity(hadamard[0]):.2f}")
        0.90+/-0.01
    """
    if is_frame(counts) and not has_labels(rotations):
        counts = _snapshots_or_rows(counts, rotations)
    keys = list(rotations.keys()) if has_labels(rotations) else None  # type: ignore[union-attr]
    turns, rows = _listed("rotations", rotations, keys), _listed("counts", counts, keys)
    if len(turns) != len(rows):
        raise ValueError(f"There are {len(turns)} rotations and {len(rows)} rows of counts.")
    dim = basis_of(turns[0], "Rotation 0")[1]
    shots = _shots_of_all(rows, dim)
    # Only snapshots can come below the limit by pooling, so all else is refused before it is read.
    is_pooled = shots is not None and shots.shape[1] == 1 and size_of(dim) == WHOLE
    stack = product_stack(turns) if is_pooled and len(turns) > most_bases(dim) else None
    # One entry's distinct sizes are no more than the distinct bases.
    if stack is None or len(np.unique(abs(stack[:, 0, 0, 0]).round(6))) > most_bases(dim):
        require_few_bases(len(turns), dim)
    bases = bases_of(turns, dim)
    table = _table(rows, dim) if shots is None else Counts.from_shots(shots)
    return warn_if_bad(fitted(given_run(bases, table, dim, calibration, rank, reset_error)))


def _listed(name: str, values: Any, keys: Sequence[Any] | None) -> Any:
    if has_labels(values):
        values = aligned(labelled_items(values), keys, name, "rotations")
    if is_circuit(values) or not hasattr(values, "__len__") or not len(values):
        raise ValueError(f"{name} must be a list with an entry for each basis, got {values!r}.")
    if len(values) > MOST_ROWS:
        raise ValueError(f"The limit is {MOST_ROWS:,} bases or snapshots, got {len(values):,}.")
    return values if isinstance(values, np.ndarray) else list(values)


def _snapshots_or_rows(frame: Any, rotations: Any) -> Any:
    """Return a table with a column for each qubit as an array of bits, and any other as it is."""
    dim = basis_of(_listed("rotations", rotations, None)[0], "Rotation 0")[1]
    qubits = dim.bit_length() - 1
    names = tidied(frame).columns
    has_outcomes = qubits > 1 and all(re.fullmatch(f"[01]{{{qubits}}}", str(n)) for n in names)
    is_narrow = dim == 2**qubits and len(names) < dim
    bits = shots_of(frame, qubits) if is_narrow and not has_outcomes else None
    return frame if bits is None else bits


def _shots_of_all(rows: Any, dim: int) -> np.ndarray | None:
    """Return all rows as one array of bases × shots × qubits, if they are plain bits."""
    bits, qubits = numeric_stack(rows), dim.bit_length() - 1
    if bits is None or dim != 2**qubits or bits.ndim not in (2, 3) or bits.shape[-1] != qubits:
        return None
    ones = bits == 1
    return ones.reshape(len(bits), -1, qubits) if bits.size and (ones | (bits == 0)).all() else None


def _table(rows: Any, dim: int) -> Counts:
    rows = [unwrapped(row, f"basis {index}") for index, row in enumerate(rows)]
    if dim.bit_count() != 1:
        tables = [level_row(row, dim, f"basis {index}") for index, row in enumerate(rows)]
        require_plain_points(each.values for each in tables)
        return Counts.stacked(tables)
    qubits = dim.bit_length() - 1
    shots = [_shots(row, qubits, f"basis {index}") for index, row in enumerate(rows)]
    rows = [row if bits is None else None for row, bits in zip(rows, shots, strict=True)]
    rows = settled(rows, [qubits] * len(rows))
    is_decimal = has_decimal_keys(rows, qubits)
    return Counts.stacked(
        [
            count_row(row, qubits, f"basis {i}", is_decimal) if bits is None else bits
            for i, (row, bits) in enumerate(zip(rows, shots, strict=True))
        ]
    )


def _shots(row: Any, qubits: int, where: str) -> Counts | None:
    """Return the counts of a row, if it has the form of shots × qubits."""
    if is_frame(row):
        row = shots_of(row, qubits)
    if has_labels(row) or hasattr(row, "num_bits") or np.shape(row)[-1:] != (qubits,):
        return None
    bits = np.asarray(row)
    if bits.dtype.kind == "U":
        # Single shots as bit strings may be as many as the qubits.
        if not np.isin(bits, ["0", "1"]).all():
            return None
        bits = bits.astype(int)
    if bits.ndim > 2 or not ((bits == 0) | (bits == 1)).all():
        advice = "Flatten a column of counts with ravel()."
        if np.isin(bits, [1, -1]).all():
            advice = "For ±1 pass (1 − x)/2 if +1 is the eigenvalue of Z in |0⟩, else (1 + x)/2."
        raise ValueError(
            f"The entry for {where} has the shape {bits.shape} of shots × qubits, so it must hold "
            f"the bits 0 and 1. {advice}"
        )
    return Counts.from_shots([bits.reshape(-1, qubits).astype(bool)])
