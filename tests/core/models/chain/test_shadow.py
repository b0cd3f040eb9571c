"""The shadow that is contracted along the chain, against the pass over all subsets."""

import numpy as np
import pytest
from qiskit.quantum_info import Statevector, random_statevector

from benchmarks.chain_states import NoisyChain, brickwork, ghz
from benchmarks.harsh_device import HarshDevice
from qiskit_sgqsl._core.models.chain import shadow
from qiskit_sgqsl._core.numerics.mps import from_vector, right_canonical
from qiskit_sgqsl._core.overlap import overlap, shadow_result


def records_of(circuit, rng):
    device = HarshDevice(circuit.num_qubits, rng)
    return device.learn(NoisyChain(circuit, device), copies=20_000)._source._random


@pytest.mark.parametrize("pairs", [[], [(0, 1), (7, 2), (5, 12), (6, 7)]])
@pytest.mark.parametrize("kind", ["brickwork", "GHZ"])
def test_both_routes_give_the_same_value_and_errors(kind, pairs):
    rng = np.random.default_rng(1)
    circuit = brickwork(13, rng, 3)
    records = records_of(circuit, rng)
    readout = records.readout
    readout.pairs, readout.burst = np.array(pairs, int).reshape(-1, 2), 0.02
    readout.pair_rates = np.linspace(0.005, 0.03, len(pairs))
    # The calibration's errors are linear in these, so any mix of them shows a difference.
    mix = rng.normal(size=13 + len(pairs))
    readout.errors = lambda total, value, without, by_pair: {"mix": mix @ np.r_[value, by_pair]}
    vector = Statevector(circuit if kind == "brickwork" else ghz(13)).data
    sums = shadow.contracted(records, right_canonical(from_vector(vector)), 1000)
    found, expected = shadow_result(records, vector, *sums), overlap(records, vector, 1)
    assert found.n == pytest.approx(expected.n, abs=1e-4)
    assert found.s == pytest.approx(expected.s, rel=1e-3)


def test_only_an_entangled_vector_takes_the_pass_over_all_subsets(monkeypatch):
    circuit = brickwork(20, rng := np.random.default_rng(2), 2)
    records = records_of(circuit, rng)
    monkeypatch.setattr(shadow, "overlap", lambda *_: "all subsets")
    assert shadow.direct_weight(records, Statevector(circuit).data, 1).s > 0
    tangled = np.kron(random_statevector(2**12, 3).data, np.eye(256)[0])
    assert shadow.direct_weight(records, tangled, 1) == "all subsets"
