"""Plans and requests as plain JSON values, exact to the last bit.

Checkpoints and experiment data both store these, so a change here is a new version of both.

A plan has the fields of ``Plan``. A ``dim`` past 2⁵³ is a decimal string. Among its ``facts``, the
``circuit`` is as ``gates.packed`` writes it, and with ``budget_is_default`` the ``copies`` are what
was affordable when the run began.

A request has its ``settings``, and in ``guide`` the arrays that they were derived from: with
``stabilizers`` in the plan, each setting's ``elements``. A setting has ``shots``, ``prepared`` (the
basis state of a calibration, else null), ``idle`` if it has no gates, ``once`` if a calibration
reads it once, and one of:

- ``unitary``: the basis, as columns.
- ``factors``: a 2×2 unitary for each qubit, qubit 0 first. The bits of ``ignored`` are not kept.
- ``phases``: the last ``frame`` that a setting gave, with its last vectors multiplied by these and
  Fourier-mixed.

Counts have a row for each setting. The lowest bits of an outcome are the measured qubits'. Above
them are a calibration's second reading, or the conditional bits, of which with ``post_selects`` the
highest marks the shots that are not kept. Past 64 outcomes they are packed: ``bits`` is the width
of an outcome, ``entries`` how many each row lists, ``outcomes`` base 64 of their bytes, lowest
first, and ``values`` base 64 of their counts as zlib-compressed doubles.

An array is ``shape``, ``complex`` and ``base64``: little-endian doubles in row order.
"""

import base64
import zlib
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
from qiskit_sgqsl._core.run.counts import Counts
from qiskit_sgqsl._core.run.history import Request
from qiskit_sgqsl._core.run.plan import Facts, Gains, Plan
from qiskit_sgqsl._core.run.readout import Readout

Json = dict[str, Any]
# Wider tables of counts are mostly empty.
_WIDEST_FULL_ROW = 64
# A service may read a JSON number as a double, or refuse one past 64 bits.
_LARGEST_EXACT_NUMBER = 2**53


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
    # Not ``asdict``, whose deep copies are slow.
    stored = {field.name: getattr(plan, field.name) for field in fields(plan)}
    stored["stabilizers"] = list(plan.stabilizers)
    for part in ("gains", "readout", "facts"):
        stored[part] = {
            name: np.asarray(each).tolist() for name, each in vars(stored[part]).items()
        }
    return stored | ({"dim": str(plan.dim)} if plan.dim > _LARGEST_EXACT_NUMBER else {})


def decode_plan(stored: Json) -> Plan:
    """Undo ``encode_plan``. Version 1 had no revision, and up to 2 the facts were not apart."""
    stored, readout = dict(stored), dict(stored["readout"])
    stored.setdefault("revision", 1)
    facts = stored.get("facts") or {
        "is_noisy": stored.pop("noisy_device", False),
        "shot_step": stored.pop("shot_step", 1),
        "qubits": readout.pop("qubits", ()),
        "reported_error": readout.pop("reported_error", 0.0),
    }
    if readout["known"] is not None:
        readout["known"] = np.array(readout["known"])
    parts: Json = {
        "dim": int(stored["dim"]),
        "readout": Readout(**_with_tuples(readout)),
        "facts": Facts(**_with_tuples(facts)),
    }
    return Plan(**stored | parts | {"gains": Gains(**stored["gains"])})


def _with_tuples(stored: Any) -> Any:
    if isinstance(stored, dict):
        return {name: _with_tuples(each) for name, each in stored.items()}
    return tuple(map(_with_tuples, stored)) if isinstance(stored, list) else stored


def encode_request(request: Request) -> Json:
    """Return the request as JSON values. A frame is stored with the first basis that has it."""
    settings, frame = [], None
    for setting in request.settings:
        basis = structured_basis(setting)
        entry: Json
        if isinstance(basis, FrameBasis):
            entry = {"phases": encode_array(basis.phases)}
            if basis.frame is not frame:
                entry["frame"] = encode_array(frame := basis.frame)
        elif isinstance(basis, ProductBasis):
            entry = {"factors": encode_array(basis.factors)}
            entry |= {"ignored": basis.ignored} if basis.ignored else {}
        else:
            entry = {"unitary": encode_array(basis.unitary)}
        flags = {"idle": setting._is_idle, "once": setting._reads_once}
        entry |= {name: True for name, is_set in flags.items() if is_set}
        settings.append(entry | {"shots": setting.shots, "prepared": setting.prepared})
    arrays = {name: encode_array(array) for name, array in request.derived_from.items()}
    return {"guide": arrays, "settings": settings}


def decode_request(stored: Json) -> Request:
    """Undo ``encode_request``. Version 1 had one frame, beside the settings."""
    frame = decode_array(stored["frame"]) if "frame" in stored else np.empty(0)
    settings = []
    for entry in stored["settings"]:
        basis: Basis
        if "phases" in entry:
            frame = decode_array(entry["frame"]) if "frame" in entry else frame
            basis = FrameBasis(frame, decode_array(entry["phases"]))
        elif "factors" in entry:
            basis = ProductBasis(decode_array(entry["factors"]), entry.get("ignored", 0))
        else:
            basis = DenseBasis(decode_array(entry["unitary"]))
        flags = "idle" in entry, "once" in entry
        settings.append(Setting(basis, entry["shots"], entry["prepared"], *flags))
    return Request(settings, {name: decode_array(each) for name, each in stored["guide"].items()})


def encode_counts(counts: Counts) -> Json | list[list[float]]:
    """Return a table of counts as JSON values. A wide one lists only the outcomes that occurred."""
    if counts.width <= _WIDEST_FULL_ROW:
        return list(counts.table(counts.width).tolist())
    values = zlib.compress(counts.values.astype("<f8").tobytes(), 1)
    return {
        "bits": (counts.width - 1).bit_length(),
        "entries": np.bincount(counts.rows, minlength=counts.length).tolist(),
        "outcomes": base64.b64encode(counts.outcomes.T.tobytes()).decode(),
        "values": base64.b64encode(values).decode(),
    }


def decode_counts(stored: Json | list[list[float]]) -> Counts:
    """Undo ``encode_counts``. Version 2 had a list of outcome numbers and values for each row."""
    if isinstance(stored, list):
        return Counts.from_table(np.array(stored))
    if "width" in stored:
        rows = zip(stored["outcomes"], stored["values"], strict=True)
        return Counts.from_mappings([dict(zip(*row, strict=True)) for row in rows], stored["width"])
    sizes, bits = stored["entries"], stored["bits"]
    outcomes = np.frombuffer(base64.b64decode(stored["outcomes"]), np.uint8)
    outcomes = outcomes.reshape(sum(sizes), -(-bits // 8)).T.copy()
    values = np.frombuffer(zlib.decompress(base64.b64decode(stored["values"])), "<f8")
    return Counts(np.repeat(np.arange(len(sizes)), sizes), outcomes, values, len(sizes), 2**bits)


def encode_array(array: np.ndarray) -> Json:
    """Return an array as JSON values."""
    is_complex = np.iscomplexobj(array)
    raw = array.astype("<c16" if is_complex else "<f8").tobytes()
    return {
        "shape": list(array.shape),
        "complex": is_complex,
        "base64": base64.b64encode(raw).decode(),
    }


def decode_array(stored: Json) -> np.ndarray:
    """Undo ``encode_array``."""
    raw = base64.b64decode(stored["base64"])
    flat = np.frombuffer(raw, dtype="<c16" if stored["complex"] else "<f8")
    return flat.reshape(stored["shape"]).copy()
