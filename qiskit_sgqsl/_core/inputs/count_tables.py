"""Read counts however they are spelled: as mappings or arrays, with any kind of key or number."""

import re
from collections.abc import Iterable, Mapping
from numbers import Integral
from typing import Any

import numpy as np

from qiskit_sgqsl._core import validation


def squeezed(key: object) -> str:
    """Return a label or an outcome as text without spaces. A tuple is joined as it stands."""
    return "".join(("".join(map(str, key)) if isinstance(key, tuple) else str(key)).split())


def count(value: object, name: str, advice: str = "") -> float:
    """Return a count, which may be written as text."""
    try:
        number = float(value) if isinstance(value, str) else value
    except ValueError:
        raise ValueError(
            f"{name} must be a number, got {value!r}. Write it with a decimal point, and with no "
            "separators of thousands."
        ) from None
    try:
        return validation.number_in(f"{name}, which cannot be negative,", number, zero_allowed=True)
    except ValueError as error:
        raise ValueError(f"{error} {advice}".strip()) from None


def has_decimal_keys(rows: Iterable[object]) -> bool:
    """Return whether some outcome is in digits that no bit string has. Then all are decimal."""
    keys = (key for row in rows if isinstance(row, Mapping) for key in row if isinstance(key, str))
    return any(re.fullmatch("[01]*[2-9][0-9]*", squeezed(key)) for key in keys)


def outcome_index(key: object, bits: int, where: str, is_decimal: bool) -> int:
    """Return the number of an outcome of this many bits."""
    text = squeezed(key).lower()
    if isinstance(key, Integral) or re.fullmatch("0x[0-9a-f]+|0b[01]+", text):
        index = int(key) if isinstance(key, Integral) else int(text, 0)
    elif is_decimal and re.fullmatch("0|[1-9][0-9]*", text):
        index = int(text)
    elif re.fullmatch("[01]+", text) and not is_decimal:
        index = int(text, 2) if len(text) == bits else -1
    else:
        raise ValueError(
            "An outcome is a bit string, hex or a number, and bit strings cannot be mixed with "
            f"decimal numbers, got {key!r} in {where}."
        )
    if not 0 <= index < 2**bits:
        raise ValueError(
            f"Mixed widths: the outcome {key!r} in {where} does not have the {bits} bit(s) that "
            "the labels have."
        )
    return index


def count_row(counts: Any, bits: int, where: str, is_decimal: bool) -> np.ndarray:
    """Return the count of each outcome, from a mapping or an array."""
    if not isinstance(counts, Mapping):
        if np.ndim(counts) != 1 or len(counts) != 2**bits:
            raise ValueError(
                f"The entry for {where} must be a mapping from outcomes to counts, or an array of "
                f"{2**bits} counts, got {counts!r}."
            )
        counts = dict(enumerate(counts))
    # A Qiskit Counts object that was built from hex keys, with no width, does not pad its keys.
    if getattr(counts, "hex_raw", None) and not getattr(counts, "memory_slots", None):
        counts = counts.hex_raw
    row = np.zeros(2**bits)
    for key, value in counts.items():
        name = f"The count of {key!r} in {where}"
        row[outcome_index(key, bits, where, is_decimal)] += count(value, name)
    return row


def width_of(counts: Any) -> int | None:
    """Return the number of bits that a row of counts shows, if it shows any."""
    if not isinstance(counts, Mapping):
        return len(counts).bit_length() - 1 if np.ndim(counts) == 1 else None
    texts = [squeezed(key) for key in counts if not isinstance(key, Integral)]
    is_binary = texts and all(re.fullmatch("[01]+", text) for text in texts)
    return len(texts[0]) if is_binary else None
