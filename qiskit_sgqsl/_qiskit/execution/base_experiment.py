"""Start an adaptive run, of one experiment or of a tree of them in lock-step."""

import warnings
from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any

from qiskit.primitives import BaseSamplerV2
from qiskit.providers import BackendV2
from qiskit_experiments.framework import BaseAnalysis, BaseExperiment, ExperimentData

from qiskit_sgqsl._core import validation
from qiskit_sgqsl._qiskit.backends.device import Device
from qiskit_sgqsl._qiskit.compat import private_api
from qiskit_sgqsl._qiskit.execution.cost import DEFAULT_LIMIT, FinalShots, cost_of
from qiskit_sgqsl._qiskit.execution.notices import announce
from qiskit_sgqsl._qiskit.execution.run_job import RunJob
from qiskit_sgqsl._qiskit.execution.runners import (
    AdaptiveRunner,
    FixedRunner,
    Runner,
    open_checkpoints,
)
from qiskit_sgqsl._qiskit.execution.stepper import Stepper
from qiskit_sgqsl._qiskit.execution.tree import Leaf, confined, leaves, routed_outside
from qiskit_sgqsl._qiskit.experiment_data import AdaptiveExperimentData
from qiskit_sgqsl._qiskit.options import LEARNING_OPTIONS

# Each job has a cost of its own, so a cut budget is costed again. Aiming a little low saves rounds.
_MOST_CUTS, _AIM = 6, 0.99


class AdaptiveExperiment(BaseExperiment):
    """An experiment whose jobs depend on the results of its earlier ones."""

    backend: BackendV2 | None

    def run(
        self,
        backend: BackendV2 | None = None,
        sampler: BaseSamplerV2 | None = None,
        analysis: BaseAnalysis | str | None = "default",
        timeout: float | None = None,
        backend_run: bool | None = None,
        **run_options: Any,
    ) -> ExperimentData:
        """Start the run in the background, and return its data at once.

        Args:
            backend: The backend, in place of the experiment's own.
            sampler: A sampler to submit every job through. It is never modified.
            analysis: An analysis in place of the experiment's own, or ``None`` for none.
            timeout: Cancel the run after this many seconds.
            backend_run: ``True`` for ``backend.run``, ``False`` for the runtime sampler. By
                default an IBM device gets the sampler, and any other backend ``backend.run``.
            **run_options: Run options such as ``shots``, ``seed_simulator``, ``job_tags`` and
                ``max_execution_time``. Experiment options such as ``checkpoint`` work here too.

        Raises:
            QiskitError: If there is no backend.
            ValueError: If the options are wrong or do not suit the backend. No shot is spent.
        """
        experiment = self.copy()
        if isinstance(analysis, BaseAnalysis):
            experiment.analysis = analysis
        experiment.set_run_options(**run_options)
        if timeout is not None:
            validation.number_in("timeout", timeout, zero_allowed=True)
        device = experiment._device(backend, sampler, backend_run)
        runners = build_runners(experiment, device)
        _warn_of_ignored_options(experiment)
        announce(experiment, device, runners)
        data = AdaptiveExperimentData(experiment=experiment)
        run_job = RunJob(Stepper(experiment, runners, device, timeout is not None), data, timeout)
        open_checkpoints(runners)
        data.add_jobs(run_job)
        try:
            if analysis and experiment.analysis:
                experiment.analysis.run(data)
        except BaseException:
            run_job.cancel()
            raise
        run_job.start()
        return data

    def job_info(self, backend: BackendV2 | None = None) -> Mapping[str, float | None]:
        """Return the circuits, jobs, shots, QPU seconds and dollars that ``run`` would spend.

        They are upper bounds if a stop rule can end the run early, and leave out what a checkpoint
        holds already. The seconds and the price are ``None`` where the backend lists none.
        """
        experiment = self.copy()
        device = experiment._device(backend, None, None)
        cost = cost_of(experiment, device, build_runners(experiment, device))
        return {
            "Total number of circuits in the experiment": cost.circuits,
            "Maximum number of circuits per job": device.max_circuits(
                experiment.experiment_options.max_circuits
            ),
            "Total number of jobs": cost.jobs,
            "Total number of shots": cost.shots,
            "Estimated QPU seconds": cost.seconds,
            "Estimated price": cost.dollars,
        }

    def set_run_options(self, **fields: Any) -> None:
        """Set run options. Names of experiment options are set as those, and not ignored."""
        learning = {name: fields.pop(name) for name in LEARNING_OPTIONS if name in fields}
        if learning and not isinstance(self, AdaptiveComponent):
            raise ValueError(f"Set {', '.join(learning)} on the components, not on the composite.")
        self.set_experiment_options(**learning)
        if "shots" in fields:
            fields["shots"] = validation.optional_whole_number("shots", fields["shots"])
        super().set_run_options(**fields)

    def _device(
        self, backend: BackendV2 | None, sampler: BaseSamplerV2 | None, backend_run: bool | None
    ) -> Device:
        if backend is None:
            backend = self.backend
        device = Device(backend, sampler, vars(self.run_options), backend_run)
        if device.backend is not None:
            self.backend = device.backend
        return device


