"""Measurement bases, in forms that keep their structure, and the settings that hold them."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from qiskit_sgqsl._core.numerics.linalg import fourier_matrix, kronecker_factors, tensor_product


@dataclass(frozen=True, eq=False)
class DenseBasis:
    """Any basis, given by its unitary."""

    unitary: np.ndarray

    def matrix(self) -> np.ndarray:
        """Return the basis vectors as columns."""
        return self.unitary.copy()


@dataclass(frozen=True, eq=False)
class ProductBasis:
    """One basis for each qubit.

    Attributes:
        factors: ``factors[q]`` is the 2×2 unitary of qubit ``q``.
        ignored: Bit ``q`` is set if the outcome of qubit ``q`` was not kept.
    """

    factors: np.ndarray
    ignored: int = 0

    def matrix(self) -> np.ndarray:
        """Return the basis vectors as columns."""
        return tensor_product(self.factors.copy())


@dataclass(frozen=True, eq=False)
class FrameBasis:
    """A frame whose last ``len(phases)`` vectors are mixed evenly, with these phases."""

    frame: np.ndarray
    phases: np.ndarray

    @property
    def kept(self) -> int:
        """How many leading vectors of the frame are measured as they are."""
        return len(self.frame) - len(self.phases)

    def matrix(self) -> np.ndarray:
        """Return the basis vectors as columns."""
        mixed = (self.frame[:, self.kept :] * self.phases) @ fourier_matrix(len(self.phases))
        return np.hstack([self.frame[:, : self.kept], mixed])


Basis = DenseBasis | ProductBasis | FrameBasis


def matrices(bases: Sequence[Basis]) -> np.ndarray:
    """Return the stack of the bases' matrices."""
    factors = [each.factors for each in bases if isinstance(each, ProductBasis)]
    if len(factors) == len(bases):
        return tensor_product(np.array(factors).swapaxes(0, 1))
    return np.array([each.matrix() for each in bases])


def bloch_axes(factors: np.ndarray) -> np.ndarray:
    """Return the Bloch vector of outcome 0, for each of a stack of one-qubit bases."""
    up, down = factors[..., 0, 0], factors[..., 1, 0]
    coherence = 2 * up.conj() * down
    return np.stack([coherence.real, coherence.imag, np.abs(up) ** 2 - np.abs(down) ** 2], axis=-1)


def bases_at(polar: np.ndarray | float, azimuth: np.ndarray | float) -> np.ndarray:
    """Return the one-qubit bases whose outcome 0 points to these angles on the Bloch sphere."""
    up, down = np.cos(polar / 2), np.sin(polar / 2) * np.exp(1j * azimuth)
    return np.moveaxis(np.array([[up, -np.conj(down)], [down, up]]), (0, 1), (-2, -1))


def pauli_bases(letters: np.ndarray, is_reversed: np.ndarray) -> np.ndarray:
    """Return the bases along X, Y or Z, for the letters 1, 2 or 3, or against them."""
    return bases_at(np.pi * ((letters < 3) / 2 + is_reversed), np.pi / 2 * (letters == 2))


def pauli_label(basis: Basis) -> str | None:
    """Return a basis's label, with qubit 0 on the right, if it is a Pauli basis."""
    if not isinstance(basis, ProductBasis):
        return None
    if (axes := bloch_axes(basis.factors)).max(1).min() < 1 - 1e-9:
        return None
    letters = ["I" if basis.ignored >> q & 1 else "XYZ"[i] for q, i in enumerate(axes.argmax(1))]
    return "".join(reversed(letters))


def pool_ignored(table: np.ndarray, ignored: np.ndarray) -> np.ndarray:
    """Average each basis's row over the outcomes that differ only in its ignored qubits."""
    for qubit in range(int(ignored.max(initial=0)).bit_length()):
        rows = ignored >> qubit & 1 == 1
        table = table.astype(float)
        table[rows] = (table[rows] + table[rows][:, np.arange(table.shape[1]) ^ 1 << qubit]) / 2
    return table


@dataclass(frozen=True, eq=False)
class Setting:
    """One measurement that :meth:`Learner.ask` requests.

    Attributes:
        shots: How many copies to measure.
        prepared: ``None`` for a measurement of the unknown state. With
            ``readout_mitigation=True`` some settings calibrate the readout instead: prepare the
            computational basis state with this index, and measure that.
    """

    _structured_basis: Basis = field(repr=False)
    shots: int
    prepared: int | None = None
    # A calibration of 0…0 that has no gates, and so none of their noise.
    _is_idle: bool = field(default=False, repr=False)
    # A calibration that is read as the state is, though others are read twice.
    _reads_once: bool = field(default=False, repr=False)

    @property
    def basis(self) -> np.ndarray:
        """The d×d unitary whose column ``j`` is the vector of outcome ``j``."""
        return self._structured_basis.matrix()

    @property
    def factors(self) -> np.ndarray | None:
        """Each qubit's 2×2 unitary, qubit 0 first, or ``None`` for an entangled basis.

        ``basis`` is their Kronecker product with qubit 0 on the right. It is large for many qubits,
        and these are not.
        """
        if isinstance(self._structured_basis, ProductBasis):
            return self._structured_basis.factors.copy()
        return kronecker_factors(self.basis)


def structured_basis(setting: Setting) -> Basis:
    """Return the structured form of a setting's basis, which is not part of the public surface."""
    return setting._structured_basis
