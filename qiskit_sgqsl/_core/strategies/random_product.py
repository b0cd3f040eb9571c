"""``method="product"`` past six qubits: a random rotation on each qubit, with no steering.

At this size steering gains little for the eigenvectors (see the benchmarks), and only random bases
give their weights without bias. So one job does, unless the user asks for more.
"""

from collections.abc import Sequence

import numpy as np

from qiskit_sgqsl._core.estimators.branches import Branch
from qiskit_sgqsl._core.model.bases import Basis, ProductBasis
from qiskit_sgqsl._core.model.plan import Plan
from qiskit_sgqsl._core.numerics.linalg import random_unitaries
from qiskit_sgqsl._core.strategies.schedule import LARGE_ITERATIONS_TO_TARGET
from qiskit_sgqsl._core.strategies.scheduled import ScheduledStrategy

# The luck of the draw matters more, the more qubits there are. So the bases number this times √d,
# and with the calibration and rounding stay below 1000 circuits.
_BASES_PER_ROOT_DIM = 22
_MOST_BASES = 830
_LEAST_BASES = 20


class RandomProductStrategy(ScheduledStrategy):
    """Measures in Haar-random product bases."""

    def __init__(self, plan: Plan) -> None:
        self._qubits = plan.dim.bit_length() - 1
        # Under a target an iteration can have up to twice its bases.
        rounds = (
            (plan.iterations or 1)
            if not plan.target_infidelity
            else 2 * (plan.iterations or LARGE_ITERATIONS_TO_TARGET)
        )
        total = min(round(_BASES_PER_ROOT_DIM * np.sqrt(plan.dim)), _MOST_BASES)
        if plan.shots and plan.copies:
            # Leave room for the calibration.
            total = min(total, plan.copies // plan.shots * 4 // 5)
        self._bases = max(total // rounds, _LEAST_BASES)
        super().__init__(plan, self._bases, self._bases)

    def _start(self, number: int, rng: np.random.Generator) -> Sequence[Basis]:
        return [ProductBasis(each) for each in random_unitaries(rng, 2, number, self._qubits)]

    def _later(
        self, branches: Sequence[Branch], number: int, shots: int, rng: np.random.Generator
    ) -> tuple[Sequence[Basis], dict[str, np.ndarray]]:
        return self._start(number, rng), {}
