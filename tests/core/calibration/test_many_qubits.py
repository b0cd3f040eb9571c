"""Small biases of each qubit's calibration add up over a chip."""

import numpy as np
import pytest

from qiskit_sgqsl._core.calibration.reset import fit_reset
from tests.statistics import sigmas

QUBITS, RUNS = 156, 16


def read_twice(wrong, misreads, shots, rng):
    """How often no reading, the first, the second or both err, given the misreads of each state."""
    errs = np.array([misreads[0], 1 - misreads[1]])
    patterns = np.array([(1 - errs) ** 2, errs * (1 - errs), errs * (1 - errs), errs**2])
    return rng.multinomial(shots, (patterns * [1 - wrong, wrong]).sum(axis=1).T).astype(float)


@pytest.mark.parametrize(("gate_error", "listed"), [(7e-5, 0), (5e-4, 5e-4), (2e-3, 5e-4)])
def test_the_misreads_of_a_chip_add_up_without_bias(gate_error, listed, rng):
    pulls = []
    for _ in range(RUNS):
        resets, gates = rng.uniform([[6e-4], [0]], [[9e-3], [2 * gate_error]], (2, QUBITS))
        misreads = np.outer([0.01, 0.025], rng.uniform(0.4, 1.8, QUBITS))
        wrong = resets + gates * (1 - 2 * resets)
        idle, zero = (read_twice(each, misreads, 62_000, rng) for each in (resets, wrong))
        fit = fit_reset(idle, zero, read_twice(wrong, misreads[::-1], 125_000, rng), listed)
        truth = (misreads + gates * (1 - misreads.sum(axis=0))).sum()
        shared = sum(shift[:, :2].sum() ** 2 for shift in fit.shifts.values())
        bar = np.sqrt(fit.variances[:, :2].sum() + shared)
        pulls.append((fit.values[:, :2].sum() - truth) / bar)
    # The prior on the gates' error may leave half a bar.
    assert abs(np.mean(pulls)) < 0.5 + sigmas() / np.sqrt(RUNS)
