"""Undo what a CSV file or a spreadsheet does to a table, or name what cannot be undone."""

import re
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

_TOTAL = re.compile(r"\s*(grand\s*)?(totals?|sum|all)\s*:?\s*", re.IGNORECASE)
_COUNT = re.compile("count|shots|freq|^n$|^size$", re.IGNORECASE)
_OUTCOME = re.compile("outcome|bit|result|state|memory|reading", re.IGNORECASE)
_NUMBERED = re.compile(r"(\D*)(\d+)(\D*)")


def is_frame(value: object) -> bool:
    """Return whether this is a DataFrame."""
    return hasattr(value, "columns") and hasattr(value, "iterrows")


def tidied(frame: Any) -> Any:
    """Return a DataFrame without empty rows and totals, and with the index that it once had."""
    _require_header(frame)
    frame = frame.rename(columns=_stripped, index=_stripped)
    is_counted = _has_default_index(frame)
    is_empty = frame.isna().to_numpy()
    is_unnamed = np.array([_is_unnamed(each) for each in frame.columns], bool)
    # An empty row that has a label is a basis or an outcome with no numbers, and so no spacing.
    is_spacing = is_empty.all(axis=1) & (is_counted or frame.index.to_flat_index().isna())
    frame = frame.loc[~is_spacing, ~(is_unnamed & is_empty.all(axis=0))]
    if is_counted and len(frame).bit_count() == 1:
        frame = frame.reset_index(drop=True)
    if is_counted and len(frame.columns) > 1 and _is_unnamed(frame.columns[0]):
        frame = frame.set_index(frame.columns[0]).rename_axis(None)
    return _without_totals(frame)


def by_basis(frame: Any, is_label: Callable[[Any], bool]) -> Any:
    """Return a wide or a long table of counts with the bases as its index."""
    frame = tidied(frame)
    # index_col=0 makes an index of the first basis if the file has none.
    has_column = frame.index.nlevels > 1 or is_label(frame.index.name)
    if has_column and not all(map(is_label, frame.index)):
        frame = frame.reset_index()
    if not all(map(is_label, frame.index)):
        others = [name for name in frame.columns if not is_label(name)]
        if others and len(frame.columns) > 1:
            holds_bases = (name for name in others if _mostly(is_label, frame[name]))
            name = next(holds_bases, None)
            # An index that has a name is one of the table's own columns.
            if name is not None and frame.index.name is not None:
                frame = frame.reset_index()
            frame = _without_totals(frame.set_index(others[0] if name is None else name))
        if not _mostly(is_label, frame.index) and all(map(is_label, frame.columns)):
            return frame.T
    if not _mostly(is_label, frame.index) or not len(frame.columns):
        raise ValueError(
            "A DataFrame of counts needs the bases as its index, as its columns or in one column, "
            f"got the columns {list(frame.columns)[:6]}. Make it so with set_index() or pivot()."
        )
    return frame


def long_rows(frame: Any) -> list[tuple[Any, Any]] | None:
    """Return each basis's entries, if the outcomes are in a column and not the header."""
    names = [name for name in frame.columns if re.search("[a-z]{2}|^n$", str(name), re.IGNORECASE)]
    if not names or any(str(name).lower().startswith("0x") for name in names):
        return None
    outcomes = [name for name in names if _OUTCOME.search(str(name))]
    counts = [name for name in names if _COUNT.search(str(name)) and name not in outcomes]
    others = [name for name in frame.columns if name not in outcomes + counts]
    if len(frame.columns) == 2 and len(others) == 1:
        outcomes, counts = outcomes or others, counts or others
    if len(outcomes) == 1 == len(frame.columns):
        return [(label, rows[outcomes[0]].tolist()) for label, rows in frame.groupby(level=0)]
    if len(outcomes) != 1 or len(counts) != 1 or len(frame.columns) > 2:
        raise ValueError(
            f"Beside the bases, the table has the columns {list(frame.columns)[:6]}. Either they "
            "must all be outcomes, or be the two named 'outcome' and 'count'. Select those, or use "
            "set_index() or pivot()."
        )
    groups = [rows for _, rows in frame.groupby(level=0)]
    if all(_is_of_shots(rows[outcomes[0]], rows[counts[0]]) for rows in groups):
        raise ValueError(
            f"Each row may be one shot, or as many as the column {counts[0]!r} says. Drop that "
            "column if they are single shots, or else add up the rows of each outcome."
        )
    pairs = zip(frame[outcomes[0]], frame[counts[0]], strict=True)
    return [(label, {key: n}) for label, (key, n) in zip(frame.index, pairs, strict=True)]


def _is_of_shots(outcomes: Any, counts: Any) -> bool:
    """Return whether outcomes recur, beside a number that is their total or counts them off."""
    steps = set(np.diff(np.sort(list(map(_number, counts)))))
    return not outcomes.is_unique and steps in ({0}, {1}) and set(map(_number, counts)) != {1}


