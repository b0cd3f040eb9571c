"""The likelihood of a mixed chain, raised one site at a time on batches of shots.

A pure model would mimic the noise by more entanglement, and so miss the eigenvector by a few
percent at 100 qubits.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from qiskit_sgqsl._core.models.chain.mixed import pauli_chain, pauli_tensor, pulled_back
from qiskit_sgqsl._core.models.chain.tensors import Chain, right_canonical
from qiskit_sgqsl._core.run.bases import bloch_axes
from qiskit_sgqsl._core.run.counts import Counts

# For each qubit, the X, Y and Z coefficient of each shot's effect, over that of I: 3 × shots.
Batch = Sequence[np.ndarray]
# A shot's probabilities are scaled back at every so many sites, before single precision overflows.
_RESCALE_EVERY = 8


class Shots:
    """The shots of some product bases, kept packed until a batch of them is needed.

    Attributes:
        entries: For each shot, its entry in the counts.
    """

    def __init__(self, factors: np.ndarray, counts: Counts, assignments: np.ndarray) -> None:
        self.qubits, self.counts = factors.shape[1], counts
        lengths = assignments @ [1, -1] / assignments.sum(axis=2)
        effects = np.einsum("bqp,qs->qpbs", bloch_axes(factors), lengths)
        self._effects = np.ascontiguousarray(effects.reshape(self.qubits, 3, -1), np.float32)
        # A count that is not whole is rounded up or down, so that the total is kept.
        repeats = np.diff(np.rint(np.cumsum(counts.values)), prepend=0).astype(int)
        self.entries = np.repeat(np.arange(len(repeats)), repeats)

    def batch(self, entries: np.ndarray) -> Batch:
        """Return the shots of some entries."""
        bits = np.unpackbits(self.counts.outcomes[:, entries], 0, self.qubits, "little")
        first = 2 * self.counts.rows[entries]
        return [own.take(first + bit, 1) for own, bit in zip(self._effects, bits, strict=True)]

    def batches(self, entries: np.ndarray, size: int, rng: np.random.Generator) -> Iterator[Batch]:
        """Yield batches of about this size without end, each entry once in each round."""
        while True:
            for part in np.array_split(rng.permutation(entries), max(len(entries) // size, 1)):
                yield self.batch(np.sort(part))


def sweep(purified: Chain, batch: Batch, step: float) -> Chain:
    """Return a purified chain after a step at each site. A step of 1 is a full gradient step.

    Around the site the chain is orthonormal, so the plain gradient is the natural one.
    """
    chain = right_canonical(purified)
    left = np.ones((1, batch[0].shape[1]), np.float32)
    for site, right in enumerate(_right_sides(pauli_chain(chain), batch)):
        tensor, spread = chain[site], _with_effects(left, batch[site])
        chances = np.einsum("rs,rs->s", _flat(pauli_tensor(tensor)).T @ spread, right)
        slope = spread @ (right / np.maximum(chances, 1e-6 * np.mean(chances))).T / len(chances)
        moved = (1 - step) * tensor + step * pulled_back(slope, tensor)
        columns, rest = np.linalg.qr(_flat(moved))
        chain[site] = columns.reshape(*tensor.shape[:2], -1)
        if site + 1 < len(chain):
            chain[site + 1] = np.tensordot(rest / np.linalg.norm(rest), chain[site + 1], 1)
            left = _rescaled(_flat(pauli_tensor(chain[site])).T @ spread, site)
    return chain


def conditional_vectors(purified: Chain, batch: Batch) -> Iterator[np.ndarray]:
    """Yield each qubit's Bloch vector given the outcomes of all others, as 3 × shots."""
    chain = pauli_chain(right_canonical(purified))
    left = np.ones((1, batch[0].shape[1]), np.float32)
    for site, right in enumerate(_right_sides(chain, batch)):
        closed = (_flat(chain[site]) @ right).reshape(len(left), 4, -1)
        coefficients = np.einsum("ls,lps->ps", left, closed)
        yield coefficients[1:] / np.maximum(coefficients[0], 1e-30)
        left = _rescaled(_flat(chain[site]).T @ _with_effects(left, batch[site]), site)


def _flat(tensor: np.ndarray) -> np.ndarray:
    return tensor.reshape(-1, tensor.shape[2])


def _with_effects(side: np.ndarray, effects: np.ndarray) -> np.ndarray:
    spread = np.empty((len(side), 4, side.shape[1]), np.float32)
    spread[:, 0] = side
    np.multiply(side[:, None], effects, out=spread[:, 1:])
    return spread.reshape(-1, side.shape[1])


def _right_sides(chain: Chain, batch: Batch) -> list[np.ndarray]:
    """Return for each site the chain to its right, closed with the effects, as bond × shots."""
    found = [np.ones((1, batch[0].shape[1]), np.float32)]
    for site in range(len(chain) - 1, 0, -1):
        tensor = chain[site].swapaxes(1, 2).reshape(len(chain[site]), -1)
        found.append(_rescaled(tensor @ _with_effects(found[-1], batch[site]), site))
    return found[::-1]


def _rescaled(side: np.ndarray, site: int) -> np.ndarray:
    if site % _RESCALE_EVERY == 0:
        side *= 1 / np.sqrt(np.einsum("ls,ls->s", side, side) + 1e-30)
    return side
