"""From an experiment's options and its device to the plan of a run."""

import contextlib
from bisect import bisect_left
from collections.abc import Iterator
from dataclasses import fields, replace
from typing import Any

from qiskit.providers import Options

from qiskit_sgqsl._core.kinds import strategy_of
from qiskit_sgqsl._core.run.plan import Facts, Gains, Plan, resolve_seed
from qiskit_sgqsl._core.run.readout import Readout, readout_model, with_reset_error
from qiskit_sgqsl._core.sizes import CHIP, default_copies, size_of
from qiskit_sgqsl._core.target import Target
from qiskit_sgqsl._qiskit.backends import noise, samplers
from qiskit_sgqsl._qiskit.backends.device import Device
from qiskit_sgqsl._qiskit.circuits.compiler import Compiler
from qiskit_sgqsl._qiskit.circuits.intended_gates import intended_gates
from qiskit_sgqsl._qiskit.circuits.preparation import Preparation
from qiskit_sgqsl._qiskit.options import is_auto


def plan_on(
    device: Device | None,
    preparation: Preparation,
    options: Options,
    shots: int | None,
    inherited_shots: int | None = None,
    final_shots: int = 0,
    target: Any = None,
) -> Plan:
    """Return the plan, with each ``"auto"`` decided for this device.

    Args:
        device: Where it runs, if that is known.
        preparation: What is prepared.
        options: The experiment options.
        shots: The experiment's own run option.
        inherited_shots: The shots that a composite has set.
        final_shots: Copies to leave for the last circuit in a stock composite.
        target: Past 12 qubits, its group gives some of the bases if it is a stabiliser state.
    """
    measured, method = preparation.measured_physical_qubits, options.method
    if is_auto(method):
        size = size_of(dim := 2 ** len(measured))
        copies = options.copies or default_copies(dim)
        has_block = "block" in size.methods and noise.suits_block(device, measured, copies)
        method = "block" if has_block else "product"
    # The framework's composites, which alone have a final circuit, override a component's shots.
    shots = inherited_shots if final_shots else shots or inherited_shots
    plan = make_plan(options, preparation, method, shots)
    may_guide = plan.size == CHIP and target is not None
    if may_guide and (group := Target.of(target, plan.dim).stabilizers):
        plan = replace(plan, stabilizers=group.labels)
    if device is None:
        return _in_composite(plan, inherited_shots, final_shots)
    facts = Facts(
        is_noisy=not noise.is_noiseless(device),
        shot_step=device.shot_step,
        declares_mid_circuit=device.declares_mid_circuit,
        is_bare=preparation.is_bare,
        budget_is_default=options.copies is None and _has_open_budget(plan),
    )
    plan = replace(plan, facts=facts)
    if plan.readout.known is not None and samplers.surely_twirls_readout(device.sampler):
        plan = replace(plan, readout=plan.readout.twirled())
    # A budget that is too small for a calibration still runs, with a note in its result.
    for readout in _calibrations(device, plan, options):
        with contextlib.suppress(ValueError):
            calibrated = _in_composite(replace(plan, readout=readout), inherited_shots, final_shots)
            strategy_of(calibrated)
            return calibrated
    return _in_composite(plan, inherited_shots, final_shots)


def shrunk(plan: Plan, share: float) -> Plan:
    """Return a plan with this share of a default budget, or else the least that it runs with."""
    if share >= 1 or not plan.facts.budget_is_default:
        return plan

    def runs(copies: int) -> bool:
        try:
            sizes = strategy_of(replace(plan, copies=copies)).outline([])
        except ValueError:
            return False
        return all(shots >= plan.facts.shot_step for _, shots in sizes)

    whole = plan.copies or default_copies(plan.dim)
    copies = max(int(share * whole), 1)
    if not runs(copies):
        copies = bisect_left(range(whole), True, copies, key=runs)
    return replace(plan, copies=copies)


def _has_open_budget(plan: Plan) -> bool:
    """Return whether the shots and iterations leave the number of copies open."""
    return plan.shots is None and (plan.method != "sequential" or plan.iterations is None)


def _calibrations(device: Device, plan: Plan, options: Options) -> Iterator[Readout]:
    """Yield the calibrations that the options leave open, best first."""
    # The paper has no calibration.
    is_open = is_auto(options.readout_mitigation) and plan.method != "sequential"
    if not (plan.readout.calibrated_dims or (is_open and noise.may_misread(device))):
        return
    readout = _readout(True, options, plan.qubits)
    if is_auto(options.reset_error) and device.can_read_twice:
        yield replace(readout, reads_twice=True, is_twirled=samplers.twirls_readout(device.sampler))
    # Taking the reset as perfect would define a bare qubit to be in |0⟩.
    if readout.reset_error or not plan.facts.is_bare:
        yield readout


