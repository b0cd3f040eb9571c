"""Stabiliser states, as tableaus of generators (Aaronson and Gottesman, arXiv:quant-ph/0406196).

A Pauli string is an array of letters, 0 to 3 for I, X, Y and Z, with qubit 0 first. Up to a phase,
the product of two strings is their exclusive or. An element of the group is given by its *choice*:
a bit for each generator, of which it is the product.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from itertools import product
from typing import Self

import numpy as np
from scipy.sparse.csgraph import connected_components

from qiskit_sgqsl._core.numerics.gates import Gate, Gates, merged
from qiskit_sgqsl._core.numerics.kronecker import apply_to_rows, grouped
from qiskit_sgqsl._core.numerics.linalg import PAULIS, dagger, tensor_product

LETTERS = "IXYZ"


def transfer_matrix(unitary: np.ndarray) -> np.ndarray:
    """Return R[P, Q] = tr(P U Q U†)/d, with the first qubit's letter as the lowest digit."""
    paulis = pauli_strings(len(unitary).bit_length() - 1)
    images = (unitary @ paulis @ dagger(unitary)).reshape(len(paulis), -1)
    return (paulis.reshape(len(paulis), -1).conj() @ images.T).real / len(unitary)


@lru_cache
def pauli_strings(qubits: int) -> np.ndarray:
    """Return the matrices of all Pauli strings on a few qubits."""
    single = np.array([PAULIS[letter] for letter in LETTERS])
    return tensor_product(single[np.arange(4**qubits) >> 2 * q & 3] for q in range(qubits))


