"""The classical shadow of ``overlap``, contracted site by site where the vector is short-ranged.

A basis's parities t[S] are then products of matrices: the Pauli MPS's identity for a qubit outside
S, and its tensor along the basis's axis for one in S. So no sum needs all 2ⁿ subsets.
"""

from contextlib import suppress
from itertools import accumulate

import numpy as np
from uncertainties import UFloat

from qiskit_sgqsl._core.calibration.local_readout import LocalReadout
from qiskit_sgqsl._core.models.chain.lpdo import pauli_mps, right_traces
from qiskit_sgqsl._core.numerics.mps import (
    MPS,
    TooEntangledError,
    evolved,
    from_vector,
    right_canonical,
)
from qiskit_sgqsl._core.overlap import Sums, mean_and_variance, overlap, shadow_result
from qiskit_sgqsl._core.records import Records

# Measured: in the full pass, one subset of a basis takes as long as this many products of bonds.
_PRODUCTS_PER_SUBSET = 500
# Numbers in the arrays that are worked on at once. More fall out of the cache.
_AT_ONCE = 2**17
# How X, Y and Z on a qubit reflect its axis.
_REFLECTIONS = 2 * np.eye(3, dtype=np.float32) - 1


def direct_weight(records: Records, vector: np.ndarray, error_scale: float) -> UFloat:
    """Return ⟨v|ρ|v⟩ as ``overlap`` does, by the faster of the two routes."""
    if not records.is_random:
        return overlap(records, vector, error_scale)
    mps, counts = right_canonical(from_vector(vector)), records.counts
    bond, entries = max(map(len, mps)) ** 2, len(counts.rows) / counts.length
    # Each site of a row takes bond² products for each entry, and about 16 bond³ for its own values.
    affordable = _PRODUCTS_PER_SUBSET * len(vector) / len(mps) - 16 * bond**3
    if bond**2 * entries < affordable:
        with suppress(TooEntangledError):
            most_bond = int(np.sqrt(affordable / entries))
            return shadow_result(records, vector, *contracted(records, mps, most_bond))
    return overlap(records, vector, error_scale)


def contracted(records: Records, vector: MPS, most_bond: int) -> tuple[Sums, np.ndarray]:
    """Return the shadow's sums for a right-canonical MPS, and what it takes in of each error.

    Raises:
        TooEntangledError: If the readout's pairs take the Pauli MPS past ``most_bond``.
    """
    pauli, counts, shares = pauli_mps(vector), records.counts, records.shares
    undone = _with_pairs_undone(pauli, records.readout, most_bond)
    axes, even = records.axes.astype(np.float32), 0.5 ** len(pauli)
    parts = np.array_split(axes, min(_parts(len(axes) * max(map(len, pauli)) ** 2), len(axes)))
    found = [_own_values(pauli, part, records.readout.pairs) for part in parts]
    ideal, squares, with_sign, signed, taken_in = map(np.concatenate, zip(*found, strict=True))
    # The empty subset has no weight.
    values = (_shot_values(records, undone, axes) - even) / (1 - records.readout.burst)
    means, variances = mean_and_variance(counts.rows, counts.values, values, squares - even**2)
    by_pair = shares @ (ideal[:, None] - signed) / 2
    sums = Sums(
        shares * means, shares * (ideal - even), shares**2 * variances, shares @ with_sign, by_pair
    )
    return sums, np.tensordot(shares, taken_in - even, 1)


def _shot_values(records: Records, tensors: MPS, axes: np.ndarray) -> np.ndarray:
    """Return Σ_S 3^|S| t[S] × parity / d for each entry, as if read perfectly but for bursts."""
    counts, signs = records.counts, (3 * records.readout.signs).astype(np.float32)
    values = []
    parts = _parts(4 * len(counts.rows) * max(map(len, tensors)))
    for entries in np.array_split(np.arange(len(counts.rows)), parts):
        bits = np.unpackbits(counts.outcomes[:, entries], 0, len(tensors), "little")
        left, rows = np.ones((1, len(entries)), np.float32), counts.rows[entries]
        for site, tensor in enumerate(tensors):
            opened = (tensor.reshape(len(tensor), -1).T @ left).reshape(4, -1, len(entries))
            effects = axes[:, site].T.take(rows, 1) * signs[site].take(bits[site])
            left = opened[0] + np.einsum("prs,ps->rs", opened[1:], effects)
        values.append(left[0])
    return np.concatenate(values).astype(float) / 2 ** len(tensors)


def _with_pairs_undone(pauli: MPS, readout: LocalReadout, most_bond: int) -> MPS:
    """Return a Pauli MPS with each term divided by what the flips of pairs leave of it."""
    is_acted_on = np.arange(4) > 0
    is_split = (is_acted_on[:, None] != is_acted_on).ravel()
    gates = [
        (np.diag((1 - 2 * rate) ** (-1.0 * is_split)), pair)
        for pair, rate in zip(readout.pairs.tolist(), readout.pair_rates, strict=True)
    ]
    first, *rest = undone = evolved([each.astype(float) for each in pauli], gates, most_bond, 1e-10)
    trace = first[:, 0] @ right_traces(undone)[0]
    return [each.astype(np.float32) for each in (first / trace, *rest)]


def _own_values(pauli: MPS, axes: np.ndarray, pairs: np.ndarray) -> tuple[np.ndarray, ...]:
    """Return sums over the subsets S for each row.

    They are of u = 3^|S| t² / d; of (3^|S| t / d)²; of u where S has a qubit; of u with a minus
    where S splits a pair; and of u with one t taken after X, Y or Z on a qubit.
    """
    plain = [tensor[:, 0] for tensor in pauli]
    along = [np.tensordot(axes[:, q], tensor[:, 1:], (1, 1)) for q, tensor in enumerate(pauli)]

    def past(left: np.ndarray, site: int, gain: float = 3) -> np.ndarray:
        return (plain[site].T @ left @ plain[site] + gain * along[site].mT @ left @ along[site]) / 2

    sites = range(len(pauli))
    end: np.ndarray = np.ones((len(axes), 1, 1), np.float32)
    lefts, rights, squares = list(accumulate(sites, past, initial=end)), [end], end
    for site in sites:
        squares = past(squares, site, 9) / 2
    with_sign, taken_in = np.zeros((len(axes), len(pauli))), np.zeros((len(axes), len(pauli), 3))
    for site in reversed(sites):
        inner, outer = 1.5 * along[site] @ rights[0], plain[site] @ rights[0] @ plain[site].T / 2
        by_axis = axes[:, site] * np.tensordot(
            lefts[site] @ inner, pauli[site][:, 1:], ([1, 2], [0, 2])
        )
        with_sign[:, site] = by_axis.sum(axis=1)
        taken_in[:, site] = by_axis @ _REFLECTIONS + (lefts[site] * outer).sum(axis=(1, 2))[:, None]
        rights.insert(0, outer + inner @ along[site].mT)
    signed = np.zeros((len(axes), len(pairs)))
    for index, (low, high) in enumerate(np.sort(pairs)):
        left = lefts[low]
        for site in range(low, high + 1):
            left = past(left, site, -3 if site in (low, high) else 3)
        signed[:, index] = (left * rights[high + 1]).sum(axis=(1, 2))
    return lefts[-1].ravel(), squares.ravel(), with_sign, signed, taken_in


def _parts(numbers: int) -> int:
    return -(-numbers // _AT_ONCE)
