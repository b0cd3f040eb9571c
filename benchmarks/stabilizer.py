"""Stabiliser states on a whole chip, beside plain direct fidelity estimation at equal shots."""

import time
from collections.abc import Collection
from itertools import islice
from typing import Any

import numpy as np
from qiskit import QuantumCircuit
from uncertainties import UFloat

from benchmarks.chain import long_device
from benchmarks.chain_states import NoisyChain, cluster, graph_state
from benchmarks.harsh_device import SWITCHES, HarshDevice
from benchmarks.report import Report
from benchmarks.runner import Runner
from benchmarks.stim_states import StimState, ghz_tree, heavy_hex, in_layers, square
from qiskit_sgqsl import Estimate, Setting
from qiskit_sgqsl._core.kinds import estimate_of
from qiskit_sgqsl._core.records import Records
from qiskit_sgqsl._core.run.bases import ProductBasis, pauli_bases
from qiskit_sgqsl._core.run.history import Iteration, Request
from qiskit_sgqsl._core.run.plan import Facts
from qiskit_sgqsl._core.stabilizer.direct import Elements, direct_fidelity
from qiskit_sgqsl._core.target import Target

CIRCUITS = {
    "heavy-hex, 156": lambda: graph_state(156, in_layers(heavy_hex())),
    "10 × 10": lambda: graph_state(100, in_layers(square(10))),
    "GHZ tree, 60": lambda: ghz_tree(heavy_hex(), 60, 67),
    "cluster, 16": lambda: cluster(16),
}
_NO_JUMPS = [name for name in SWITCHES if name != "jumps"]


def learned(device: HarshDevice, state: Any, circuit: QuantumCircuit, **plan: Any) -> Estimate:
    """Return the estimate of a default run whose target is a circuit, on that circuit's pairs."""
    target = Target.of(circuit)
    pairs = tuple(sorted({(min(on), max(on)) for _, on in target.source.gates if len(on) == 2}))
    facts = Facts(is_noisy=True, declares_mid_circuit=True, couplings=pairs)
    labels = target.stabilizers.labels if target.stabilizers else ()
    return estimate_of(
        device.learn(state, stabilizers=labels, facts=facts, **plan)._source, target=target
    )


def textbook(device: HarshDevice, state: Any, circuit: QuantumCircuit, copies: int) -> UFloat:
    """Return direct fidelity estimation from 750 random elements, and 250 calibration circuits."""
    group, rng, plan = Target.of(circuit).stabilizers, device.rng, device.plan()
    choices = rng.integers(2, size=(750, device.qubits)).astype(bool)
    letters = group.elements(choices)[0]
    bases = pauli_bases(np.where(letters, letters, 3), rng.integers(2, size=letters.shape))
    settings = [*islice(plan.readout.calibration_cycle(copies // 1000, plan.revision), 250)]
    settings += [Setting(ProductBasis(factors), copies // 1000) for factors in bases]
    job = Iteration(Request(settings), device.measure(state, settings, 0, True), read_twice=True)
    return direct_fidelity(Records.of_run(plan, [job]), group, Elements(np.arange(750), choices))


def _chip_trial(
    rng: np.random.Generator, name: str, copies: int, switches: Collection[str]
) -> list[float]:
    circuit = CIRCUITS[name]()
    device = long_device(circuit.num_qubits, rng, switches)
    state = StimState(circuit, device)
    truth, estimate = state.fidelity(rng), learned(device, state, circuit, copies=copies)
    started = time.perf_counter()
    ours, seconds = estimate.fidelity(), time.perf_counter() - started
    plain = textbook(device, state, circuit, copies)
    return [truth, seconds, ours.n - truth, ours.s, plain.n - truth, plain.s]


def coverage_trial(rng: np.random.Generator, fault: str, copies: int) -> list[float]:
    """Return the error, the bar and whether the model gave them, for a random size and layout."""
    edges = [heavy_hex(3, 12), square(6), heavy_hex(4, 12)][rng.integers(3)]
    circuit = graph_state(int(np.max(edges)) + 1, in_layers(edges))
    circuit = ghz_tree(edges, 30, 14) if rng.random() < 0.25 else circuit
    if fault == "coherent":
        circuit = cluster(int(rng.integers(13, 17)))
    device = long_device(qubits := circuit.num_qubits, rng)
    if fault == "coherent":
        state: Any = NoisyChain(circuit, device, turn=0.15)
        truth = state.fidelity(Target.of(circuit).mps)
    else:
        hit = " ".join(
            f"{rng.choice(list('XYZ'))}{q}" for q in rng.choice(qubits, 4, replace=False)
        )
        ending = f"E({np.exp(rng.uniform(-7, -3)):.5f}) {hit}" * (fault == "far")
        state = StimState(
            circuit, device, ending=ending, scrambled=rng.uniform(0, 0.3) * (fault == "scrambled")
        )
        truth = state.fidelity(rng, 10**6)
    estimate = learned(device, state, circuit, copies=copies)
    result = estimate.fidelity()
    return [result.n - truth, result.s, estimate._own_fidelity.direct.n != result.n]


def run(runner: Runner, report: Report) -> None:
    """Write the tables of accuracy and of coverage."""
    rows = []
    for name in runner.pick(CIRCUITS, ["cluster, 16"]):
        for switches in (SWITCHES, _NO_JUMPS)[: 1 + (CIRCUITS[name]().num_qubits >= 100)]:
            case = {
                "name": name,
                "copies": 10**5 if "16" in name[-2:] else 10**6,
                "switches": switches,
            }
            runs = runner.ensemble(_chip_trial, 4, f"stabilizer {name}", **case)
            mean, rms = runs.mean(axis=0), np.sqrt(np.mean(runs**2, axis=0))
            cells = [f"{rms[at]:.4f}, {mean[at + 1]:.4f}" for at in (2, 4)]
            jumps = "yes" if "jumps" in switches else "no"
            rows.append([name, jumps, f"{mean[0]:.3f}", *cells, f"{mean[1]:.0f} s"])
    report.table("stabilizer", ["State", "Jumps", "True", "Ours", "Plain direct", "Analysis"], rows)
    rows = []
    for fault, size in runner.pick(
        {"uneven": 14, "far": 14, "scrambled": 14, "coherent": 8}, {}
    ).items():
        errors, bars, modelled = runner.ensemble(
            coverage_trial, size, fault, fault=fault, copies=10**6
        ).T
        rows.append([fault, f"{np.sum(abs(errors) < 2 * bars)} of {size}", int(modelled.sum())])
    report.table("stabilizer coverage", ["Faults", "Covered", "Fault model used"], rows)