def _readout(mitigation: object, options: Options, qubits: int) -> Readout:
    reset_error = 0 if is_auto(options.reset_error) else options.reset_error
    return with_reset_error(readout_model(mitigation, (2,) * qubits), reset_error, 2**qubits)


def with_device_figures(
    plan: Plan, device: Device, compiler: Compiler, preparation: Preparation, target: Any
) -> Plan:
    """Return the plan with what the device says of the qubits that are read."""
    qubits = compiler.readout_qubits
    facts = replace(
        plan.facts,
        couplings=compiler.couplings if plan.size == CHIP else (),
        circuit=intended_gates(compiler, preparation, target) if plan.size == CHIP else "",
        qubits=qubits,
        reported_error=noise.reported_misread_rate(device, qubits),
        gate_error=noise.reported_gate_error(device, qubits),
    )
    return replace(plan, facts=facts)


def as_begun(plan: Plan, stored: Plan, options: Options, is_shrunk: bool) -> Plan:
    """Return a plan in which all that the user left open is as in a checkpoint's."""
    readout = plan.readout
    if stored.revision < 3 and readout.known is not None:
        # Those runs took a known matrix as it was given, even under twirling.
        readout = _readout(options.readout_mitigation, options, plan.qubits)
    if is_auto(options.readout_mitigation):
        known = stored.readout.known
        readout = (
            stored.readout
            if known is not None
            else _readout(stored.readout.is_mitigated, options, plan.qubits)
        )
    if is_auto(options.reset_error) and readout.calibrated_dims:
        readout = replace(
            readout,
            reset_error=stored.readout.reset_error,
            reads_twice=stored.readout.reads_twice,
            is_twirled=stored.readout.is_twirled,
        )
    # Prices change, and what is left of a run costs less than the whole did.
    keeps_budget = plan.facts.budget_is_default and (is_shrunk or stored.facts.budget_is_default)
    facts = replace(plan.facts, is_noisy=stored.facts.is_noisy, shot_step=stored.facts.shot_step)
    if keeps_budget:
        plan = replace(plan, copies=stored.copies)
        facts = replace(facts, budget_is_default=stored.facts.budget_is_default)
    return replace(
        plan,
        seed=stored.seed if options.seed is None else plan.seed,
        method=stored.method if is_auto(options.method) else plan.method,
        readout=readout,
        revision=stored.revision,
        stabilizers=stored.stabilizers,
        extended_after=stored.extended_after,
        facts=facts,
    )


def make_plan(options: Options, preparation: Preparation, method: str, shots: int | None) -> Plan:
    """Return the plan of these options for a method, with ``"auto"`` mitigation still off."""
    qubits = len(preparation.measured)
    mitigation = False if is_auto(options.readout_mitigation) else options.readout_mitigation
    return Plan(
        2**qubits,
        method,
        resolve_seed(options.seed),
        copies=options.copies,
        iterations=options.iterations,
        shots=shots,
        rank=options.rank,
        target_infidelity=options.target_infidelity,
        gains=Gains(**{field.name: options[field.name] for field in fields(Gains)}),
        readout=_readout(mitigation, options, qubits),
        conditions=len(preparation.conditions) + bool(preparation.post_select),
        post_selects=bool(preparation.post_select),
    )


def _in_composite(plan: Plan, inherited_shots: int | None, final_shots: int) -> Plan:
    """Fit a plan to a composite: leave its final shots, and let ``copies`` override its own."""
    if plan.copies is None and not (_has_open_budget(plan) and final_shots):
        return plan
    copies = plan.copies or default_copies(plan.dim)
    # A composite's shots are mostly meant for its other components. They are the paper's N where
    # that fits, but would leave the other methods too few circuits to steer with.
    candidates = [plan.shots]
    if inherited_shots and plan.shots == inherited_shots:
        candidates = [plan.shots, None] if plan.method == "sequential" else [None]
    for shots in candidates:
        try:
            fitted = replace(plan, copies=max(copies - final_shots, 1), shots=shots)
            strategy_of(fitted)
        except ValueError as error:
            refusal = error
        else:
            return fitted
    if not final_shots:
        raise refusal
    raise ValueError(
        f"The composite runs one circuit of {final_shots} shots for this component, which leaves "
        f"too little of copies={copies}. Lower its shots, or use an adaptive composite. {refusal}"
    )
