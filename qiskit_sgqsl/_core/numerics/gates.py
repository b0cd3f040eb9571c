"""Read the gates of a Qiskit circuit as matrices, without importing Qiskit."""

import base64
import json
import zlib
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

# A matrix, and the qubits that it acts on, lowest bit first.
Gate = tuple[np.ndarray, tuple[int, ...]]


class Gates(NamedTuple):
    """The state that some gates make from |0…0⟩ of so many qubits."""

    width: int
    gates: Sequence[Gate]


def is_circuit(value: object) -> bool:
    """Return whether this is a ``QuantumCircuit``."""
    return hasattr(value, "find_bit") and hasattr(value, "data")


def gates_of(circuit: Any, name: str) -> Iterator[Gate]:
    """Yield a circuit's gates, on at most two qubits each wherever they have a definition.

    Args:
        circuit: It may have barriers and delays, but nothing else that is not unitary.
        name: What to call it in an error.
    """
    for operation, qubits in _operations(circuit, name):
        if isinstance(operation, str):
            raise ValueError(f"{name} must be unitary, and has the operation {operation!r}.")
        yield operation, qubits


def preparing_gates(circuit: Any, name: str) -> Iterator[Gate]:
    """Yield the gates of a state, which may have resets at its start and readings at its end."""
    used, read = set[int](), set[int]()
    for operation, qubits in _operations(circuit, name):
        if isinstance(operation, np.ndarray) and read.isdisjoint(qubits):
            used.update(qubits)
            yield operation, qubits
        elif isinstance(operation, np.ndarray):
            raise ValueError(f"{name} must be unitary, and has a gate after a measurement.")
        elif operation == "measure":
            read.update(qubits)
        elif operation != "reset" or used.intersection(qubits):
            raise ValueError(f"{name} must be unitary, and has the operation {operation!r}.")


def _operations(
    circuit: Any, name: str, places: Sequence[int] | None = None
) -> Iterator[tuple[np.ndarray | str, tuple[int, ...]]]:
    """Yield each operation's matrix, or else its name, with its qubits."""
    if circuit.parameters:
        raise ValueError(f"{name} has unbound parameters: use assign_parameters().")
    for instruction in circuit.data:
        operation = instruction.operation
        own = (circuit.find_bit(q).index for q in instruction.qubits)
        qubits = tuple(own if places is None else (places[each] for each in own))
        if not qubits or instruction.name in ("barrier", "delay"):
            continue
        has_matrix = hasattr(operation, "__array__")
        if has_matrix and (len(qubits) <= 2 or instruction.name == "unitary"):
            yield np.asarray(operation, dtype=complex), qubits
        elif hasattr(operation, "to_circuit"):
            yield from _operations(operation.to_circuit(), name, qubits)
        elif getattr(operation, "definition", None) is not None:
            yield from _operations(operation.definition, name, qubits)
        else:
            yield instruction.name, qubits


def merged(gates: Sequence[Gate]) -> list[Gate]:
    """Return the same circuit with each run of gates on one qubit as one gate."""
    found, waiting = list[Gate](), dict[int, np.ndarray]()
    for matrix, on in gates:
        if len(on) == 1:
            waiting[on[0]] = matrix @ waiting.get(on[0], np.eye(2))
        else:
            found += [*((waiting.pop(q), (q,)) for q in on if q in waiting), (matrix, on)]
    return found + [(matrix, (qubit,)) for qubit, matrix in waiting.items()]


def applied(gate: Gate, columns: np.ndarray) -> np.ndarray:
    """Return a gate times a matrix of column vectors."""
    (matrix, qubits), count = gate, len(columns).bit_length() - 1
    axes = [count - 1 - qubit for qubit in reversed(qubits)]
    tensor = np.moveaxis(columns.reshape(*[2] * count, -1), axes, range(len(axes)))
    product = (matrix @ tensor.reshape(len(matrix), -1)).reshape(tensor.shape)
    return np.moveaxis(product, range(len(axes)), axes).reshape(columns.shape)


def packed(circuit: Gates) -> str:
    """Return a circuit as a short text, which lists each distinct matrix once."""
    numbers: dict[tuple[float, ...], int] = {}
    gates = [
        [
            numbers.setdefault(
                tuple((matrix + 0j).ravel().view(float).round(9) + 0.0), len(numbers)
            ),
            *on,
        ]
        for matrix, on in merged(circuit.gates)
    ]
    text = json.dumps([circuit.width, list(numbers), gates])
    return base64.b64encode(zlib.compress(text.encode())).decode()


def unpacked(text: str) -> Gates:
    """Undo ``packed``."""
    width, entries, gates = json.loads(zlib.decompress(base64.b64decode(text)))
    matrices = [np.array(each, float).view(complex) for each in entries]
    return Gates(width, [(matrices[at].reshape(2 ** len(on), -1), tuple(on)) for at, *on in gates])
