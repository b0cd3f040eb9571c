"""The analysis. Stored data name its class by this module, so it must stay importable here."""

import warnings
from collections.abc import Sequence
from contextlib import suppress
from copy import copy
from dataclasses import replace
from difflib import get_close_matches
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
from qiskit.providers import Options
from qiskit.quantum_info import StabilizerState
from qiskit_experiments.framework import (
    AnalysisResultData,
    BaseAnalysis,
    ExperimentData,
    FigureData,
)

from qiskit_sgqsl._core import progress, validation
from qiskit_sgqsl._core.inputs.given_run import warn_if_bad
from qiskit_sgqsl._core.kinds import branches, estimate_of
from qiskit_sgqsl._core.numerics.threads import single_threaded
from qiskit_sgqsl._core.results.branches import Branch
from qiskit_sgqsl._core.results.estimate import CHOICES, Estimate, check_estimator
from qiskit_sgqsl._core.sizes import CHIP, size_of
from qiskit_sgqsl._core.target import Target
from qiskit_sgqsl._qiskit.circuits.preparation import StateLike, as_state
from qiskit_sgqsl._qiskit.compat import private_api
from qiskit_sgqsl._qiskit.log import logger
from qiskit_sgqsl._qiskit.results.components import component_data
from qiskit_sgqsl._qiskit.results.entries import (
    COMPONENT_KEY,
    NO_COUNTS,
    STEERING_KEY,
    StoredRun,
    read_run,
)
from qiskit_sgqsl._qiskit.results.rows import result_rows
from qiskit_sgqsl._qiskit.results.stock_tomography import read_stock_run

_MOST_DRAWN_OUTCOMES = 4
# The options of the last analysis, which are stored with the data.
OPTIONS_KEY = "sgqsl_analysis"
# A component's indices in its composite, and the name of its circuit.
LABELS_KEY = "sgqsl_labels"
# The last fit of some data, and how many entries they had then.
_fits: WeakKeyDictionary[ExperimentData, tuple[int, StoredRun, list[Branch]]] = WeakKeyDictionary()
# What takes the place of the options of the framework's own tomography analysis.
_COUNTERPARTS = {
    "fitter": "estimator",
    "fitter_options": "estimator",
    "conditional_measurement_indices": "SGQSLExperiment(conditional_circuit_clbits=...)",
    "conditional_circuit_clbits": "SGQSLExperiment(conditional_circuit_clbits=...)",
    "measurement_basis": "SGQSLExperiment(readout_mitigation=...)",
}


class SGQSLAnalysis(BaseAnalysis):
    """Estimates the state from stored counts and metadata alone. It submits nothing.

    It takes the data of a ``StateTomography`` or a ``MitigatedStateTomography`` too.

    Its options are:

    - ``estimator``: ``"likelihood"`` (the default), or ``"spectral"`` for the paper's.
    - ``normalization``: ``"sum"`` (the default) or ``"keep_largest"``, for ``"spectral"``.
    - ``target``: the state to report the fidelity to, or ``None``. By default, the experiment's.
    - ``plot``: whether to attach figures. ``True`` by default.

    The result rows are ``state``, ``eigenvalues``, ``eigenvectors``, ``rank``, ``purity``,
    ``positive``, ``expected_infidelity`` and, with a target, ``state_fidelity``. Larger states
    have those of their own, as the manual lists.
    """

    # Its experiment sets this, as the data of a composite's component do not know their experiment.
    _is_silent = False

    @classmethod
    def _default_options(cls) -> Options:
        options = super()._default_options()
        options.update_options(
            estimator="likelihood", normalization="sum", target="default", plot=True
        )
        return options

    def set_options(self, **fields: Any) -> None:
        """Set analysis options. If one is wrong, none is set. One that does nothing warns."""
        known = list(self._default_options())
        # A composite analysis passes its own option on.
        for name in fields.keys() - known - {"broadcast"}:
            nearest = _COUNTERPARTS.get(name) or get_close_matches(name, known, 1, 0)[0]
            warnings.warn(
                f"SGQSLAnalysis does not act on the option {name!r}. The nearest is {nearest!r}.",
                stacklevel=2,
            )
        for name, choices in CHOICES.items():
            if name in fields:
                validation.one_of(name, fields[name], choices)
        if "target" in fields and not _is_default(fields["target"]):
            fields["target"] = checked_target(fields["target"], None)
        super().set_options(**fields)

    def _check(self, dim: int) -> None:
        """Refuse options that are wrong together, or wrong for a state of this dimension."""
        check_estimator(self.options.estimator, self.options.normalization, dim)
        if not (self.options.target is None or _is_default(self.options.target)):
            Target.of(self.options.target, dim)

    def _run_analysis(
        self, experiment_data: ExperimentData
    ) -> tuple[list[AnalysisResultData], list[FigureData]]:
        with progress.silenced(self._is_silent), single_threaded():
            return self._rows_and_figures(experiment_data)

    def _rows_and_figures(
        self, experiment_data: ExperimentData
    ) -> tuple[list[AnalysisResultData], list[FigureData]]:
        options, metadata = self.options, experiment_data.metadata
        if STEERING_KEY not in metadata and experiment_data.data() == [NO_COUNTS]:
            # A composite failed before this component had counts, and has said so.
            return [], []
        _fits.pop(experiment_data, None)
        run, all_branches = _fitted(experiment_data)
        metadata[OPTIONS_KEY] = estimate_options(self)
        drawn = sorted(all_branches, key=lambda each: -each.probability)[:_MOST_DRAWN_OUTCOMES]
        policy = private_api.figure_policy(self) if options.plot else "never"
        rows, figures, problems = [], [], []
        for branch in all_branches:
            estimate = _estimate(run, branch, **metadata[OPTIONS_KEY])
            rows += result_rows(run, branch, estimate)
            problems.append(estimate.reason)
            if absent := rows[0].extra.get("no_global_rows"):
                logger.warning("No leading eigenvector is given. %s", absent)
            if branch in drawn and (
                policy == "always" or (policy == "selective" and estimate.reason)
            ):
                figures += _figures(experiment_data, run, branch, estimate)
        if labels := metadata.get(LABELS_KEY):
            for row in rows:
                row.extra.update(component=tuple(labels[0]), circuit_name=labels[1])
        # A run reports its own failure, and an adaptive composite its components' bad results.
        is_reported = not (run.stop_reason or run.is_rebuilt) or metadata.get(COMPONENT_KEY)
        if any(problems) and not is_reported:
            reason = next(filter(None, problems))
            logger.warning("The result for qubits %s has bad quality. %s", list(run.qubits), reason)
        return rows, figures


