"""The likelihood fit for counts of separate projectors, as a photonic bench gives them."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import lru_cache
from itertools import islice
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from qiskit_sgqsl._core import validation
from qiskit_sgqsl._core.inputs.count_tables import count, squeezed
from qiskit_sgqsl._core.inputs.given_run import fitted, warn_if_bad
from qiskit_sgqsl._core.inputs.labelled import aligned, has_labels, labelled_items
from qiskit_sgqsl._core.inputs.projector_tables import arranged
from qiskit_sgqsl._core.inputs.spelling import require_plain_points
from qiskit_sgqsl._core.models.whole.completeness import require_enough_numbers
from qiskit_sgqsl._core.records import Records
from qiskit_sgqsl._core.results.estimate import Estimate
from qiskit_sgqsl._core.run.plan import Facts, Plan
from qiskit_sgqsl._core.sizes import WHOLE

_MOST_PHOTONS = WHOLE.most_qubits
_POLARISATIONS = {
    "H": np.array([1, 0]),
    "V": np.array([0, 1]),
    "D": np.array([1, 1]) / np.sqrt(2),
    "A": np.array([1, -1]) / np.sqrt(2),
    "R": np.array([1, 1j]) / np.sqrt(2),
    "L": np.array([1, -1j]) / np.sqrt(2),
}
# Twice the 46 656 of six photons in all polarisations.
_MOST_PROJECTORS = 100_000
# Fractions that are all below this are no counts, but probabilities or a photodiode's volts.
_LEAST_FRACTIONAL_COUNT = 15
_STRAY_ROW = "If that is a table's title, total or empty row, drop it."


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
        counts: The raw count of each projector, with no background subtracted. A mapping or a
            Series, here and in the next two, is read by its labels.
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
    listed, keys = _listed(projectors)
    factors = [_factor(each, f"Projector {index}") for index, each in enumerate(listed)]
    dim = validation.whole_number("dim", len(factors[0]), minimum=2)
    if dim > 2**_MOST_PHOTONS:
        raise ValueError(f"The dimension must be at most {2**_MOST_PHOTONS}, got {dim}.")
    if wrong := [index for index, factor in enumerate(factors) if len(factor) != dim]:
        raise ValueError(
            f"Projector {wrong[0]} has dimension {len(factors[wrong[0]])}, and the first has {dim}."
        )
    advice = "If a background was subtracted, pass the raw counts, and it as background=."
    observed = _numbers("counts", counts, keys, advice)
    exposures = _numbers("exposure", 1 if exposure is None else exposure, keys)
    dark = _numbers("background", 0 if background is None else background, keys)
    if not exposures.all():
        raise ValueError("Every exposure must be positive: leave out what was not measured.")
    if observed.sum() <= dark.sum():
        raise ValueError("The counts sum to no more than the background: there is no signal.")
    if observed.max() < _LEAST_FRACTIONAL_COUNT and (observed % 1).any():
        raise ValueError(
            "These look like probabilities or intensities, such as volts, and not like counts. The "
            "error bars need the numbers of photons themselves."
        )
    plan = Plan(dim, "block", seed=0, rank=rank)
    iteration, independent = arranged(factors, observed, exposures, dark)
    # One of the independent numbers goes to the rate.
    is_complete = require_enough_numbers(independent - 1, plan, "projectors")
    plan = replace(plan, facts=Facts(bases_are_given=True, bases_are_incomplete=not is_complete))
    return warn_if_bad(fitted(Records.of_run(plan, [iteration])))


def _listed(projectors: Any) -> tuple[list[Any], list[list[Any]]]:
    """Return the projectors, and the lists of labels by which other arguments may name them."""
    is_list = np.iterable(projectors) and not isinstance(projectors, str)
    if isinstance(projectors, Mapping) and all(isinstance(n, Real) for n in projectors.values()):
        projectors = list(projectors)
    items = labelled_items(projectors) if has_labels(projectors) else None
    entries = [each for _, each in items] if items else projectors
    found = list(islice(entries, _MOST_PROJECTORS + 1)) if is_list else []
    if not found:
        raise ValueError(f"projectors must be a list of projectors, got {projectors!r}.")
    if len(found) > _MOST_PROJECTORS:
        raise ValueError(f"The limit is {_MOST_PROJECTORS:,} projectors. Add up those that repeat.")
    own = [_key(each) if isinstance(each, str | tuple) else None for each in found]
    return found, [[_key(label) for label, _ in items], own] if items else [own]


def _key(label: Any) -> Any:
    return squeezed(label).upper() if isinstance(label, str | tuple) else label


@lru_cache(6**5)
def _ket(label: str) -> np.ndarray:
    last = _POLARISATIONS[label[-1]]
    return (_ket(label[:-1]) * last).reshape(-1, 1) if label[1:] else last[:, None] + 0j


def _factor(projector: Any, name: str) -> np.ndarray:
    """Return the kets, as columns, whose projectors sum to an effect."""
    is_letters = isinstance(projector, tuple) and all(isinstance(each, str) for each in projector)
    if isinstance(projector, str) or is_letters:
        label = squeezed(projector).upper()
        if not re.fullmatch(f"[HVDARL]{{1,{_MOST_PHOTONS}}}", label):
            raise ValueError(
                f"{name} must have one of H, V, D, A, R, L for each of up to "
                f"{_MOST_PHOTONS} photons, got {projector!r}. {_STRAY_ROW}"
            )
        return _ket(label)
    try:
        source = projector.to_matrix() if isinstance(projector, validation.HasMatrix) else projector
        array = np.squeeze(np.asarray(source, dtype=complex))
    except (TypeError, ValueError):
        array = np.empty(0)
    if array.ndim not in (1, 2) or not array.any() or not np.isfinite(array).all():
        raise ValueError(
            f"{name} must be a label, a ket or a positive matrix, got {projector!r}."
            + f" {_STRAY_ROW}" * isinstance(projector, float)
        )
    if array.ndim == 1:
        return array[:, None] / np.linalg.norm(array)
    values, vectors = np.linalg.eigh(validation.hermitian_matrix(name, array, len(array)))
    if values[0] < -validation.STATE_TOLERANCE * values[-1]:
        raise ValueError(f"{name} is not positive: it has an eigenvalue of {values[0]:.3g}.")
    kept = values > validation.STATE_TOLERANCE * values[-1]
    return vectors[:, kept] * np.sqrt(values[kept])


def _numbers(name: str, values: Any, keys: Sequence[list[Any]], advice: str = "") -> np.ndarray:
    size = len(keys[0])
    if has_labels(values):
        items = [(_key(label), each) for label, each in labelled_items(values)]
        labels = {label for label, _ in items}
        own = next((each for each in keys if set(each) == labels), None)
        values = aligned(items, own, name, "projectors")
    is_single = isinstance(values, str) or not np.iterable(values)
    listed = [values] * (1 if name == "counts" else size) if is_single else list(values)
    if len(listed) != size:
        raise ValueError(
            f"{name} must have one number for each of the {size} projectors, got {len(listed)}."
        )
    if name == "counts":
        require_plain_points([listed])
    return np.array([count(each, f"Entry {i} of {name}", advice) for i, each in enumerate(listed)])
