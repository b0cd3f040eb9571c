"""The analysis. Stored data name its class by this module, so it must stay importable here."""

from typing import Any

from qiskit.providers import Options
from qiskit.quantum_info import DensityMatrix, Statevector
from qiskit_experiments.framework import (
    AnalysisResultData,
    BaseAnalysis,
    ExperimentData,
    FigureData,
)

from qiskit_sgqsl._core import validation
from qiskit_sgqsl._core.estimate import ESTIMATORS, Estimate, check_estimator
from qiskit_sgqsl._core.estimators.evidence import Evidence
from qiskit_sgqsl._core.paper.spectral import NORMALIZATIONS
from qiskit_sgqsl._core.trajectory import trajectory
from qiskit_sgqsl._qiskit.compat import private_api
from qiskit_sgqsl._qiskit.log import logger
from qiskit_sgqsl._qiskit.results.entries import COMPONENT_KEY, NO_COUNTS, STEERING_KEY, read_run
from qiskit_sgqsl._qiskit.results.plots import draw_figures
from qiskit_sgqsl._qiskit.results.rows import result_rows


class SGQSLAnalysis(BaseAnalysis):
    """Estimates the state from stored counts and metadata alone. It submits nothing.

    Its options are:

    - ``estimator``: ``"likelihood"`` (the default), or ``"spectral"`` for the paper's.
    - ``normalization``: ``"sum"`` (the default) or ``"keep_largest"``, for ``"spectral"``.
    - ``target``: the state to report the fidelity to, or ``None``. By default, the experiment's.
    - ``plot``: whether to attach figures. ``True`` by default.

    The result rows are ``state``, ``eigenvalues``, ``eigenvectors``, ``rank``, ``purity``,
    ``positive``, ``expected_infidelity`` and, with a target, ``state_fidelity``.
    """

    @classmethod
    def _default_options(cls) -> Options:
        options = super()._default_options()
        options.update_options(
            estimator="likelihood", normalization="sum", target="default", plot=True
        )
        return options

    def set_options(self, **fields: Any) -> None:
        """Set analysis options. If one is wrong, none is set."""
        for name, choices in (("estimator", ESTIMATORS), ("normalization", NORMALIZATIONS)):
            if name in fields:
                validation.one_of(name, fields[name], choices)
        if "target" in fields and not _is_default(fields["target"]):
            fields["target"] = checked_target(fields["target"], None)
        super().set_options(**fields)

    def _check(self, dim: int) -> None:
        """Refuse options that are wrong together, or wrong for a state of this dimension."""
        check_estimator(self.options.estimator, self.options.normalization)
        if not _is_default(self.options.target):
            checked_target(self.options.target, dim)

    def _run_analysis(
        self, experiment_data: ExperimentData
    ) -> tuple[list[AnalysisResultData], list[FigureData]]:
        options, metadata = self.options, experiment_data.metadata
        entries = experiment_data.data()
        if (
            entries
            and all(entry == NO_COUNTS for entry in entries)
            and STEERING_KEY not in metadata
        ):
            # A composite failed before this component had counts, and has said so.
            return [], []
        run = read_run(entries, metadata)
        target = metadata.get("target") if _is_default(options.target) else options.target

        def estimate_after(iterations: int) -> Estimate:
            evidence = Evidence(run.plan, run.history[:iterations])
            return Estimate(evidence, options.estimator, options.normalization, run.caveat)

        estimate = estimate_after(len(run.history))
        results = result_rows(run, estimate, target, options.estimator)
        qubits = metadata.get("m_qubits", [])
        # A run reports its own failure, and an adaptive composite its components' bad results.
        is_reported = not (run.stop_reason or run.is_rebuilt) or metadata.get(COMPONENT_KEY)
        if estimate.reason and not is_reported:
            logger.warning("The result for qubits %s has bad quality. %s", qubits, estimate.reason)
        policy = private_api.figure_policy(self)
        is_wanted = policy == "always" or (policy == "selective" and results[0].quality == "bad")
        if not (options.plot and is_wanted):
            return results, []
        place = "_".join(f"Q{qubit}" for qubit in qubits)
        prefix = f"{experiment_data.experiment_type}_{place}_{experiment_data.experiment_id[:8]}"
        figures = draw_figures(estimate, trajectory(run.history, estimate_after), target)
        return results, [FigureData(each, f"{prefix}_{name}.svg") for name, each in figures.items()]


def checked_target(target: Any, dim: int | None) -> Statevector | DensityMatrix | None:
    """Return a target as a Qiskit state, if it is a valid one."""
    if target is None:
        return None
    array = validation.state_array("target", target, dim)
    return Statevector(array) if array.ndim == 1 else DensityMatrix(array)


def _is_default(target: Any) -> bool:
    return isinstance(target, str) and target == "default"


def fit_data(data: ExperimentData) -> Estimate:
    """Return the :class:`Estimate` of a run, after waiting for its end.

    It gives error bars on any quantity, through ``expectation`` and ``evaluate``.

    Args:
        data: The data of one :class:`SGQSLExperiment`.
    """
    if not isinstance(data, ExperimentData):
        raise TypeError(f"data must be an ExperimentData, got {type(data).__name__}.")
    run = read_run(data.block_for_results().data(), data.metadata)
    return Estimate(Evidence(run.plan, run.history), caveat=run.caveat)
