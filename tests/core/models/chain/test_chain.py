"""Thirteen qubits and more, on the harsh device."""

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.quantum_info import Pauli, SparsePauliOp, Statevector

from benchmarks.chain import long_device
from benchmarks.chain_states import NoisyChain, brickwork, cluster, ghz, graph_state, w_state
from benchmarks.harsh_device import HarshDevice
from benchmarks.states import product_probabilities
from qiskit_sgqsl import Estimate, fit_bases
from qiskit_sgqsl._core.numerics.linalg import random_unitaries
from qiskit_sgqsl._core.numerics.mps import from_vector, overlap
from tests.core.models.chain.test_tensors import target_of

QUBITS = 13


def learned(circuit, rng, copies=200_000, **noise):
    device = long_device(circuit.num_qubits, rng)
    state = NoisyChain(circuit, device, **noise)
    return state, device.learn(state, copies=copies)


def assert_covers(result, truth, widest):
    assert abs(result.n - truth) < 4.2 * result.s < 4.2 * widest


class PureState:
    """Draws shots from a state vector, for states that are too entangled for a noisy chain."""

    def __init__(self, circuit):
        self.vector = Statevector(circuit).data

    def sample(self, factors, shots, rng):
        table = product_probabilities(self.vector[:, None], factors)
        numbers = [rng.choice(len(row), shots, p=row / row.sum()) for row in table]
        return [(each[:, None] >> np.arange(factors.shape[1]) & 1).astype(bool) for each in numbers]


@pytest.mark.parametrize("kind", ["cluster", "brickwork", "GHZ", "W"])
def test_the_vector_its_weight_and_the_fidelity(kind, rng):
    makers = {"cluster": cluster, "GHZ": ghz, "W": w_state}
    circuit = makers[kind](QUBITS) if kind in makers else brickwork(QUBITS, rng)
    state, estimate = learned(circuit, rng, dephasing=0.01)
    ideal = target_of(circuit, QUBITS).mps
    vector = state.leading_vector(ideal)
    error, (expected,) = 1 - abs(overlap(vector, estimate.mps)) ** 2, estimate.eigenvector_errors
    assert error < 4 * expected < 0.06
    assert_covers(estimate.eigenvalues[0], state.fidelity(vector), 0.06)
    assert_covers(estimate.fidelity(circuit), state.fidelity(ideal), 0.06)
    assert estimate.fidelity(ideal).n == pytest.approx(estimate.fidelity(circuit).n)
    assert estimate._source.is_guided == (kind in ("GHZ", "W"))
    assert (estimate.quality, len(estimate._source.records.history)) == ("good", 2)
    if kind == "cluster":
        assert max(map(len, estimate.mps)) <= 3
        assert estimate.fidelity(QuantumCircuit(QUBITS)).n < 0.1


def test_a_ghz_state_with_no_coherence_has_a_fidelity_but_no_vector(rng):
    state, estimate = learned(ghz(QUBITS), rng, dephasing=0.5)
    with pytest.raises(ValueError, match=r"coherence is not seen|no dominant one"):
        estimate.mps  # noqa: B018
    truth = state.fidelity(target_of(ghz(QUBITS), QUBITS).mps)
    assert_covers(estimate.fidelity(ghz(QUBITS)), truth, 0.025)


def hidden_link():
    circuit = cluster(QUBITS)
    circuit.rzz(0.7, 1, 11)
    return circuit


HARD = {
    "deep": lambda rng: brickwork(QUBITS, rng, 14),
    "ring": lambda rng: graph_state(QUBITS, [(q, (q + 1) % QUBITS) for q in range(QUBITS)]),
    "hidden link": lambda rng: hidden_link(),
    "shuffled": lambda rng: QuantumCircuit(QUBITS).compose(
        cluster(QUBITS), rng.permutation(QUBITS).tolist()
    ),
}


@pytest.mark.parametrize("name", HARD)
@pytest.mark.long
def test_a_state_that_is_not_short_ranged_is_never_good_and_wrong(name, rng):
    state = PureState(HARD[name](rng))
    estimate = HarshDevice(QUBITS, rng, ()).learn(state, copies=200_000)
    if hasattr(estimate, "mps"):
        assert 1 - abs(overlap(from_vector(state.vector), estimate.mps)) ** 2 < 0.03
        assert_covers(estimate.eigenvalues[0], 1, 0.05)
    else:
        assert "No leading vector" in str(estimate)
        # Which sign of a far link shows first is up to the noise, unless the link is weak.
        why = "far qubits are correlated"
        why += "" if name == "hidden link" else "|Two halves|bond dimension|far off in the order"
        with pytest.raises(ValueError, match=why):
            estimate.mps  # noqa: B018
    assert_covers(
        estimate.expectation(Pauli("I" * 11 + "ZX")),
        Statevector(state.vector).expectation_value(Pauli("ZX"), [0, 1]).real,
        0.02,
    )


def test_a_maximally_mixed_state_has_only_parts(rng):
    turns = random_unitaries(rng, 2, 200, QUBITS)
    estimate = fit_bases(turns, rng.integers(2, size=(200, 100, QUBITS)))
    with pytest.raises(ValueError, match="the state has no dominant one"):
        estimate.eigenvalues  # noqa: B018
    assert_covers(estimate.reduced([3, 9]).purity, 0.25, 0.01)


def test_bases_that_turn_all_qubits_alike_give_no_weight(rng):
    turns = np.repeat(random_unitaries(rng, 2, 200, 1), QUBITS, axis=1)
    bits = PureState(cluster(QUBITS)).sample(turns.conj().swapaxes(2, 3), 100, rng)
    with pytest.raises(ValueError, match="drawn at random for each qubit"):
        fit_bases(turns, bits).fidelity(cluster(QUBITS))


@pytest.mark.long
def test_parts_and_local_sums_need_no_chain(rng, tmp_path):
    state, estimate = learned(cluster(40), rng)
    terms = [("ZXZ", [q, q + 1, q + 2], 1) for q in range(38)]
    stabilizer = Pauli("ZXZ").to_matrix()
    truth = sum(np.trace(state.reduced(on) @ stabilizer).real for _, on, _ in terms)
    assert_covers(estimate.expectation(SparsePauliOp.from_sparse_list(terms, 40)), truth, 0.3)
    pair = state.reduced([0, 1])
    assert_covers(estimate.reduced([0, 1]).purity, np.trace(pair @ pair).real, 0.02)
    with pytest.raises(ValueError, match="sum of local terms"):
        estimate.expectation(Pauli("X" * 40))
    estimate.reduced(7).save(tmp_path / "part")
    assert (tmp_path / "part").stat().st_size < 40 * 200_000
    assert np.allclose(Estimate.load(tmp_path / "part").state, estimate.reduced(7).state)
    assert "_search" not in vars(estimate._source)
