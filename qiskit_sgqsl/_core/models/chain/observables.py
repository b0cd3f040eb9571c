"""Expectation values of sums of Pauli terms that each act on a few qubits."""

from functools import reduce

import numpy as np
from uncertainties import UFloat, ufloat

from qiskit_sgqsl._core.models.chain.readout import ChainReadout
from qiskit_sgqsl._core.results.records import Records
from qiskit_sgqsl._core.run.bases import bloch_axes
from qiskit_sgqsl._core.validation import PauliSum


def local_expectation(records: Records, terms: PauliSum) -> UFloat:
    """Return the expectation value, by least squares on the qubits of each term.

    Their parity is linear in each one's axis. The bar comes from what that leaves in each basis,
    summed over the terms, which share their shots.
    """
    assert records.factors is not None
    readout, axes = ChainReadout(records), bloch_axes(records.factors)
    roots = np.sqrt(records.counts.totals)
    value, by_basis, by_readout = 0.0, np.zeros(len(roots)), []
    for label, coefficient in terms:
        letters = {qubit: each for qubit, each in enumerate(reversed(label)) if each != "I"}
        if 2 * 3 ** len(letters) > len(roots):
            raise ValueError(
                f"A term on {len(letters)} qubits takes {2 * 3 ** len(letters)} bases, and there "
                f"are {len(roots)}. At this size an observable must be a sum of local terms."
            )
        if not letters:
            value += coefficient
            continue
        features = reduce(_outer, (axes[:, qubit] for qubit in letters), roots[:, None])
        parities = roots * readout.parities(list(letters))[:, -1]
        inverse = np.linalg.pinv(features, 1e-6)
        index = np.ravel_multi_index(
            ["XYZ".index(each) for each in letters.values()], [3] * len(letters)
        )
        if abs(inverse[index] @ features[:, index] - 1) > 1e-6:
            raise ValueError(
                f"These bases do not determine the term on the qubits {list(letters)}."
            )
        freedom = (1 - np.einsum("bf,fb->b", features, inverse)).clip(0.05)
        residuals = (parities - features @ (inverse @ parities)) / np.sqrt(freedom)
        value += (own := coefficient * inverse[index] @ parities)
        by_basis += coefficient * inverse[index] * residuals
        by_readout.append(abs(own) * readout.relative_error(list(letters)))
    # Neighbouring terms share their calibration, and all share a part of it.
    error = np.hypot(
        np.linalg.norm(by_basis), np.sqrt(sum(by_readout) * np.linalg.norm(by_readout))
    )
    return ufloat(value, error + 1e-12)


def _outer(features: np.ndarray, axes: np.ndarray) -> np.ndarray:
    return (features[:, :, None] * axes[:, None]).reshape(len(axes), -1)
