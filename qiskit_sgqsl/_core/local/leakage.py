"""Leakage: a qubit that has left its two levels reads 1, whichever way its basis points.

Its mean sign is then a + c (n·r) − ℓ, for the Bloch vector r and the share ℓ of leaked shots. The
calibration gives the readout's offset a, so ℓ is what bases in opposite directions have in common.
A fit takes such a qubit for a maximally mixed one, which still has some overlap with the state.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import stdtr
from uncertainties import UFloat

from qiskit_sgqsl._core.calibration.patterns import LEAST_CONTRAST
from qiskit_sgqsl._core.calibration.result import CALIBRATION_PRIOR, frequencies
from qiskit_sgqsl._core.local.parities import least_squares, with_offset
from qiskit_sgqsl._core.records import Records
from qiskit_sgqsl._core.run.bases import bloch_axes, matrices
from qiskit_sgqsl._core.significance import SIGNIFICANCE, SIGNIFICANT_SIGMAS


@dataclass(frozen=True)
class Leakage:
    """Leakage that stands out of the noise.

    Attributes:
        factor: What takes a weight that counts leaked qubits as mixed to one that counts them as
            lost: Π 1/(1 + ℓ tr ρ_q²/2) over the qubits.
        description: Where it is, and how large.
        is_shared: Whether many qubits leak in the same shots, so that the factor does not hold.
    """

    factor: UFloat
    description: str
    is_shared: bool


def find_leakage(records: Records) -> Leakage | None:
    """Return the leakage, if the bases can show it and it stands out on a qubit or on all."""
    counts, qubits = records.counts, records.plan.qubits
    axes = records.axes if records.is_product else bloch_axes(matrices(records.bases))[:, None]
    is_read = np.abs(axes).sum(axis=2).T > 0
    design = with_offset(axes).swapaxes(0, 1) * is_read[..., None]
    inverse = least_squares(design, counts.totals)
    offsets, variances = _offsets_by_job(records)
    jobs = records.origins[:, 0]
    signs = np.array([counts.marginal([q]) @ [1, -1] for q in range(qubits)]) / counts.totals
    means = (signs - offsets[:, jobs]) * is_read
    solution = (inverse @ means[..., None])[..., 0]
    leverages = np.einsum("qbf,qfb->qb", design, inverse)
    fitted = (design @ solution[..., None])[..., 0]
    residuals = (means - fitted) / np.sqrt((1 - leverages).clip(1e-3))
    is_known = np.abs((inverse @ design)[:, 0, 0] - 1) < 1e-6
    is_known &= np.linalg.det(records.readout.assignments) > LEAST_CONTRAST
    weights, leaked = inverse[:, 0] * is_known[:, None], -solution[:, 0] * is_known
    by_job = np.array([np.bincount(jobs, own, offsets.shape[1]) for own in weights])
    by_calibration = (variances * by_job**2).sum(axis=1)
    # Each qubit alone, and then all by their effect on a weight.
    effects = (1 + (solution[:, 1:] ** 2).sum(axis=1).clip(max=1)) / 4
    mixes = np.vstack([np.eye(qubits), effects])
    spread = ((mixes @ (weights * residuals)) ** 2).sum(axis=1)
    shot_noise = mixes**2 @ (weights**2 * (1 - signs**2) @ (1 / counts.totals))
    errors = np.sqrt(np.maximum(spread, shot_noise) + mixes**2 @ by_calibration) + 1e-9
    tails = stdtr(max(counts.length - 4, 1), -mixes @ leaked / errors)
    if min(tails[:-1].min() * qubits, tails[-1]) > SIGNIFICANCE / 2:
        return None
    factor = float(np.prod(1 / (1 + effects * leaked)).clip(max=1))
    worst = int(tails[:-1].argmin())
    description = (
        f"qubit {records.plan.qubit_name(worst)} has an excess of ones in opposite bases, in "
        f"{leaked[worst]:.1%} of the shots"
    )
    if qubits > 1:
        description += f", and all qubits in {leaked.mean():.1%} on average"
    # If a gate leaks both of its qubits, the loss is only a third of this: that is at 2σ.
    error = np.hypot(errors[-1], (1 - factor) / 3)
    with_bar = records.errors.value(factor, np.zeros(1), {"leakage": error})
    return Leakage(with_bar, description, _is_shared(records, leaked.sum()))


def _is_shared(records: Records, leaks_per_shot: float) -> bool:
    """Return whether a leak comes with more than one other, by the variance of a shot's signs."""
    counts, qubits = records.counts, records.plan.qubits
    sums = qubits - 2.0 * counts.bits(range(qubits)).sum(axis=0)
    squares = np.bincount(counts.rows, counts.values * sums**2) / counts.totals
    excess = squares.mean() - qubits - np.average(sums, weights=counts.values) ** 2 - leaks_per_shot
    return bool(excess > SIGNIFICANT_SIGMAS * squares.std() / np.sqrt(len(squares)))


def _offsets_by_job(records: Records) -> tuple[np.ndarray, np.ndarray]:
    """Return each qubit's offset a in each job, by that job's calibration, and its variance."""
    readout, raw = records.readout, records.calibration.raw_tallies
    pooled = readout.assignments[:, 0, 1] - readout.assignments[:, 1, 0]
    offsets, variances = np.zeros((2, len(pooled), len(records.job_copies)))
    if raw and np.shape(next(iter(raw.values()))) == readout.assignments.shape:
        whole = np.sum(list(raw.values()), axis=0)
        for job in range(offsets.shape[1]):
            own = np.array(raw.get(job, whole)) + CALIBRATION_PRIOR
            pairs = zip(own, whole, strict=True)
            change = np.array([frequencies(a) - frequencies(b) for a, b in pairs])
            offsets[:, job] = change[:, 0, 1] - change[:, 1, 0]
            variances[:, job] = (own.prod(axis=1) / own.sum(axis=1) ** 3).sum(axis=1)
    return offsets + pooled[:, None], variances
