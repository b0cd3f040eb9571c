"""The estimate that users get. Each kind of state has a subclass for what it learns."""

import html
import os
import pickle
import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, Generic, Literal, NamedTuple, TypeVar, get_args

import numpy as np
from uncertainties import UFloat, ufloat

from qiskit_sgqsl._core import validation
from qiskit_sgqsl._core.numerics.error_sources import clipped
from qiskit_sgqsl._core.release import RELEASE
from qiskit_sgqsl._core.results import summary
from qiskit_sgqsl._core.results.comparison import fidelity_of_leading
from qiskit_sgqsl._core.results.reconstruction import Reconstruction
from qiskit_sgqsl._core.sizes import LEADING, WHOLE, size_name, size_of
from qiskit_sgqsl._core.storage.encoding import Json, require_known_version
from qiskit_sgqsl._core.storage.journal import VERSIONS, Journal, require_folder
from qiskit_sgqsl._core.storage.saved_estimate import SavedEstimate, SavedResult
from qiskit_sgqsl._core.target import Target
from qiskit_sgqsl._core.validation import NotLearnedError

Estimator = Literal["likelihood", "spectral"]
Normalization = Literal["sum", "keep_largest"]
CHOICES = {"estimator": get_args(Estimator), "normalization": get_args(Normalization)}
_Source = TypeVar("_Source", bound=Reconstruction)
_OF_THE_WHOLE = {"state", "eigenvalues", "eigenvectors", "eigenvector_errors", "residual_weight"}
_OF_THE_WHOLE |= {"rank", "purity", "expected_infidelity", "fidelity", "expectation", "evaluate"}


class Row(NamedTuple):
    """A row of the table of results, with its own columns, and its part if it is about one."""

    name: str
    value: Any
    columns: dict[str, Any] | None = None
    qubits: Sequence[int] | None = None
    part: "Estimate | None" = None


