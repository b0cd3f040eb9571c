"""Noisy states of many qubits, held exactly as a chain of their Pauli coefficients.

Aer needs a trajectory for each noisy shot. This samples a million shots of 100 qubits in seconds,
and has the true eigenvector, weight and fidelity too.
"""

from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit.library import RZXGate
from qiskit.quantum_info import PTM, Kraus, Operator, random_unitary
from qiskit_aer.noise import amplitude_damping_error, depolarizing_error

from benchmarks.harsh_device import HarshDevice
from qiskit_sgqsl._core.models.chain.lpdo import PAULI_STACK, sample
from qiskit_sgqsl._core.numerics.mps import MPS, evolved, truncated

DEPOLARIZING, TURN = 0.01, 0.05


def cluster(qubits: int) -> QuantumCircuit:
    """Return the graph state of a line."""
    return graph_state(
        qubits, [(q, q + 1) for first in (0, 1) for q in range(first, qubits - 1, 2)]
    )


def graph_state(qubits: int, edges: Sequence[tuple[int, int]]) -> QuantumCircuit:
    """Return the graph state of some edges."""
    circuit = QuantumCircuit(qubits)
    circuit.h(range(qubits))
    for edge in edges:
        circuit.cz(*edge)
    return circuit


def brickwork(qubits: int, rng: np.random.Generator, layers: int = 4) -> QuantumCircuit:
    """Return layers of random one-qubit gates and CZ gates on alternate pairs."""
    circuit = QuantumCircuit(qubits)
    for layer in range(layers):
        for qubit in range(qubits):
            circuit.unitary(random_unitary(2, rng), qubit)
        for qubit in range(layer % 2, qubits - 1, 2):
            circuit.cz(qubit, qubit + 1)
    return circuit


def ghz(qubits: int) -> QuantumCircuit:
    """Return a GHZ state, made along the line."""
    circuit = QuantumCircuit(qubits)
    circuit.h(0)
    circuit.cx(range(qubits - 1), range(1, qubits))
    return circuit


def w_state(qubits: int) -> QuantumCircuit:
    """Return a W state, made along the line."""
    circuit = QuantumCircuit(qubits)
    circuit.x(0)
    for qubit in range(qubits - 1):
        step = QuantumCircuit(2)
        step.cry(2 * np.arccos((qubits - qubit) ** -0.5), 0, 1)
        step.cx(1, 0)
        circuit.unitary(Operator(step), [qubit, qubit + 1])
    return circuit


class NoisyChain:
    """What a circuit makes on a harsh device, with depolarising and a turn after each gate on two.

    Args:
        circuit: The preparation.
        device: Gives the reset errors and the damping.
        depolarizing: The strength of that noise.
        turn: The angle of the coherent error, about ZX.
        dephasing: Each qubit's chance of a Z error at the end.
        faults: A further PTM after each gate on some pairs, and at the end of some ``(qubit,)``.
    """

    def __init__(
        self,
        circuit: QuantumCircuit,
        device: HarshDevice,
        depolarizing: float = DEPOLARIZING,
        turn: float = TURN,
        dephasing: float = 0.0,
        faults: Mapping[tuple[int, ...], np.ndarray] | None = None,
    ) -> None:
        noise = PTM(depolarizing_error(depolarizing, 2)).data.real @ ptm(RZXGate(turn))
        further = faults or {}

        def channels() -> Iterator[tuple[np.ndarray, list[int]]]:
            for each in circuit.data:
                sites = [circuit.find_bit(qubit).index for qubit in each.qubits]
                after = further.get(tuple(sites), np.eye(16)) @ noise if sites[1:] else np.eye(4)
                yield after @ ptm(each.operation), sites
            dephased = np.diag([1, 1 - 2 * dephasing, 1 - 2 * dephasing, 1])
            for site, rate in enumerate(device.damping):
                damped = dephased @ PTM(amplitude_damping_error(rate)).data.real
                yield further.get((site,), np.eye(4)) @ damped, [site]

        start = [np.array([1, 0, 0, 1 - 2 * each]).reshape(1, 4, 1) for each in device.reset_errors]
        self._chain = evolved(start, channels(), most_bond=1024, cutoff=1e-12)
        # Scaled so that the trace is 1, and that of what is right of each bond is of that size.
        trace = np.ones(1)
        for site in range(len(self._chain) - 1, -1, -1):
            trace = self._chain[site][:, 0] @ trace
            scale = np.linalg.norm(trace) if site else trace[0]
            self._chain[site], trace = self._chain[site] / scale, trace / scale

    def sample(self, factors: np.ndarray, shots: int, rng: np.random.Generator) -> list[np.ndarray]:
        """Return shots × qubits bits for each product basis."""
        return list(sample(self._chain, factors, shots, rng))

    def fidelity(self, vector: MPS) -> float:
        """Return ⟨v|ρ|v⟩."""
        left = np.ones((1, 1, 1))
        for operator, tensor in zip(self._operators, vector, strict=True):
            left = np.einsum(
                "abc,aix,bijy,cjz->xyz", left, tensor.conj(), operator, tensor, optimize=True
            )
        return float(left.real.item())

    def leading_vector(self, start: MPS, bond: int = 8) -> MPS:
        """Return the leading eigenvector, by the power method from a state near it."""
        for _ in range(6):
            pairs = zip(self._operators, start, strict=True)
            products = (np.einsum("aijb,ljr->alibr", o, t) for o, t in pairs)
            applied = [p.reshape(p.shape[0] * p.shape[1], 2, -1) for p in products]
            start = truncated(applied, 1e-9, bond)[0]
        return start

    def reduced(self, qubits: Sequence[int]) -> np.ndarray:
        """Return the density matrix of a few qubits in ascending order."""
        left = np.ones((1, 1, 1))
        for site, operator in enumerate(self._operators):
            if site in qubits:
                left = np.einsum("xya,aijb->ixjyb", left, operator)
                left = left.reshape(2 * left.shape[1], -1, left.shape[4])
            else:
                left = left @ self._chain[site][:, 0]
        return left[..., 0]

    @cached_property
    def _operators(self) -> list[np.ndarray]:
        return [np.einsum("lpr,pij->lijr", each, PAULI_STACK / 2) for each in self._chain]


def ptm(gate: object) -> np.ndarray:
    """Return the Pauli transfer matrix of a gate."""
    return PTM(Kraus([Operator(gate).data])).data.real
