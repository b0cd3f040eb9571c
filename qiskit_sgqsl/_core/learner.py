"""The ask/tell learner, for any dimension and any apparatus."""

import os
import warnings
from collections.abc import Iterable
from pathlib import Path
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from qiskit_sgqsl._core import validation
from qiskit_sgqsl._core.kinds import estimate_of
from qiskit_sgqsl._core.loop import Loop
from qiskit_sgqsl._core.results.estimate import Estimate, Estimator, Normalization
from qiskit_sgqsl._core.run.bases import Setting
from qiskit_sgqsl._core.run.plan import METHODS, Gains, Method, Plan, resolve_seed
from qiskit_sgqsl._core.run.readout import readout_model, with_reset_error
from qiskit_sgqsl._core.sizes import LEADING, size_of
from qiskit_sgqsl._core.storage import checkpoint
from qiskit_sgqsl._core.storage.journal import Journal


class Learner:
    """Learns an unknown state from the counts of the measurements that it asks for.

    Of ``copies``, ``iterations`` and ``shots``, what is left open is derived, and what
    contradicts is an error.

    Args:
        dim: The dimension, from 2 to 64, or 2ⁿ for up to 12 qubits. Past 64 only the leading
            eigenvectors are learned, and only by ``"product"``.
        method: ``"block"`` (which ``"auto"`` means up to 64), ``"product"`` for qubits measured
            one by one, or ``"sequential"`` for the paper's Algorithm 1.
        copies: The total of all shots, calibration included.
        iterations: The number of rounds of ``ask`` and ``tell``. For ``"sequential"`` it is the
            paper's K, the number of rounds for each eigenvector.
        shots: The shots of each setting, the paper's N.
        rank: The rank, if it is known. By default the counts decide.
        target_infidelity: Stop once the expected infidelity is below this.
        readout_mitigation: ``True`` to calibrate the readout (see :attr:`Setting.prepared`), or a
            known d×d assignment matrix: entry ``[i, j]`` is the chance to read ``i`` given ``j``.
            Qubits may have a 2×2 one each, and past 6 they must.
        reset_error: The known chance that a qubit starts in 1, or one for each qubit. It spoils
            the calibration, or the matrix, and is taken out of that so as to stay in the state.
        seed: Fixes the perturbations.
        step_size: For ``"sequential"``, the SPSA step is ``step_size / k**step_decay``.
        step_decay: See ``step_size``.
        perturbation_size: For ``"sequential"``, the SPSA perturbation is
            ``perturbation_size / k**perturbation_decay``.
        perturbation_decay: See ``perturbation_size``.
        epsilon: Learn no more eigenvectors once the eigenvalues sum to more than ``1 - epsilon``.

    Examples:
        >>> import numpy as np
        >>> from qiskit_sgqsl import Learner
        >>> state = np.diag([0.6, 0.3, 0.1])
        >>> rng = np.random.default_rng(0)
        >>> def measure(basis, shots):
        ...     return rng.multinomial(shots, np.diag(basis.conj().T @ state @ basis).real)
        >>> learner = Learner(3, copies=100_000, seed=1)
        >>> while not learner.done:
        ...     learner.tell([measure(s.basis, s.shots) for s in learner.ask()])
        >>> print(np.diag(learner.estimate().state).real.round(1))
        [0.6 0.3 0.1]
    """

    def __init__(
        self,
        dim: int,
        method: Method = "auto",
        *,
        copies: float | None = None,
        iterations: int | None = None,
        shots: int | None = None,
        rank: int | None = None,
        target_infidelity: float | None = None,
        readout_mitigation: bool | ArrayLike = False,
        reset_error: float | ArrayLike = 0,
        seed: int | np.random.Generator | None = None,
        step_size: float = Gains.step_size,
        step_decay: float = Gains.step_decay,
        perturbation_size: float = Gains.perturbation_size,
        perturbation_decay: float = Gains.perturbation_decay,
        epsilon: float = Gains.epsilon,
    ) -> None:
        dim = validation.whole_number("dim", dim, minimum=2)
        if dim > 2**LEADING.most_qubits:
            raise ValueError(
                f"The limit is {LEADING.most_qubits} qubits, as tell() takes a count for each "
                "outcome. For more, use SGQSLExperiment or fit_bases."
            )
        validation.one_of("method", method, METHODS)
        chosen = size_of(dim).methods[0] if method == "auto" else method
        is_qubits = chosen == "product" and dim.bit_count() == 1
        parts = (2,) * (dim.bit_length() - 1) if is_qubits else (dim,)
        plan = Plan(
            dim,
            chosen,
            resolve_seed(seed),
            copies=validation.optional_whole_number("copies", copies),
            iterations=iterations,
            shots=shots,
            rank=rank,
            target_infidelity=target_infidelity,
            gains=Gains(step_size, step_decay, perturbation_size, perturbation_decay, epsilon),
            readout=with_reset_error(readout_model(readout_mitigation, parts), reset_error, dim),
        )
        self._loop = Loop(plan)
        self._journal: Journal | None = None
        self._saved_iterations = 0

    @property
    def done(self) -> bool:
        """Whether the budget is spent or the target is reached."""
        return self._loop.stop_reason is not None

    def ask(self) -> list[Setting]:
        """Return the measurements of the next iteration, and the same ones until they are told.

        A basis may occur more than once, to give it more weight.

        Raises:
            RuntimeError: If the learner is done.
        """
        return list(self._loop.ask().settings)

    def tell(self, counts: Iterable[ArrayLike]) -> None:
        """Record the counts of the last :meth:`ask`. If it raises, the learner is unchanged.

        Args:
            counts: For each setting, in order, the count of each of its d outcomes. They need not
                be whole, nor sum to the shots that were asked for.

        Raises:
            ValueError: If the counts have the wrong shape, or are negative or not finite.
            RuntimeError: If no settings are waiting for counts.
        """
        self._loop.tell(counts)

    def estimate(
        self, estimator: Estimator = "likelihood", *, normalization: Normalization = "sum"
    ) -> Estimate:
        """Return the estimate from all counts so far.

        Args:
            estimator: ``"likelihood"``, or ``"spectral"`` for the paper's reconstruction.
            normalization: How ``"spectral"`` makes the eigenvalues sum to 1: ``"sum"`` divides all
                by their sum, and ``"keep_largest"`` leaves the first as it was measured.

        Raises:
            RuntimeError: If nothing has been told yet.
        """
        if not self._loop.history:
            raise RuntimeError("estimate() needs counts: call ask() and tell() first.")
        branch = self._loop.likeliest
        if branch.outcome is not None:
            warnings.warn(
                f"This run has a state for each conditional outcome. This is that of outcome "
                f"{branch.outcome}, the likeliest. For the others, run the experiment with its "
                "checkpoint and call fit_data(data, outcome=...).",
                stacklevel=2,
            )
        return estimate_of(branch.reconstruction, estimator, normalization, branch.caveat)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Save the learner atomically, with any settings that are waiting for counts.

        Saving to the same file again writes only what is new.
        """
        loop, journal, path = self._loop, self._journal, Path(path).expanduser().resolve()
        pending = [checkpoint.pending_entry(loop.pending)] if loop.pending else []
        if journal and journal.path == path and journal.is_current:
            new = loop.history[self._saved_iterations :]
            journal.append([*map(checkpoint.iteration_entry, new), *pending])
        else:
            entries = [
                checkpoint.opening_entry(loop.plan),
                *map(checkpoint.iteration_entry, loop.history),
                *pending,
            ]
            self._journal = Journal.create(path, entries)
        self._saved_iterations = len(loop.history)

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Self:
        """Restore a saved learner, or the learner inside an experiment's checkpoint.

        Raises:
            ValueError: If the file is damaged, or was written by a newer release.
        """
        stored = checkpoint.read_checkpoint(Path(path).expanduser().resolve())
        learner = cls.__new__(cls)
        learner._loop = Loop(stored.plan, stored.history, stored.pending)
        learner._journal = stored.journal
        learner._saved_iterations = len(stored.history)
        return learner
