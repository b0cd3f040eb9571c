"""The fidelity to a|0…0⟩ + b|1…1⟩ of any size, from Z and a scan of the parity on the equator.

With all n qubits read at the azimuth φ, the parity has the frequencies n, n − 2, … in φ. The
highest is 2 Re(ρ₁₀ exp(−inφ)), for any state (Sackett et al., Nature 404, 256).
"""

import numpy as np
from uncertainties import UFloat

from qiskit_sgqsl._core.local.parities import least_squares, parity_of
from qiskit_sgqsl._core.numerics import mps
from qiskit_sgqsl._core.records import Records
from qiskit_sgqsl._core.target import Target


def scanned_fidelity(records: Records, target: Target, error_scale: float) -> UFloat | None:
    """Return the fidelity, or ``None`` if the target is not such a state or the scan too coarse."""
    qubits, axes, readout = records.plan.qubits, records.axes, records.readout
    # Each row's axis, and which of its qubits have it reversed.
    flips = np.einsum("bqi,bi->bq", axes, axes[:, 0])
    is_collective, heights = np.abs(flips).min(axis=1) > 1 - 1e-6, np.abs(axes[:, 0, 2])
    axial, scan = is_collective & (heights > 1 - 1e-6), is_collective & (heights < 1e-6)
    if not (axial.any() and scan.any() and target.mps):
        return None
    a, b = (mps.overlap(mps.product_state([ket] * qubits), target.mps) for ket in np.eye(2))
    phases = np.outer(np.arctan2(axes[scan, 0, 1], axes[scan, 0, 0]), np.arange(qubits, -1, -2))
    design, wanted = np.c_[np.cos(phases), np.sin(phases)], np.zeros(2 * phases.shape[1])
    wanted[[0, phases.shape[1]]] = (np.conj(a) * b).real, (np.conj(a) * b).imag
    weights = wanted @ least_squares(design, records.counts.totals[scan])
    if abs(a) ** 2 + abs(b) ** 2 < 1 - 1e-6 or np.abs(weights @ design - wanted).max() > 1e-6:
        return None
    parities = parity_of(records.counts.of_rows(scan), readout, range(qubits))
    coherence = weights * flips[scan].prod(axis=1).round() @ parities.means
    counts = records.counts.of_rows(axial)
    signs = (
        np.take_along_axis(readout.signs, counts.bits(range(qubits)), 1)
        * axes[axial, :, 2].T[:, counts.rows]
    )
    zeros, ones = ((1 + signs) / 2).prod(axis=0), ((1 - signs) / 2).prod(axis=0)
    shots = abs(a) ** 2 * zeros + abs(b) ** 2 * ones
    shots /= (1 - readout.burst) * np.prod(1 - readout.pair_rates)
    population, total = np.average(shots, weights=counts.values), counts.values.sum()
    noise = (np.average(shots**2, weights=counts.values) - population**2 + 1 / total) / total
    noise += weights**2 @ (parities.variances / records.counts.totals[scan])
    value, with_sign = population + coherence, np.full(qubits, population / 2 + coherence)
    by_readout = readout.errors(
        value, with_sign, 0 * with_sign, np.full(len(readout.pairs), population / 2)
    )
    return records.with_bar(value, np.zeros(1), noise * error_scale**2, by_readout)
