"""PUBs and lists as the state, and a simulator that is too small."""

import pytest
from qiskit import QuantumCircuit
from qiskit.circuit import Parameter
from qiskit.primitives.containers.sampler_pub import SamplerPub
from qiskit.quantum_info import SparsePauliOp
from qiskit_aer import AerSimulator

from qiskit_sgqsl import SGQSLExperiment
from qiskit_sgqsl._qiskit.circuits.preparation import prepare

OPEN = QuantumCircuit(1)
OPEN.ry(Parameter("θ"), 0)
BOUND = OPEN.assign_parameters([0.3])


@pytest.mark.parametrize(
    "system", [[BOUND], (BOUND,), (OPEN, [0.3]), [(OPEN, [[0.3]])], SamplerPub.coerce((OPEN, 0.3))]
)
def test_a_pub_or_a_list_of_one_circuit_is_that_circuit(system):
    assert prepare(system, None, None).circuit == BOUND


@pytest.mark.parametrize(
    ("system", "message"),
    [
        ([BOUND] * 3, "3 circuits.*AdaptiveBatchExperiment"),
        ((BOUND, BOUND), "2 circuits"),
        ((BOUND,) * 3, "3 circuits"),
        ((OPEN, [[0.1], [0.2]]), "2 circuits"),
        ((BOUND, None, 100), "PUB with shots"),
        ((BOUND, SparsePauliOp("Z")), "is a PUB"),
    ],
)
def test_other_pubs_and_lists_are_named(system, message):
    with pytest.raises(ValueError, match=message):
        SGQSLExperiment(system)


def test_more_qubits_than_aer_has():
    with pytest.raises(ValueError, match=r"matrix_product_state.*stabilizer"):
        SGQSLExperiment(QuantumCircuit(60)).run(AerSimulator())
