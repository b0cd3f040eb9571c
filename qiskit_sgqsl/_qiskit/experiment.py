"""The experiment. Stored data name its class by this module, so it must stay importable here."""

import copy
import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import cache, partial
from pathlib import Path
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike
from qiskit import QuantumCircuit
from qiskit.circuit import Clbit
from qiskit.exceptions import QiskitError
from qiskit.providers import BackendV2, Options
from qiskit_experiments.framework import BaseAnalysis, ExperimentConfig

from qiskit_sgqsl._core import validation
from qiskit_sgqsl._core.kinds import strategy_of
from qiskit_sgqsl._core.loop import Loop
from qiskit_sgqsl._core.results.estimate import Estimate
from qiskit_sgqsl._core.run.plan import Method, Plan
from qiskit_sgqsl._core.run.readout import ReadoutMitigator
from qiskit_sgqsl._core.storage.encoding import Json
from qiskit_sgqsl._qiskit.analysis import (
    LABELS_KEY,
    OPTIONS_KEY,
    SGQSLAnalysis,
    checked_target,
    estimate_options,
)
from qiskit_sgqsl._qiskit.backends.device import Device
from qiskit_sgqsl._qiskit.circuits.basis_change import logical_circuit
from qiskit_sgqsl._qiskit.circuits.compiler import Compiler
from qiskit_sgqsl._qiskit.circuits.ideal_state import ideal_state
from qiskit_sgqsl._qiskit.circuits.preparation import Conditions, StateLike, System, prepare
from qiskit_sgqsl._qiskit.compat import private_api
from qiskit_sgqsl._qiskit.execution.base_experiment import AdaptiveComponent
from qiskit_sgqsl._qiskit.execution.checkpointing import RunCheckpoint
from qiskit_sgqsl._qiskit.execution.identity import identity
from qiskit_sgqsl._qiskit.execution.runners import AdaptiveRunner
from qiskit_sgqsl._qiskit.execution.stock_composite import FinishedLearning, learn_components
from qiskit_sgqsl._qiskit.execution.tree import Leaf, leaves
from qiskit_sgqsl._qiskit.options import LEARNING_OPTIONS, is_auto, refuse_fixed_bases, storable
from qiskit_sgqsl._qiskit.planning import as_begun, make_plan, plan_on, shrunk, with_device_figures
from qiskit_sgqsl._qiskit.results.entries import (
    COMPONENT_KEY,
    STEERING_KEY,
    VERSION,
    circuit_metadata,
)


