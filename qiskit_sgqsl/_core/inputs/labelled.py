"""Read pandas' Series and DataFrames by their labels, never by position, without importing it."""

from collections.abc import Callable, Mapping, Sequence
from numbers import Integral
from typing import Any

import numpy as np

from qiskit_sgqsl._core.inputs.frames import by_basis, is_frame, long_rows, tidied


def has_labels(value: object) -> bool:
    """Return whether this is a mapping, a Series or a DataFrame."""
    return isinstance(value, Mapping) or (hasattr(value, "items") and hasattr(value, "index"))


def labelled_items(value: Any) -> list[tuple[Any, Any]]:
    """Return the labels and entries of a mapping, of a Series, or of a DataFrame's rows."""
    value = tidied(value) if is_frame(value) else value
    if is_frame(value) and len(value.columns) == 1:
        value = value[value.columns[0]]
    return list(value.iterrows() if is_frame(value) else value.items())


def table_items(table: Any, is_label: Callable[[Any], bool]) -> list[tuple[Any, Any]]:
    """Return the rows of a table, whichever of its axes has labels of the wanted kind."""
    if is_frame(table):
        table = by_basis(table, is_label)
        return long_rows(table) or list(table.iterrows())
    items = list(table.items())
    if getattr(getattr(table, "index", None), "nlevels", 1) != 2 or all(map(is_label, table.index)):
        return items
    # As groupby(["basis", "outcome"]).size() gives it.
    return [(a, {b: n}) if is_label(a) else (b, {a: n}) for (a, b), n in items]


def aligned(
    items: Sequence[tuple[Any, Any]], keys: Sequence[Any] | None, name: str, what: str
) -> list[Any]:
    """Return labelled values in the order of ``keys``, the labels of what they belong to.

    Without keys, labels that are rising numbers leave no doubt that the order is as it stands.
    """
    labels = [label for label, _ in items]
    is_rising = all(isinstance(each, Integral) for each in labels) and (np.diff(labels) > 0).all()
    if keys is not None and labels != list(keys):
        by_label = dict(items)
        if len(by_label) == len(items) == len(keys) and by_label.keys() == set(keys):
            return [by_label[key] for key in keys]
    if is_rising or (keys is not None and labels == list(keys)):
        return [value for _, value in items]
    raise ValueError(
        f"The labels of {name}, {labels[:4]} and so on, do not say which of the {what} each entry "
        f"is for. Give it their labels, or pass a list in the order of {what}."
    )
