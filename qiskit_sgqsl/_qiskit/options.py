"""The arguments and experiment options of ``SGQSLExperiment``, checked and made storable."""

import os
from collections.abc import Sequence
from dataclasses import asdict
from typing import Any

import numpy as np
from qiskit_experiments.framework import BaseAnalysis

from qiskit_sgqsl._core import validation
from qiskit_sgqsl._core.run.plan import METHODS, Gains, resolve_seed
from qiskit_sgqsl._core.run.readout import (
    ReadoutMitigator,
    mitigator_matrix,
    readout_model,
    reset_errors,
)
from qiskit_sgqsl._qiskit.compat import private_api

LEARNING_OPTIONS: dict[str, Any] = {
    "method": "auto",
    "copies": None,
    "iterations": None,
    "rank": None,
    "readout_mitigation": "auto",
    "reset_error": "auto",
    "seed": None,
    "target_infidelity": None,
    "checkpoint": None,
    "callback": None,
    "progress": None,
    **asdict(Gains()),
}


def storable(name: str, value: Any, measured_qubits: Sequence[int]) -> Any:
    """Check an option that the plan does not, and return it in a form that can be stored."""
    if name == "method":
        return validation.one_of(name, value, METHODS)
    if name == "readout_mitigation":
        return value if is_auto(value) else _assignment(value, measured_qubits)
    if name == "reset_error" and not is_auto(value):
        return list(reset_errors(value, 2 ** len(measured_qubits))) or 0
    if value is None:
        return None
    if name in ("copies", "iterations", "rank", "max_circuits"):
        return validation.whole_number(name, value)
    if name == "seed":
        return resolve_seed(value)
    expected = {
        "checkpoint": ("a path", isinstance(value, str | os.PathLike) and value != ""),
        "callback": ("callable", callable(value)),
        "progress": ("True, False or None", isinstance(value, bool)),
    }
    kind, is_right = expected.get(name, ("", True))
    if not is_right:
        raise ValueError(f"{name} must be {kind}, got {value!r}.")
    return os.fspath(value) if name == "checkpoint" else value


def is_auto(value: object) -> bool:
    """Return whether an option, which may be an array, is ``"auto"``."""
    return isinstance(value, str) and value == "auto"


def _assignment(value: Any, measured_qubits: Sequence[int]) -> Any:
    if isinstance(value, ReadoutMitigator):
        known = list(value.qubits)
        if missing := [qubit for qubit in measured_qubits if qubit not in known]:
            raise ValueError(
                f"The readout mitigator is for physical qubits {known}, and lacks {missing}."
            )
        value = mitigator_matrix(value, measured_qubits)
    if isinstance(value, str):
        raise ValueError(
            "readout_mitigation must be 'auto', True, False, an assignment matrix or a mitigator, "
            f"got {value!r}."
        )
    readout = readout_model(value, (2,) * len(measured_qubits))
    return bool(value) if readout.known is None else np.asarray(value, dtype=float).tolist()


def refuse_fixed_bases(basis: object, indices: object, analysis: object) -> None:
    """Refuse the arguments of ``StateTomography`` that take its bases for granted."""
    if basis is not None and private_api.basis_mitigator(basis) is not None:
        raise ValueError("Pass the mitigator of measurement_basis as readout_mitigation= instead.")
    if indices is not None or not (basis is None or private_api.is_pauli_basis(basis)):
        raise ValueError(
            "measurement_basis and basis_indices do not apply: this experiment chooses its bases "
            "from the counts so far. Leave them out, and set the cost with copies=. For bases of "
            "your own, measure them and call fit_bases or fit_projectors."
        )
    if isinstance(analysis, BaseAnalysis) and "preparation_basis" in analysis.options:
        raise ValueError(
            f"{type(analysis).__name__} needs fixed bases. Leave analysis out, or pass an "
            "SGQSLAnalysis."
        )
