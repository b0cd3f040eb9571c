"""Solve with the Fisher information: by factoring it or, where it is large, without forming it."""

import numpy as np
from scipy.linalg import cho_solve, cholesky, solve_triangular
from scipy.sparse.linalg import LinearOperator, cg

from qiskit_sgqsl._core.models.whole.fisher import Fisher

# Forming the information costs O(d⁶), which overtakes the whole run past 5 qubits.
_MOST_DENSE_PARAMETERS = 1100
# A bar from n draws is itself uncertain by 1/√(2n): 6% and 12%, which costs under 1% of coverage.
_DENSE_DRAWS = 128
_ITERATIVE_DRAWS = 32
_DRAW_TOLERANCE = 0.02
_MOST_SOLVER_STEPS = 2000


class DenseSolver:
    """Factors the information."""

    converged = True

    def __init__(self, fisher: Fisher) -> None:
        self._information = fisher.information()
        self._factor = cholesky(self._information, check_finite=False)

    def solve(self, gradient: np.ndarray, *, roughly: bool = False) -> np.ndarray:
        """Return the change of the parameters that a gradient causes."""
        return cho_solve((self._factor, False), gradient, check_finite=False)

    def draws(self, curvature: np.ndarray | None, scale: float, others: np.ndarray) -> np.ndarray:
        """Return draws of the parameters' errors.

        Args:
            curvature: What a prior adds to the diagonal of the information.
            scale: The factor on the shot noise.
            others: The gradient for one standard error of each further cause, as rows.
        """
        factor = self._factor
        if curvature is not None:
            factor = cholesky(self._information + np.diag(curvature), check_finite=False)
        noise = np.random.default_rng(0).normal(size=(len(factor) + len(others), _DENSE_DRAWS))
        if len(noise) <= _DENSE_DRAWS:
            # Orthogonal rows make the covariance of the draws exact.
            noise = np.linalg.qr(noise.T)[0].T * np.sqrt(_DENSE_DRAWS)
        own, further = np.split(noise, [len(factor)])
        further = solve_triangular(factor, others.T @ further, "T", check_finite=False)
        return solve_triangular(factor, scale * own + further, check_finite=False).T


class IterativeSolver:
    """Does the same by conjugate gradients, which never form the information."""

    def __init__(self, fisher: Fisher) -> None:
        self._fisher = fisher
        self._diagonal = fisher.rough_diagonal()
        self._rng = np.random.default_rng(0)
        self.converged = True

    def solve(self, gradient: np.ndarray, *, roughly: bool = False) -> np.ndarray:
        """Return the change of the parameters that a gradient causes."""
        return self._solve(gradient, 0 * gradient, _DRAW_TOLERANCE / (1 if roughly else 10))

    def draws(self, curvature: np.ndarray | None, scale: float, others: np.ndarray) -> np.ndarray:
        """Return draws of the parameters' errors."""
        # Draws with a prior only serve for sums over all parameters, which few of them settle.
        number = _ITERATIVE_DRAWS if curvature is None else _ITERATIVE_DRAWS // 4
        rng, added = self._rng, np.zeros(self._fisher.size) if curvature is None else curvature
        noises = (
            scale * (self._fisher.noise(rng) + np.sqrt(added) * rng.normal(size=len(added)))
            + rng.normal(size=len(others)) @ others
            for _ in range(number)
        )
        return np.array([self._solve(noise, added, _DRAW_TOLERANCE) for noise in noises])

    def _solve(self, gradient: np.ndarray, curvature: np.ndarray, tolerance: float) -> np.ndarray:
        scale = 1 / np.sqrt(self._diagonal + curvature)
        operator = LinearOperator(
            (len(scale), len(scale)),
            lambda point: scale * (self._fisher.apply(scale * point) + curvature * scale * point),
            dtype=float,
        )
        point, failure = cg(operator, scale * gradient, rtol=tolerance, maxiter=_MOST_SOLVER_STEPS)
        self.converged &= not failure
        return scale * point


Solver = DenseSolver | IterativeSolver


def solver_for(fisher: Fisher) -> Solver:
    """Return the solver that suits the number of parameters."""
    return (DenseSolver if fisher.size <= _MOST_DENSE_PARAMETERS else IterativeSolver)(fisher)
