"""Circuits that the device accepts."""

import warnings

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit.quantum_info import Statevector
from qiskit.transpiler import CouplingMap
from qiskit_aer import AerSimulator
from qiskit_experiments.library import StateTomography
from qiskit_ibm_runtime import SamplerV2
from qiskit_ibm_runtime.fake_provider import FakeFractionalBackend

from benchmarks.states import born, draw_state
from qiskit_sgqsl import AdaptiveParallelExperiment, Learner, SGQSLExperiment
from qiskit_sgqsl._qiskit.backends.device import Device
from qiskit_sgqsl._qiskit.execution.base_experiment import build_runners
from tests.helpers import (
    WatchedBackend,
    assert_ready_for_the_cloud,
    assignment,
    finish,
    infidelity,
    line,
    lopsided_circuit,
    quiet,
    state_of,
)

CIRCUIT = lopsided_circuit(2)


def perfect(target):
    backend = WatchedBackend()
    backend._target = target
    return backend


@pytest.mark.parametrize("method", ["block", "product", "sequential"])
@pytest.mark.parametrize("level", [0, 3])
def test_every_kind_of_circuit_keeps_the_angle_bounds(method, level):
    backend = perfect(FakeFractionalBackend().target)
    if not getattr(backend.target, "has_angle_bounds", bool)():
        pytest.skip("This version of Qiskit has no angle bounds.")
    circuit = CIRCUIT.copy()
    circuit.rzz(-0.7, 0, 1)
    options = {"method": method, "iterations": 2, "readout_mitigation": True}
    experiment = quiet(circuit, physical_qubits=[0, 2], **options)
    experiment.set_transpile_options(optimization_level=level)
    assert infidelity(Statevector(circuit), state_of(finish(experiment, backend))) < 0.02
    assert_ready_for_the_cloud(backend.circuits, backend.target)


def with_a_dead_link(coupling):
    target = GenericBackendV2(4, coupling_map=coupling, seed=1).target
    for pair in ((0, 1), (1, 0)):
        target["cx"][pair].error = 1.0
    return perfect(target)


@pytest.mark.parametrize("method", ["block", "product"])
def test_a_dead_gate_is_routed_around(method):
    backend = with_a_dead_link(CouplingMap.from_ring(4))
    with warnings.catch_warnings(action="error", category=UserWarning):
        data = finish(quiet(CIRCUIT, method=method, iterations=2), backend)
    assert infidelity(Statevector(CIRCUIT), state_of(data)) < 0.01
    pairs = {
        frozenset(circuit.find_bit(qubit).index for qubit in each.qubits)
        for circuit in backend.circuits
        for each in circuit.get_instructions("cx")
    }
    assert pairs
    assert frozenset([0, 1]) not in pairs


@pytest.mark.parametrize(
    ("coupling", "wrap"),
    [
        (CouplingMap.from_line(4), lambda experiment: experiment),
        (CouplingMap.from_ring(4), lambda experiment: AdaptiveParallelExperiment([experiment])),
    ],
)
def test_a_dead_gate_that_cannot_be_avoided_warns(coupling, wrap):
    with pytest.warns(UserWarning, match=r"error of 1.*\[\[0, 1\]\]"):
        finish(wrap(quiet(CIRCUIT, iterations=1)), with_a_dead_link(coupling))


def test_the_backends_plugins_are_used():
    backend = perfect(GenericBackendV2(3, seed=1).target)
    backend.get_scheduling_stage_plugin = lambda: "alap"
    chip = AdaptiveParallelExperiment([quiet(CIRCUIT, iterations=2), quiet(2, iterations=2)])
    fidelities = finish(chip, backend).analysis_results("state_fidelity", dataframe=True).value
    assert min(each.nominal_value for each in fidelities) > 0.99
    assert all("delay" in circuit.count_ops() for circuit in backend.circuits)
    backend.get_translation_stage_plugin = lambda: "no such plugin"
    with pytest.raises(Exception, match="no such plugin"):
        quiet(CIRCUIT).run(backend)


@pytest.mark.parametrize("qubits", [1, 2, 3, 4, 5])
@pytest.mark.parametrize("backend", [AerSimulator, lambda: GenericBackendV2(5, seed=1)])
def test_default_twirling_fits_the_default_budget(qubits, backend):
    sampler = SamplerV2(backend(), {"twirling": {"enable_measure": True}})
    device = Device(None, sampler)
    [(_, runner)] = build_runners(SGQSLExperiment(lopsided_circuit(qubits)), device)
    assert all(device.pieces(shots) == (1, shots) for _, shots in runner.outline())
    spent = sum(circuits * shots for circuits, shots in runner.outline())
    assert 0.97 * runner.copies_left < spent <= runner.copies_left


@pytest.mark.parametrize(("errors", "quiet_outcome"), [((0.001, 0.1), 1), ((0.1, 0.001), 0)])
def test_a_known_matrix_steers_rare_outcomes_away_from_misreads(errors, quiet_outcome, rng):
    state, readout = draw_state("even tail", 2, rng), assignment(errors)
    learner = Learner(2, "product", readout_mitigation=readout, seed=rng)
    learner.tell([each.shots * readout @ born(state, each.basis) for each in learner.ask()])
    assert {born(state, each.basis).argmin() for each in learner.ask()} == {quiet_outcome}


class MeasuredBitsOnly(WatchedBackend):
    """Returns bit strings without the bits that nothing writes, as Braket and IQM do."""

    MAX_SHOTS = 500
    garbles = False

    def run(self, circuits, **options):
        job = super().run(circuits, **options)
        result = job.result()
        for circuit, entry in zip(circuits, result.results, strict=True):
            written = sorted(
                {circuit.find_bit(b).index for each in circuit.data for b in each.clbits}
            )
            entry.data.counts = {
                "".join(str(int(key, 16) >> bit & 1) for bit in written[::-1])
                + "0" * self.garbles: n
                for key, n in entry.data.counts.items()
            }
        job.result = lambda: result
        return job


def test_a_provider_that_returns_only_measured_bits_and_few_shots():
    circuit, idle = QuantumCircuit(2, 2).compose(CIRCUIT), QuantumCircuit(1, 3)
    idle.x(0)
    backend = MeasuredBitsOnly(line(3))
    chip = [StateTomography(idle, physical_qubits=[2]), quiet(circuit, readout_mitigation=True)]
    table = finish(AdaptiveParallelExperiment(chip), backend).analysis_results(dataframe=True)
    theirs, ours = table[table.name == "state"].value
    assert infidelity(Statevector(CIRCUIT), ours) < 0.01
    assert np.real(theirs.data[1, 1]) > 0.98
    assert max(options["shots"] for _, options in backend.calls) <= 500


def test_bits_that_cannot_be_placed_are_refused():
    backend = MeasuredBitsOnly(line(2))
    backend.garbles = True
    data = quiet(CIRCUIT).run(backend).block_for_results()
    assert "no telling which bit" in data.errors()
    assert data.analysis_results(dataframe=True).empty