def anticommute(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Return for each string of one stack and each of another whether they anticommute."""
    (x, z), (other_x, other_z) = _bits(first), _bits(second)
    return (x @ other_z.T + z @ other_x.T) % 2 == 1


def solve(matrix: np.ndarray, wanted: np.ndarray, rng: np.random.Generator) -> np.ndarray | None:
    """Return a random solution of matrix · x = wanted in bits, or ``None`` if it has none."""
    reduced, pivots = row_reduced(np.c_[matrix, wanted].astype(bool))
    if pivots and pivots[-1] == matrix.shape[1]:
        return None
    solution = np.array(rng.integers(2, size=matrix.shape[1]))
    solution[pivots] = 0
    solution[pivots] = (reduced[: len(pivots)] @ np.append(solution, 1)) % 2
    return solution.astype(bool)


def row_reduced(bits: np.ndarray, columns: int | None = None) -> tuple[np.ndarray, list[int]]:
    """Return a matrix of bits in reduced echelon form on its first columns, and its pivots."""
    bits, pivots = bits.copy(), list[int]()
    for column in range(bits.shape[1] if columns is None else columns):
        if len(found := np.flatnonzero(bits[len(pivots) :, column])):
            top = len(pivots)
            bits[[top, top + found[0]]] = bits[[top + found[0], top]]
            bits[bits[:, column] & (np.arange(len(bits)) != top)] ^= bits[top].copy()
            pivots.append(column)
    return bits, pivots


@dataclass(frozen=True, eq=False)
class Stabilizers:
    """The state with ⟨g⟩ = sign for each generator g, which is a row of ``letters``."""

    letters: np.ndarray
    signs: np.ndarray

    @classmethod
    def of_gates(cls, circuit: Gates, qubits: int) -> Self | None:
        """Return the state of a circuit's first qubits, if it is Clifford and they are pure."""
        letters, signs = 3 * np.eye(circuit.width, dtype=np.uint8), np.ones(circuit.width, int)
        for gate in _straightened(circuit.gates):
            if (flips := _conjugate(letters, gate)) is None:
                return None
            signs *= flips
        outside = np.hstack(_bits(letters[:, qubits:])).astype(bool)
        reduced, pivots = row_reduced(
            np.c_[outside, np.eye(len(signs), dtype=bool)], outside.shape[1]
        )
        if len(pivots) != circuit.width - qubits:
            return None
        letters, signs = cls(letters, signs).elements(reduced[len(pivots) :, outside.shape[1] :])
        return cls(letters[:, :qubits], signs)._shortened()

    @classmethod
    def of_vector(cls, vector: np.ndarray) -> Self | None:
        """Return the state of a vector, if it is a stabiliser state.

        The Walsh transform of ψ*(i ⊕ x) ψ(i) is ⟨XˣZᶻ⟩ for every z, and x spans ψ's support.
        """
        qubits, levels = len(vector).bit_length() - 1, np.arange(len(vector))
        walsh, found = grouped(np.array([[[1, 1], [1, -1 + 0j]]] * qubits)), []
        support = np.flatnonzero(np.abs(vector) > np.abs(vector).max() / 2)
        for x in [0, *_spanning(support ^ support[0])]:
            products = (vector[levels ^ x].conj() * vector).astype("c8")
            values = apply_to_rows(walsh, products[None])[0]
            matches = np.flatnonzero(np.abs(values) > 1 - 1e-5)
            for z in matches[:1].tolist() if x else _spanning(matches):
                found.append((x, z, round((values[z] * 1j ** (x & z).bit_count()).real)))
        if len(found) != qubits:
            return None
        xs, zs, signs = np.transpose(found)
        letters = _letters(*(bits[:, None] >> np.arange(qubits) & 1 for bits in (xs, zs)))
        return cls(letters, signs)._shortened()

    @classmethod
    def of_labels(cls, labels: Sequence[str]) -> Self:
        """Undo ``labels``."""
        letters = np.array([list(map(LETTERS.index, label[:0:-1])) for label in labels], np.uint8)
        return cls(letters, np.array([int(f"{label[0]}1") for label in labels]))

    @property
    def labels(self) -> tuple[str, ...]:
        """The generators as Qiskit writes them: a sign, and qubit 0 on the right."""
        texts = ("".join(LETTERS[letter] for letter in row[::-1]) for row in self.letters.tolist())
        return tuple(f"{sign:+}"[0] + text for sign, text in zip(self.signs, texts, strict=True))

    def elements(self, choices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the string and the sign of each of some choices."""
        (x, z), chosen = _bits(self.letters), choices.astype(np.float32)
        own_x, own_z = chosen @ x % 2, chosen @ z % 2
        # As i^k XˣZᶻ, each Y adds 1 to k, and each Z that moves past a later X adds 2.
        powers = chosen @ (1 - self.signs + (x * z).sum(axis=1)) - (own_x * own_z).sum(axis=1)
        powers += 2 * (chosen @ self._reorderings * chosen).sum(axis=1)
        return _letters(own_x, own_z), 1 - (powers % 4).astype(int)

    def choice_of(
        self, letters: np.ndarray, z_is_open: bool, rng: np.random.Generator
    ) -> np.ndarray | None:
        """Return a choice that gives a string. If its Z's are open, each may be I, at random."""
        is_fixed = np.append(np.ones(len(letters), bool), (letters != 3) | (not z_is_open))
        return solve(
            np.hstack(_bits(self.letters)).T[is_fixed], np.hstack(_bits(letters))[is_fixed], rng
        )

    def with_generators(self, letters: np.ndarray) -> Self | None:
        """Return the same state with these generators, or ``None`` if they are of another group."""
        if anticommute(self.letters, letters).any():
            return None
        rng = np.random.default_rng(0)
        choices = np.array([self.choice_of(row, False, rng) for row in letters])
        return type(self)(*self.elements(choices))

    def is_same(self, other: "Stabilizers") -> bool:
        """Return whether other generators are of the same state."""
        own = self.with_generators(other.letters)
        return own is not None and np.array_equal(own.signs, other.signs)

    def parts(self, choice: np.ndarray) -> np.ndarray:
        """Return the choices of the parts of an element that can all be read in one basis.

        Generators that have different letters on a qubit are in the same part.
        """
        chosen = np.flatnonzero(choice)
        number, labels = connected_components(self._clashes[np.ix_(chosen, chosen)], directed=False)
        parts = np.zeros((number, len(choice)), bool)
        parts[labels, chosen] = True
        return parts

    def through(self, circuit: Gates) -> Iterator[tuple[tuple[int, ...], np.ndarray]]:
        """Yield each gate's qubits, from the last back, and the generators' letters just after it.

        Each qubit's start comes last. It stops at a gate that is not Clifford.
        """
        letters = np.pad(self.letters, ((0, 0), (0, circuit.width - len(self.letters))))
        for matrix, on in reversed(_straightened(circuit.gates)):
            if len(on) > 1:
                yield on, letters[:, on]
            if _conjugate(letters, (dagger(matrix), on)) is None:
                return
        yield from (((qubit,), letters[:, [qubit]]) for qubit in range(circuit.width))

    def entanglement(self, cut: int) -> int:
        """Return the ebits between the qubits below a cut and the others."""
        return len(row_reduced(np.hstack(_bits(self.letters[:, :cut])).astype(bool))[1]) - cut

    @cached_property
    def _reorderings(self) -> np.ndarray:
        x, z = _bits(self.letters)
        return np.triu(z @ x.T % 2, 1)

    @cached_property
    def _clashes(self) -> np.ndarray:
        has = np.array([self.letters == letter for letter in (1, 2, 3)], np.float32)
        return has.sum(axis=0) @ has.sum(axis=0).T > (has @ has.swapaxes(1, 2)).sum(axis=0)

    def _shortened(self) -> Self:
        """Return the same state, with no generator that another one would make shorter."""
        letters, choices = self.letters.copy(), np.eye(len(self.letters), dtype=bool)
        has_changed = True
        while has_changed:
            has_changed = False
            for index, row in enumerate(letters):
                lengths = np.count_nonzero(letters, axis=1)
                is_shorter = np.count_nonzero(letters ^ row, axis=1) < lengths
                is_shorter[index] = False
                letters[is_shorter] ^= row
                choices[is_shorter] ^= choices[index]
                has_changed |= bool(is_shorter.any())
        return type(self)(*self.elements(choices))


def _straightened(gates: Sequence[Gate]) -> list[Gate]:
    """Return the same circuit, with rotations that are not Clifford moved on past later gates.

    A transpiler that synthesises a gate anew leaves such rotations on both of its sides.
    """
    found, carried = list[Gate](), dict[int, np.ndarray]()
    for matrix, on in merged(gates):
        if len(on) == 1:
            carried[on[0]] = matrix @ carried.get(on[0], np.eye(2))
            continue
        for place, qubit in enumerate(on):
            own = carried.pop(qubit, np.eye(2))
            if len(on) == 2 and not _is_clifford(own) and (split := _passed(own, matrix, place)):
                own, carried[qubit] = split
            found.append((own, (qubit,)))
        found.append((matrix, on))
    return found + [(matrix, (qubit,)) for qubit, matrix in carried.items()]


def _passed(own: np.ndarray, gate: np.ndarray, place: int) -> tuple[np.ndarray, np.ndarray] | None:
    """Return a Clifford C and a rotation R on one qubit with gate · own = R · gate · C."""
    hadamard, phase = np.array([[1, 1], [1, -1]]) / np.sqrt(2), np.diag([1, 1j])
    for first, second in product([np.eye(2), hadamard, hadamard @ phase], [np.eye(2), phase]):
        for clifford in (pauli @ second @ first for pauli in pauli_strings(1)):
            factors = [np.eye(2), own @ dagger(clifford)][:: 1 - 2 * place]
            image = (gate @ np.kron(*factors) @ dagger(gate)).reshape(2, 2, 2, 2)
            rotation = np.trace(image, axis1=place, axis2=place + 2) / 2
            if np.linalg.norm(rotation) ** 2 > 2 - 1e-8:
                return clifford, rotation
    return None


def _is_clifford(matrix: np.ndarray) -> bool:
    return _images(np.round(matrix + 0j, 9).tobytes()) is not None


def _conjugate(letters: np.ndarray, gate: Gate) -> np.ndarray | None:
    """Send strings through a gate and return their signs, or ``None`` if it is not Clifford."""
    matrix, on = gate
    if len(on) > 3 or (table := _images(np.round(matrix + 0j, 9).tobytes())) is None:
        return None
    shifts = 2 * np.arange(len(on))
    codes = (letters[:, on] << shifts).sum(axis=1)
    letters[:, on] = table[0][codes, None] >> shifts & 3
    return table[1][codes]


@lru_cache(1024)
def _images(raw: bytes) -> tuple[np.ndarray, np.ndarray] | None:
    entries = np.frombuffer(raw, complex)
    matrix = transfer_matrix(entries.reshape(round(len(entries) ** 0.5), -1))
    is_clifford = np.abs(matrix - matrix.round()).max() < 1e-6
    return (
        (np.abs(matrix).argmax(axis=0), matrix.sum(axis=0).round().astype(int))
        if is_clifford
        else None
    )


def _spanning(numbers: np.ndarray) -> list[int]:
    """Return a basis of a space of bit strings in which all are listed: one for each top bit."""
    numbers = numbers[numbers > 0]
    return list(numbers[np.unique(np.log2(numbers).astype(int), return_index=True)[1]].tolist())


def _bits(letters: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return ((letters == 1) | (letters == 2)).astype(np.float32), (letters > 1).astype(np.float32)


def _letters(x: np.ndarray, z: np.ndarray) -> np.ndarray:
    return x.astype(np.uint8) ^ 3 * z.astype(np.uint8)
