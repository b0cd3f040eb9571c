"""The plan of a run: every choice that is fixed before the first shot."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Literal, get_args

import numpy as np

from qiskit_sgqsl._core import validation
from qiskit_sgqsl._core.run.readout import Readout
from qiskit_sgqsl._core.sizes import LEADING, WHOLE, Size, size_name, size_of

Method = Literal["auto", "sequential", "block", "product"]
METHODS: tuple[str, ...] = get_args(Method)
# A run spends at least this share of ``copies``. Options that would waste more are refused.
MIN_BUDGET_USE = 0.9


@dataclass(frozen=True)
class Gains:
    """The SPSA gains of step S2, and the ε of the stop in step S10."""

    step_size: float = 1.0
    step_decay: float = 0.602
    perturbation_size: float = 0.1
    perturbation_decay: float = 0.101
    epsilon: float = 1e-4

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            below, may_be_zero = 1 if name == "epsilon" else np.inf, not name.endswith("size")
            number = validation.number_in(name, value, below=below, zero_allowed=may_be_zero)
            object.__setattr__(self, name, number)


@dataclass(frozen=True)
class Facts:
    """What is known of the device, the preparation and the data, apart from the options.

    Attributes:
        is_noisy: Whether the device may have errors, whatever is done about them.
        shot_step: It runs whole multiples of this many shots.
        qubits: Its names for the qubits that are read, lowest bit first.
        reported_error: The chance that a shot has a misread, by its own figures.
        gate_error: The mean error of a qubit's basis change, likewise.
        declares_mid_circuit: Whether it says that a circuit can go on after a measurement.
        is_bare: Whether nothing is prepared, so that the state is what the reset leaves.
        bases_are_given: Whether the bases are a user's own, and so not known to be random.
        bases_are_incomplete: Whether they are too few to determine any state.
        couplings: The positions of the coupled pairs among many measured qubits.
        budget_is_default: Whether the user named none, so that ``copies`` is what was affordable.
        circuit: Past 12 qubits, the preparation after routing, as ``gates.packed`` gives it.
    """

    is_noisy: bool = False
    shot_step: int = 1
    qubits: tuple[int, ...] = ()
    reported_error: float = 0.0
    gate_error: float = 0.0
    declares_mid_circuit: bool = False
    is_bare: bool = False
    bases_are_given: bool = False
    bases_are_incomplete: bool = False
    couplings: tuple[tuple[int, int], ...] = ()
    budget_is_default: bool = False
    circuit: str = ""


@dataclass(frozen=True, eq=False)
class Plan:
    """The user's choices, checked. A strategy derives the budget figures left at ``None``.

    Most fields are the arguments of ``Learner``. The others:

    Attributes:
        revision: Which release's defaults fill in what is left open. A stored run keeps its own.
        extended_after: The iterations that had begun when the budget was last raised.
        conditions: The number of classical bits on whose outcome the state depends.
        post_selects: Whether the highest of those marks the shots that are not kept.
        stabilizers: The generators of a group whose elements are among the bases, as labels.
    """

    dim: int
    method: str
    seed: int
    copies: int | None = None
    iterations: int | None = None
    shots: int | None = None
    rank: int | None = None
    target_infidelity: float | None = None
    gains: Gains = field(default_factory=Gains)
    readout: Readout = field(default_factory=Readout)
    revision: int = 3
    facts: Facts = field(default_factory=Facts)
    extended_after: int = 0
    conditions: int = 0
    post_selects: bool = False
    stabilizers: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        object.__setattr__(self, "stabilizers", tuple(self.stabilizers))
        validation.one_of("method", self.method, METHODS[1:])
        for name in ("copies", "iterations", "shots", "rank"):
            number = validation.optional_whole_number(name, getattr(self, name))
            object.__setattr__(self, name, number)
        validation.require_at_most(validation.MAX_ITERATIONS, self.iterations or 0, "iterations")
        check_rank(self.rank, self.dim)
        if self.target_infidelity is not None:
            target = validation.number_in("target_infidelity", self.target_infidelity, below=1)
            object.__setattr__(self, "target_infidelity", target)
        if self.method == "product" and self.dim.bit_count() != 1:
            raise ValueError(f"method='product' needs qubits, but dim={self.dim} is no power of 2.")
        if self.method not in self.size.methods:
            raise ValueError(
                f"method={self.method!r} is for up to {WHOLE.most_qubits} qubits: "
                "its basis changes take about 4ⁿ entangling gates. Use 'product'."
            )
        bits = self.conditions - self.post_selects
        if bits and self.qubits + bits > LEADING.most_qubits:
            raise ValueError(
                f"The limit is {LEADING.most_qubits} measured qubits and conditional bits in all."
            )
        if self.conditions and self.method == "sequential":
            raise ValueError(
                "method='sequential' follows one state in all shots, and so takes neither "
                "conditional_circuit_clbits nor post_select. Use 'block' or 'product'."
            )

    @property
    def size(self) -> Size:
        """The range of sizes that the state is in."""
        return size_of(self.dim)

    @property
    def qubits(self) -> int:
        """The number of measured qubits, if the state is one of qubits."""
        return self.dim.bit_length() - 1

    @property
    def outcomes(self) -> int:
        """The length of a row of counts: a block of ``dim`` for each conditional outcome."""
        return self.dim << self.conditions

    @property
    def is_noisy(self) -> bool:
        """Whether errors of the device are expected."""
        return self.facts.is_noisy or self.readout.is_mitigated

    def of_qubits(self, qubits: Sequence[int]) -> "Plan":
        """Return the plan under which some of the qubits were measured, at any rank."""
        facts = replace(
            self.facts,
            qubits=tuple(map(self.qubit_name, qubits)),
            reported_error=1 - (1 - self.facts.reported_error) ** (len(qubits) / self.qubits),
            bases_are_incomplete=False,
            couplings=(),
            circuit="",
        )
        readout = self.readout.of_qubits(qubits)
        return Plan(2 ** len(qubits), "product", self.seed, readout=readout, facts=facts)

    def qubit_name(self, index: int) -> int:
        """Return the device's number for a measured qubit, or else its position."""
        return self.facts.qubits[index] if self.facts.qubits else int(index)

    def rng(self, iteration: int) -> np.random.Generator:
        """Return an iteration's own random stream, so that a resumed run draws the same."""
        return np.random.default_rng([self.seed, iteration])


