"""``estimator="spectral"``: steps S11 and S12 of Farooq et al., arXiv:2106.06166.

ρ = Σ λᵢ |vᵢ⟩⟨vᵢ|, from the orthonormalised eigenvectors and the normalised eigenvalues.
"""

import numpy as np

from qiskit_sgqsl._core.models.whole.paper.sequential import SequentialStrategy
from qiskit_sgqsl._core.models.whole.paper.spsa import EigenLearning
from qiskit_sgqsl._core.models.whole.reconstruction import WholeReconstruction


def spectral_estimate(
    reconstruction: WholeReconstruction, normalization: str
) -> tuple[np.ndarray, np.ndarray]:
    """Return all ``d`` eigenvalues, largest first, and the eigenvectors as columns."""
    plan = reconstruction.plan
    values, vectors = (
        _replay(reconstruction) if plan.method == "sequential" else _deflate(reconstruction)
    )
    values = np.pad(_normalize(values, normalization), (0, plan.dim - len(values)))
    order = np.argsort(-values, kind="stable")
    return values[order], vectors[:, order]


def _replay(reconstruction: WholeReconstruction) -> tuple[np.ndarray, np.ndarray]:
    plan = reconstruction.plan
    walk = EigenLearning(plan, SequentialStrategy(plan).steps)
    walk.follow(reconstruction.records.history)
    if walk.has_all_vectors:
        remeasured = walk.remeasured
        if remeasured is not None and remeasured.any() and len(remeasured) < plan.dim:
            return remeasured / remeasured.sum(), walk.frame()
        return np.array(walk.values), walk.frame()
    # Part of the way, the weight that is not yet found is spread over the vectors still to come.
    started = [] if walk.current is None else [walk.current]
    values = walk.values + [walk.current_value] * len(started)
    missing = (plan.rank or plan.dim) - len(values)
    values += [max(1 - sum(values), 0) / max(missing, 1)] * missing
    return np.array(values), walk.frame(*started)


def _deflate(reconstruction: WholeReconstruction) -> tuple[np.ndarray, np.ndarray]:
    """Take the frame that would steer next, vector by vector, up to the stop of S10."""
    (values, vectors), plan = reconstruction.spectrum, reconstruction.plan
    found = plan.rank or np.count_nonzero(np.cumsum(values) <= 1 - plan.gains.epsilon) + 1
    return values[:found], vectors


def _normalize(values: np.ndarray, normalization: str) -> np.ndarray:
    if not values.any():
        return np.full(len(values), 1 / len(values))
    shares = values / values.sum()
    if normalization == "sum" or not values[1:].any():
        return shares
    # The others fill what the first leaves, in order: the first that does not fit takes the rest.
    # If all fit, they are scaled up together.
    room = 1 - values[0]
    others = np.diff(np.minimum(np.cumsum(shares[1:]), room), prepend=0)
    if others.any():
        others *= room / others.sum()
    return np.concatenate([values[:1], others])