class AdaptiveComponent(AdaptiveExperiment, ABC):
    """Base class of an experiment that picks its next circuits from earlier counts."""

    @abstractmethod
    def _make_runner(
        self,
        device: Device,
        inherited_shots: int | None,
        final_shots: int,
        leaf: Leaf,
        share: float,
    ) -> AdaptiveRunner:
        """Return the object that carries out this experiment in a run.

        Args:
            device: Where it runs.
            inherited_shots: The shots that a composite has set, which yield to ``copies``.
            final_shots: Copies to leave unspent.
            leaf: Its place in the run.
            share: How much of its default budget is affordable.
        """


def build_runners(
    root: BaseExperiment, device: Device, final_shots: FinalShots = None
) -> list[tuple[Leaf, Runner]]:
    """Return the runner of each leaf. Whatever is wrong with any of them is raised here.

    The default budgets are all cut to the same share, until together they are affordable.
    """

    def build(leaf: Leaf, share: float) -> Runner:
        experiment, qubits = leaf.experiment, leaf.experiment.physical_qubits
        if not isinstance(experiment, AdaptiveComponent):
            circuits = private_api.device_circuits(experiment)
            if leaf.runs_in_parallel:
                circuits = [confined(circuit, qubits) for circuit in circuits]
            return FixedRunner(circuits, device.shots or device.default_shots)
        inherited = device.shots if leaf.ancestors else None
        final = final_shots(leaf) if final_shots else 0
        runner = experiment._make_runner(device, inherited, final, leaf, share)
        if leaf.runs_in_parallel and not set(runner.compiler.region) <= set(qubits):
            raise routed_outside(qubits)
        return runner

    runners = [(leaf, build(leaf, 1)) for leaf in leaves(root)]
    cut: list[tuple[Leaf, Runner]] = [
        (leaf, runner)
        for leaf, runner in runners
        if isinstance(runner, AdaptiveRunner) and runner.loop.plan.facts.budget_is_default
    ]
    share, earlier = 1.0, None
    for _ in range(_MOST_CUTS if cut and not device.terms.is_free else 0):
        cost = cost_of(root, device, cut, final_shots)
        if cost == earlier or (excess := cost.relative_to(DEFAULT_LIMIT)) <= 1:
            break
        share, earlier = share * _AIM / excess, cost
        cut = [(leaf, build(leaf, share)) for leaf, _ in cut]
    by_address = {leaf.address: runner for leaf, runner in cut}
    return [(leaf, by_address.get(leaf.address, runner)) for leaf, runner in runners]


def _warn_of_ignored_options(root: BaseExperiment) -> None:
    """Components share jobs, and so run options. Only an adaptive one's shots can differ."""
    for leaf in leaves(root):
        kept = ["shots"] if isinstance(leaf.experiment, AdaptiveComponent) else []
        if ignored := [
            name
            for name, value in vars(leaf.experiment.run_options).items()
            if name not in kept and value is not None and value != root.run_options.get(name)
        ]:
            warnings.warn(
                f"The run options {ignored} of component {list(leaf.address)} are overridden by "
                "those of the composite.",
                stacklevel=3,
            )
