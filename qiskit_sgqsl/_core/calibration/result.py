"""The calibrated readout, in the form that every kind of state uses."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np
from uncertainties import UFloat

# Half a count in every cell keeps a readout error that was never seen from being ruled out.
CALIBRATION_PRIOR = 0.5


@dataclass(frozen=True, eq=False)
class Calibration:
    """What the calibration circuits show of the readout. By default, nothing.

    Attributes:
        tallies: For each part, the counts of reading ``i`` given level ``j`` that a calibration
            with a perfect reset would need, to give the same rates with the same shot noise.
        raw_tallies: The first readings as they were counted, by iteration.
        shifts: Further errors, which the qubits share. For each cause, its standard error in
            each qubit's chances to misread 0 and 1.
        pairs: The rate at which two qubits are flipped together, where that stands out.
        reset_errors: Each qubit's chance to start in 1, if it was measured.
        assumption: What had to be assumed of the reset, if anything.
        problem: Why the calibration cannot be trusted, if so.
    """

    tallies: Sequence[np.ndarray] = ()
    raw_tallies: Mapping[int, Sequence[np.ndarray]] = field(default_factory=dict)
    shifts: Mapping[str, np.ndarray] = field(default_factory=dict)
    pairs: Mapping[tuple[int, int], UFloat] = field(default_factory=dict)
    reset_errors: Sequence[UFloat] | None = None
    assumption: str | None = None
    problem: str | None = None

    @property
    def assignments(self) -> list[np.ndarray]:
        """Each part's assignment matrix, with the flips of pairs left out."""
        return [frequencies(tally + CALIBRATION_PRIOR) for tally in self.tallies]

    def flipped(self, table: np.ndarray, power: int = 1) -> np.ndarray:
        """Return rows of probabilities after the flips of pairs, or before them for power −1."""
        for pair, rate in self.pairs.items():
            table = table + float(1 - (1 - 2 * rate.n) ** power) / 2 * flip_change(table, pair)
        return table

    def of_iterations(self, iterations: range) -> Self:
        """Return the calibration of a part of the run, whose readout may have been another."""
        tallies = []
        for part, tally in enumerate(self.tallies):
            by_iteration = np.array([each[part] for each in self.raw_tallies.values()])
            whole = by_iteration.sum(axis=0)
            own = by_iteration[[index in iterations for index in self.raw_tallies]].sum(axis=0)
            rates = np.maximum(frequencies(tally) + frequencies(own) - frequencies(whole), 0)
            worth = np.minimum(tally.sum(axis=0) / np.maximum(whole.sum(axis=0), 1), 1)
            tallies.append(rates * own.sum(axis=0) * worth)
        return replace(self, tallies=tallies)

    def marginal(self, qubits: Sequence[int]) -> Self:
        """Return the calibration of some qubits. A flip shared with another qubit is a misread."""
        if not self.tallies:
            return self
        tallies, pairs = [self.tallies[qubit] for qubit in qubits], {}
        for pair, rate in self.pairs.items():
            inside = [qubits.index(qubit) for qubit in pair if qubit in qubits]
            if len(inside) == 2:
                pairs[min(inside), max(inside)] = rate
            elif inside:
                tally = tallies[inside[0]]
                tallies[inside[0]] = tally + rate.n * (tally[::-1] - tally)
        return replace(
            self,
            tallies=tallies,
            raw_tallies={i: [each[q] for q in qubits] for i, each in self.raw_tallies.items()},
            shifts={cause: shift[list(qubits)] for cause, shift in self.shifts.items()},
            pairs=pairs,
            reset_errors=self.reset_errors and [self.reset_errors[qubit] for qubit in qubits],
        )


def frequencies(tally: np.ndarray) -> np.ndarray:
    """Return counts divided by the sum of their column."""
    return tally / np.maximum(tally.sum(axis=0), 1e-300)


def flip_change(table: np.ndarray, qubits: Sequence[int]) -> np.ndarray:
    """Return how rows of probabilities change if some qubits are flipped."""
    return table[..., np.arange(table.shape[-1]) ^ sum(1 << each for each in qubits)] - table
