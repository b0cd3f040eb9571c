"""⟨v|ρ|v⟩ straight from the shots in product bases, with no model of ρ, for up to 20 qubits.

A basis b measures the parity of each subset S of the qubits, which for v would be t[b, S]. Any
weights w make Σ w[b, S] × parity / d an unbiased estimate of an operator W, and so of ⟨v|ρ|v⟩ as
far as W is |v⟩⟨v|. They are chosen in one of two ways.

- For random bases, w = 3^|S| t: the classical shadow, which is right on average over their draw
  (Huang, Kueng and Preskill, arXiv:2002.08953). Dividing by v's own result cancels most of that
  luck.
- For any others, W is the projection of |v⟩⟨v| onto the measured operators. If that is all of it,
  the bases decide the result. Otherwise the bar spans what the rest can be.
"""

from collections.abc import Hashable, Iterator
from typing import NamedTuple

import numpy as np
from uncertainties import UFloat

from qiskit_sgqsl._core.numerics.error_sources import spanning
from qiskit_sgqsl._core.numerics.kronecker import apply_to_rows, grouped
from qiskit_sgqsl._core.numerics.linalg import PAULIS, dagger, reduced_factor, tensor_product
from qiskit_sgqsl._core.records import Records

_WALSH = np.array([[1.0, 1.0], [1.0, -1.0]])
_XYZ = np.array([PAULIS[letter] for letter in "XYZ"])
# The bar reaches the worst local error at this many σ. The largest of some 30 Gaussian numbers is
# at 2.3σ, so this leaves the bars of many bases as they are.
_WORST_CASE_SIGMAS = 3
# Past this many operations, the projection takes the bases one by one. That is exact for Pauli's.
_MOST_OPERATIONS = 2e10


class Sums(NamedTuple):
    """What a pass over the rows adds up.

    Attributes:
        seen: Each row's part in the estimate of W.
        ideal: Its part in v's own value of W.
        variances: Its part in the shot noise.
        with_sign: For each qubit, the part of v's own value from the subsets that have it.
        by_pair: For each pair of the readout, that from the subsets that have just one of the two.
    """

    seen: np.ndarray
    ideal: np.ndarray
    variances: np.ndarray
    with_sign: np.ndarray
    by_pair: np.ndarray

    def readout_errors(self, records: Records, value: float) -> dict[Hashable, float]:
        """Return the calibration's errors in a result that is spread over the terms as v's is."""
        scale = value / (self.ideal.sum() + 1e-300)
        with_sign = scale * self.with_sign
        # An offset of the readout moves a result that is the same in opposite bases by nothing.
        without = 0 * with_sign if records.is_random else with_sign
        return records.readout.errors(value, with_sign, without, scale * self.by_pair)


def overlap(records: Records, vector: np.ndarray, error_scale: float) -> UFloat:
    """Return ⟨v|ρ|v⟩. Bases that are not random show no spread, and scatter by ``error_scale``."""
    run = _Pass(records, vector)
    return _by_shadows(run) if records.is_random else _by_projection(run, error_scale)


def shadow_result(records: Records, vector: np.ndarray, sums: Sums, taken_in: np.ndarray) -> UFloat:
    """Return the classical shadow. ``taken_in`` is E v's own value of W, for each error E."""
    even, total = 1 / len(vector), sums.ideal.sum()
    seen, ideal = (records.sums_by_basis(each) / total for each in (sums.seen, sums.ideal))
    value = even + (1 - even) * seen.sum()
    # The jackknife: where one basis carries the result, this is how far the others are from it.
    by_basis = (seen - seen.sum() * ideal) / (1 - ideal).clip(1e-6)
    noise, by_readout = sums.variances.sum() / total**2, sums.readout_errors(records, value)
    plain = records.with_bar(value, by_basis, noise, by_readout)
    biases = unseen_biases(plain, vector, even + (1 - even) * taken_in / total)
    return records.with_bar(value, by_basis, noise + biases.max() ** 2, by_readout)


