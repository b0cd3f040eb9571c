"""What a user should hear before a run's first job."""

import warnings
from collections.abc import Iterator, Sequence

from qiskit_experiments.framework import BaseExperiment

from qiskit_sgqsl._core.numerics.stabilizers import Stabilizers
from qiskit_sgqsl._core.run.design import LEAST_BASES_OF_A_CHIP, LEAST_RANDOM_BASES
from qiskit_sgqsl._core.run.plan import Plan
from qiskit_sgqsl._core.sizes import CHIP
from qiskit_sgqsl._core.strategies.random_product import RandomProductStrategy
from qiskit_sgqsl._qiskit.backends.device import Device
from qiskit_sgqsl._qiskit.backends.noise import has_relaxation
from qiskit_sgqsl._qiskit.execution.cost import FinalShots, cost_of
from qiskit_sgqsl._qiskit.execution.runners import AdaptiveRunner, Runner
from qiskit_sgqsl._qiskit.execution.tree import Leaf
from qiskit_sgqsl._qiskit.log import logger

# In dollars and in seconds.
_COSTLY = (10.0, 60.0)
# With shots alone, spending this many times what StateTomography would is likely a surprise.
_SURPRISING_FACTOR = 2
# Aer holds a state vector of up to about 30 qubits, and a noisy shot at 4 ebits takes seconds.
_MOST_SIMULATED, _MOST_SIMULATED_EBITS = 30, 3


def announce(
    root: BaseExperiment,
    device: Device,
    runners: Sequence[tuple[Leaf, Runner]],
    final_shots: FinalShots = None,
) -> None:
    """Log the cost of a run, and warn of what may surprise. A run past the limits is refused."""
    cost = cost_of(root, device, runners, final_shots)
    logger.info("This run takes up to %s.", cost)
    notices = []
    is_unknown = cost.shots > 0 and cost.seconds is None and cost.dollars is None
    if not device.terms.is_free and (is_unknown or cost.relative_to(_COSTLY) > 1):
        caveat = " It lists neither a price nor timings." * is_unknown
        notices.append(f"On this device the run takes up to {cost}.{caveat} Set that with copies=.")
    if ignored := device.ignored_options:
        receiver = "backend" if device.sampler is None else "sampler"
        notices.append(
            f"The run options {ignored} are not among this {receiver}'s, and do nothing."
        )
    if device.has_no_room_for_tag:
        notices.append(
            "Eight job_tags leave no room for the tag by which a submission whose reply is lost is "
            "found again. Such a job would end the run, and be paid for twice. Use at most seven."
        )
    adaptive = [runner for _, runner in runners if isinstance(runner, AdaptiveRunner)]
    for runner in adaptive:
        notices += [*_slow_simulation(runner.loop.plan, device), *_notices_of(runner)]
    for notice in dict.fromkeys(notices):
        warnings.warn(notice, stacklevel=3)
    if resumed := [runner for runner in adaptive if runner.checkpoint and runner.steps]:
        paths = ", ".join(str(runner.checkpoint.path) for runner in resumed if runner.checkpoint)
        if all(runner.loop.stop_reason for runner in resumed):
            logger.warning("Nothing is measured anew: the result is from the checkpoint %s.", paths)
        else:
            logger.info("Continuing from the checkpoint %s.", paths)


def _slow_simulation(plan: Plan, device: Device) -> Iterator[str]:
    """Yield a notice of a stabiliser state that a fake backend is slow with, or refuse it."""
    if not (plan.stabilizers and has_relaxation(device) and plan.qubits > _MOST_SIMULATED):
        return
    group = Stabilizers.of_labels(plan.stabilizers)
    advice = (
        "This backend's noise is not Clifford, so Aer simulates each shot as a matrix product "
        "state. Use AerSimulator(method='stabilizer') with Pauli noise, or a backend on stim."
    )
    if (ebits := max(map(group.entanglement, range(1, plan.qubits, 4)))) > _MOST_SIMULATED_EBITS:
        raise ValueError(f"This state needs a bond dimension of 2^{ebits}. {advice}")
    yield f"This run may take hours. {advice}"


def _notices_of(runner: AdaptiveRunner) -> Iterator[str]:
    plan, strategy = runner.loop.plan, runner.loop.strategy
    if dead := sorted(map(sorted, runner.compiler.dead_gates)):
        yield (
            f"The backend lists an error of 1 for its gates on the qubits {dead}, so they are dead "
            "or their calibration is stale, and there is no way around them."
        )
    least = LEAST_BASES_OF_A_CHIP if plan.size == CHIP else LEAST_RANDOM_BASES
    if isinstance(strategy, RandomProductStrategy) and (bases := strategy.random_bases()) < least:
        yield (
            f"This run has {bases} random bases, and the leading eigenvector takes {least}. Lower "
            "shots, or raise copies."
        )
    if plan.shots and not (plan.copies or plan.iterations):
        copies, usual = strategy.copies, 3**plan.qubits * plan.shots
        if copies > _SURPRISING_FACTOR * usual:
            yield (
                f"shots={plan.shots} is for each circuit, so this run spends {copies} shots, where "
                f"StateTomography would spend {usual}. Set the total with copies= instead."
            )