def shots_of(frame: Any, qubits: int) -> np.ndarray | None:
    """Return a table with a column of bits for each qubit as an array, with qubit 0 first."""
    frame = tidied(frame)
    if len(frame.columns) == qubits - 1 and _have_one_stem([frame.index.name, *frame.columns]):
        frame = frame.reset_index()
    if len(frame.columns) == qubits + 1 > 2 and frame.iloc[:, 0].is_unique and len(frame) > 2:
        # The first column numbers the shots.
        frame = frame.iloc[:, 1:]
    cells = frame.to_numpy()
    cells = np.vectorize(_number, [float])(cells) if cells.dtype == object else cells
    is_bit, names = np.isin(cells, [0, 1, -1]), list(frame.columns)
    if len(names) == qubits and is_bit.all():
        return np.asarray(cells.astype(int)[:, _qubit_order(names)])
    # The counts of single shots are bits too, but one in each row.
    if len(names) < 2 or not is_bit.size or is_bit.mean() < 0.6 or (cells.sum(axis=1) == 1).all():
        return None
    if len(names) == qubits:
        row, column = np.argwhere(~is_bit)[0]
        raise ValueError(
            f"A table of shots has only bits, got {frame.iat[row, column]} in the column "
            f"{names[column]!r} of row {frame.index[row]}."
        )
    if is_bit.all():
        raise ValueError(
            f"A table of shots needs a column for each of {qubits} qubits, got {names}."
        )
    return None


def _qubit_order(names: list[Any]) -> np.ndarray:
    """Return the places of the columns, by the qubit's number where their names have one."""
    if np.isfinite(plain := list(map(_number, names))).all() and not np.mod(plain, 1).any():
        return np.argsort(plain, kind="stable")
    numbers = [int(each[2]) for name in names if (each := _NUMBERED.fullmatch(str(name)))]
    if numbers == sorted(numbers):
        return np.arange(len(names))
    first = min(numbers)
    if (
        first <= 1
        and sorted(numbers) == [*range(first, first + len(names))]
        and _have_one_stem(names)
    ):
        return np.argsort(numbers)
    warnings.warn(
        f"The columns {names} of the shots are taken as they stand, with qubit 0 first. If the "
        "qubits are in the order of their numbers, sort the columns so, or name them 0, 1, ….",
        stacklevel=2,
    )
    return np.arange(len(names))


def _have_one_stem(names: list[Any]) -> bool:
    """Return whether names are the same but for a number."""
    found = [_NUMBERED.fullmatch(str(name).strip().lower()) for name in names]
    return all(found) and len({(each[1], each[3]) for each in found if each}) == 1


def _number(cell: Any) -> float:
    try:
        return float(cell)
    except (TypeError, ValueError):
        return np.nan


def _require_header(frame: Any) -> None:
    names = [str(name) for name in [*frame.index.names, *frame.columns] if name is not None]
    header = "".join(names)
    if len(names) == 1 and header.lower().startswith("sep="):
        names, header = [*names, "Unnamed: 1", "Unnamed: 2"], ""
    if len(names) == 1 and (separator := re.search("[;\t|]", header)):
        raise ValueError(
            f"The table has the one column {header!r}, as its cells are separated by "
            f"{separator[0]!r}. Read it with read_csv(..., sep={separator[0]!r})."
        )
    # Under a title all columns but the first have no name, or have become the index.
    is_filled = frame.iloc[:, -1:].notna().to_numpy().any()
    has_no_names = len(names) > 1 and all(map(_is_unnamed, names[1:])) and is_filled
    is_shifted = len(names) == 1 and frame.index.nlevels > 1 and len(frame) > 0
    if is_shifted:
        is_wide = frame.index.nlevels > 2 and any(len(str(each)) > 1 for each in frame.index[0])
        is_shifted = is_wide or np.isnan(_number(frame.iat[0, 0]))
    if has_no_names or is_shifted:
        raise ValueError(
            f"The table's first line, {names[0]!r}, is a title or empty, and not its header. Skip "
            "the lines above the header with read_csv(..., skiprows=...)."
        )


def _without_totals(frame: Any) -> Any:
    """Drop the rows and columns that are called totals."""
    for axis in (0, 1):
        labels = frame.axes[axis].get_level_values(0)
        is_total = np.array([bool(_TOTAL.fullmatch(str(each))) for each in labels], bool)
        if is_total.any():
            frame = frame.loc(axis=axis)[~is_total]
    return frame


def _mostly(test: Callable[[Any], bool], values: Any) -> bool:
    return 2 * sum(map(test, values)) > len(values)


def _has_default_index(frame: Any) -> bool:
    index = frame.index
    return type(index).__name__ == "RangeIndex" or index.tolist() == [*range(len(index))]


def _is_unnamed(name: Any) -> bool:
    return str(name).startswith("Unnamed: ")


def _stripped(label: Any) -> Any:
    return label.strip() if isinstance(label, str) else label
