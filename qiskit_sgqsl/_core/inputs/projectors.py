"""The likelihood fit for counts of separate projectors, as a photonic bench gives them."""

import re
from collections.abc import Mapping, Sequence
from functools import reduce
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from qiskit_sgqsl._core import validation
from qiskit_sgqsl._core.inputs.completeness import require_enough_numbers, with_unique_fit
from qiskit_sgqsl._core.inputs.count_tables import count, squeezed
from qiskit_sgqsl._core.inputs.pauli_counts import warn_if_bad
from qiskit_sgqsl._core.model_table import MOST_QUBITS
from qiskit_sgqsl._core.models.whole.projector_likelihood import ProjectorLikelihood
from qiskit_sgqsl._core.models.whole.reconstruction import WholeReconstruction
from qiskit_sgqsl._core.numerics.linalg import dagger
from qiskit_sgqsl._core.results.estimate import Estimate, estimate_of
from qiskit_sgqsl._core.results.records import Records
from qiskit_sgqsl._core.run.bases import DenseBasis, Setting
from qiskit_sgqsl._core.run.counts import Counts
from qiskit_sgqsl._core.run.history import Iteration, Request
from qiskit_sgqsl._core.run.plan import Plan, check_rank

_MOST_PHOTONS = MOST_QUBITS["whole"]
_POLARISATIONS = {
    "H": np.array([1, 0]),
    "V": np.array([0, 1]),
    "D": np.array([1, 1]) / np.sqrt(2),
    "A": np.array([1, -1]) / np.sqrt(2),
    "R": np.array([1, 1j]) / np.sqrt(2),
    "L": np.array([1, -1j]) / np.sqrt(2),
}
# Effects that are not kets are summed from their eigenvectors by a matrix of at most this size.
_MOST_GROUPING_ENTRIES = 50_000_000


def fit_projectors(
    projectors: Sequence[str | ArrayLike],
    counts: ArrayLike,
    *,
    exposure: ArrayLike | None = None,
    background: ArrayLike | None = None,
    rank: int | None = None,
) -> Estimate:
    """Fit a state to one Poisson count for each projector, at a rate that is fitted too.

    Projector P is expected to count rate × exposure × tr(Pρ) + background times.

    Args:
        projectors: Kets, positive matrices, or labels such as ``"HD"``, in any dimension up to 64.
            Kets are normalised; matrices are taken as they are. In a label H is level 0, V is 1,
            D and A = (H ± V)/√2, and R and L = (H ± iV)/√2, in either case. The first letter is
            the left Kronecker factor, which is Qiskit's highest qubit.
        counts: The raw count of each projector, with no background subtracted.
        exposure: The time or the efficiency of each, or their product, in any unit.
        background: The count that each is expected to have with no signal, such as accidental
            coincidences, or one number for all.
        rank: The rank, if it is known. Then the projectors need only determine such a state.

    Returns:
        The estimate. If no state fits the counts, its quality is bad and a warning says why.

    Raises:
        ValueError: If the projectors do not determine the state, or an input is not as above.

    Examples:
        >>> from qiskit_sgqsl import fit_projectors
        >>> estimate = fit_projectors(list("HVDR"), [920, 120, 530, 515], background=20)
        >>> print(f"{estimate.fidelity([1, 0]):.2f}")
        0.90+/-0.01
    """
    factors = [
        _factor(each, f"Projector {index}") for index, each in enumerate(_listed(projectors))
    ]
    dim = validation.whole_number("dim", len(factors[0]), minimum=2)
    if dim > 2**_MOST_PHOTONS:
        raise ValueError(f"The dimension must be at most {2**_MOST_PHOTONS}, got {dim}.")
    if wrong := [index for index, factor in enumerate(factors) if len(factor) != dim]:
        raise ValueError(
            f"Projector {wrong[0]} has dimension {len(factors[wrong[0]])}, and the first has {dim}."
        )
    advice = "If a background was subtracted, pass the raw counts, and it as background=."
    if isinstance(counts, Mapping):
        raise ValueError("counts must be a list in the order of projectors: pass its values().")
    observed = _numbers("counts", counts, len(factors), advice)
    exposures = _numbers("exposure", 1 if exposure is None else exposure, len(factors))
    dark = _numbers("background", 0 if background is None else background, len(factors))
    if not exposures.all():
        raise ValueError("Every exposure must be positive: leave out what was not measured.")
    if observed.sum() <= dark.sum():
        raise ValueError("The counts sum to no more than the background: there is no signal.")
    if observed.max() <= 1 and (observed != np.round(observed)).any():
        raise ValueError("These look like probabilities, not counts. Pass the counts themselves.")
    rank = check_rank(rank, dim)
    # One of the independent numbers goes to the rate.
    measured = _independent_effects(factors) - 1
    require_enough_numbers(measured, dim, rank, "projectors")

    kets = np.hstack([np.sqrt(time) * each for time, each in zip(exposures, factors, strict=True)])
    # Scaled like a basis, whose effects sum to the identity, so that the rate is about 1.
    kets *= np.sqrt(dim) / np.linalg.norm(kets)
    setting = Setting(DenseBasis(kets), round(observed.sum()))
    plan = Plan(dim, "block", seed=0, rank=rank)
    records = Records(plan, [Iteration(Request([setting]), Counts.from_table(observed[None]))])
    source = WholeReconstruction(records, ProjectorLikelihood(records, _grouping(factors), dark))
    if measured < dim**2 - 1:
        source = with_unique_fit(source, "projectors")
    return warn_if_bad(estimate_of(source))


