"""The Pauli values of a few qubits, and their derivatives by the faults, from their light cone.

Going back from the end, each qubit has a subspace of I, X, Y and Z that the values depend on. So
gates that commute do not widen the cone. It is contracted depth first, which on a tree keeps few
qubits open at a time.
"""

from collections.abc import Sequence
from functools import cache
from typing import NamedTuple

import numpy as np

from qiskit_sgqsl._core.faults.noisy_circuit import NoisyCircuit
from qiskit_sgqsl._core.results.gate_error import Place

# Each step costs 4 to the power of the open qubits. The exact cone may have the first number, and
# one that is exact for all but stray turns the second.
_MOST_OPEN = 5, 7
_MOST_STEPS = 500
# A subspace is held as the bytes of its projector.
_IDENTITY, _ALL = (np.diag(each).astype(float).tobytes() for each in ([1, 0, 0, 0], [1] * 4))


class Step(NamedTuple):
    """A block in a cone, with those of its qubits that count before it and after it."""

    block: int
    before: Place
    after: Place


class LightCones:
    """The cones of one circuit."""

    def __init__(self, circuit: NoisyCircuit) -> None:
        self._circuit, self._ideal = circuit, circuit.channels(np.zeros(len(circuit.faults)))
        self._pulled_back = cache(self._pull_back)

    def of(self, qubits: Place) -> list[Step] | None:
        """Return the steps in the order of contraction, or ``None`` if the cone is too wide."""
        for has_strays, most in zip((True, False), _MOST_OPEN, strict=True):
            steps = _depth_first(self._steps(qubits, has_strays, most))
            if steps and np.cumsum([len(s.after) - len(s.before) for s in steps]).max() <= most:
                return steps
        return None

    def _steps(self, qubits: Place, has_strays: bool, most: int) -> list[Step]:
        """Return the steps from the last back, or none if they are too many."""
        # For each qubit, the subspace of the ideal circuit, and that with one fault.
        spans, steps = dict.fromkeys(qubits, (_ALL, _ALL)), []
        for index, block in reversed(list(enumerate(self._circuit.blocks))):
            if after := tuple(qubit for qubit in block.place if qubit in spans):
                later = tuple(spans.pop(qubit, (_IDENTITY, _IDENTITY)) for qubit in block.place)
                earlier = zip(block.place, self._pulled_back(index, later, has_strays), strict=True)
                spans |= {qubit: own for qubit, own in earlier if own[1] != _IDENTITY}
                steps.append(Step(index, tuple(q for q in block.place if q in spans), after))
            if len(steps) > _MOST_STEPS or len(spans) > 5 * most:
                return []
        return steps

    def _pull_back(
        self, block: int, later: tuple[tuple[bytes, bytes], ...], has_strays: bool
    ) -> list[tuple[bytes, bytes]]:
        stack, faults = self._ideal[block], self._circuit.blocks[block].faults
        ideal, faulty = (_product([each[order] for each in later]) for order in (0, 1))
        kept = [has_strays or self._circuit.faults[each].kind != "stray turn" for each in faults]
        images = np.concatenate([faulty @ stack[0], *(ideal @ stack[1:][kept])])
        return list(zip(_supports(ideal @ stack[0]), _supports(images), strict=True))


def response(
    circuit: NoisyCircuit, steps: Sequence[Step], qubits: Place, channels: Sequence[np.ndarray]
) -> tuple[np.ndarray, np.ndarray]:
    """Return the values with X, Y or Z on each qubit, the first slowest, and their Jacobian."""
    state, tape = np.ones(()), []
    legs: list[int] = []
    for index, before, after in steps:
        place = circuit.blocks[index].place[::-1]
        # A leg that does not count is traced out, which is to take its component I.
        kept = [slice(None) if q in own else 0 for own in (after, before) for q in place]
        stack = channels[index].reshape(-1, *[4] * len(kept))[:, *kept]
        stack = stack.reshape(len(stack), 4 ** len(after), -1)
        rest = [qubit for qubit in legs if qubit not in before]
        order = [legs.index(qubit) for qubit in [*before[::-1], *rest]]
        flat, legs = state.transpose(order).reshape(stack.shape[2], -1), [*after[::-1], *rest]
        state = (stack[0] @ flat).reshape([4] * len(legs))
        tape.append((index, stack, flat, order))
    numbers = np.arange(state.size).reshape(state.shape).transpose([*map(legs.index, qubits)])
    wanted = numbers[*[slice(1, None)] * len(qubits)].ravel()
    adjoint = np.eye(state.size)[wanted]
    jacobian = np.zeros((len(circuit.faults), len(wanted)))
    for index, stack, flat, order in reversed(tape):
        adjoint = adjoint.reshape(len(wanted), stack.shape[1], -1)
        environment = (adjoint.reshape(-1, flat.shape[1]) @ flat.T).reshape(len(wanted), -1)
        changes = stack[1:].reshape(len(stack) - 1, -1) @ environment.T
        np.add.at(jacobian, circuit.blocks[index].faults, changes)
        adjoint = (stack[0].T @ adjoint).reshape(-1, *[4] * len(order))
        adjoint = adjoint.transpose(0, *np.argsort(order) + 1)
    return state.ravel()[wanted], jacobian.T


def _product(projectors: Sequence[bytes]) -> np.ndarray:
    first, *rest = (np.frombuffer(each).reshape(4, 4) for each in projectors)
    return np.kron(rest[0], first) if rest else first


def _supports(rows: np.ndarray) -> list[bytes]:
    """Return for each qubit the least subspace with I that holds its part of some operators."""
    tensor, found = rows.reshape(len(rows), -1, 4), []
    for own in [tensor, tensor.swapaxes(1, 2)][: 1 + (tensor.shape[1] > 1)]:
        paulis = own.reshape(-1, 4) * [0, 1, 1, 1]
        values, vectors = np.linalg.eigh(paulis.T @ paulis + np.diag([1, 0, 0, 0]))
        kept = vectors[:, values > 1e-8]
        found.append(((kept @ kept.T).round(7) + 0.0).tobytes())
    return found


def _depth_first(backwards: Sequence[Step]) -> list[Step]:
    """Return steps so that each follows those that it needs, and the deepest of those first."""
    latest, needs, depths = dict[int, Step](), dict[Step, list[Step]](), dict[Step, int]()
    for step in reversed(backwards):
        needs[step] = sorted((latest.pop(qubit) for qubit in step.before), key=depths.__getitem__)
        depths[step] = 1 + max(map(depths.__getitem__, needs[step]), default=0)
        latest |= dict.fromkeys(step.after, step)
    done, pending = dict[Step, None](), sorted(latest.values(), key=depths.__getitem__)
    while pending:
        if missing := [step for step in needs[pending[-1]] if step not in done]:
            pending += missing
        else:
            done[pending.pop()] = None
    return list(done)
