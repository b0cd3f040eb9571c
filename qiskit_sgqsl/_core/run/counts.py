"""Tables of counts that list only the outcomes that occurred, so that any number of qubits fits."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np


@dataclass(frozen=True, eq=False)
class Counts:
    """A table with a row for each setting, as a list of its entries that are not zero.

    Attributes:
        rows: The row of each entry, in ascending order.
        outcomes: The outcome of each entry as a column of bytes, lowest first.
        values: The count of each entry. An outcome may have several entries in a row.
        length: The number of rows.
        width: The number of possible outcomes.
    """

    rows: np.ndarray
    outcomes: np.ndarray
    values: np.ndarray
    length: int
    width: int

    @classmethod
    def from_table(cls, table: np.ndarray) -> Self:
        """Return the counts of a full table."""
        rows, numbers = np.nonzero(table)
        size = _bytes(table.shape[1])
        outcomes = numbers.astype("<u8")[:, None].view(np.uint8)[:, :size].T.copy()
        return cls(rows, outcomes, table[rows, numbers].astype(float), *table.shape)

    @classmethod
    def from_mappings(cls, mappings: Sequence[Mapping[int, float]], width: int) -> Self:
        """Return the counts of a mapping from outcome numbers for each row."""
        size = _bytes(width)
        raw = b"".join(key.to_bytes(size, "little") for each in mappings for key in each)
        outcomes = np.frombuffer(raw, np.uint8).reshape(-1, size).T.copy()
        rows = np.repeat(np.arange(len(mappings)), [len(each) for each in mappings])
        values = np.array([value for each in mappings for value in each.values()], dtype=float)
        return cls(rows, outcomes, values, len(mappings), width)

    @classmethod
    def from_shots(cls, shots: Sequence[np.ndarray] | np.ndarray) -> Self:
        """Return the counts of a shots × bits array for each row, lowest bit first."""
        if isinstance(shots, np.ndarray):
            packed = np.packbits(shots.reshape(-1, shots.shape[2]), axis=1, bitorder="little")
            sizes = [shots.shape[1]] * len(shots)
        else:
            packed = np.concatenate([np.packbits(s, axis=1, bitorder="little") for s in shots])
            sizes = list(map(len, shots))
        rows = np.repeat(np.arange(len(shots)), sizes)
        return cls(rows, packed.T.copy(), np.ones(len(rows)), len(shots), 2 ** shots[0].shape[1])

    @classmethod
    def stacked(cls, tables: Sequence[Self]) -> Self:
        """Return the rows of several tables, one table after another."""
        if len(tables) == 1:
            return tables[0]
        starts = np.cumsum([0, *(each.length for each in tables)])
        rows = np.concatenate([each.rows + at for each, at in zip(tables, starts, strict=False)])
        width, end = max(each.width for each in tables), 0
        outcomes = np.zeros((_bytes(width), len(rows)), np.uint8)
        for each in tables:
            outcomes[: len(each.outcomes), end : (end := end + len(each.rows))] = each.outcomes
        values = np.concatenate([each.values for each in tables])
        return cls(rows, outcomes, values, int(starts[-1]), width)

    def __add__(self, other: Self) -> Self:
        both = self.stacked([self, other])
        return both.merged(np.arange(both.length) % self.length)

    def merged(self, new_rows: np.ndarray) -> Self:
        """Return the table in which each row is added to the one that ``new_rows`` names."""
        order, length = np.argsort(rows := new_rows[self.rows], kind="stable"), new_rows.max() + 1
        return type(self)(
            rows[order], self.outcomes[:, order], self.values[order], int(length), self.width
        )

    @cached_property
    def totals(self) -> np.ndarray:
        """The sum of each row."""
        return np.bincount(self.rows, self.values, self.length)

    def refuse_probabilities(self) -> None:
        """Refuse frequencies in place of counts, also rounded ones. They would pass for a shot."""
        has_fractions = np.bincount(self.rows, self.values % 1, self.length) > 0
        sums_to_one = has_fractions & (np.abs(self.totals - 1) < 0.5)
        if sums_to_one.any() or (has_fractions.any() and self.totals.max() < 1):
            raise ValueError(
                "These look like probabilities, not counts: a basis sums to about 1. Multiply them "
                "by the number of shots."
            )

    def bit(self, position: int) -> np.ndarray:
        """Return one bit of each entry's outcome."""
        return self.outcomes[position >> 3] >> (position & 7) & 1

    def bits(self, positions: Sequence[int]) -> np.ndarray:
        """Return some bits of each entry's outcome, as positions × entries."""
        bits = [self.bit(each) for each in positions]
        return np.array(bits, np.uint8).reshape(len(positions), -1)

    def numbers(self, positions: Sequence[int]) -> np.ndarray:
        """Return the number that up to 16 bits of each entry's outcome make, lowest first."""
        numbers = np.zeros(len(self.rows), np.uint16)
        for index, position in enumerate(positions):
            numbers |= self.bit(position).astype(np.uint16) << index
        return numbers

    def table(self, dim: int) -> np.ndarray:
        """Return the full table of the first ``dim`` outcomes, summed over any higher bits."""
        lowest = self.outcomes[: _bytes(dim)]
        return self._tabulated(256 ** np.arange(len(lowest)) @ lowest % dim, dim)

    def marginal(self, positions: Sequence[int]) -> np.ndarray:
        """Return the full table of some bits, lowest first."""
        return self._tabulated(self.numbers(positions), 2 ** len(positions))

    def of_bits(self, positions: Sequence[int]) -> Self:
        """Return the counts of some bits, lowest first."""
        if 2 ** len(positions) * self.length < len(self.rows) and len(positions) <= 16:
            return self.from_table(self.marginal(positions))
        outcomes = np.packbits(self.bits(positions), axis=0, bitorder="little")
        return replace(self, outcomes=outcomes, width=2 ** len(positions))

    def of_entries(self, is_kept: np.ndarray) -> Self:
        """Return the same rows with only some entries."""
        outcomes = np.compress(is_kept, self.outcomes, axis=1)
        return replace(
            self, rows=self.rows[is_kept], outcomes=outcomes, values=self.values[is_kept]
        )

    def of_rows(self, is_kept: np.ndarray) -> Self:
        """Return some rows."""
        kept = self.of_entries(is_kept[self.rows])
        return replace(kept, rows=(np.cumsum(is_kept) - 1)[kept.rows], length=int(is_kept.sum()))

    def by_outcome(self) -> Counter[int]:
        """Return the counts of all rows together, by outcome number."""
        found = Counter[int]()
        for outcome, value in zip(self.outcomes.T.copy(), self.values.tolist(), strict=True):
            found[int.from_bytes(outcome, "little")] += value
        return found

    def split(self) -> list[Self]:
        """Return each row as a table of its own."""
        ends = np.searchsorted(self.rows, np.arange(self.length + 1)).tolist()
        parts = map(slice, ends, ends[1:])
        return [
            type(self)(0 * self.rows[at], self.outcomes[:, at], self.values[at], 1, self.width)
            for at in parts
        ]

    def _tabulated(self, columns: np.ndarray, dim: int) -> np.ndarray:
        cells = np.bincount(self.rows * dim + columns, self.values, self.length * dim)
        return cells.reshape(self.length, dim).astype(float, copy=False)


def _bytes(width: int) -> int:
    return max(-(-(width - 1).bit_length() // 8), 1)
