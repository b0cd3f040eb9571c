"""The experiment options of ``SGQSLExperiment``, and the plan that they make."""

import os
from collections.abc import Sequence
from dataclasses import asdict, fields, replace
from typing import Any

import numpy as np
from qiskit.providers import Options

from qiskit_sgqsl._core import validation
from qiskit_sgqsl._core.methods import strategy_for
from qiskit_sgqsl._core.model.plan import METHODS, Gains, Plan, default_copies, resolve_seed
from qiskit_sgqsl._core.model.readout import ReadoutMitigator, mitigator_matrix, readout_model

LEARNING_OPTIONS: dict[str, Any] = {
    "method": "auto",
    "copies": None,
    "iterations": None,
    "rank": None,
    "readout_mitigation": "auto",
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


def open_choices(options: Options) -> list[str]:
    """Return the fields of a plan that the user left to us, in which a checkpoint has its way."""
    is_open = {
        "seed": options.seed is None,
        "method": is_auto(options.method),
        "readout": is_auto(options.readout_mitigation),
    }
    return ["revision", "noisy_device", "shot_step", *(name for name in is_open if is_open[name])]


def make_plan(options: Options, qubits: int, method: str, shots: int | None) -> Plan:
    """Return the plan of these options for a method, with ``"auto"`` mitigation still off."""
    mitigation = False if is_auto(options.readout_mitigation) else options.readout_mitigation
    return Plan(
        2**qubits,
        method,
        resolve_seed(options.seed),
        copies=options.copies,
        iterations=options.iterations,
        shots=shots,
        rank=options.rank,
        target_infidelity=options.target_infidelity,
        gains=Gains(**{field.name: options[field.name] for field in fields(Gains)}),
        readout=readout_model(mitigation, (2,) * qubits),
    )


def plan_in_composite(plan: Plan, inherited_shots: int | None, reserve: int) -> Plan:
    """Fit a plan to a composite: leave ``reserve`` copies, and put ``copies`` before its shots."""
    if plan.copies is None:
        is_open = plan.shots is None and (plan.method != "sequential" or plan.iterations is None)
        if not (is_open and reserve):
            return plan
    copies = plan.copies or default_copies(plan.dim)
    # A composite's shots are mostly meant for its other components. They are the paper's N where
    # that fits, but would leave the other methods too few circuits to steer with.
    candidates = [plan.shots]
    if inherited_shots and plan.shots == inherited_shots:
        candidates = [plan.shots, None] if plan.method == "sequential" else [None]
    for shots in candidates:
        try:
            fitted = replace(plan, copies=max(copies - reserve, 1), shots=shots)
            strategy_for(fitted)
        except ValueError as error:
            refusal = error
        else:
            return fitted
    if not reserve:
        raise refusal
    raise ValueError(
        f"The composite runs one circuit of {reserve} shots for this component, which leaves too "
        f"little of copies={copies}. Lower its shots, or use an adaptive composite. {refusal}"
    )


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
