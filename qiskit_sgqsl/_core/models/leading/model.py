"""The limits, defaults and method of a state of which the leading eigenvectors are learned."""

from collections.abc import Sequence

import numpy as np

from qiskit_sgqsl._core.model_table import Model
from qiskit_sgqsl._core.models.leading.estimate import LeadingEstimate, pure_target
from qiskit_sgqsl._core.models.leading.reconstruction import LeadingReconstruction
from qiskit_sgqsl._core.models.leading.search import MOST_VECTORS
from qiskit_sgqsl._core.run.bases import Basis
from qiskit_sgqsl._core.run.plan import Plan
from qiskit_sgqsl._core.strategies.random_product import RandomProductStrategy, require_varied_bases
from qiskit_sgqsl._core.validation import vector_if_pure


def _random_bases(plan: Plan) -> RandomProductStrategy:
    # The luck of the draw matters more, the more qubits there are. Each basis costs a circuit.
    return RandomProductStrategy(plan, round(22 * np.sqrt(plan.dim)))


def _check_bases(bases: Sequence[Basis], plan: Plan) -> bool:
    # Each basis has tables of d entries, and rotations of about as many bytes as 1000 of those.
    return require_varied_bases(bases, 2**26 // (plan.dim + 1000))


MODEL = Model(
    {"product": _random_bases},
    LeadingReconstruction,
    LeadingEstimate,
    # Enough for one eigenvector of twelve qubits to about 1%.
    default_copies=lambda dim: 1_000_000,
    parameters=lambda dim: 2 * dim,
    most_rank=lambda dim: MOST_VECTORS,
    check_bases=_check_bases,
    checked_target=pure_target,
    target_of_factor=vector_if_pure,
)