def check_rank(rank: object, dim: int) -> int | None:
    """Return ``rank`` as an int within its limit, or ``None`` if it was left open."""
    checked = validation.optional_whole_number("rank", rank)
    most = min(dim, size_of(dim).most_rank)
    if checked is not None and checked > most:
        raise ValueError(f"rank must be at most {most} in {size_name(dim)}, got {checked}.")
    return checked


def resolve_seed(seed: object) -> int:
    """Return an int that fixes the perturbations and can be stored."""
    if seed is None or isinstance(seed, np.random.Generator | np.random.SeedSequence):
        return int(np.random.default_rng(seed).integers(2**53))
    return validation.whole_number("seed", seed, minimum=0)


def require_enough_copies(plan: Plan, copies: int, minimum: int) -> None:
    """Refuse a budget below the minimum, and say what that is."""
    if copies < minimum:
        given = {"iterations": plan.iterations, "shots": plan.shots}
        fixed = "".join(f", {name}={value}" for name, value in given.items() if value)
        if plan.facts.shot_step > 1:
            fixed += (
                f", with twirling or the backend at {plan.facts.shot_step} shots a circuit or more"
            )
        raise ValueError(
            f"copies={copies} is too small for method={plan.method!r} in "
            f"{size_name(plan.dim)}{fixed}: the minimum is {minimum}."
        )