class SGQSLExperiment(AdaptiveComponent):
    """Adaptive state tomography, which measures around the state as it learns it.

    The arguments from ``method`` to ``progress`` are also experiment options. Further options are
    ``max_circuits`` and the paper's ``step_size``, ``step_decay``, ``perturbation_size``,
    ``perturbation_decay`` and ``epsilon``, as in :class:`Learner`. ``shots`` is a run option, for
    each circuit. Of ``copies``, ``iterations`` and ``shots``, what is left open is derived, and
    what contradicts is an error.

    Args:
        system: A physical qubit or a sequence of them, a circuit, or a state to prepare: a
            ``Statevector``, ``DensityMatrix`` or ``StabilizerState``, or an array of floats.
        backend: The backend.
        physical_qubits: Where the preparation's qubits are, reference qubits last.
        measurement_indices: The preparation's qubits to measure, lowest bit first. Up to 6 give
            the whole state, 7 to 12 its leading eigenvectors, and up to 200 its parts and a chain.
        target: The state to report the fidelity to. By default, what the preparation makes without
            noise, if that can be simulated. ``None`` for no fidelity. It is never a prior, but past
            12 qubits a stabiliser state chooses half of the bases.
        method: ``"block"``, ``"product"``, ``"sequential"``, or ``"auto"``: block for one qubit and
            where entangling gates are error-free, and otherwise product.
        copies: The total of all shots, calibration included. By default it goes by the size,
            and on a device it shrinks to about $100 or 300 s of QPU time.
        iterations: The number of iterations, each a job. By default there are a few. For
            ``"sequential"`` it is the paper's K, for each eigenvector.
        rank: The rank, if it is known. By default the counts decide. Past 6 qubits, the number
            of eigenvectors to report.
        readout_mitigation: ``True`` to calibrate the readout from the same budget, or a known
            assignment matrix of the measured qubits, or a readout mitigator. ``"auto"`` calibrates
            wherever the readout may be noisy, but not for ``"sequential"``.
        reset_error: The chance that a qubit starts in 1, which a calibration must tell from a
            misread. ``"auto"`` measures it, by reading twice, where the backend can. A number, or
            one for each measured qubit, is taken as known. With ``0`` the reset error is taken out
            of the state with the misreads, which suits judging gates alone.
        seed: Fixes the perturbations. With the run option ``seed_simulator``, a run repeats.
        target_infidelity: Stop once the expected infidelity is below this. ``copies`` is the cap.
        checkpoint: A file to save each iteration to, and to continue from if it exists.
        callback: Called with the :class:`Estimate` after each iteration, on the run's own thread.
            Only ``True`` stops the run. It is not stored with the experiment.
        progress: Whether to show a progress bar. By default, in long interactive runs. ``False``
            also hides the bars of the analysis.
        circuit: Another name for ``system``, as in ``StateTomography``.
        analysis: An analysis in place of :class:`SGQSLAnalysis`, or ``None`` for none.
        conditional_circuit_clbits: Learn a state for each outcome of these classical bits of the
            circuit, at most 6, or of all if ``True``.
        measurement_basis: Only ``StateTomography``'s default is accepted, and has no effect.
        basis_indices: Not accepted, as the bases follow from the counts.
        post_select: Keep only the shots in which these classical bits of the circuit have these
            values, such as ``{0: 0, 1: 0}`` for two checks that pass.

    Examples:
        >>> from qiskit import QuantumCircuit
        >>> from qiskit_aer import AerSimulator
        >>> from qiskit_sgqsl import SGQSLExperiment
        >>> circuit = QuantumCircuit(1)
        >>> _ = circuit.h(0)
        >>> data = SGQSLExperiment(circuit).run(AerSimulator()).block_for_results()
        >>> fidelity = data.analysis_results("state_fidelity", dataframe=True).iloc[0].value
        >>> fidelity.nominal_value > 0.999
        True
    """

    def __init__(
        self,
        system: System | None = None,
        backend: BackendV2 | None = None,
        physical_qubits: Sequence[int] | None = None,
        *,
        measurement_indices: Sequence[int] | None = None,
        target: StateLike | Literal["default"] | None = "default",
        method: Method = "auto",
        copies: float | None = None,
        iterations: int | None = None,
        rank: int | None = None,
        readout_mitigation: Literal["auto"] | bool | ArrayLike | ReadoutMitigator = "auto",
        reset_error: Literal["auto"] | float | ArrayLike = "auto",
        seed: int | np.random.Generator | None = None,
        target_infidelity: float | None = None,
        checkpoint: str | os.PathLike[str] | None = None,
        callback: Callable[[Estimate], bool | None] | None = None,
        progress: bool | None = None,
        circuit: System | None = None,
        analysis: BaseAnalysis | Literal["default"] | None = "default",
        conditional_circuit_clbits: Conditions = False,
        measurement_basis: object = None,
        basis_indices: None = None,
        post_select: Mapping[int | Clbit, int] | None = None,
    ) -> None:
        if circuit is not None and system is not None:
            raise ValueError("circuit is another name for system: give only one of the two.")
        refuse_fixed_bases(measurement_basis, basis_indices, analysis)
        if not isinstance(backend, BackendV2 | None):
            raise TypeError(f"backend must be a BackendV2, got {type(backend).__name__}.")
        self._preparation = preparation = prepare(
            circuit if system is None else system,
            physical_qubits,
            measurement_indices,
            conditional_circuit_clbits,
            post_select,
        )
        self._finished_learning: FinishedLearning | None = None
        self._is_in_adaptive_composite = False
        self._address: tuple[int, ...] = ()
        self._target: StateLike | str | None
        self._own_analysis = {} if isinstance(analysis, str) else {"analysis": analysis}
        if isinstance(analysis, str):
            validation.one_of("analysis", analysis, ["default"])
        # A copy, as one analysis may be given to experiments with different targets.
        analysis = SGQSLAnalysis() if isinstance(analysis, str) else analysis and analysis.copy()
        super().__init__(preparation.physical_qubits, analysis=analysis, backend=backend)
        if isinstance(target, str) and target == "default":
            self._target, state = target, ideal_state(preparation)
        else:
            self._target = state = checked_target(target, 2 ** len(preparation.measured))
        self._target_state = state
        if isinstance(analysis, SGQSLAnalysis) and isinstance(analysis.options.target, str):
            analysis.set_options(target=state)
        self.set_experiment_options(
            method=method,
            copies=copies,
            iterations=iterations,
            rank=rank,
            readout_mitigation=readout_mitigation,
            reset_error=reset_error,
            seed=seed,
            target_infidelity=target_infidelity,
            checkpoint=checkpoint,
            callback=callback,
            progress=progress,
        )
        # With "auto" on several qubits, the minimum budget is not known before the backend is.
        if method != "auto" or len(preparation.measured) == 1:
            strategy_of(self._plan(None))

    @classmethod
    def _default_experiment_options(cls) -> Options:
        options = super()._default_experiment_options()
        options.update_options(**LEARNING_OPTIONS)
        return options

    def set_experiment_options(self, **fields: Any) -> None:
        """Set experiment options. If one is wrong, none is set."""
        measured = self._preparation.measured_physical_qubits
        fields = {name: storable(name, value, measured) for name, value in fields.items()}
        trial = copy.copy(self.experiment_options)
        trial.update_options(**fields)
        make_plan(
            trial, self._preparation, "product" if is_auto(trial.method) else trial.method, None
        )
        super().set_experiment_options(**fields)
        if isinstance(self.analysis, SGQSLAnalysis):
            self.analysis._is_silent = trial.progress is False

    def circuits(self) -> list[QuantumCircuit]:
        """Return the circuits of the first iteration. Later ones depend on its counts."""
        circuits, plan = [], self._plan(self._own_device())
        for row, setting in enumerate(Loop(plan).ask().settings):
            circuits.append(logical_circuit(self._preparation, setting, plan.readout.reads_twice))
            circuits[-1].metadata = circuit_metadata(0, row)
        return circuits

    def config(self) -> ExperimentConfig:
        """Return the configuration, from which :meth:`from_config` builds an equal experiment."""
        preparation = self._preparation
        placement = None if isinstance(preparation.system, list) else list(self.physical_qubits)
        arguments = {
            "backend": self.backend,
            "physical_qubits": placement,
            "measurement_indices": list(preparation.measured),
            "target": self._target,
            "conditional_circuit_clbits": list(preparation.conditions),
            "post_select": list(map(list, preparation.post_select)),
        } | self._own_analysis
        return replace(super().config(), args=(preparation.system,), kwargs=arguments)

    def __json_encode__(self) -> ExperimentConfig:
        config = self.config()
        config.experiment_options.pop("callback", None)
        return config

    def _own_device(self) -> Device | None:
        return None if self.backend is None else Device(self.backend, None, vars(self.run_options))

    def _plan(
        self, device: Device | None, inherited_shots: int | None = None, final_shots: int = 0
    ) -> Plan:
        options, shots = self.experiment_options, self.run_options.get("shots")
        preparation, target = self._preparation, self._current_target()
        return plan_on(device, preparation, options, shots, inherited_shots, final_shots, target)

    def _current_target(self) -> Any:
        target = self.analysis.options.get("target", "default") if self.analysis else "default"
        return self._target_state if isinstance(target, str) else target

    def _compiler(self, plan: Plan, device: Device | None, may_leave: bool = True) -> Compiler:
        options = (device.transpile_options if device else {}) | vars(self.transpile_options)
        if device:
            device.require_room(self._preparation.physical_qubits)
        target = device.target if device else None
        plugin = device.scheduling_plugin if device else None
        return Compiler(
            self._preparation, plan, target, options, scheduling_plugin=plugin, may_leave=may_leave
        )

    def _make_runner(
        self,
        device: Device,
        inherited_shots: int | None,
        final_shots: int,
        leaf: Leaf,
        share: float,
    ) -> AdaptiveRunner:
        options, checkpoint = self.experiment_options, None
        if isinstance(self.analysis, SGQSLAnalysis):
            self.analysis._check(2 ** len(self._preparation.measured))
        self._address = leaf.address
        self._is_in_adaptive_composite = bool(leaf.ancestors) and not final_shots
        if options.checkpoint:
            path = Path(options.checkpoint).expanduser().resolve()
            own = partial(identity, self._preparation, device, vars(self.transpile_options))
            checkpoint = RunCheckpoint(path, cache(own))

        def compiled(plan: Plan) -> tuple[Plan, Compiler]:
            compiler = self._compiler(plan, device, may_leave=not leaf.runs_in_parallel)
            target = self._current_target()
            return with_device_figures(plan, device, compiler, self._preparation, target), compiler

        def reading_once() -> tuple[Plan, Compiler]:
            limited = copy.copy(device)
            limited.can_read_twice = False
            once = self._plan(limited, inherited_shots, final_shots)
            return compiled(replace(once, copies=plan.copies))

        plan = shrunk(self._plan(device, inherited_shots, final_shots), share)
        if checkpoint:
            begun = partial(as_begun, options=options, is_shrunk=share < 1)
            plan = checkpoint.resumed_plan(plan, begun)
        return AdaptiveRunner(
            *compiled(plan),
            reading_once,
            checkpoint,
            options.callback,
            options.progress,
            device.provider.most_metadata is None,
        )

    # The framework's composites call the next three in this order. Our run() calls only the last.

    def _finalize(self) -> None:
        run = private_api.enclosing_stock_run()
        components = [leaf.experiment for leaf in leaves(run.root)] if run else []
        adaptive = [each for each in components if isinstance(each, SGQSLExperiment)]
        if run is None or run.root is self or not any(each is self for each in adaptive):
            raise QiskitError(
                "SGQSLExperiment is adaptive: it runs through its own run(), or inside a "
                "ParallelExperiment or BatchExperiment."
            )
        if adaptive[0] is self:
            for component, finished_learning in learn_components(run):
                component._finished_learning = finished_learning

    def _transpiled_circuits(self) -> list[QuantumCircuit]:
        if self._finished_learning:
            return [self._finished_learning.circuit.copy()]
        device = self._own_device()
        plan = self._plan(device)
        return self._compiler(plan, device).compile(Loop(plan).ask().settings)

    def _metadata(self) -> Json:
        metadata: Json = super()._metadata()
        metadata["sgqsl_version"] = VERSION
        metadata["m_qubits"] = self._preparation.measured_physical_qubits
        metadata["target"] = self._current_target()
        metadata[OPTIONS_KEY] = estimate_options(self.analysis) | {"target": "default"}
        if self._address:
            metadata[LABELS_KEY] = [list(self._address), self._preparation.circuit.name]
        if self._is_in_adaptive_composite:
            metadata[COMPONENT_KEY] = True
        if self._finished_learning:
            metadata[STEERING_KEY], self._finished_learning = self._finished_learning.entries, None
        return metadata
