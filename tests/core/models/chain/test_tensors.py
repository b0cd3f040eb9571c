"""Chains, targets and the simulated states, against Qiskit and Aer."""

from itertools import pairwise

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.circuit.library import RZXGate
from qiskit.circuit.random import random_circuit
from qiskit.quantum_info import DensityMatrix, Statevector, partial_trace, random_statevector
from qiskit_aer.noise import NoiseModel, depolarizing_error

from benchmarks.chain_states import DEPOLARIZING, TURN, NoisyChain, brickwork, graph_state
from benchmarks.circuits import noisy_state
from benchmarks.harsh_device import HarshDevice
from benchmarks.states import product_probabilities
from qiskit_sgqsl._core.models.chain import lpdo
from qiskit_sgqsl._core.numerics import mps
from qiskit_sgqsl._core.numerics.linalg import complex_normal, random_unitaries
from qiskit_sgqsl._core.target import Target


def target_of(value, qubits):
    return Target.of(value, 2**qubits)


def test_any_circuit_gives_qiskits_state_and_parts(rng):
    for seed in rng.integers(2**31, size=5).tolist():
        circuit = random_circuit(6, 4, max_operands=3, seed=seed)
        target, state = target_of(circuit, 6), Statevector(circuit)
        assert abs(np.vdot(mps.to_vector(target.mps), state.data)) == pytest.approx(1)
        part = partial_trace(state, [0, 2, 3, 5])
        assert np.allclose(target.reduced([1, 4]).source, part.data, atol=1e-6)
        assert np.allclose(target.reduced([4, 1]).source, part.reverse_qargs().data, atol=1e-6)


def test_a_vector_and_a_sum_of_vectors(rng):
    first, second = (random_statevector(32, rng).data for _ in range(2))
    chains = [mps.from_vector(each) for each in (first, second)]
    assert np.allclose(mps.to_vector(mps.summed(chains, [2, 1j])), 2 * first + 1j * second)
    assert mps.overlap(*chains) == pytest.approx(np.vdot(first, second))


def test_the_gauge_of_another_form_of_a_state_is_found(rng):
    state = mps.from_vector(random_statevector(32, rng).data)
    gauges = [random_unitaries(rng, len(each), 1)[0] for each in state] + [np.eye(1)]
    pairs = zip(state, pairwise(gauges), strict=True)
    turned = [np.tensordot(left.conj().T, each, 1) @ right for each, (left, right) in pairs]
    assert not np.allclose(turned[2], state[2])
    assert all(map(np.allclose, mps.in_gauge_of(turned, state), state))


def test_a_lattice_has_its_parts_though_it_is_no_chain():
    edges = [(q, q + 1) for q in range(100) if q % 10 < 9] + [(q, q + 10) for q in range(90)]
    target = target_of(graph_state(100, edges), 100)
    assert target.mps is None
    assert np.allclose(target.reduced([44, 45]).source, np.eye(4) / 4)


@pytest.mark.parametrize(
    ("target", "message"),
    [
        (QuantumCircuit(14), "must have 13 qubits"),
        ([np.ones((1, 2, 1))] * 13, "its norm is"),
        ([np.eye(2, 1).reshape(1, 2, 1)] * 12, "must be 13 arrays"),
        ([np.ones((1, 2, 2))] * 13, "bonds that match"),
        (np.eye(2), "must be a circuit"),
    ],
)
def test_a_wrong_target_is_refused(target, message):
    with pytest.raises(ValueError, match=message):
        Target.of(target, 2**13)


def test_a_purified_chain_has_the_spectrum_of_its_matrix(rng):
    sizes = [1, 2, 3, 2, 1]
    chain = [0.1 * complex_normal(rng, a, 4, b) for a, b in pairwise(sizes)]
    for tensor in chain:
        tensor[:, ::2] *= 10
    chain = mps.right_canonical(chain)
    state = partial_trace(Statevector(mps.to_vector(chain)), [0, 2, 4, 6]).data
    values, vectors = np.linalg.eigh(state)
    # The start need not have norm 1.
    found = lpdo.leading_vector(chain, mps.product_state(9 * complex_normal(rng, 4, 2)), 4)
    assert abs(np.vdot(mps.to_vector(found), vectors[:, -1])) == pytest.approx(1)
    assert lpdo.weight_of(chain, found) == pytest.approx(values[-1])


def test_the_simulated_state_and_its_shots_are_aers(rng):
    circuit, device = brickwork(5, rng), HarshDevice(5, rng)
    noisy = circuit.copy_empty_like()
    for each in circuit.data:
        noisy.append(each)
        if len(each.qubits) == 2:
            noisy.append(RZXGate(TURN), each.qubits)
            noisy.append(depolarizing_error(DEPOLARIZING, 2), each.qubits)
    truth, state = noisy_state(device.noisy(noisy), NoiseModel()), NoisyChain(circuit, device)
    assert np.allclose(state.reduced(range(5)), DensityMatrix(truth).data, atol=1e-5)
    vector = state.leading_vector(target_of(circuit, 5).mps)
    assert state.fidelity(vector) == pytest.approx(np.linalg.eigvalsh(truth)[-1], abs=1e-5)
    factors = random_unitaries(rng, 2, 2, 5)
    drawn = [
        np.bincount(b @ 2 ** np.arange(5), minlength=32) for b in state.sample(factors, 10**5, rng)
    ]
    assert np.allclose(np.array(drawn) / 10**5, product_probabilities(truth, factors), atol=0.006)