def estimate_options(analysis: object) -> dict[str, Any]:
    """Return the options that decide an estimate: an analysis's own, if it is ours."""
    options = analysis.options if isinstance(analysis, SGQSLAnalysis) else SGQSLAnalysis().options
    return {name: options[name] for name in (*CHOICES, "target")}


def _estimate(run: StoredRun, branch: Branch, target: Any, **options: str) -> Estimate:
    caveat = " ".join(filter(None, [run.caveat, branch.caveat]))
    target = run.target if _is_default(target) else target
    return estimate_of(branch.reconstruction, caveat=caveat, target=target, **options)


def _figures(
    data: ExperimentData, run: StoredRun, branch: Branch, estimate: Estimate
) -> list[FigureData]:
    place = "_".join(f"Q{qubit}" for qubit in run.qubits)
    title = f"Qubit{'s' * (len(run.qubits) > 1)} {', '.join(map(str, run.qubits))}"
    if run.plan.size == CHIP:
        place, title = f"Q{run.qubits[0]}-Q{run.qubits[-1]}", f"{len(run.qubits)} qubits"
    if branch.outcome is not None:
        place += f"_given-{branch.outcome}"
        title += f", given outcome {branch.outcome}"
    prefix = f"{data.experiment_type}_{place}_{data.experiment_id[:8]}"
    figures = estimate._figures(title)
    return [FigureData(figure, f"{prefix}_{name}.svg") for name, figure in figures.items()]


def fit_data(
    data: ExperimentData,
    *,
    outcome: int | None = None,
    component: int | Sequence[int] | None = None,
) -> Estimate:
    """Return the :class:`Estimate` of a run, after waiting for its end.

    It is the estimate behind the result rows, with the options of the last analysis. It gives error
    bars on any quantity, through ``expectation`` and ``evaluate``.

    Args:
        data: The data of one :class:`SGQSLExperiment`, ``StateTomography`` or
            ``MitigatedStateTomography``, or of a composite that has such.
        outcome: With ``conditional_circuit_clbits``, the outcome whose state is wanted.
        component: In a composite with several states, the index of the one that is wanted. In
            nested composites, a tuple of indices from the outermost on.
    """
    if not isinstance(data, ExperimentData):
        raise TypeError(f"data must be an ExperimentData, got {type(data).__name__}.")
    data = component_data(data.block_for_results(), component)
    run, all_branches = _fitted(data)
    by_outcome = {branch.outcome: branch for branch in all_branches}
    if outcome not in by_outcome:
        raise ValueError(
            f"outcome must be one of {list(by_outcome)}, the run's own, got {outcome}."
        )
    own = estimate_options(getattr(data.experiment, "analysis", None))
    private_api.restore_result_columns(data)
    rows = data.analysis_results(dataframe=True)
    if "estimator" in rows and (stored := rows.estimator.dropna().tolist()):
        # Data of format versions 1 and 2 have this option in their rows alone.
        own["estimator"] = stored[0]
    estimate = _estimate(run, by_outcome[outcome], **data.metadata.get(OPTIONS_KEY, own))
    # Our own analysis has not seen these data, so nothing has spoken of them yet.
    return warn_if_bad(estimate) if run.is_stock else estimate


def checked_target(target: StateLike | None, dim: int | None) -> Any:
    """Return a valid target as a Qiskit state, or as it is where no such state can be formed."""
    if target is None:
        return None
    if isinstance(target, StabilizerState):
        # Past 12 qubits the target is stored as it is returned, and the format has it as a circuit.
        target = target.clifford.to_circuit()
    if dim and size_of(dim) != CHIP:
        return as_state("target", target, dim)
    source = Target.of(target, dim).source
    return as_state("target", source) if isinstance(source, np.ndarray) else copy(target)


def _fitted(data: ExperimentData) -> tuple[StoredRun, list[Branch]]:
    """Return the run and its fits, which are made anew only once entries have been added."""
    entries = data.data()
    if data not in _fits or _fits[data][0] != len(entries):
        run, target = read_stock_run(data) or read_run(entries, data.metadata), None
        # StateTomography's default target can be one that this kind of state has no fidelity to.
        with suppress(ValueError):
            target = Target.of(run.target, run.plan.dim)
        _fits[data] = len(entries), replace(run, target=target), branches(run.plan, run.history)
    return _fits[data][1:]


def _is_default(target: object) -> bool:
    return isinstance(target, str) and target == "default"
