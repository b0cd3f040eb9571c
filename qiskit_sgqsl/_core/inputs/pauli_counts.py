"""The likelihood fit for Pauli counts that a user already has."""

import re
import warnings
from collections.abc import Mapping
from itertools import product
from numbers import Integral
from typing import Any

import numpy as np

from qiskit_sgqsl._core import validation
from qiskit_sgqsl._core.estimate import Estimate
from qiskit_sgqsl._core.estimators.evidence import Evidence
from qiskit_sgqsl._core.loop import refuse_probabilities
from qiskit_sgqsl._core.model.bases import ProductBasis, Setting
from qiskit_sgqsl._core.model.history import Iteration, Request
from qiskit_sgqsl._core.model.plan import Plan, check_dim
from qiskit_sgqsl._core.model.readout import Readout, require_invertible
from qiskit_sgqsl._core.numerics.unbiased_bases import complete_set


def fit_counts(
    counts: Mapping[str, Mapping[str | int, float]],
    calibration: Mapping[str | int, Mapping[str | int, float]] | None = None,
) -> Estimate:
    """Fit a state to counts in the Pauli bases.

    Labels and bit strings are in Qiskit order, with qubit 0 on the right, and outcome 0 is the +1
    eigenvector. Outcomes may be bit strings (spaces are ignored), hex strings or integers. They
    may be missing, and counts need not be whole or have equal totals.

    Args:
        counts: The counts for each of the 3ⁿ labels, such as ``{"XZ": {"01": 242, ...}, ...}``.
        calibration: The counts read after preparing each of some bit strings. All 2ⁿ of them give
            a correlated readout model. Fewer, such as ``00`` and ``11``, give one for each qubit.

    Returns:
        The estimate. If no state fits the counts, its quality is bad and a warning says why.

    Raises:
        ValueError: If the bases do not determine the state, widths are mixed, or a count is
            negative or not a number.

    Examples:
        >>> from qiskit_sgqsl import fit_counts
        >>> estimate = fit_counts(
        ...     {"Z": {"0": 900, "1": 100}, "X": {"0": 510, "1": 490}, "Y": {"0": 505, "1": 495}}
        ... )
        >>> print(f"{estimate.purity:.2f}")
        0.82+/-0.02
    """
    by_label = _counts_by_label(counts)
    qubits = len(next(iter(by_label)))
    paulis = dict(zip("ZXY", complete_set(2, 1), strict=True))

    def setting(label: str, row: np.ndarray, prepared: int | None = None) -> Setting:
        factors = np.array([paulis[letter] for letter in reversed(label)])
        return Setting(ProductBasis(factors), round(row.sum()), prepared)

    settings = [setting(label, row) for label, row in by_label.items()]
    rows = list(by_label.values())
    refuse_probabilities(np.array(rows))
    readout = Readout()
    if calibration is not None:
        by_level = _calibration_by_level(calibration, qubits)
        readout = _calibrated_readout(by_level, qubits)
        settings += [setting("Z" * qubits, row, level) for level, row in by_level.items()]
        rows += by_level.values()
    plan = Plan(2**qubits, "product", seed=0, readout=readout)
    estimate = Estimate(Evidence(plan, [Iteration(Request(settings), np.array(rows))]))
    if estimate.reason:
        warnings.warn(estimate.reason, stacklevel=2)
    return estimate


def _counts_by_label(counts: Any) -> dict[str, np.ndarray]:
    _require_mapping("counts", counts, "Pauli labels to counts")
    labels = {key: _squeezed(key).upper() for key in counts}
    if not labels:
        raise ValueError("counts is empty: no basis was given.")
    first = next(iter(labels))
    qubits = len(labels[first])
    for key, label in labels.items():
        if not re.fullmatch("[XYZ]+", label):
            raise ValueError(f"A basis label has one of X, Y, Z for each qubit, got {key!r}.")
        if len(label) != qubits:
            raise ValueError(f"The basis labels {first!r} and {key!r} have mixed widths.")
    dim = check_dim(2**qubits)
    rows = {"".join(label): np.zeros(dim) for label in product("XYZ", repeat=qubits)}
    for key, label in labels.items():
        rows[label] += _row(counts[key], qubits, f"basis {key!r}")
    if missing := [label for label, row in rows.items() if not row.any()]:
        raise ValueError(
            f"These bases do not determine the state: {len(missing)} of the {len(rows)} Pauli "
            f"bases are missing or have no counts ({', '.join(missing[:9])})."
        )
    return rows


def _calibration_by_level(calibration: Any, qubits: int) -> dict[int, np.ndarray]:
    _require_mapping("calibration", calibration, "prepared bit strings to counts")
    rows: dict[int, np.ndarray] = {}
    for key, counts in calibration.items():
        level = _outcome(key, qubits, "calibration")
        rows[level] = rows.get(level, 0) + _row(counts, qubits, f"calibration {key!r}")
    return {level: row for level, row in rows.items() if row.any()}


def _calibrated_readout(by_level: dict[int, np.ndarray], qubits: int) -> Readout:
    for qubit, bit in product(range(qubits), (0, 1)):
        if not any(level >> qubit & 1 == bit for level in by_level):
            raise ValueError(f"The calibration has no counts with qubit {qubit} prepared in {bit}.")
    table = np.array(list(by_level.values()))
    refuse_probabilities(table)
    is_complete = len(by_level) == 2**qubits
    readout = Readout(calibrated_dims=(2**qubits,) if is_complete else (2,) * qubits)
    for tally in readout.tallies(list(by_level), table):
        require_invertible(tally / tally.sum(axis=0), "The calibration's assignment matrix")
    return readout


def _row(counts: Any, qubits: int, where: str) -> np.ndarray:
    _require_mapping(f"The entry for {where}", counts, "outcomes to counts")
    # A Qiskit Counts object that was built from hex keys, with no width, does not pad its keys.
    if getattr(counts, "hex_raw", None) and not getattr(counts, "memory_slots", None):
        counts = counts.hex_raw
    row = np.zeros(2**qubits)
    for key, count in counts.items():
        name = f"The count of {key!r} in {where}, which cannot be negative,"
        row[_outcome(key, qubits, where)] += validation.number_in(name, count, zero_allowed=True)
    return row


def _outcome(key: Any, qubits: int, where: str) -> int:
    text = _squeezed(key).lower()
    if isinstance(key, Integral) or re.fullmatch("0x[0-9a-f]+|0b[01]+", text):
        index = int(key) if isinstance(key, Integral) else int(text, 0)
        fits = 0 <= index < 2**qubits
    elif re.fullmatch("[01]+", text):
        index, fits = int(text, 2), len(text) == qubits
    else:
        raise ValueError(f"An outcome is a bit string, hex or an integer, got {key!r} in {where}.")
    if not fits:
        raise ValueError(
            f"Mixed widths: the outcome {key!r} in {where} does not have the {qubits} bit(s) "
            "that the labels have."
        )
    return index


def _squeezed(key: Any) -> str:
    return "".join(str(key).split())


def _require_mapping(name: str, value: Any, content: str) -> None:
    if not isinstance(value, Mapping):
        raise ValueError(f"{name} must be a mapping from {content}, got {type(value).__name__}.")
