"""The limits, defaults and method of a state of many qubits."""

from qiskit_sgqsl._core.model_table import Model
from qiskit_sgqsl._core.models.chain.estimate import ChainEstimate
from qiskit_sgqsl._core.models.chain.guide import GuidedStrategy
from qiskit_sgqsl._core.models.chain.reconstruction import ChainReconstruction
from qiskit_sgqsl._core.models.chain.target import checked_target
from qiskit_sgqsl._core.strategies.random_product import require_varied_bases
from qiskit_sgqsl._core.validation import vector_if_pure

# Each basis has a table for each window, so this many take some minutes at 100 qubits.
_MOST_BASES = 10_000

MODEL = Model(
    {"product": GuidedStrategy},
    ChainReconstruction,
    ChainEstimate,
    # Enough for the weight of 100 qubits to about 5%.
    default_copies=lambda dim: 1_000_000,
    # Those of a pair, for each qubit.
    parameters=lambda dim: 16 * dim.bit_length(),
    most_rank=lambda dim: 1,
    check_bases=lambda bases, plan: require_varied_bases(bases, _MOST_BASES),
    checked_target=checked_target,
    target_of_factor=vector_if_pure,
    forms_vectors=False,
)
