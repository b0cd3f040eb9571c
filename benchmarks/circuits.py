"""Circuits to learn, device-like noise for them, and the states that they really make."""

from functools import reduce

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit.library import RZXGate
from qiskit_aer import AerSimulator
from qiskit_aer.noise import (
    NoiseModel,
    ReadoutError,
    amplitude_damping_error,
    coherent_unitary_error,
    depolarizing_error,
)

# Entry [i, j] is the chance to read i given j.
MISREADS = np.array([[0.99, 0.025], [0.01, 0.975]])
_DEPOLARIZING = 0.0107
_DAMPING = 0.002
_OVERROTATION = 0.05


def draw_circuit(kind: str, qubits: int, rng: np.random.Generator) -> QuantumCircuit:
    """Return a ``GHZ`` or ``W`` circuit, or four layers of random ``brickwork``, on a line."""
    circuit = QuantumCircuit(qubits)
    if kind == "GHZ":
        circuit.h(0)
        for qubit in range(1, qubits):
            circuit.cx(qubit - 1, qubit)
    elif kind == "W":
        circuit.x(0)
        for qubit in range(1, qubits):
            # Pass all but 1/n of the excitation on to the next qubit.
            angle = np.arcsin(np.sqrt(1 - 1 / (qubits - qubit + 1)))
            circuit.ry(np.pi / 2 - angle, qubit)
            circuit.cx(qubit - 1, qubit)
            circuit.ry(angle - np.pi / 2, qubit)
            circuit.cx(qubit, qubit - 1)
    else:
        for layer in range(4 if qubits > 1 else 1):
            for qubit in range(qubits):
                circuit.u(np.arccos(rng.uniform(-1, 1)), *rng.uniform(0, 2 * np.pi, 2), qubit)
            for qubit in range(layer % 2, qubits - 1, 2):
                circuit.cx(qubit, qubit + 1)
    return circuit


def gate_noise(*, mixed: bool = False, misreads: bool = False) -> NoiseModel:
    """Return depolarising noise on each CX, ``mixed`` with damping and a coherent error or not."""
    error = depolarizing_error(_DEPOLARIZING, 2)
    if mixed:
        damping = amplitude_damping_error(_DAMPING)
        overrotation = coherent_unitary_error(RZXGate(_OVERROTATION).to_matrix())
        error = overrotation.compose(error).compose(damping.tensor(damping))
    model = NoiseModel(basis_gates=["u", "cx", "h", "x", "ry"])
    model.add_all_qubit_quantum_error(error, "cx")
    if misreads:
        model.add_all_qubit_readout_error(ReadoutError(MISREADS.T))
    return model


def noisy_state(circuit: QuantumCircuit, model: NoiseModel) -> np.ndarray:
    """Return the density matrix that Aer finds for a circuit under a noise model."""
    simulator = AerSimulator(method="density_matrix", noise_model=model, max_parallel_threads=1)
    saving = circuit.copy()
    saving.save_density_matrix()
    return np.asarray(simulator.run(saving, shots=1).result().data()["density_matrix"])


def device_like_state(circuit: QuantumCircuit) -> np.ndarray:
    """Return the state under depolarising gates. A lone qubit, with no CX, loses 5e-4 instead."""
    state = noisy_state(circuit, gate_noise())
    return state if circuit.num_qubits > 1 else 0.999 * state + 0.001 * np.eye(2) / 2


def assignment_matrix(qubits: int) -> np.ndarray:
    """Return the misreads of this many qubits together."""
    return reduce(np.kron, [MISREADS] * qubits)
