"""Find correlations between qubits that are too far apart for any window to hold both.

The vector predicts each qubit's Bloch vector c from the outcomes of all others, which leaves a
residual in its reading m. Their covariances are compared with those of shots drawn from the fitted
LPDO in the same bases, whose errors are local. Two kinds of residual are tested:

- The scores for turning and for pulling c show entanglement that the fit lacks, also where no
  two-qubit correlation does, as in a graph state.
- The local infidelity (m·c)(m·c − 1) / 2⟨(m·c)²⟩ is 0 on average without errors (compare Huang,
  Preskill and Soleimanifar, arXiv:2404.07281). A fault of the probability p that raises it by a on
  several far qubits gives it the covariance p a aᵀ, and the windows count that fault once for each
  of them.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.special import ndtri

from qiskit_sgqsl._core.models.chain.likelihood import Batch, Shots, conditional_vectors, resampled
from qiskit_sgqsl._core.models.chain.lpdo import pauli_mps
from qiskit_sgqsl._core.models.chain.windows import WIDEST
from qiskit_sgqsl._core.numerics.mps import MPS, right_canonical
from qiskit_sgqsl._core.numerics.side_by_side import side_by_side
from qiskit_sgqsl._core.significance import SIGNIFICANCE, SIGNIFICANT_SIGMAS

# Shots × qubits of each half. The time for a shot grows as the square of the qubits.
_MOST_READINGS = 15_000_000
# Effects are shrunk to this length. That stands in for noise, and bounds the scores.
_CONTRAST = 0.9
# One pair stands out at this many standard errors. Its estimate has a long tail.
_PAIR_SIGMAS = 12
# An error in a GHZ or a W state shows far away, and the LPDO has that only roughly.
_MODEL_DOUBT = 0.5
# Measured: a link across a cluster state takes this much from an overlap² for its squared
# correlation. In less entangled states it takes less, which errs towards a refusal.
_LOSS_PER_CORRELATION = 6


@dataclass(frozen=True)
class FarLinks:
    """What links qubits that are a window or more apart.

    Attributes:
        strength: About what the entanglement that stands out takes from an overlap².
        strongest: The pair that has most of it.
        shared_faults: Σ p (k − 1) over the faults on k far places that stand out, good to a factor
            of two. The windows' weight is low by that much, relatively.
        missed_faults: The same for the largest fault that would not stand out.
        likeliest_fault: The largest p among the faults that stand out.
        fault_on_all: The p of a fault on all qubits, if it stands out.
    """

    strength: float
    strongest: tuple[int, int]
    shared_faults: float
    missed_faults: float
    likeliest_fault: float = 0.0
    fault_on_all: float = 0.0


def far_links(shots: Shots, halves: Sequence[np.ndarray], vector: MPS, lpdo: MPS) -> FarLinks:
    """Return what an LPDO with this leading vector leaves unexplained between far qubits."""
    rng, qubits = np.random.default_rng(0), shots.qubits
    used = [some_entries(half, qubits, rng) for half in halves]
    rngs = rng.spawn(2)
    pure, mixed = (pauli_mps(right_canonical(each)) for each in (vector, lpdo))
    one, two = (
        partial(_excess, shots, each, pure, mixed, own)
        for each, own in zip(used, rngs, strict=True)
    )
    (first, own, early), (second, other, late) = side_by_side(one, two, qubits)
    # The product of independent halves has no bias from their noise.
    products = (first * second).sum(axis=(1, 3))
    is_far = np.triu(np.ones((qubits, qubits), bool), WIDEST)
    expected = (own * other).sum(axis=(1, 3))
    pairs = np.where(is_far, products - _MODEL_DOUBT**2 * expected, 0)
    # Each of a pair's 36 terms has half the variance of a difference as its error. That is too
    # little where few of them count, which the products below 0 show: a link only adds to a
    # product.
    pair_error = max(
        3 * ((first - second) ** 2).mean(axis=(1, 3))[is_far].mean(),
        np.sqrt(2 * np.mean(products[is_far].clip(max=0) ** 2)),
    )
    # Neighbours' scores are correlated, and so are the errors of their pairs.
    near = expected[~(is_far | is_far.T)].sum() / expected.trace()
    total_error = pair_error * np.sqrt(is_far.sum()) * near
    strength = max(
        pairs[pairs > _PAIR_SIGMAS * pair_error].sum(),
        pairs.sum() - (SIGNIFICANT_SIGMAS + 1) * total_error,
    )
    low, high = np.unravel_index(pairs.argmax(), pairs.shape)
    faults = _shared_faults(early, late, is_far | is_far.T)
    return FarLinks(float(_LOSS_PER_CORRELATION * strength), (int(low), int(high)), *faults)


def some_entries(entries: np.ndarray, qubits: int, rng: np.random.Generator) -> list[np.ndarray]:
    """Return as many of a half's entries as a test can afford, in batches."""
    # Each batch mixes all bases, as it has its own ⟨(m·c)²⟩, and few Pauli bases predict a qubit.
    used = rng.permutation(entries)[: _MOST_READINGS // max(qubits, 100)]
    return list(map(np.sort, np.array_split(used, -(-len(used) // 4096))))


def _shared_faults(first: np.ndarray, second: np.ndarray, is_far: np.ndarray) -> list[float]:
    """Return the faults of ``FarLinks`` from the far covariances of two halves."""
    signal, noise = (first + second) / 2, (first - second) / 2
    on_all = np.median(signal[is_far])
    # A fault on all qubits at once is in the intersections as in the windows, and so counts once.
    signal, noise = is_far * (signal - on_all), is_far * (noise - np.median(noise[is_far]))
    edge, error = np.linalg.norm(noise, 2), noise[is_far].std()
    least = (SIGNIFICANT_SIGMAS + 1) * error
    # Many weak faults on pairs show in single entries, and one on many qubits in an eigenvalue.
    entries = signal * (signal > least)
    found = (
        (np.linalg.eigvalsh(signal) - edge).clip(0).sum(),
        np.linalg.eigvalsh(entries).clip(0).sum(),
    )
    # The largest of many entries must stand out of the largest that their noise gives.
    is_seen = signal.max() > -ndtri(2 * SIGNIFICANCE / is_far.sum()) * error
    likeliest = (signal.max() + on_all) * is_seen
    # The errors of pairs are correlated through their qubits, so the median gains less than √pairs.
    on_all *= on_all > 2 * least / np.sqrt(len(signal))
    # A Pauli error flips two of the three components of c, so a is about ⅔.
    return [float(each) * 9 / 4 for each in (max(found), edge, likeliest, on_all)]


def _excess(
    shots: Shots, parts: Sequence[np.ndarray], vector: MPS, lpdo: MPS, rng: np.random.Generator
) -> tuple[np.ndarray, ...]:
    """Return the scores' excess correlations, the LPDO's own, and the infidelities' excess.

    The vector and the LPDO are given as Pauli MPS.
    """
    qubits, count = shots.qubits, sum(map(len, parts))
    products, sums = np.zeros((2, 7 * qubits, 7 * qubits)), np.zeros((2, 7 * qubits, 1))
    for part in parts:
        batch = shots.batch(part)
        for source, own in enumerate((batch, resampled(lpdo, batch, rng))):
            rows = residuals(own, vector).reshape(7 * qubits, -1)
            products[source] += rows @ rows.T
            sums[source] += rows.sum(axis=1, keepdims=True)
    covariances = (products - sums @ sums.swapaxes(1, 2) / count) / count
    measured, drawn = covariances.reshape(2, qubits, 7, qubits, 7)
    values, vectors = np.linalg.eigh(np.einsum("qaqb->qab", measured[:, :6, :, :6]))
    whiten = vectors / np.sqrt(values.clip(0) + 1e-3)[:, None] @ vectors.swapaxes(1, 2)
    excess, own = (
        np.einsum("pac,paqb,qbd->pcqd", whiten, matrix[:, :6, :, :6], whiten, optimize=True)
        for matrix in (measured - drawn, drawn)
    )
    return excess, own, (measured - drawn)[:, 6, :, 6]


def residuals(batch: Batch, vector: MPS) -> np.ndarray:
    """Return each qubit's scores for a turn and a pull along each axis, and its infidelity."""
    batch = [_CONTRAST * effects for effects in batch]
    rows = np.empty((len(batch), 7, batch[0].shape[1]), np.float32)
    for own, seen, expected in zip(rows, batch, conditional_vectors(vector, batch), strict=True):
        agreement = np.einsum("ps,ps->s", seen, expected)
        own[:3] = seen[[1, 2, 0]] * expected[[2, 0, 1]] - seen[[2, 0, 1]] * expected[[1, 2, 0]]
        own[3:6] = seen - agreement * expected
        own[:6] /= np.maximum(1 + agreement, 1 - _CONTRAST)
        own[6] = (
            agreement
            * (agreement - _CONTRAST)
            / (2 * agreement @ agreement / len(agreement) + 1e-6)
        )
    return rows
