"""Targets of many qubits: a chain, or the gates that make one, however entangled."""

from collections.abc import Sequence
from contextlib import suppress
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import reverse_cuthill_mckee

from qiskit_sgqsl._core import validation
from qiskit_sgqsl._core.models.chain import tensors
from qiskit_sgqsl._core.models.chain.tensors import Chain, TooEntangledError
from qiskit_sgqsl._core.numerics.gates import Gate, Gates, gates_of, is_circuit

# Each gate costs the cube of this.
_MOST_BOND = 64
# A state vector of this many qubits takes 16 MB.
_MOST_VECTOR_QUBITS = 20


def checked_target(target: Any, dim: int) -> Chain | Gates:
    """Return a circuit as its gates, and a vector or a list of tensors as a chain."""
    qubits = dim.bit_length() - 1
    if isinstance(target, Gates):
        return target
    if is_circuit(target):
        # The experiment's own target lists the qubits that are not measured last.
        if target.metadata.get("sgqsl_measured", target.num_qubits) != qubits:
            raise ValueError(f"target must have {qubits} qubits, got {target.num_qubits}.")
        return Gates(target.num_qubits, list(gates_of(target, "target")))
    if validation.is_chain(target):
        return _checked_chain(target, qubits)
    if qubits > _MOST_VECTOR_QUBITS or np.ndim(target) != 1:
        raise ValueError(
            "At this size the target must be a circuit, a list of (left, 2, right) arrays, or a "
            f"vector of up to {_MOST_VECTOR_QUBITS} qubits, got {type(target).__name__}."
        )
    return tensors.from_vector(validation.state_array("target", target, dim))


def _checked_chain(target: Sequence[Any], qubits: int) -> Chain:
    chain = [np.asarray(each, dtype=complex) for each in target]
    bonds = [1, *(each.shape[-1] for each in chain[:-1]), 1]
    shapes = [(left, 2, right) for left, right in pairwise(bonds)]
    if len(chain) != qubits or [each.shape for each in chain] != shapes:
        raise ValueError(
            f"target must be {qubits} arrays of shape (left, 2, right), with bonds that match and "
            f"are 1 at both ends, got {len(chain)} of shapes {[each.shape for each in chain[:3]]}…"
        )
    norm = abs(tensors.overlap(chain, chain)) ** 0.5
    if not abs(norm - 1) < validation.STATE_TOLERANCE * qubits:
        raise ValueError(f"target is not a valid quantum state: its norm is {norm:.8g}, not 1.")
    return chain


class Target:
    """A checked target of so many qubits."""

    def __init__(self, target: Chain | Gates, qubits: int) -> None:
        self._target, self._qubits = target, qubits

    @cached_property
    def vector(self) -> Chain | None:
        """The target as a chain, or ``None`` if it is mixed, or too entangled along the qubits."""
        if not isinstance(self._target, Gates):
            return tensors.right_canonical(self._target)
        with suppress(TooEntangledError):
            whole = _simulated(self._target.gates, range(self._target.width))
            chain = tensors.truncated(whole, 1e-12)[0][: self._qubits]
            return tensors.right_canonical(chain) if chain[-1].shape[2] == 1 else None
        return None

    def reduced(self, qubits: Sequence[int]) -> np.ndarray | None:
        """Return the density matrix of a few qubits, or ``None`` if it cannot be worked out."""
        if not isinstance(self._target, Gates):
            assert self.vector is not None
            return tensors.reduced_matrix(self.vector, qubits)
        cone = _light_cone(self._target.gates, qubits)
        is_wide = len({qubit for _, on in cone for qubit in on}) > _MOST_VECTOR_QUBITS
        found = (is_wide and self._in_best_order) or _in_best_order(cone, qubits)
        return found and tensors.reduced_matrix(found[0], [found[1].index(each) for each in qubits])

    @cached_property
    def _in_best_order(self) -> tuple[Chain, list[int]] | None:
        assert isinstance(self._target, Gates)
        return _in_best_order(self._target.gates, range(self._target.width))


def _in_best_order(gates: Sequence[Gate], wanted: Sequence[int]) -> tuple[Chain, list[int]] | None:
    """Return the state of some gates with coupled qubits kept close, and the order of those."""
    used = sorted({*wanted, *(qubit for _, on in gates for qubit in on)})
    links = np.zeros((used[-1] + 1,) * 2, bool)
    for _, on in gates:
        links[np.ix_(on, on)] = True
    order = [
        used[each] for each in reverse_cuthill_mckee(csr_array(links[np.ix_(used, used)]), True)
    ]
    with suppress(TooEntangledError):
        return _simulated(gates, order), order
    return None


def _simulated(gates: Sequence[Gate], order: Sequence[int]) -> Chain:
    placed = [(matrix, [order.index(qubit) for qubit in on]) for matrix, on in gates]
    start = tensors.product_state([np.array([1, 0j])] * len(order))
    return tensors.evolved(start, placed, _MOST_BOND)


def _light_cone(gates: Sequence[Gate], qubits: Sequence[int]) -> list[Gate]:
    """Return the gates that affect some qubits. Diagonal ones commute, and so spread no further."""
    full, reached, kept = set(qubits), set(qubits), []
    for matrix, on in reversed(gates):
        is_diagonal = np.count_nonzero(matrix) == np.count_nonzero(matrix.diagonal())
        if not (full if is_diagonal else reached).isdisjoint(on):
            kept.append((matrix, on))
            reached.update(on)
            full.update(() if is_diagonal else on)
    return kept[::-1]