class Estimate(ABC, Generic[_Source]):
    """A learned state, with error bars and a verdict on the fit.

    It comes from :func:`fit_data`, :func:`fit_counts`, :func:`fit_bases`, :func:`fit_projectors` or
    :meth:`Learner.estimate`; do not build one yourself. Print it for a summary. Each attribute is
    computed when first read, and later counts do not change it. ±2σ covers the truth in about 95%
    of runs.

    ``purity``, ``fidelity``, ``expectation`` and ``evaluate`` estimate the value for the *true*
    state. They differ a little from the value for ``state``, which has to be positive.

    Up to 6 qubits the whole state is learned, and up to 12 its k leading eigenvectors. Past that it
    is the states of a few qubits, and ``mps`` if the state allows. What is not learned raises a
    ``ValueError`` that says why.
    """

    # Completes the sentence "… is not available:".
    _LEARNS: str
    # The summary that was saved with it.
    _printed: str | None = None
    # Whether a bad quality is still to be warned of, once the whole state is read.
    _owes_warning = False

    def __init__(
        self,
        source: _Source,
        estimate_of: Callable[..., "Estimate"],
        estimator: str = "likelihood",
        normalization: str = "sum",
        caveat: str | None = None,
        target: Any = None,
    ) -> None:
        self._source, self._dim, self._estimate_of = source, source.plan.dim, estimate_of
        check_estimator(estimator, normalization, self._dim)
        self._estimator, self._normalization, self._caveat = estimator, normalization, caveat
        self._target = None if target is None else Target.of(target, self._dim)
        self._origin: SavedEstimate | None = None

    @property
    def state(self) -> np.ndarray:
        """The density matrix. From 7 to 10 qubits it has the residual weight spread evenly."""
        raise self._not_learned("The density matrix")

    @property
    def eigenvalues(self) -> list[UFloat]:
        """The eigenvalues that are learned, largest first. Errors cancel in the sum of all d."""
        raise self._not_learned("The spectrum")

    @property
    def eigenvectors(self) -> np.ndarray:
        """The matrix whose column ``j`` belongs to eigenvalue ``j``."""
        raise self._not_learned("The matrix of eigenvectors")

    @property
    def mps(self) -> list[np.ndarray]:
        """Past 12 qubits, the leading eigenvector: (left, 2, right) arrays, qubit 0 first."""
        raise self._not_learned("A matrix product state")

    @property
    def eigenvector_errors(self) -> np.ndarray:
        """Past 6 qubits, the expected 1 − overlap² of each eigenvector with the true one."""
        raise self._not_learned("The error of each eigenvector")

    @property
    def residual_weight(self) -> UFloat:
        """Past 6 qubits, the sum of the eigenvalues that are not learned."""
        raise self._not_learned("The residual weight")

    @property
    def rank(self) -> int:
        """The number of eigenvalues that are not zero, or past 6 qubits of those learned."""
        return len(self.eigenvalues)

    @property
    def purity(self) -> UFloat:
        """The trace of the squared state."""
        raise self._not_learned("The purity")

    @property
    def expected_infidelity(self) -> float:
        """The infidelity to the unknown state that noise leaves on average, at this rank."""
        raise self._not_learned("The infidelity of the whole state")

    @property
    def gate_errors(self) -> dict[tuple[int, ...], UFloat]:
        """Past 12 qubits, the process infidelity of one gate on each pair, and of each qubit.

        The keys are positions among the measured qubits, in rising order, after routing. ``(q,)``
        has all that goes wrong on that qubit alone. What the state does not feel has a wide bar.
        """
        raise NotLearnedError(f"gate_errors is for more than {LEADING.most_qubits} qubits.")

    def fidelity(self, target: Any = None) -> UFloat:
        """Return the squared Uhlmann fidelity to a state, by default the run's target.

        Args:
            target: A vector, a density matrix, a ``StabilizerState``, a circuit, or another
                estimate from other counts. Arrays are in Qiskit's order. Past 6 qubits it must be
                pure or an estimate, and past 20 a list as in ``mps`` stands for a vector.
        """
        if isinstance(target, Estimate):
            if target._dim != self._dim:
                raise ValueError(
                    f"target must have {size_name(self._dim)}, got {size_name(target._dim)}."
                )
            if target.reason:
                warnings.warn(f"The target has bad quality. {target.reason}", stacklevel=2)
            if target is self:
                return ufloat(1, 1e-12)
            return clipped(self._fidelity_between(target), 0, 1)
        own = self._target if target is None else Target.of(target, self._dim)
        if own is None:
            raise ValueError("This estimate has no target of its own: pass one to fidelity().")
        return self._fidelity(own)

    @abstractmethod
    def expectation(self, observable: Any) -> UFloat:
        """Return the expectation value of an observable.

        Args:
            observable: A label such as ``"ZZ"``, with qubit 0 on the right, a ``Pauli``, a
                ``SparsePauliOp`` or a ``SparseObservable``. Up to 6 qubits also a Hermitian d×d
                array, or anything with ``to_matrix()``.
        """

    def evaluate(self, function: Callable[[np.ndarray], float]) -> UFloat:
        """Return any real function of the state, such as its concurrence or its entropy.

        Args:
            function: Takes a d×d array, or else a ``DensityMatrix``. It is called several hundred
                times, on valid states only.
        """
        raise self._not_learned("A general function of the state")

    def reduced(self, qubits: Sequence[int] | int) -> "Estimate":
        """Return the estimate of some qubits, with the target reduced likewise.

        It is fitted to those qubits' own counts, and assumes nothing of the others. Where the bases
        were entangled, it comes from the whole fit and its errors.

        Args:
            qubits: Positions among the measured qubits. The first one listed becomes qubit 0.
        """
        positions = validation.qubit_positions(qubits, self._dim)
        target = self._target and self._target.reduced(positions)
        part = self._estimate_of(
            self._source.reduced(positions), caveat=self._caveat, target=target
        )
        part._origin = self._saved().reduced(positions)
        return part

    def plot(self) -> list[Any]:
        """Return the Matplotlib figures that the analysis would attach."""
        return list(self._figures(f"State of {size_name(self._dim)}").values())

    def _figures(self, title: str) -> dict[str, Any]:
        # Matplotlib takes longer to import than all the rest.
        from qiskit_sgqsl._core.results.figures.drawing import draw_figures

        return draw_figures(self._figure_data(), title, self.reason)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the estimate to a file, with its counts, results and release. No pickle is used."""
        require_folder(path := Path(path).expanduser().resolve(), "estimate")
        Journal.create(path, self._entries(), "estimate")

    @staticmethod
    def load(path: str | os.PathLike[str]) -> "Estimate":
        """Return an estimate that :meth:`save` wrote.

        One from another release is fitted again, with a warning if a value moves by more than its
        bar.

        Raises:
            ValueError: If the file is damaged, or was written by a newer release.
        """
        return _restored(Journal.open(Path(path).expanduser().resolve(), "estimate")[1])

    # Gives the warning that ``warn_if_bad`` put off. Only here is the user's line one frame up for
    # every member of every kind. A type checker would take it for a promise of any attribute.
    if not TYPE_CHECKING:

        def __getattribute__(self, name: str) -> Any:
            if name in _OF_THE_WHOLE and vars(self).pop("_owes_warning", False) and self.reason:
                warnings.warn(self.reason, stacklevel=2)
            return super().__getattribute__(name)

    def __deepcopy__(self, memo: dict[int, Any]) -> "Estimate":
        # A plain deep copy of a result would lose the errors that it shares with the others.
        duplicate: Estimate = pickle.loads(pickle.dumps(self))
        return duplicate

    def __json_encode__(self) -> Json:
        return {"version": VERSIONS["estimate"], "entries": self._entries()}

    @staticmethod
    def __json_decode__(value: Json) -> "Estimate":
        require_known_version("The saved estimate", value.get("version"), VERSIONS["estimate"])
        return _restored(value.get("entries", ()))

    def _entries(self) -> list[Json]:
        result = None
        # Counts that cannot be fitted yet can still be saved.
        with suppress(ValueError):
            result = SavedResult(RELEASE, str(self), self._headline(), self._source.costly_parts())
        return replace(self._saved(), result=result).entries()

    def _headline(self) -> dict[str, list[float]]:
        """Return the value and the bar of each number that is printed."""
        found: dict[str, UFloat] = {}
        with suppress(NotLearnedError):
            found |= {"fidelity": self.fidelity()} if self._target else {}
        with suppress(NotLearnedError):
            found |= {f"eigenvalue {i}": each for i, each in enumerate(self.eigenvalues[:4], 1)}
            found["purity"] = self.purity
        return {
            name: [each.n, each.s] for name, each in found.items() if np.isfinite(each.n + each.s)
        }

    def _take_over(self, result: SavedResult) -> None:
        """Use what this release has stored, or compare with what another one has."""
        if result.release == RELEASE:
            self._printed = result.summary
            self._source.adopt(result.fit)
        elif moved := result.moved(self._headline()):
            warnings.warn(
                f"This estimate was saved by release {result.release}, and {RELEASE} differs by "
                f"more than the bar: {moved}.",
                stacklevel=4,
            )

    def _saved(self) -> SavedEstimate:
        options = {
            "estimator": self._estimator,
            "normalization": self._normalization,
            "caveat": self._caveat,
        }
        records = self._source.records
        return self._origin or SavedEstimate(records.plan, records.history, options, self._target)

    @property
    def chisq(self) -> float | None:
        """The reduced χ² of the fit, or ``None`` if it has no degree of freedom."""
        return self._source.verdict.chisq

    @property
    def error_scale(self) -> float:
        """By how much the scatter between bases has widened the mean bar; 1 if not at all."""
        return self._source.error_scale

    @property
    def quality(self) -> Literal["good", "bad"]:
        """``"good"``, or ``"bad"`` if there is a ``reason`` not to trust the result."""
        return "bad" if self.reason else "good"

    @property
    def reason(self) -> str | None:
        """Why the quality is bad, or ``None``."""
        source = self._source
        problems = [self._caveat, source.design_problem]
        # A whole state's other tests need its fit, which nobody has asked for.
        if not (source.design_problem and source.plan.size == WHOLE):
            problems += [source.readout_problem, source.verdict.problem]
        return " ".join(filter(None, problems)) or None

    @property
    def copies(self) -> int:
        """The number of shots behind this estimate, calibration included."""
        return round(sum(self._source.records.job_copies))

    @abstractmethod
    def _fidelity(self, target: Target) -> UFloat:
        """Return the fidelity to a target that has been checked."""

    def _fidelity_between(self, other: "Estimate") -> UFloat:
        """Return the fidelity to an estimate of the same size, from the leading vectors of both."""
        return fidelity_of_leading(
            self._overlaps(other),
            (self.eigenvalues, other.eigenvalues),
            np.append(self.eigenvector_errors, other.eigenvector_errors),
        )

    def _overlaps(self, other: "Estimate") -> np.ndarray:
        """Return the inner products of its leading vectors with another estimate's."""
        raise self._not_learned("The overlap of the leading vectors")

    @abstractmethod
    def _rows(self) -> list[Row]:
        """Return the rows of results."""

    @abstractmethod
    def _figure_data(self) -> dict[str, dict[str, Any]]:
        """Return what each figure shows, by the figure's name."""

    @abstractmethod
    def _summary_fields(self) -> dict[str, str | None]:
        """Return the lines of the printed summary."""

    def _not_learned(self, what: str) -> NotLearnedError:
        return NotLearnedError(f"{what} is not available: {self._LEARNS}.")

    def __repr__(self) -> str:
        return f"<Estimate of {size_name(self._dim)} from {self.copies} copies>"

    def __str__(self) -> str:
        if self._printed:
            return self._printed
        fidelity = None
        with suppress(NotLearnedError):
            fidelity = None if self._target is None else summary.with_bar(self.fidelity())
        calibration = self._source.records.calibration
        fields = self._summary_fields() | {
            "Reset error": summary.leading_values(list(calibration.reset_errors or ())),
            "Assumes": calibration.assumption,
            "Bars widened": f"{self.error_scale:.2f} times" if self.error_scale > 1 else None,
            "Quality": self.quality,
            "Reason": self.reason,
        }
        title = f"State of {size_name(self._dim)}, from {self.copies} copies"
        return summary.summary(title, {"Fidelity to target": fidelity} | fields)

    def _repr_pretty_(self, printer: Any, cycle: bool) -> None:
        printer.text(str(self))

    def _repr_html_(self) -> str:
        return f"<pre>{html.escape(str(self))}</pre>"


def _restored(entries: Sequence[Json]) -> Estimate:
    # The kinds are built from this module, so a file's own kind can only be looked up late.
    from qiskit_sgqsl._core.kinds import restored

    estimate = restored(saved := SavedEstimate.from_entries(entries))
    if saved.result:
        estimate._take_over(saved.result)
    return estimate


def check_estimator(estimator: str, normalization: str, dim: int) -> None:
    """Refuse an estimator or a normalisation that does not exist, or that do not go together."""
    for (name, choices), value in zip(CHOICES.items(), (estimator, normalization), strict=True):
        validation.one_of(name, value, choices)
    if normalization != "sum" and estimator != "spectral":
        raise ValueError(f"normalization={normalization!r} needs estimator='spectral'.")
    if estimator not in size_of(dim).estimators:
        raise ValueError(
            f"estimator={estimator!r} is for up to {WHOLE.most_qubits} qubits: it reconstructs "
            "the whole spectrum."
        )
