"""The process infidelity of each gate and qubit, split into mixing and rotation."""

from collections import defaultdict

import numpy as np
from scipy.special import ndtri
from scipy.stats import median_abs_deviation

from qiskit_sgqsl._core.faults.evidence import LocalValues, Quadratic, SyndromeRates
from qiskit_sgqsl._core.faults.noisy_circuit import Fault, NoisyCircuit
from qiskit_sgqsl._core.faults.posterior import WIDE_RATE, Posterior
from qiskit_sgqsl._core.faults.site import Site
from qiskit_sgqsl._core.numerics.gates import Gates
from qiskit_sgqsl._core.progress import progress_bar
from qiskit_sgqsl._core.records import Records
from qiskit_sgqsl._core.results.gate_error import GateError, Place
from qiskit_sgqsl._core.significance import SIGNIFICANCE
from qiskit_sgqsl._core.stabilizer.fidelity import GroupFit
from qiskit_sgqsl._core.validation import NotLearnedError

# The fit takes the cube of this. A square lattice of 144 qubits has about as many.
_MOST_FAULTS = 6000
# Gauss–Newton ends once no size moves by more than this, as what is left is of its square.
_SETTLED, _MOST_STEPS = 0.08, 8
# Residuals above these, in rms or at worst, would pass for a gate of a few percent.
_MOST_FLOOR, _MOST_MISS = 0.015, 0.06
# Each brings some 50 unknowns.
_MOST_SUSPECTS = 8
_SCRAMBLING = Fault((), "scrambling")


def fit_gate_errors(
    records: Records, gates: Gates, along: GroupFit | None
) -> dict[Place, GateError]:
    """Return the error of each measured qubit and of each pair with a gate, or raise why not.

    Args:
        records: The rows that are not along a stabiliser group.
        gates: The circuit as it ran.
        along: The fit to the other rows, if there are any.
    """
    if any(len(on) > 2 for _, on in gates.gates):
        raise NotLearnedError("the circuit has a gate on more than two qubits")
    circuit = NoisyCircuit(gates, records.plan.qubits)
    if len(circuit.faults) > _MOST_FAULTS:
        raise NotLearnedError("the circuit has gates on too many pairs")
    model = along.model if along else None
    if model and model.has_unexplained_faults:
        raise NotLearnedError(f"the faults leave the counts unexplained, as {model.problem}")
    rates = SyndromeRates(model, along.group, gates) if along and model else None
    local = LocalValues(records, circuit)
    pairs = {
        block.place
        for block in circuit.blocks
        if block.place[1:] and block.place[1] < circuit.qubits
    }
    if not rates and 2 * len(local.cones.keys() & pairs) < len(pairs):
        raise NotLearnedError("the circuit's light cones are too wide")
    circuit, posterior = _fitted(gates, circuit, local, rates, records)
    faults, numbers = circuit.faults, defaultdict[Place, list[int]](list)
    for number, fault in enumerate(faults):
        if max(fault.place) < circuit.qubits:
            numbers[fault.place].append(number)
    places = sorted(numbers, key=lambda place: (len(place), place))
    errors, noises = {}, {}
    own_numbers = [np.array(numbers[place]) for place in places]
    for place, own, (fitted, wide) in zip(
        places, own_numbers, posterior.covariances(own_numbers), strict=True
    ):
        is_flip = rates.is_felt[own] if rates else np.zeros(len(own), bool)
        site = Site(
            [faults[each] for each in own], circuit.shares[own], posterior.sizes[own], is_flip
        )
        by_readout = _readout_error(records, place)
        errors[place] = site.error(wide, posterior.lone_bars[own], by_readout)
        noises[place] = np.hypot(site.noise(fitted), by_readout)
    if not any(error.is_seen for error in errors.values()):
        raise NotLearnedError("the values of a few qubits do not show the faults of this circuit")
    return _with_outliers(errors, noises)


def _fitted(
    gates: Gates,
    circuit: NoisyCircuit,
    local: LocalValues,
    rates: SyndromeRates | None,
    records: Records,
) -> tuple[NoisyCircuit, Posterior]:
    posterior = Posterior([*circuit.faults, _SCRAMBLING])
    for step in progress_bar("Fitting gate errors", iterable=range(_MOST_STEPS), leave=False):
        start, floor, is_wider = posterior.sizes.clip(-1.5, 1.5), local.floor, False
        if step == 1 and (suspects := _suspects(posterior)):
            circuit = NoisyCircuit(gates, circuit.qubits, suspects)
            posterior, is_wider = Posterior([*circuit.faults, _SCRAMBLING], posterior), True
            start = posterior.sizes.clip(-1.5, 1.5)
        likelihood = local.linearize(circuit, start)
        if rates:
            likelihood = Quadratic(*map(np.add, likelihood, rates.linearize(circuit, start)))
        posterior.update(likelihood, 2 + 2 * is_wider)
        local.refit_floor(posterior.sizes)
        is_settled = (
            step and np.abs(posterior.sizes - start).max() < _SETTLED and local.floor < 1.5 * floor
        )
        if is_settled or (step > 3 and local.floor > 2 * _MOST_FLOOR):
            break
    miss, where = local.worst_miss(posterior.sizes)
    if not is_settled or local.floor > _MOST_FLOOR or miss > _MOST_MISS:
        names = list(map(records.plan.qubit_name, where))
        raise NotLearnedError(
            f"the faults leave the counts unexplained, most of all on the qubits {names}"
        )
    return circuit, posterior


def _suspects(posterior: Posterior) -> set[Place]:
    """Return the pairs at the largest rates. A bad gate's errors may be of one kind."""
    rates = defaultdict[Place, float](float)
    for fault, size in zip(posterior.faults, posterior.sizes, strict=True):
        rates[fault.place] += size * (not fault.kind.endswith("turn"))
    worst = sorted(rates, key=rates.__getitem__)[-_MOST_SUSPECTS:]
    least = np.median(list(rates.values())) + WIDE_RATE / 2
    qubits = {qubit for place in worst if rates[place] > least for qubit in place}
    return {place for place in rates if len(place) == 2 and not qubits.isdisjoint(place)}


def _readout_error(records: Records, place: Place) -> float:
    """Return a qubit's error from its calibrated contrast, 3/4 of which passes for infidelity."""
    is_own = (np.arange(records.plan.qubits) == place[0]) * 0.75 * (len(place) == 1)
    errors = records.readout.errors(0, is_own, 0 * is_own, np.zeros(len(records.readout.pairs)))
    return float(np.linalg.norm(list(errors.values())))


def _with_outliers(
    errors: dict[Place, GateError], noises: dict[Place, float]
) -> dict[Place, GateError]:
    """Mark what is above the median of its kind by more than its noise and their spread allow."""
    limit = -ndtri(5 * SIGNIFICANCE / len(errors))
    for size in (1, 2):
        values = {place: error.total.n for place, error in errors.items() if len(place) == size}
        if values:
            median = np.median(list(values.values()))
            # Healthy gates differ by a third or so, which a few noisy values may not show.
            spread = max(median_abs_deviation(list(values.values()), scale="normal"), median / 4)
            for place, value in values.items():
                stands_out = value - median > limit * max(noises[place], spread)
                errors[place] = errors[place]._replace(stands_out=bool(stands_out))
    return errors
