"""The likelihood fit for Pauli counts that a user already has."""

import re
import warnings
from collections.abc import Mapping, Sequence
from itertools import islice, product
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from qiskit_sgqsl._core.calibration.fit import calibrate
from qiskit_sgqsl._core.calibration.result import frequencies
from qiskit_sgqsl._core.inputs.calibration import read_calibration
from qiskit_sgqsl._core.inputs.completeness import require_enough_numbers, with_unique_fit
from qiskit_sgqsl._core.inputs.count_tables import count_row, has_decimal_keys, squeezed, width_of
from qiskit_sgqsl._core.loop import refuse_probabilities
from qiskit_sgqsl._core.model_table import model_for
from qiskit_sgqsl._core.models.whole.reconstruction import WholeReconstruction
from qiskit_sgqsl._core.numerics.unbiased_bases import complete_set
from qiskit_sgqsl._core.results.estimate import Estimate, estimate_of
from qiskit_sgqsl._core.results.records import Records
from qiskit_sgqsl._core.run.bases import ProductBasis, Setting
from qiskit_sgqsl._core.run.counts import Counts
from qiskit_sgqsl._core.run.history import Iteration, Request
from qiskit_sgqsl._core.run.plan import Facts, Plan, check_rank
from qiskit_sgqsl._core.run.readout import ReadoutMitigator, require_invertible, with_reset_error
from qiskit_sgqsl._core.strategies.random_product import LEAST_RANDOM_BASES

Label = str | tuple[str, ...]
Row = Mapping[Any, float | str] | ArrayLike

# An outcome that is expected this often does not stay empty by chance.
_CANNOT_BE_EMPTY = 25


def fit_counts(
    counts: Mapping[Label, Row] | Sequence[Mapping[Label, Row]],
    calibration: Mapping[Any, Row] | ArrayLike | ReadoutMitigator | None = None,
    *,
    rank: int | None = None,
    reset_error: float | ArrayLike = 0,
) -> Estimate:
    """Fit a state to counts in the Pauli bases.

    Labels and bit strings are in Qiskit order, with qubit 0 on the right, and outcome 0 is the +1
    eigenvector. Outcomes may be bit strings (spaces are ignored), hex, integers, or decimal text.
    They may be missing, and counts need not be whole or have equal totals.

    Args:
        counts: The counts for each label, such as ``{"XZ": {"01": 242, ...}, ...}``, or a list of
            such jobs to add up. A row may be an array, by outcome number. An ``I`` in a label is a
            qubit whose outcome does not count, and whose bit may be left out.
        calibration: The counts read after preparing each of some bit strings. All 2ⁿ of them give
            a correlated readout model. Fewer, such as ``00`` and ``11``, give one for each qubit.
            Or a confusion matrix, one for each qubit from qubit 0 on, or a readout mitigator;
            these are taken as exact.
        rank: The rank, if it is known. Then the bases need only determine a state of that rank.
            For 7 to 12 qubits it is the number of leading eigenvectors, from a random subset.
        reset_error: The known chance that a qubit starts in 1, or one for each qubit from qubit 0
            on. It is taken out of the calibration, and so stays in the state.

    Returns:
        The estimate. If no state fits the counts, its quality is bad and a warning says why.

    Raises:
        ValueError: If the bases do not determine the state, widths are mixed, or a count is
            negative or not a number.

    Examples:
        >>> from qiskit_sgqsl import fit_counts
        >>> estimate = fit_counts(
        ...     {"Z": {"0": 900, "1": 100}, "X": {"0": 510, "1": 490}, "Y": {"0": 505, "1": 495}}
        ... )
        >>> print(f"{estimate.purity:.2f}")
        0.82+/-0.02
    """
    rows = _rows_by_label(counts)
    plan, iteration = pauli_run(rows, calibration, rank, reset_error)
    source = plan.model.reconstruct(Records(plan, [iteration]))
    if isinstance(source, WholeReconstruction):
        if _measured_paulis(rows) < plan.dim**2 - 1:
            source = with_unique_fit(source, "bases")
        _refuse_separate_projectors(list(rows), source)
    return warn_if_bad(estimate_of(source))