def mean_and_variance(
    rows: np.ndarray, counts: np.ndarray, values: np.ndarray, squared_weights: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return each row's mean of a value for each of its entries, and the variance of that mean."""
    shots = np.bincount(rows, counts)
    means, squares = (np.bincount(rows, counts * each) / shots for each in (values, values**2))
    # One more shot, as far off as the weights allow, keeps equal shots from claiming no variance.
    return means, (squares - means**2 + squared_weights / shots) / shots


def unseen_biases(
    value: UFloat, vector: np.ndarray, taken_in: np.ndarray, rest: float = 1.0
) -> np.ndarray:
    """Return the bar for each one-qubit error, as far as the bases take it for the vector.

    The spread between bases misses what only rare ones show, such as the phase of a GHZ state.
    If all that is missing were one error E, whose state has the overlap o with v and is taken for v
    by s more than that, the result would be too high by s/(1 − o − s) times what it finds missing.

    Args:
        value: The result.
        vector: The vector.
        taken_in: What the estimator gives for E v, for X, Y and Z on each qubit.
        rest: The weight that no fitted vector explains.
    """
    qubits = range(len(taken_in))
    parts = (reduced_factor(vector, [qubit]) for qubit in qubits)
    own = np.array([np.tensordot(_XYZ, part.conj() @ part.T).real ** 2 for part in parts])
    # Where there are many errors, a share −F ln F of the shots has just one.
    weight = float(np.clip(value.n, 1e-9, 1))
    missing = max(min(-weight * np.log(weight), rest), value.s)
    biases = np.abs(taken_in - own) / (1 - taken_in).clip(1e-3) * missing * (own < 0.98)
    return np.minimum(biases / _WORST_CASE_SIGMAS, 0.5)


def under_errors(factors: np.ndarray, amplitudes: np.ndarray, table: np.ndarray) -> np.ndarray:
    """Return Σ table × the probabilities of E v, for X, Y and Z on each qubit, over some bases."""
    found, weighted = [], amplitudes * table
    probabilities = amplitudes.real**2 + amplitudes.imag**2
    for qubit in range(factors.shape[1]):
        if qubit % 4 == 0:
            # Four qubits at a time, as one product of matrices serves them all.
            size = 2 ** min(factors.shape[1] - qubit, 4)
            table_, probabilities_, weighted_, amplitudes_ = (
                array.reshape(len(array), -1, size, 2**qubit)
                .swapaxes(1, 2)
                .reshape(len(array), size, -1)
                for array in (table, probabilities, weighted, amplitudes)
            )
            diagonal = table_ @ probabilities_.swapaxes(1, 2)
            crossed = weighted_ @ dagger(amplitudes_)
        levels = np.arange(size)
        bits, flipped = levels >> qubit % 4 & 1, levels ^ 1 << qubit % 4
        errors = dagger(factors[:, qubit, None]) @ _XYZ @ factors[:, qubit, None]
        stay, swap = errors[..., bits, bits], errors[..., bits, 1 - bits]
        terms = np.abs(stay) ** 2 * diagonal[:, None, levels, levels]
        terms += np.abs(swap) ** 2 * diagonal[:, None, levels, flipped]
        terms += 2 * (stay * swap.conj() * crossed[:, None, levels, flipped]).real
        found.append(terms.sum(axis=(0, 2)))
    return np.array(found)


class _Pass:
    """A vector in the bases of some records, a few rows at a time."""

    def __init__(self, records: Records, vector: np.ndarray) -> None:
        self.records, self.vector, self.dim = records, vector, len(vector)
        qubits, readout = records.plan.qubits, records.readout
        self.walsh = grouped(np.array([_WALSH] * qubits))
        self._to_readings = grouped(np.stack([np.ones((qubits, 2)), readout.signs], axis=2))
        self._subsets, self._terms = np.arange(self.dim), np.zeros(self.dim)
        self._shrinkage = readout.shrinkage(self._splits().T).astype(np.float32)
        self._outcomes = 256 ** np.arange(len(records.counts.outcomes)) @ records.counts.outcomes
        self._outcomes %= self.dim
        self._by_row = np.zeros((3, records.counts.length))

    def amplitudes(self) -> Iterator[tuple[slice, np.ndarray, np.ndarray]]:
        """Yield some rows, the vector's amplitudes there, and its parities t."""
        step, vector = max(2**16 // self.dim, 1), self.vector.astype(np.complex64)[None]
        for first in range(0, self.records.counts.length, step):
            rows = slice(first, first + step)
            amplitudes = apply_to_rows(grouped(dagger(self.records.factors[rows])), vector)
            probabilities = amplitudes.real**2 + amplitudes.imag**2
            yield rows, amplitudes, apply_to_rows(self.walsh, probabilities)

    def add(self, rows: slice, weights: np.ndarray, parities: np.ndarray) -> None:
        """Apply the weights w/d of some rows to their counts. The empty subset has none."""
        counts = self.records.counts
        entries = slice(*np.searchsorted(counts.rows, [rows.start, rows.stop]))
        own = counts.rows[entries] - rows.start
        table = apply_to_rows(self._to_readings, weights / self._shrinkage)
        values = table[own, self._outcomes[entries]].astype(float)
        means, variances = mean_and_variance(
            own, counts.values[entries], values, (weights**2).sum(axis=1)
        )
        terms = weights * parities
        self._by_row[:, rows] = means, terms.sum(axis=1, dtype=float), variances
        self._terms += terms.sum(axis=0)

    def sums(self) -> Sums:
        """Return what has been added."""
        qubits, (seen, ideal, variances) = self.records.plan.qubits, self._by_row
        with_sign = np.array([self._terms.reshape(-1, 2, 2**q)[:, 1].sum() for q in range(qubits)])
        return Sums(seen, ideal, variances, with_sign, self._splits() @ self._terms)

    def _splits(self) -> np.ndarray:
        pairs = self.records.readout.pairs
        is_split = [(self._subsets >> a ^ self._subsets >> b) & 1 for a, b in pairs]
        return np.array(is_split, np.int8).reshape(-1, self.dim)


def _by_shadows(run: _Pass) -> UFloat:
    records = run.records
    gains = (3.0 ** np.bitwise_count(np.arange(run.dim)).astype(int) / run.dim).astype(np.float32)
    gains[0] = 0
    taken_in = np.zeros((records.plan.qubits, 3))
    for rows, amplitudes, parities in run.amplitudes():
        weights = parities * gains * records.shares[rows, None].astype(np.float32)
        run.add(rows, weights, parities)
        shadow = apply_to_rows(run.walsh, weights)
        taken_in += under_errors(records.factors[rows], amplitudes, shadow)
    return shadow_result(records, run.vector, run.sums(), taken_in)


def _by_projection(run: _Pass, error_scale: float) -> UFloat:
    records = run.records
    parities = np.concatenate([own for *_, own in run.amplitudes()])
    # A subset with a qubit whose outcome was not kept is not measured.
    is_read = records.is_read.T[..., None, None] | np.array([[True], [False]])
    parities *= tensor_product(is_read)[..., 0]
    weights, squared_norm = _projection(records, parities)
    for row in range(len(weights)):
        run.add(rows := slice(row, row + 1), weights[rows] / run.dim, parities[rows])
    sums = run.sums()
    value, by_basis = 1 / run.dim + sums.seen.sum(), np.zeros(records.distinct_bases)
    noise = sums.variances.sum() * error_scale**2
    measured = records.with_bar(value, by_basis, noise, sums.readout_errors(records, value))
    # |tr (|v⟩⟨v| − W) ρ| is at most the Hilbert–Schmidt norm of that difference.
    rest = np.sqrt(max(1 - 1 / run.dim - 2 * sums.ideal.sum() + squared_norm - 1e-5, 0))
    if rest < measured.s:
        return measured + records.errors.value(0, np.zeros(1), variance=rest**2 / 4)
    low, high = np.clip([value - rest - 2 * measured.s, value + rest + 2 * measured.s], 0, 1)
    return spanning((low + high) / 2, low, high)


def _projection(records: Records, parities: np.ndarray) -> tuple[np.ndarray, float]:
    """Return the weights w = G⁺t for each subset, and tr W² less its identity's.

    G[b, b′] = Π n_bq·n_b′q, over the subset's qubits, is the overlap of two bases' parities.
    """
    shots, axes = records.counts.totals, records.axes
    weights, squared_norm = np.zeros_like(parities), 0.0
    subsets = np.flatnonzero(np.abs(parities).max(axis=0) > 1e-5)[1:]
    # Subsets that have as many of each class of qubits with the same axes have the same G.
    _, first, classes = np.unique(axes.round(6).swapaxes(0, 1), True, True, axis=0)
    masks = np.bincount(classes, 2.0 ** np.arange(len(classes))).astype(int)
    places = np.cumprod([1, *np.bincount(classes)[:-1] + 1])
    keys = sum(
        np.bitwise_count(subsets & mask) * place for mask, place in zip(masks, places, strict=True)
    )
    order = np.argsort(keys, kind="stable")
    groups = np.split(subsets[order], np.flatnonzero(np.diff(np.asarray(keys)[order])) + 1)
    is_exact = len(groups) * len(shots) ** 3 < _MOST_OPERATIONS
    for group in groups if len(subsets) else ():
        rows = np.flatnonzero(np.abs(parities[:, group]).max(axis=1) > 1e-5)
        rows = np.arange(len(shots)) if is_exact else rows
        gram, own = np.ones((len(rows),) * 2), parities[np.ix_(rows, group)]
        for qubit, power in zip(first, np.bitwise_count(group[0] & masks).tolist(), strict=True):
            gram *= (axes[rows, qubit] @ axes[rows, qubit].T) ** power if power else 1
        if is_exact:
            # This ridge minimises the shot noise plus the square of what is left open.
            solved = np.linalg.solve(gram + np.diag(1 / parities.shape[1] / shots), own)
        else:
            solved = own * (shots[rows] / (gram**2 @ shots[rows]).clip(1e-9))[:, None]
        weights[np.ix_(rows, group)] = solved
        squared_norm += np.vdot(solved, gram @ solved) / parities.shape[1]
    return weights, squared_norm
