"""Prepare a mixed state as one half of a pure one.

For ρ = Σ λᵢ |vᵢ⟩⟨vᵢ|, the state Σ √λᵢ |vᵢ⟩|i⟩ leaves ρ once the reference qubits |i⟩ are ignored.
"""

import numpy as np
from numpy.typing import ArrayLike
from qiskit import QuantumCircuit, transpile
from qiskit.circuit.library import UCRYGate, UCRZGate
from qiskit.quantum_info import DensityMatrix, Statevector

from qiskit_sgqsl._core import validation
from qiskit_sgqsl._core.numerics.linalg import spectrum

# Synthesising a larger unitary takes seconds, and tens of thousands of gates.
_LARGEST_UNITARY = 64


def purification_circuit(state: Statevector | DensityMatrix | ArrayLike) -> QuantumCircuit:
    """Return a circuit that leaves ``state`` on its first qubits.

    The reference qubits follow. There are ⌈log₂ rank⌉ of them, so none for a pure state.

    Args:
        state: A ``Statevector``, a ``DensityMatrix``, or the array of one.

    Raises:
        ValueError: If it is no valid state of qubits.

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
    circuit = QuantumCircuit(qubits + references, name="purification")
    if references and len(array) > _LARGEST_UNITARY:
        # The unitary below would take 4ⁿ gates, and the purification as one vector takes 2ⁿ × rank.
        columns = vectors[:, : 2**references] * np.sqrt(weights[: 2**references])
        _prepare(circuit, columns.T.ravel(), list(range(qubits + references)))
    elif references:
        # The Schmidt form: label the eigenvalues, copy the labels, turn them into eigenvectors.
        reference_qubits = list(range(qubits, qubits + references))
        _prepare(circuit, np.sqrt(weights[: 2**references]), reference_qubits)
        circuit.cx(reference_qubits, range(references))
        circuit.unitary(vectors, range(qubits))
    else:
        _prepare(circuit, vectors[:, 0], list(range(qubits)))
    return transpile(circuit, basis_gates=["u", "cx"], optimization_level=1)


def _prepare(circuit: QuantumCircuit, amplitudes: np.ndarray, qubits: list[int]) -> None:
    """Prepare a pure state with uniformly controlled rotations, from the highest qubit down.

    Real amplitudes need only the Y rotations, and the angles are exact however small they are.
    """
    sizes, phases = np.abs(amplitudes), np.angle(amplitudes)
    levels = []
    for _ in qubits:
        levels.append((2 * np.arctan2(sizes[1::2], sizes[::2]), phases[1::2] - phases[::2]))
        sizes, phases = np.hypot(sizes[::2], sizes[1::2]), (phases[::2] + phases[1::2]) / 2
    for lowest in reversed(range(len(qubits))):
        for gate, angles in zip((UCRYGate, UCRZGate), levels[lowest], strict=True):
            if angles.any():
                circuit.append(gate(angles.tolist()), qubits[lowest:])
