"""``method="product"``: steer with one rotation a qubit, and no entangling gate."""

from collections.abc import Sequence
from itertools import product

import numpy as np

from qiskit_sgqsl._core.models.whole.fisher import Fisher
from qiskit_sgqsl._core.models.whole.likelihood import Fit
from qiskit_sgqsl._core.models.whole.reconstruction import WholeReconstruction
from qiskit_sgqsl._core.models.whole.steering.refitting import RefittingStrategy
from qiskit_sgqsl._core.numerics.linalg import dagger, random_unitaries, tensor_product
from qiskit_sgqsl._core.numerics.threads import single_threaded
from qiskit_sgqsl._core.numerics.unbiased_bases import complete_set
from qiskit_sgqsl._core.run.bases import Basis, ProductBasis
from qiskit_sgqsl._core.run.plan import Plan

# The other bases stay random, for the directions that steered ones miss. At ¾, pure states
# lose a fifth and tails of four qubits gain a tenth.
_STEERED_SHARE = 0.5
# Candidates that are weighed before use can be bolder. Optimising them further gains only 2%.
_STEERED_SHARE_OF_CANDIDATES = 0.8
_CANDIDATES_PER_BASIS = 4
# Each round of picks costs one matrix inversion. More rounds gain nothing measurable.
_PICKING_ROUNDS = 12
# No outcome is taken to be rarer than with this much white noise, which any device has. It only
# keeps odds finite: a factor of two changes nothing measurable.
_NOISE_FLOOR = 0.01
# Past this size, weighing candidates by their information costs more than the fit itself.
_LARGEST_WEIGHED_DIM = 8


class ProductStrategy(RefittingStrategy):
    """Turns product bases so that one outcome is nearly orthogonal to the leading eigenvectors.

    An outcome that is rarely seen measures the small eigenvalues with little shot noise. The
    bases start from randomly turned Pauli grids, and some stay there to cover every direction.
    For small states of full rank, more are drawn than needed and the most informative are kept.
    """

    def __init__(self, plan: Plan) -> None:
        self._qubits = plan.dim.bit_length() - 1
        grid = 3**self._qubits
        # Two turned grids an iteration even out their weak directions. Larger grids do that alone.
        super().__init__(plan, grid, 2 * grid if self._qubits <= 3 else grid)

    def _complete_set(self, rng: np.random.Generator) -> Sequence[Basis]:
        return [ProductBasis(factors) for factors in _pauli_grid(self._qubits)]

    @single_threaded()
    def _steer(
        self, reconstruction: WholeReconstruction, number: int, shots: int, rng: np.random.Generator
    ) -> Sequence[Basis]:
        fit, dim = reconstruction.steering_fit, self._plan.dim
        assignments = self._plan.readout.part_matrices(fit.assignments)
        if fit.rank < dim or dim > _LARGEST_WEIGHED_DIM:
            # A lone qubit has only one steered basis, its eigenbasis, so that needs less weight.
            share = _STEERED_SHARE / (1 if dim > 2 else 2)
            bases = _draw_bases(fit, assignments, number, share, rng)
        else:
            drawn, fisher = _CANDIDATES_PER_BASIS * number, Fisher(reconstruction.likelihood, fit)
            candidates = _draw_bases(fit, assignments, drawn, _STEERED_SHARE_OF_CANDIDATES, rng)
            bases = _most_informative(fisher, candidates, number, shots)
        return [ProductBasis(factors) for factors in bases]


def _draw_bases(
    fit: Fit,
    assignments: Sequence[np.ndarray],
    number: int,
    steered_share: float,
    rng: np.random.Generator,
) -> np.ndarray:
    """Return the factors of bases from turned Pauli grids, with a share of them steered."""
    qubits = len(fit.values).bit_length() - 1
    grid = _pauli_grid(qubits)
    grids = [
        random_unitaries(rng, 2, qubits) @ rng.permutation(grid)
        for _ in range(0, number, len(grid))
    ]
    bases = np.concatenate(grids)[:number]
    steered = bases[: round(steered_share * number)]
    # Steering one qubit after another to the end would send all bases to the same few minima.
    turns = rng.integers(1, qubits + 2, len(steered))
    first = rng.integers(qubits, size=len(steered))
    for turn, qubit in product(range(qubits + 1), range(qubits)):
        chosen = (turn < turns) & ((first + turn) % qubits == qubit)
        if chosen.any():
            steered[chosen, qubit] = _least_likely_last(fit.state, steered[chosen], qubit)
    _spare_rare_outcomes(bases, fit.state, assignments)
    return bases


def _most_informative(
    fisher: Fisher, candidates: np.ndarray, number: int, shots: int
) -> np.ndarray:
    """Pick, a few at a time, the candidates that lower the predicted infidelity fastest."""
    scores = np.sqrt(shots) * fisher.scores(tensor_product(candidates.swapaxes(0, 1)))
    information, weights = fisher.information(), fisher.bures_weights
    is_free = np.ones(len(candidates), dtype=bool)
    for batch in np.array_split(range(number), min(number, _PICKING_ROUNDS)):
        leverage = np.linalg.inv(information)[:, : len(weights)] * np.sqrt(weights)
        gains = ((scores.reshape(-1, len(information)) @ leverage) ** 2).reshape(len(scores), -1)
        best = np.argsort(-gains.sum(axis=1) * is_free, kind="stable")[: len(batch)]
        is_free[best] = False
        picked = scores[best].reshape(-1, len(information))
        information += picked.T @ picked
    return candidates[~is_free]


def _pauli_grid(qubits: int) -> np.ndarray:
    return np.array(list(product(complete_set(2, 1), repeat=qubits)))


def _least_likely_last(state: np.ndarray, bases: np.ndarray, qubit: int) -> np.ndarray:
    """Return for each basis the factor of one qubit that makes the outcome 1…1 least likely."""
    embeddings = tensor_product(
        bases[:, index] if index == qubit else bases[:, index, :, 1:]
        for index in range(bases.shape[1])
    )
    turns = np.linalg.eigh(dagger(embeddings) @ state @ embeddings)[1][..., ::-1]
    return bases[:, qubit] @ turns


def _spare_rare_outcomes(
    bases: np.ndarray, state: np.ndarray, assignments: Sequence[np.ndarray]
) -> None:
    """Swap each qubit's two outcomes where that keeps misread counts out of the rare outcomes.

    Without assignment matrices, 1 is taken to be misread more often than 0, as relaxation makes it.
    """
    unitaries = tensor_product(bases.swapaxes(0, 1))
    probabilities = (unitaries.conj() * (state @ unitaries)).sum(axis=1).real
    probabilities += _NOISE_FLOOR / len(state)
    for qubit in range(bases.shape[1]):
        pairs = probabilities.reshape(len(bases), -1, 2, 2**qubit)
        odds = pairs[:, :, 1] / pairs[:, :, 0]
        swap = odds.sum(axis=(1, 2)) > (1 / odds).sum(axis=(1, 2))
        if assignments and assignments[qubit][1, 0] > assignments[qubit][0, 1]:
            swap = ~swap
        bases[swap, qubit] = bases[swap, qubit, :, ::-1]
