"""Apply one 2×2 matrix to each qubit of many long vectors, without forming their product.

The qubits are taken a few at a time, so a vector of length d costs O(d log d). Single precision
halves the time, and its rounding is far below shot noise.
"""

from collections.abc import Sequence

import numpy as np

from qiskit_sgqsl._core.numerics.linalg import tensor_product

# 16×16 matrices are large enough for BLAS to be efficient, and small enough to waste few products.
_GROUP_QUBITS = 4


def grouped(factors: np.ndarray) -> list[np.ndarray]:
    """Multiply 2×2 matrices out in groups. Their axes are (..., qubit, 2, 2), qubit 0 first."""
    by_qubit = np.moveaxis(factors, -3, 0)
    groups = np.array_split(by_qubit, -(-len(by_qubit) // _GROUP_QUBITS))
    precision = np.complex64 if np.iscomplexobj(factors) else np.float32
    return [np.ascontiguousarray(tensor_product(group), dtype=precision) for group in groups]


def apply_groups(groups: Sequence[np.ndarray], vectors: np.ndarray) -> np.ndarray:
    """Apply the product of the groups to vectors with the axes (basis, column, entry).

    The groups have one matrix for each basis, or one for all, and so may the vectors.
    """
    _, columns, dim = vectors.shape
    for group in groups:
        # Each product contracts the last axis and puts it first, so no transpose is ever copied.
        vectors = group @ vectors.reshape(len(vectors), -1, group.shape[-1]).swapaxes(1, 2)
    return vectors.reshape(-1, dim, columns).swapaxes(1, 2)


def apply_to_rows(groups: Sequence[np.ndarray], table: np.ndarray) -> np.ndarray:
    """Apply the product of the groups to each row of a table."""
    return apply_groups(groups, table[:, None])[:, 0]
