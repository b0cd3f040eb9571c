"""What $100 buys on an ion trap: 1250 shots, at least 100 a circuit, and no second reading."""

import numpy as np
import pytest
from qiskit.quantum_info import Statevector

from benchmarks.harsh_device import SWITCHES, HarshDevice
from qiskit_sgqsl._core.run.plan import Facts
from qiskit_sgqsl._core.run.readout import Readout
from tests.helpers import lopsided_circuit


@pytest.mark.long
def test_one_qubit_has_honest_bars(rng):
    # One reading cannot tell a reset error from a misread, and the result says so.
    switches = set(SWITCHES) - {"reset"}
    plan = {"readout": Readout(calibrated_dims=(2,)), "facts": Facts(is_noisy=True, shot_step=100)}
    errors, bars = [], []
    for _ in range(200):
        device, circuit = HarshDevice(1, rng, switches), lopsided_circuit(1, rng.uniform(0, 6))
        state, target = device.state(circuit), Statevector(circuit).data
        estimate = device.learn(state, copies=1250, **plan)
        found = estimate.fidelity(target), estimate.purity, estimate.expectation(np.diag([1, -1]))
        true = target.conj() @ state @ target, np.trace(state @ state), state[0, 0] - state[1, 1]
        errors.append([each.nominal_value for each in found] - np.real(true))
        bars.append([each.std_dev for each in found])
    assert (np.mean(np.abs(errors) <= 2 * np.array(bars), axis=0) >= 0.9).all()
    # Wide bars would cover too.
    assert (np.linalg.norm(bars, axis=0) < 2 * np.linalg.norm(errors, axis=0)).all()
    # The manual's figure for the fidelity.
    assert np.sqrt(np.mean(np.square(errors)[:, 0])) == pytest.approx(0.015, rel=0.35)
