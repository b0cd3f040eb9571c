import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from qiskit.quantum_info import (
    DensityMatrix,
    Statevector,
    partial_trace,
    random_density_matrix,
    random_statevector,
)

from qiskit_sgqsl import purification_circuit


def prepared(circuit, qubits):
    return partial_trace(Statevector(circuit), range(qubits, circuit.num_qubits)).data


@given(qubits=st.integers(1, 3), rank=st.integers(1, 8), seed=st.integers(0, 1000))
def test_any_rank_with_the_fewest_reference_qubits(qubits, rank, seed):
    rank = min(rank, 2**qubits)
    state = random_density_matrix(2**qubits, rank=rank, seed=seed)
    circuit = purification_circuit(state)
    assert circuit.num_qubits == qubits + math.ceil(math.log2(rank))
    assert np.allclose(prepared(circuit, qubits), state.data, atol=1e-6)


@pytest.mark.parametrize(
    "state",
    [
        np.eye(4) / 4,
        np.diag([0, 0, 1.0, 0]),
        np.diag([1 - 1e-9, 1e-9]),
        Statevector.from_label("1r-"),
        random_statevector(32, seed=1),
        random_density_matrix(16, seed=1),
    ],
)
def test_special_states(state):
    expected = DensityMatrix(state)
    result = prepared(purification_circuit(state), expected.num_qubits)
    assert np.allclose(result, expected.data, atol=1e-6)


@pytest.mark.parametrize(
    ("state", "message"),
    [
        (np.eye(2), "trace is 2"),
        (np.diag([1.5, -0.5]), "not positive"),
        ([[0.5, 0.1], [0.3, 0.5]], "not Hermitian"),
        ([1, 1], "norm"),
        ([np.nan, 1], "not finite"),
        (np.eye(3) / 3, "dimension 2, 4, 8"),
        (np.ones((2, 3)), "square"),
        ("zero", "state vector or a density matrix"),
    ],
)
def test_what_is_no_state_is_named(state, message):
    with pytest.raises(ValueError, match=message):
        purification_circuit(state)
