"""Lay projectors out for the likelihood: by product basis where that is faster, else in one row."""

import math
from collections import Counter
from collections.abc import Sequence

import numpy as np

from qiskit_sgqsl._core.models.whole.completeness import independent_effects
from qiskit_sgqsl._core.numerics.linalg import dagger
from qiskit_sgqsl._core.run.bases import Basis, DenseBasis, ProductBasis, Setting, bloch_axes
from qiskit_sgqsl._core.run.counts import Counts
from qiskit_sgqsl._core.run.history import Iteration, Request

# Each step of the fit takes about d² operations for each ket that is in no product basis.
_MOST_OPERATIONS = 100_000_000
# Effects that are not kets are summed from their eigenvectors by a matrix of at most this size.
_MOST_GROUPING_ENTRIES = 50_000_000
# A product basis costs about as much as this many separate kets.
_KETS_PER_BASIS = 4


def arranged(
    factors: Sequence[np.ndarray], counts: np.ndarray, exposures: np.ndarray, background: np.ndarray
) -> tuple[Iteration, int]:
    """Return the effects F F† as one iteration, and how many of them are independent."""
    dim, traces = len(factors[0]), np.array([np.vdot(each, each).real for each in factors])
    kets, given = _kets_of_qubits(factors), {}
    bases, rows, columns = ([], np.empty(0), np.empty(0)) if kets is None else _by_basis(kets)
    if bases and (len(bases) * _KETS_PER_BASIS <= len(factors) or len(bases) * dim == len(factors)):
        shape = (len(bases), dim)
        groups = rows
        exposures = exposures * traces
        traces = 1 + 0 * traces
    else:
        _require_small(ranks := np.array([each.shape[1] for each in factors]), dim)
        bases, shape, groups = [DenseBasis(np.hstack(factors))], (1, len(factors)), _runs(factors)
        rows, columns = np.zeros(len(factors), int), np.arange(len(factors))
        given = {"ranks": ranks} if ranks.max() > 1 else {}
    table, given["exposure"], given["background"] = np.zeros((3, *shape))
    # Scaled like a basis, whose effects sum to the identity, so that the rate is about 1.
    given["exposure"][rows, columns] = exposures * dim / (exposures @ traces)
    table[rows, columns], given["background"][rows, columns] = counts, background
    given["fixed_totals"] = np.array([_fixed_totals(groups, counts, exposures * traces)])
    settings = [Setting(basis, round(row.sum())) for basis, row in zip(bases, table, strict=True)]
    independent = (kets is not None and _independent_in_grid(kets)) or independent_effects(
        factors, dim
    )
    return Iteration(Request(settings, given), Counts.from_table(table)), independent


def _require_small(ranks: np.ndarray, dim: int) -> None:
    if ranks.sum() * dim**2 > _MOST_OPERATIONS:
        raise ValueError(
            f"In dimension {dim} the limit is {_MOST_OPERATIONS // dim**2:,} kets that do not "
            f"share product bases, got {ranks.sum():,}."
        )
    if ranks.max() > 1 and len(ranks) * ranks.sum() > _MOST_GROUPING_ENTRIES:
        raise ValueError(
            "The number of effects times the sum of their ranks may be at most "
            f"{_MOST_GROUPING_ENTRIES:,}, got {len(ranks) * ranks.sum():,}."
        )


def _kets_of_qubits(factors: Sequence[np.ndarray]) -> np.ndarray | None:
    """Return each projector's unit ket on each qubit, or ``None`` if any is no such product."""
    dim = len(factors[0])
    if dim.bit_count() != 1 or any(each.shape[1] > 1 for each in factors):
        return None
    kets, found = np.hstack(factors).T, []
    for qubit in range(dim.bit_length() - 1):
        pairs = kets.reshape(len(kets), -1, 2, 2**qubit)
        values, vectors = np.linalg.eigh(np.einsum("kaib,kajb->kij", pairs, pairs.conj()))
        if (values[:, 0] > 1e-12 * values[:, 1]).any():
            return None
        found.append(vectors[..., 1])
    return np.stack(found, axis=1)


def _axes(kets: np.ndarray) -> np.ndarray:
    return np.round(bloch_axes(kets[..., None]), 8) + 0.0


def _by_basis(kets: np.ndarray) -> tuple[list[Basis], np.ndarray, np.ndarray]:
    """Return product bases, and each ket's basis and outcome. A ket that recurs gets a new row."""
    axes = _axes(kets)
    # Outcome 0 is the end of an axis that lies toward a direction which no usual ket is normal to.
    is_second = axes @ [1, np.e, np.pi] < 0
    opposite = kets[..., ::-1].conj() * [1, -1]
    first, second = (
        np.where(is_second[..., None], *pair) for pair in ((opposite, kets), (kets, opposite))
    )
    columns = is_second @ 2 ** np.arange(kets.shape[1])
    bases: list[Basis] = []
    rows, row_of, repeats = [], dict[tuple[bytes, int], int](), Counter[tuple[bytes, int]]()
    for index, line in enumerate(np.where(is_second[..., None], -axes, axes) + 0.0):
        repeats[cell := (line.tobytes(), columns[index])] += 1
        rows.append(row_of.setdefault((cell[0], repeats[cell]), len(bases)))
        if rows[-1] == len(bases):
            bases.append(ProductBasis(np.stack([first[index], second[index]], axis=-1)))
    return bases, np.array(rows), columns


def _independent_in_grid(kets: np.ndarray) -> int:
    """Return how many projectors are independent if they are all products of some kets, else 0."""
    axes = _axes(kets)
    distinct = [np.unique(each, axis=0) for each in axes.swapaxes(0, 1)]
    if math.prod(map(len, distinct)) != len(np.unique(axes.reshape(len(axes), -1), axis=0)):
        return 0
    return math.prod(
        int(np.linalg.matrix_rank(np.insert(each, 0, 1, axis=1), 1e-6)) for each in distinct
    )


def _runs(factors: Sequence[np.ndarray]) -> np.ndarray:
    """Number the runs of effects in a row that sum to a multiple of the identity."""
    groups, number, dim = [], 0, len(factors[0])
    total = np.zeros((dim, dim), complex)
    for each in factors:
        groups.append(number)
        total += each @ dagger(each)
        if np.abs(total - total[0, 0] * np.eye(dim)).max() < 1e-6 * total[0, 0].real:
            number, total = number + 1, 0 * total
    return np.array(groups)


def _fixed_totals(groups: np.ndarray, counts: np.ndarray, exposures: np.ndarray) -> int:
    """Return the number of groups if their totals are equal, as Poisson counts seldom are."""
    totals, weights = np.bincount(groups, counts), np.bincount(groups, exposures)
    is_fixed = np.abs(totals - weights * totals.sum() / weights.sum()).max() < 0.5
    return len(totals) if is_fixed else 0
