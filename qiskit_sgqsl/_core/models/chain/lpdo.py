"""Mixed states of a line of qubits, in two forms.

A locally purified density operator (LPDO) is ρ = tr_ancillas |Ψ⟩⟨Ψ| for an MPS Ψ with an ancilla
for each qubit, as the low digit of its level. So it is positive (Werner et al., arXiv:1412.5746).
A Pauli MPS is the real MPS of ⟨P⟩ for every Pauli string P, in which a probability is a product of
matrices.
"""

import numpy as np

from qiskit_sgqsl._core.numerics.linalg import PAULIS
from qiskit_sgqsl._core.numerics.mps import MPS, overlap, right_canonical, truncated
from qiskit_sgqsl._core.run.bases import bloch_axes

PAULI_STACK = np.array([PAULIS[name] for name in "IXYZ"])
# Each step of the power method shrinks the error by (λ₂/λ₁)², which is far below ½ where it counts.
_POWER_STEPS = 8
# A step that moves the vector by less than this leaves far less than any run's shot noise.
_SETTLED = 1e-7


def pauli_mps(lpdo: MPS) -> MPS:
    """Return the Pauli MPS of an MPS or an LPDO, in single precision."""
    return list(map(pauli_tensor, lpdo))


def pauli_tensor(tensor: np.ndarray) -> np.ndarray:
    """Return a site of ``pauli_mps``. Its bonds are the squares of the site's own."""
    left, right, kets = len(tensor), tensor.shape[2], _kets(tensor)
    pairs = (kets @ kets.conj().T).reshape(left, right, 2, left, right, 2)
    pairs = pairs.transpose(0, 3, 1, 4, 5, 2).reshape(-1, 4) @ PAULI_STACK.reshape(4, 4).T
    pairs = pairs.reshape(left, left, right, right, 4).transpose(0, 1, 4, 2, 3)
    # A Hermitian matrix on a bond is stored as the sum of its real and imaginary parts.
    real = pairs.real + pairs.imag.swapaxes(3, 4)
    return np.ascontiguousarray(real, np.float32).reshape(left**2, 4, right**2)


def pulled_back(gradient: np.ndarray, tensor: np.ndarray) -> np.ndarray:
    """Turn a gradient by ``pauli_tensor(tensor)`` into that by the conjugate of the tensor."""
    left, right, kets = len(tensor), tensor.shape[2], _kets(tensor)
    gradient = gradient.reshape(left, left, 4, right, right).transpose(0, 1, 3, 4, 2)
    gradient = gradient - 1j * gradient.swapaxes(2, 3)
    hermitian = (gradient + gradient.transpose(1, 0, 3, 2, 4).conj()) / 2
    pairs = (hermitian.reshape(-1, 4) @ PAULI_STACK.reshape(4, 4)).reshape(
        *gradient.shape[:4], 2, 2
    )
    pulled = pairs.transpose(1, 3, 4, 0, 2, 5).reshape(len(kets), -1) @ kets
    return pulled.reshape(left, right, -1).swapaxes(1, 2)


def _kets(tensor: np.ndarray) -> np.ndarray:
    """Return a matrix with the bonds and the qubit as its rows, and the ancilla as its columns."""
    split = tensor.reshape(len(tensor), 2, -1, tensor.shape[2])
    return split.transpose(0, 3, 1, 2).reshape(-1, split.shape[2])


def leading_vector(lpdo: MPS, start: MPS, bond: int) -> MPS:
    """Return the leading eigenvector, by the power method."""
    start = right_canonical(start)
    for _ in range(_POWER_STEPS):
        ancillas = truncated(_contracted(lpdo, start, "aikb,lir->alkbr"), 1e-9, bond)[0]
        before = start
        start = truncated(_contracted(lpdo, ancillas, "aikb,lkr->alibr"), 1e-9, bond)[0]
        if abs(overlap(before, start)) > 1 - _SETTLED:
            break
    return start


def weight_of(lpdo: MPS, vector: MPS) -> float:
    """Return ⟨v|ρ|v⟩."""
    left = np.ones((1, 1))
    for tensor in _contracted(lpdo, vector, "aikb,lir->alkbr"):
        left = np.tensordot(tensor.conj(), np.tensordot(left, tensor, 1), ([0, 1], [0, 1]))
    return float(left[0, 0].real)


def _contracted(lpdo: MPS, other: MPS, subscripts: str) -> MPS:
    """Return an LPDO contracted with the bra of a state of its qubits, or of the ancillas."""
    result = []
    for own, ket in zip(lpdo, other, strict=True):
        product = np.einsum(subscripts, own.reshape(len(own), 2, -1, own.shape[2]), ket.conj())
        result.append(product.reshape(len(own) * len(ket), product.shape[2], -1))
    return result


def right_traces(pauli: MPS) -> list[np.ndarray]:
    """Return for each site of a Pauli MPS the trace over all later ones, on its right bond."""
    traces = [np.ones(1, np.float32)]
    for tensor in pauli[:0:-1]:
        traces.insert(0, (tensor[:, 0] @ traces[0]).astype(np.float32))
    return traces


def sample(pauli: MPS, factors: np.ndarray, shots: int, rng: np.random.Generator) -> np.ndarray:
    """Return bases × shots × qubits bits from a Pauli MPS, drawn one qubit after another."""
    traces = right_traces(pauli)
    found, per_part = [], max(8192 // shots, 1)
    for axes in np.array_split(bloch_axes(factors), -(-len(factors) // per_part)):
        left, bits = np.ones((len(axes), 1, shots), np.float32), []
        for site, (tensor, trace) in enumerate(zip(pauli, traces, strict=True)):
            plain = tensor[:, 0].T.astype(np.float32) @ left
            signed = np.einsum("bp,lpr->brl", axes[:, site], tensor[:, 1:]).astype("f4") @ left
            mean = (trace @ signed) / (trace @ plain)
            bits.append(2 * rng.random(mean.shape, np.float32) - 1 > mean)
            sign = 1 - 2 * bits[-1].astype(np.float32)
            left = (plain + sign[:, None] * signed) / (1 + sign * mean)[:, None]
        found.append(np.stack(bits, axis=2))
    return np.concatenate(found)
