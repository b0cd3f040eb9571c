"""The weight of a branch of the state that differs from its leading vector on distant qubits.

Random bases show such a branch's weight p, but all but never its coherence with the vector: they
cannot tell √(1 − p)|0…0⟩ + √p|1…1⟩ from the mixture. So the true vector may be off by up to p.

Let σ and τ be the vector's reduced states to the left and to the right of a gap. Independent errors
leave tr(ρ σ⊗τ) / tr(ρσ) tr(ρτ) as it is for the vector itself.
Such a branch divides that ratio by 1 − p.
"""

from collections.abc import Sequence

import numpy as np

from qiskit_sgqsl._core.models.chain.lpdo import pauli_mps, right_traces
from qiskit_sgqsl._core.models.chain.windows import WIDEST
from qiskit_sgqsl._core.numerics.mps import MPS, right_canonical


def distant_branch(lpdos: Sequence[MPS], vector: MPS) -> float:
    """Return the largest p that all of some LPDOs have across the same gap."""
    pure, *mixed = (pauli_mps(right_canonical(each)) for each in (vector, *lpdos))
    ratios = np.array([_ratios(each, pure) for each in mixed]) / _ratios(pure, pure)
    # A vector with more distant correlation than the state rests on unseen coherence too.
    return float(1 - np.exp(-np.abs(np.log(ratios.clip(1e-9))).min(axis=0).max()))


def _ratios(state: MPS, vector: MPS) -> np.ndarray:
    mirrored = ([tensor.T for tensor in reversed(each)] for each in (state, vector))
    lefts, rights, ratios = _left_parts(state, vector), _left_parts(*mirrored)[::-1], []
    for last, (left, right) in enumerate(zip(lefts, rights[WIDEST:], strict=False)):
        for tensor in state[last + 1 : last + WIDEST]:
            left = left @ tensor[:, 0]
        (both, first), (second, neither) = left @ right.T
        ratios.append(both * neither / (first * second))
    return np.array(ratios)


def _left_parts(state: MPS, vector: MPS) -> list[np.ndarray]:
    """Return the state's environment after each site, with σ and with 1 on all up to there."""
    joint, plain, found = np.ones((1, 1)), np.ones(1), []
    for own, other, end in zip(state, vector, right_traces(vector), strict=True):
        joint = np.tensordot(np.tensordot(joint, own, (0, 0)), other, ([0, 1], [0, 1]))
        joint, plain = joint / np.linalg.norm(joint), plain @ own[:, 0]
        found.append(np.array([joint @ end, plain]))
    return found