def warn_if_bad(estimate: Estimate) -> Estimate:
    """Return the estimate, with a warning to the caller's caller if its quality is bad."""
    if estimate.reason:
        warnings.warn(estimate.reason, stacklevel=3)
    return estimate


def pauli_run(
    rows: Mapping[str, np.ndarray], calibration: Any, rank: int | None = None, reset_error: Any = 0
) -> tuple[Plan, Iteration]:
    """Return Pauli counts as a run of one iteration. Longer rows have conditional outcomes."""
    qubits = len(next(iter(rows)))
    dim, table = 2**qubits, np.array(list(rows.values()))
    rank = check_rank(rank, dim)
    require_enough_numbers(_measured_paulis(rows), dim, rank, f"bases ({_missing(rows)})")
    if not model_for(dim).forms_matrices:
        _require_varied_bases(list(rows))
    refuse_probabilities(table)
    readout, by_level = read_calibration(calibration, qubits)
    readout = with_reset_error(readout, reset_error, dim)
    settings = [Setting(_basis(label), round(row.sum())) for label, row in rows.items()]
    for level, row in by_level.items():
        settings.append(Setting(_basis("Z" * qubits), round(row.sum()), level))
        table = np.vstack([table, np.pad(row, (0, table.shape[1] - dim))])
    conditions = (table.shape[1] // dim).bit_length() - 1
    plan = Plan(
        dim,
        "product",
        seed=0,
        rank=rank,
        readout=readout,
        conditions=conditions,
        facts=Facts(bases_are_given=True),
    )
    iteration = Iteration(Request(settings), Counts.from_table(table))
    for tally in calibrate(plan, [iteration]).raw_tallies.get(0, ()):
        require_invertible(frequencies(tally), "The calibration's assignment matrix")
    return plan, iteration


def _require_varied_bases(labels: Sequence[str]) -> None:
    """Refuse bases that cannot pass for a random sample, on which the bars of large states rest."""
    letters = np.array(list(map(list, labels)))
    shares = np.array([(letters == letter).mean(axis=0) for letter in "XYZ"])
    # Five standard errors of a share of 1/3.
    is_balanced = shares.all() and np.abs(shares - 1 / 3).max() < 5 * np.sqrt(2 / 9 / len(labels))
    if len(labels) < LEAST_RANDOM_BASES or "I" in letters or not is_balanced:
        raise ValueError(
            f"At this size the bases must be at least {LEAST_RANDOM_BASES}, "
            "with X, Y or Z drawn at random for each qubit: the weights rest on that."
        )


def _basis(label: str) -> ProductBasis:
    bases = dict(zip("ZXY", complete_set(2, 1), strict=True))
    factors = np.array([bases.get(letter, bases["Z"]) for letter in reversed(label)])
    return ProductBasis(factors, int(re.sub("[XYZ]", "0", label).replace("I", "1"), 2))


def _measured_paulis(labels: Mapping[str, object]) -> int:
    """Return how many Pauli operators, besides the identity, these bases give the value of."""
    is_measured = np.zeros((4,) * len(next(iter(labels))), dtype=bool)
    for label in labels:
        is_measured[np.ix_(*([0, "IXYZ".index(letter)] for letter in label))] = True
    return int(is_measured.sum()) - 1


def _missing(labels: Mapping[str, object]) -> str:
    every = map("".join, product("XYZ", repeat=len(next(iter(labels)))))
    return "without " + ", ".join(islice((label for label in every if label not in labels), 6))


def _rows_by_label(counts: Any) -> dict[str, np.ndarray]:
    """Return the counts of each basis that has any, summed over the jobs."""
    jobs = counts if isinstance(counts, list | tuple) and counts else [counts]
    if not all(isinstance(job, Mapping) for job in jobs):
        raise ValueError(
            "counts must be a mapping from Pauli labels to counts, or a list of such, got "
            f"{type(counts).__name__}."
        )
    rows: dict[str, np.ndarray] = {}
    for job in jobs:
        is_decimal = has_decimal_keys(job.values())
        for key, entry in job.items():
            label = _label(key, entry)
            first = next(iter(rows), label)
            if len(label) != len(first):
                raise ValueError(f"The basis labels {first!r} and {key!r} have mixed widths.")
            rows[label] = rows.get(label, 0) + _row(entry, label, is_decimal)
    if not any(row.any() for row in rows.values()):
        raise ValueError("counts is empty: no basis has any.")
    return {label: rows[label] for label in sorted(rows) if rows[label].any()}


def _label(key: object, entry: object) -> str:
    label = squeezed(key).upper()
    if re.fullmatch("[HVDARL]+", label):
        raise ValueError(f"{key!r} names a projector, not a Pauli basis: use fit_projectors.")
    if not re.fullmatch("[IXYZ]+", label):
        raise ValueError(f"A basis label has one of I, X, Y, Z for each qubit, got {key!r}.")
    model_for(2 ** len(label))
    if not isinstance(entry, Mapping) and np.ndim(entry) == 0:  # type: ignore[arg-type]
        raise ValueError(
            f"The entry for {key!r} is one number, like an expectation value, but the fit needs "
            "the shots behind it. For an expectation value e from N shots, pass the counts "
            "[N * (1 + e) / 2, N * (1 - e) / 2] to a label with one letter other than I. For any "
            "Pauli operator P, give them to fit_projectors with the effects (I + P)/2, (I - P)/2."
        )
    return label


def _row(entry: Any, label: str, is_decimal: bool) -> np.ndarray:
    qubits, where = len(label), f"basis {label!r}"
    kept = [qubit for qubit, letter in enumerate(reversed(label)) if letter != "I"]
    width = None if is_decimal and isinstance(entry, Mapping) else width_of(entry)
    if len(kept) == qubits or width == qubits:
        return count_row(entry, qubits, where, is_decimal)
    if width is None and isinstance(entry, Mapping) and kept != list(range(len(kept))):
        raise ValueError(
            f"The outcomes of {where} are numbers, which do not show whether the bits for I are "
            "left out. Give them as bit strings, or as an array."
        )
    short = count_row(entry, qubits if width is None else len(kept), where, is_decimal)
    if width is None:
        return short
    row, index = np.zeros(2**qubits), np.arange(len(short))
    row[sum(((index >> bit & 1) << qubit for bit, qubit in enumerate(kept)), 0 * index)] = short
    return row


def _refuse_separate_projectors(labels: Sequence[str], reconstruction: WholeReconstruction) -> None:
    """Refuse counts in which outcomes are not rare but were never measured, as with 16 projectors.

    Then some qubit has a basis of which one outcome is always empty, though the fit expects it.
    """
    likelihood = reconstruction.likelihood
    is_seen = likelihood.counts > 0
    is_impossible = ~is_seen & (likelihood.expected(reconstruction.fit) > _CANNOT_BE_EMPTY)
    outcomes = np.arange(likelihood.dim)
    for qubit, letter, bit in product(range(len(labels[0])), "XYZ", (0, 1)):
        rows = [label[-1 - qubit] == letter for label in labels]
        cells = np.ix_(rows, outcomes >> qubit & 1 == bit)
        if is_impossible[cells].any() and not is_seen[cells].any():
            raise ValueError(
                f"Qubit {qubit} never has outcome {bit} in the {letter} basis, and no state "
                "explains that. If it was not measured, as with one detector for each photon, it "
                "must not count as zero: give the projectors that were measured to fit_projectors."
            )
