"""Prepare a mixed state as one half of a pure one.

For ρ = Σ λᵢ |vᵢ⟩⟨vᵢ|, the state Σ √λᵢ |vᵢ⟩|i⟩ leaves ρ once the reference qubits |i⟩ are ignored.
"""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike
from qiskit import QuantumCircuit, transpile
from qiskit.circuit.library import UCRYGate, UCRZGate
from qiskit.quantum_info import DensityMatrix, Statevector

from qiskit_sgqsl._core import validation
from qiskit_sgqsl._core.numerics.linalg import spectrum

# Synthesising a larger unitary takes seconds, and tens of thousands of gates.
_LARGEST_UNITARY = 64
# With the references. No device runs the 100 000 gates that this many take.
_MOST_QUBITS = 15


def purification_circuit(state: Statevector | DensityMatrix | ArrayLike) -> QuantumCircuit:
    """Return a circuit that leaves ``state`` on its first qubits.

    The reference qubits follow. There are ⌈log₂ rank⌉ of them, so none for a pure state.

    Args:
        state: A ``Statevector``, a ``DensityMatrix``, or the array of one.

    Raises:
        ValueError: If it is no valid state of qubits, or takes over 15 qubits in all.

    Examples:
        >>> import numpy as np
        >>> from qiskit_sgqsl import purification_circuit
        >>> purification_circuit(np.diag([0.5, 0.3, 0.2, 0])).num_qubits
        4
    """
    array = validation.state_array("The state", state)
    qubits = len(array).bit_length() - 1
    if qubits < 1 or len(array) != 2**qubits:
        raise ValueError(f"A state of qubits has dimension 2, 4, 8, …, got {len(array)}.")
    # Rounding makes eigenvalues of both signs, so a negative one shows how large they can be.
    rounding = 1e-12 if array.ndim == 1 else max(1e-12, -4 * np.linalg.eigvalsh(array)[0])
    if array.ndim == 1:
        weights, vectors = np.ones(1), array[:, None]
    else:
        weights, vectors = spectrum(array)
    references = (int(np.count_nonzero(weights > rounding)) - 1).bit_length()
    if qubits + references > _MOST_QUBITS:
        raise ValueError(
            f"Preparing this state takes {qubits + references} qubits and about "
            f"{4 << qubits + references:,} gates. The limit is {_MOST_QUBITS}: pass a circuit."
        )
    circuit = QuantumCircuit(qubits + references, name="purification")
    if len(array) > _LARGEST_UNITARY:
        # The unitary below would take 4ⁿ gates, and the purification as one vector takes 2ⁿ × rank.
        columns = vectors[:, : 2**references] * np.sqrt(weights[: 2**references])
        _prepare(circuit, columns.T.ravel(), list(range(qubits + references)), _add_directly)
        return circuit
    if references:
        # The Schmidt form: label the eigenvalues, copy the labels, turn them into eigenvectors.
        reference_qubits = list(range(qubits, qubits + references))
        _prepare(circuit, np.sqrt(weights[: 2**references]), reference_qubits)
        circuit.cx(reference_qubits, range(references))
        circuit.unitary(vectors, range(qubits))
    else:
        _prepare(circuit, vectors[:, 0], list(range(qubits)))
    return transpile(circuit, basis_gates=["u", "cx"], optimization_level=1)


def _add_gate(circuit: QuantumCircuit, axis: str, angles: np.ndarray, qubits: list[int]) -> None:
    circuit.append({"y": UCRYGate, "z": UCRZGate}[axis](angles.tolist()), qubits)


def _add_directly(
    circuit: QuantumCircuit, axis: str, angles: np.ndarray, qubits: list[int]
) -> None:
    """Add the same as ``u`` and ``cx`` along a Gray code, which is much faster than transpiling."""
    (target, *controls), steps = qubits, np.arange(len(angles))
    for bit in range(len(controls)):
        angles = (np.array([[1, 1], [1, -1]]) / 2 @ angles.reshape(-1, 2, 2**bit)).ravel()
    for step, angle in enumerate(angles[steps ^ steps >> 1].tolist(), 1):
        circuit.u(angle * (axis == "y"), 0, angle * (axis == "z"), target)
        if controls:
            circuit.cx(controls[min((step & -step).bit_length(), len(controls)) - 1], target)


def _prepare(
    circuit: QuantumCircuit,
    amplitudes: np.ndarray,
    qubits: list[int],
    add: Callable[..., None] = _add_gate,
) -> None:
    """Prepare a pure state with uniformly controlled rotations, from the highest qubit down.

    Real amplitudes need only the Y rotations, and the angles are exact however small they are.
    """
    sizes, phases = np.abs(amplitudes), np.angle(amplitudes)
    levels = []
    for _ in qubits:
        levels.append((2 * np.arctan2(sizes[1::2], sizes[::2]), phases[1::2] - phases[::2]))
        sizes, phases = np.hypot(sizes[::2], sizes[1::2]), (phases[::2] + phases[1::2]) / 2
    for lowest in reversed(range(len(qubits))):
        for axis, angles in zip("yz", levels[lowest], strict=True):
            if angles.any():
                add(circuit, axis, angles, qubits[lowest:])
