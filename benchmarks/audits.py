"""Hold an estimate's quantities and their bars against the truth."""

import numpy as np
from qiskit.quantum_info import Pauli

from qiskit_sgqsl import Estimate

HEADER = ["Covered: F / purity / Pauli", "Bar over rms", "Flagged"]


def audit(
    estimate: Estimate, truth: np.ndarray, ideal: np.ndarray, rng: np.random.Generator
) -> list[float]:
    """Return the errors of a fidelity, the purity and a random Pauli, their bars, and the flag."""
    pauli = Pauli("".join(rng.choice(list("XYZ"), len(truth).bit_length() - 1)))
    results = [estimate.fidelity(ideal), estimate.purity, estimate.expectation(pauli)]
    truths = [
        ideal.conj() @ truth @ ideal,
        np.trace(truth @ truth),
        np.trace(pauli.to_matrix() @ truth),
    ]
    errors = [each.nominal_value - value.real for each, value in zip(results, truths, strict=True)]
    return [*errors, *(each.std_dev for each in results), estimate.quality == "bad"]


def cells(audits: np.ndarray) -> list[str]:
    """Return the cells under ``HEADER`` for rows from ``audit``."""
    errors, bars = audits[:, :3], audits[:, 3:6]
    rms = np.sqrt(np.mean(errors**2, axis=0))
    return [
        " / ".join(f"{share:.0%}" for share in np.mean(np.abs(errors) <= 2 * bars, axis=0)),
        " / ".join(f"{ratio:.2f}" for ratio in bars.mean(axis=0) / rms),
        f"{audits[:, 6].mean():.1%}",
    ]
