"""The limits, defaults and methods of a whole state."""

from functools import partial

from qiskit_sgqsl._core import validation
from qiskit_sgqsl._core.model_table import Model
from qiskit_sgqsl._core.models.whole.completeness import check_bases
from qiskit_sgqsl._core.models.whole.estimate import WholeEstimate
from qiskit_sgqsl._core.models.whole.paper.sequential import SequentialStrategy
from qiskit_sgqsl._core.models.whole.reconstruction import WholeReconstruction
from qiskit_sgqsl._core.models.whole.steering.block import BlockStrategy
from qiskit_sgqsl._core.models.whole.steering.product import ProductStrategy

MODEL = Model(
    {"block": BlockStrategy, "product": ProductStrategy, "sequential": SequentialStrategy},
    WholeReconstruction,
    WholeEstimate,
    # 100 000 copies give a fidelity to a few parts in a thousand. Larger states get 400 copies for
    # each of their parameters.
    default_copies=lambda dim: max(100_000, 400 * dim**2),
    parameters=lambda dim: dim**2 - 1,
    most_rank=lambda dim: dim,
    check_bases=check_bases,
    checked_target=partial(validation.state_array, "target"),
    target_of_factor=lambda t: t[:, 0] if t.shape[1] == 1 else t @ t.conj().T,
    estimators=("likelihood", "spectral"),
    forms_matrices=True,
)
