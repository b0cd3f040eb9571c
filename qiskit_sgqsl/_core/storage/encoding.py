"""Plans and requests as plain JSON values, exact to the last bit.

Checkpoints and experiment data both store these, so a change here is a new version of both.
"""

import base64
from dataclasses import fields
from typing import Any

import numpy as np

from qiskit_sgqsl._core.run.bases import (
    Basis,
    DenseBasis,
    FrameBasis,
    ProductBasis,
    Setting,
    structured_basis,
)
from qiskit_sgqsl._core.run.history import Request
from qiskit_sgqsl._core.run.plan import Gains, Plan
from qiskit_sgqsl._core.run.readout import Readout

Json = dict[str, Any]
# Wider tables of counts are mostly empty.
_WIDEST_FULL_ROW = 64


def require_known_version(what: str, version: Any, supported: int) -> None:
    """Refuse what a later release has written."""
    if not isinstance(version, int) or version < 1:
        raise ValueError(f"{what} is damaged: {version!r} is no format version.")
    if version > supported:
        raise ValueError(
            f"{what} has format version {version}, newer than the version {supported} that this "
            "release reads. Upgrade qiskit-sgqsl."
        )


def encode_plan(plan: Plan) -> Json:
    """Return the plan as JSON values."""
    readout = {name: np.asarray(value).tolist() for name, value in vars(plan.readout).items()}
    # Not ``asdict``, whose deep copies add up over the thousands of iterations of a sequential run.
    stored = {field.name: getattr(plan, field.name) for field in fields(plan)}
    return stored | {"gains": dict(vars(plan.gains)), "readout": readout}


def decode_plan(stored: Json) -> Plan:
    """Undo ``encode_plan``. Version 1 had only the first revision of the defaults."""
    readout: Json = {
        name: tuple(value) if isinstance(value, list) else value
        for name, value in stored["readout"].items()
    }
    if readout["known"] is not None:
        readout["known"] = np.array(readout["known"])
    parts: Json = {"gains": Gains(**stored["gains"]), "readout": Readout(**readout)}
    return Plan(**(stored | parts | {"revision": stored.get("revision", 1)}))


def encode_request(request: Request) -> Json:
    """Return the request as JSON values. A frame is stored with the first basis that has it."""
    settings, frame = [], None
    for setting in request.settings:
        basis = structured_basis(setting)
        if isinstance(basis, FrameBasis):
            entry = {"phases": _encode_array(basis.phases)}
            if basis.frame is not frame:
                entry["frame"] = _encode_array(frame := basis.frame)
        elif isinstance(basis, ProductBasis):
            entry = {"factors": _encode_array(basis.factors)}
        else:
            entry = {"unitary": _encode_array(basis.unitary)}
        settings.append(entry | {"shots": setting.shots, "prepared": setting.prepared})
    arrays = {name: _encode_array(array) for name, array in request.derived_from.items()}
    return {"guide": arrays, "settings": settings}


def decode_request(stored: Json) -> Request:
    """Undo ``encode_request``. Version 1 had one frame, beside the settings."""
    frame = _decode_array(stored["frame"]) if "frame" in stored else np.empty(0)
    settings = []
    for entry in stored["settings"]:
        basis: Basis
        if "phases" in entry:
            frame = _decode_array(entry["frame"]) if "frame" in entry else frame
            basis = FrameBasis(frame, _decode_array(entry["phases"]))
        elif "factors" in entry:
            basis = ProductBasis(_decode_array(entry["factors"]))
        else:
            basis = DenseBasis(_decode_array(entry["unitary"]))
        settings.append(Setting(basis, entry["shots"], entry["prepared"]))
    return Request(settings, {name: _decode_array(each) for name, each in stored["guide"].items()})


def encode_counts(counts: np.ndarray) -> Json | list[list[float]]:
    """Return a table of counts as JSON values. A wide one lists only the outcomes that occurred."""
    if counts.shape[1] <= _WIDEST_FULL_ROW:
        return list(counts.tolist())
    is_whole = (counts == np.round(counts)).all()
    outcomes = [np.flatnonzero(row) for row in counts]
    values = [
        row[seen].astype(int if is_whole else float)
        for row, seen in zip(counts, outcomes, strict=True)
    ]
    return {
        "width": counts.shape[1],
        "outcomes": [each.tolist() for each in outcomes],
        "values": [each.tolist() for each in values],
    }


def decode_counts(stored: Json | list[list[float]]) -> np.ndarray:
    """Undo ``encode_counts``."""
    if isinstance(stored, list):
        return np.array(stored)
    counts = np.zeros((len(stored["outcomes"]), stored["width"]))
    for row, outcomes, values in zip(counts, stored["outcomes"], stored["values"], strict=True):
        row[outcomes] = values
    return counts


def _encode_array(array: np.ndarray) -> Json:
    is_complex = np.iscomplexobj(array)
    raw = array.astype("<c16" if is_complex else "<f8").tobytes()
    return {
        "shape": list(array.shape),
        "complex": is_complex,
        "base64": base64.b64encode(raw).decode(),
    }


def _decode_array(stored: Json) -> np.ndarray:
    raw = base64.b64decode(stored["base64"])
    flat = np.frombuffer(raw, dtype="<c16" if stored["complex"] else "<f8")
    return flat.reshape(stored["shape"]).copy()
