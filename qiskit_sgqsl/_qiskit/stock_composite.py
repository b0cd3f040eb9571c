"""Learn inside a stock composite, which submits only once.

Each adaptive component does all its iterations while the composite's ``run()`` is still setting
up. A component may not give the composite nothing, so it leaves it one closing circuit, paid from
its budget. The earlier counts travel in the component's metadata.
"""

from dataclasses import dataclass

from qiskit import QuantumCircuit
from qiskit.exceptions import QiskitError
from qiskit.providers import JobStatus
from qiskit_aer import AerSimulator
from qiskit_experiments.framework import BaseExperiment, ExperimentData

from qiskit_sgqsl._core.encoding import Json
from qiskit_sgqsl._qiskit import framework, samplers
from qiskit_sgqsl._qiskit.device import Device
from qiskit_sgqsl._qiskit.driver import Driver
from qiskit_sgqsl._qiskit.experiment_data import AdaptiveExperimentData
from qiskit_sgqsl._qiskit.launch import build_parts, open_checkpoints
from qiskit_sgqsl._qiskit.parts import AdaptivePart
from qiskit_sgqsl._qiskit.stepper import Stepper
from qiskit_sgqsl._qiskit.stored_data import circuit_metadata
from qiskit_sgqsl._qiskit.tree import Leaf, leaves


@dataclass(frozen=True)
class Handover:
    """What a component gives the composite: its closing circuit, and its data so far."""

    circuit: QuantumCircuit
    entries: list[Json]


def steer_components(run: framework.StockRun) -> list[tuple[BaseExperiment, Handover]]:
    """Check the whole tree, then run its adaptive components one at a time.

    Raises:
        QiskitError: If a component's run fails. Like an interrupt, it has the attribute
            ``experiment_data``: a list of the data of each component that was started.
    """
    root = run.root
    backend_run = framework.uses_backend_run(root)
    # The local sampler would only wrap this very simulator, slowly.
    is_plain_aer = isinstance(root.backend, AerSimulator) and "noise_model" not in root.run_options
    is_direct = backend_run or (run.sampler is None and is_plain_aer)
    device = Device(root.backend, run.sampler, vars(root.run_options), is_direct)
    parts = build_parts(root, device, lambda leaf: _closing_shots(leaf, run, device))
    adaptive = [(leaf, part) for leaf, part in parts if isinstance(part, AdaptivePart)]
    if len({id(leaf.experiment) for leaf, _ in adaptive}) < len(adaptive):
        raise ValueError("The same SGQSLExperiment is in the composite twice: use its copy().")
    for leaf, part in adaptive:
        if leaf.runs_in_parallel and part.compiler.has_control_flow:
            raise ValueError(
                "ParallelExperiment does not carry over the conditions of a circuit with control "
                "flow. Use AdaptiveParallelExperiment."
            )
    open_checkpoints(parts)
    started: list[ExperimentData] = []
    try:
        return [
            (leaf.experiment, _steer(leaf, part, device, run.timeout, started))
            for leaf, part in adaptive
        ]
    except BaseException as error:
        vars(error)["experiment_data"] = started
        raise


def _closing_shots(leaf: Leaf, run: framework.StockRun, device: Device) -> int:
    """Return the shots that the composite will give the closing circuit."""
    # Under separate_jobs it is not the root that submits, and backend_run is not passed down.
    submitter = (*leaf.ancestors, leaf.experiment)[len(leaf.job_group)]
    if framework.uses_backend_run(submitter):
        return device.shots or samplers.option(device.backend, "options.shots") or 1024
    sampler = run.sampler or samplers.runtime_sampler(device.backend, {})
    return samplers.shots_after_twirling(sampler, device.shots or samplers.default_shots(sampler))


def _steer(
    leaf: Leaf,
    part: AdaptivePart,
    device: Device,
    timeout: float | None,
    started: list[ExperimentData],
) -> Handover:
    experiment = leaf.experiment
    data = AdaptiveExperimentData(experiment=experiment)
    started.append(data)
    stepper = Stepper(experiment, [(next(leaves(experiment)), part)], device, leaf.address)
    driver = Driver(stepper, data, timeout)
    driver.start()
    try:
        driver.result()
    except KeyboardInterrupt:
        driver.cancel()
        raise
    if driver.status() != JobStatus.DONE:
        raise QiskitError(
            f"The SGQSLExperiment on qubits {list(experiment.physical_qubits)} did not finish. "
            f"The counts so far are in this error's experiment_data.\n{driver.error_message()}"
        )
    last = part.loop.history[-1]
    row = last.state_rows[-1]
    [circuit] = part.compiler.compile([last.request.settings[row]])
    circuit.metadata = circuit_metadata(part.steps - 1, row)
    return Handover(circuit, data.data())