def _listed(projectors: Any) -> list[Any]:
    found = list(projectors) if np.iterable(projectors) and not isinstance(projectors, str) else []
    if not found:
        raise ValueError(f"projectors must be a list of projectors, got {projectors!r}.")
    return found


def _factor(projector: Any, name: str) -> np.ndarray:
    """Return the kets, as columns, whose projectors sum to an effect."""
    is_letters = isinstance(projector, tuple) and all(isinstance(each, str) for each in projector)
    if isinstance(projector, str) or is_letters:
        label = squeezed(projector).upper()
        if not re.fullmatch(f"[HVDARL]{{1,{_MOST_PHOTONS}}}", label):
            raise ValueError(
                f"{name} must have one of H, V, D, A, R, L for each of up to "
                f"{_MOST_PHOTONS} photons, got {projector!r}."
            )
        return reduce(np.kron, (_POLARISATIONS[letter] for letter in label))[:, None] + 0j
    try:
        source = projector.to_matrix() if isinstance(projector, validation.HasMatrix) else projector
        array = np.squeeze(np.asarray(source, dtype=complex))
    except (TypeError, ValueError):
        array = np.empty(0)
    if array.ndim not in (1, 2) or not array.any() or not np.isfinite(array).all():
        raise ValueError(f"{name} must be a label, a ket or a positive matrix, got {projector!r}.")
    if array.ndim == 1:
        return array[:, None] / np.linalg.norm(array)
    values, vectors = np.linalg.eigh(validation.hermitian_matrix(name, array, len(array)))
    if values[0] < -validation.STATE_TOLERANCE * values[-1]:
        raise ValueError(f"{name} is not positive: it has an eigenvalue of {values[0]:.3g}.")
    kept = values > validation.STATE_TOLERANCE * values[-1]
    return vectors[:, kept] * np.sqrt(values[kept])


def _numbers(name: str, values: Any, size: int, advice: str = "") -> np.ndarray:
    is_single = isinstance(values, str) or not np.iterable(values)
    listed = [values] * (1 if name == "counts" else size) if is_single else list(values)
    if len(listed) != size:
        raise ValueError(
            f"{name} must have one number for each of the {size} projectors, got {len(listed)}."
        )
    return np.array([count(each, f"Entry {i} of {name}", advice) for i, each in enumerate(listed)])


def _independent_effects(factors: Sequence[np.ndarray]) -> int:
    effects = np.array([(each @ dagger(each)).ravel() for each in factors])
    rows = (effects.real + effects.imag) / np.linalg.norm(effects, axis=1, keepdims=True)
    gram = rows.T @ rows if len(rows) > rows.shape[1] else rows @ rows.T
    return int(
        np.linalg.matrix_rank(gram, hermitian=True, rtol=validation.STATE_TOLERANCE**2 * len(gram))
    )


def _grouping(factors: Sequence[np.ndarray]) -> np.ndarray | None:
    sizes = [factor.shape[1] for factor in factors]
    if max(sizes) == 1:
        return None
    if len(sizes) * sum(sizes) > _MOST_GROUPING_ENTRIES:
        raise ValueError(
            f"The number of effects times the sum of their ranks may be at most "
            f"{_MOST_GROUPING_ENTRIES:,}, got {len(sizes) * sum(sizes):,}."
        )
    return np.repeat(np.eye(len(sizes)), sizes, axis=1)
