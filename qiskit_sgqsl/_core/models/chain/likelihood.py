"""The likelihood of an LPDO, L = Σ_shots log tr(ρ ⊗_q E_q), raised one site at a time.

E_q ∝ 1 + m_q·σ is the effect of qubit q's reading: m_q is its basis's axis, signed and shortened by
the readout. With the environments to both sides held, a site's tensor A moves toward ∂L/∂A*, which
is the RρR iteration on that site (Hradil, arXiv:quant-ph/9609012). A pure MPS would mimic the noise
by more entanglement, and so miss the eigenvector by a few percent at 100 qubits.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from qiskit_sgqsl._core.models.chain.lpdo import pauli_mps, pauli_tensor, pulled_back, right_traces
from qiskit_sgqsl._core.numerics.mps import MPS, qr
from qiskit_sgqsl._core.records import Records

# For each qubit, the X, Y and Z coefficient of each shot's effect, over that of I: 3 × shots.
Batch = Sequence[np.ndarray]
# A shot's probabilities are scaled back at every so many sites, before single precision overflows.
_RESCALE_EVERY = 8


class Shots:
    """The shots of some product bases, kept packed until a batch of them is needed.

    Attributes:
        entries: For each shot, its entry in the counts.
    """

    def __init__(self, records: Records) -> None:
        self.qubits, self.counts = records.plan.qubits, records.counts
        # The flips that pairs share are taken as misreads of each.
        assignments = np.array([records.readout.alone(qubit) for qubit in range(self.qubits)])
        lengths = assignments @ [1, -1] / assignments.sum(axis=2)
        effects = np.einsum("bqp,qs->qpbs", records.axes, lengths)
        self._effects = np.ascontiguousarray(effects.reshape(self.qubits, 3, -1), np.float32)
        # A count that is not whole is rounded up or down, so that the total is kept.
        repeats = np.diff(np.rint(np.cumsum(self.counts.values)), prepend=0).astype(int)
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


def sweep(lpdo: MPS, batch: Batch, step: float) -> MPS:
    """Return a right-canonical LPDO after a step at each site, which leaves it left-canonical.

    A step of 1 is a full gradient step. Around the site the LPDO is orthonormal, so the plain
    gradient is the natural one.
    """
    mps, buffer = list(lpdo), _buffer(lpdo, batch)
    rights, scales = _right_environments(pauli_mps(mps), batch, buffer)
    left, carried = np.ones((1, batch[0].shape[1]), np.float32), np.ones((1, 1), complex)
    for site, effects in enumerate(batch):
        # The environment that includes this site is known, up to the matrix that was carried on.
        bond = pauli_tensor(carried[:, None] * [[1], [0]])[:, 0]
        probabilities = np.einsum("ls,ls->s", left, bond @ rights[site]) * scales[site]
        least = 1e-6 * probabilities.sum() / len(probabilities)
        np.maximum(probabilities, least, out=probabilities)
        with_effects = _with_effects(left, effects, buffer)
        gradient = with_effects @ (rights[site + 1] * (1 / probabilities)).T / len(probabilities)
        tensor = carried @ mps[site].reshape(len(mps[site]), -1)
        tensor = tensor.reshape(len(carried), *mps[site].shape[1:])
        columns, carried = qr(_flat((1 - step) * tensor + step * pulled_back(gradient, tensor)))
        mps[site] = columns.reshape(*tensor.shape[:2], -1)
        carried = carried / np.linalg.norm(carried)
        left = _flat(pauli_tensor(mps[site])).T @ with_effects
        _rescale(left, site)
    return mps


def conditional_vectors(mps: MPS, batch: Batch) -> Iterator[np.ndarray]:
    """Yield each qubit's Bloch vector in a Pauli MPS given the others' outcomes, as 3 × shots."""
    left, buffer = np.ones((1, batch[0].shape[1]), np.float32), _buffer(mps, batch, 1)
    for site, right in enumerate(_right_environments(mps, batch, buffer)[0][1:]):
        opened = _opened(mps[site], left, buffer)
        coefficients = np.einsum("prs,rs->ps", opened, right)
        yield coefficients[1:] / np.maximum(coefficients[0], 1e-30)
        left = _closed(opened, batch[site], site)


def resampled(mps: MPS, batch: Batch, rng: np.random.Generator) -> Batch:
    """Return shots in the same bases, with outcomes drawn from a Pauli MPS one after another."""
    traces, drawn, buffer = right_traces(mps), [], _buffer(mps, batch, 1)
    left = np.ones((1, batch[0].shape[1]), np.float32)
    for site, (tensor, trace, effects) in enumerate(zip(mps, traces, batch, strict=True)):
        coefficients = (tensor @ trace).T @ left
        mean = (coefficients[1:] * effects).sum(axis=0) / np.maximum(coefficients[0], 1e-30)
        drawn.append(effects * np.sign(mean + 1 - 2 * rng.random(len(mean), np.float32)))
        left = _closed(_opened(tensor, left, buffer), drawn[-1], site)
    return drawn


def _flat(tensor: np.ndarray) -> np.ndarray:
    return tensor.reshape(-1, tensor.shape[2])


def _buffer(mps: MPS, batch: Batch, power: int = 2) -> np.ndarray:
    """Return room for an environment times each effect. A new one at each site would page-fault."""
    return np.empty((4 * max(map(len, mps)) ** power, batch[0].shape[1]), np.float32)


def _with_effects(environment: np.ndarray, effects: np.ndarray, buffer: np.ndarray) -> np.ndarray:
    with_effects = buffer[: 4 * len(environment)].reshape(len(environment), 4, -1)
    with_effects[:, 0] = environment
    np.multiply(environment[:, None], effects, out=with_effects[:, 1:])
    return buffer[: 4 * len(environment)]


def _opened(tensor: np.ndarray, left: np.ndarray, buffer: np.ndarray) -> np.ndarray:
    """Return the next left environment for each Pauli operator on a site, as 4 × bond × shots."""
    rows = tensor.reshape(len(tensor), -1).T
    return np.matmul(rows, left, out=buffer[: len(rows)]).reshape(4, tensor.shape[2], -1)


def _closed(opened: np.ndarray, effects: np.ndarray, site: int) -> np.ndarray:
    left = np.einsum("prs,ps->rs", opened[1:], effects)
    left += opened[0]
    _rescale(left, site)
    return left


def _right_environments(
    mps: MPS, batch: Batch, buffer: np.ndarray
) -> tuple[list[np.ndarray], list[np.ndarray | float]]:
    """Return the environment from each site on, as bond × shots, and what it was divided by."""
    found, scales = [np.ones((1, batch[0].shape[1]), np.float32)], []
    for site in range(len(mps) - 1, -1, -1):
        tensor = mps[site].swapaxes(1, 2).reshape(len(mps[site]), -1)
        found.append(tensor @ _with_effects(found[-1], batch[site], buffer))
        scales.append(_rescale(found[-1], site))
    return found[::-1], scales[::-1]


def _rescale(environment: np.ndarray, site: int) -> np.ndarray | float:
    if site % _RESCALE_EVERY:
        return 1.0
    norms = np.sqrt(np.einsum("ls,ls->s", environment, environment) + 1e-30)
    environment *= 1 / norms
    return norms
