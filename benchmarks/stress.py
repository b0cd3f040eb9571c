"""Accuracy away from the main ensembles: other budgets, spectra and dimensions."""

from benchmarks.accuracy import COPIES, score
from benchmarks.report import Report, mean_and_error
from benchmarks.runner import Runner
from benchmarks.states import gill_massar

_FAMILIES = ("full", "random tail", "pure")
_SPECIAL_FAMILIES = (
    "rank 2",
    "maximally mixed",
    "degenerate",
    "Bell or GHZ",
    *(f"random tail {share}" for share in ("1e-4", "1e-3", "1e-1")),
)


def run(runner: Runner, report: Report) -> None:
    """Write the tables for scaling, special families and qudits."""

    def cell(
        method: str, family: str, dim: int, size: int, copies: int = COPIES
    ) -> tuple[str, str]:
        case = {"method": method, "family": family, "dim": dim, "copies": copies}
        scores = runner.ensemble(score, size, f"stress {family} {dim}", **case)
        mean = mean_and_error(scores)
        return mean, f"{mean} ({scores.max():.0f})"

    budgets = runner.pick([10**3, 10**5, 10**7], [10**4])
    rows = []
    for qubits, size in runner.pick({1: 100, 3: 12}, {1: 2}).items():
        for family in _FAMILIES:
            pairs = [
                [cell(method, family, 2**qubits, size, copies)[0] for method in ("block", "Pauli")]
                for copies in budgets
            ]
            rows.append([qubits, family, *(" / ".join(pair) for pair in pairs)])
    report.table("scaling", ["Qubits", "States", *(f"N = {n:.0e}" for n in budgets)], rows)

    rows, methods = [], ("block", "product", "Pauli", "Pauli, our fit")
    for qubits, size in runner.pick({2: 30}, {2: 2}).items():
        for family in _SPECIAL_FAMILIES:
            rows.append([family, *(cell(method, family, 2**qubits, size)[1] for method in methods)])
    report.table("families", ["States", *methods], rows)

    rows = [
        [dim, *(cell("block", family, dim, 20)[1] for family in _FAMILIES), f"{gill_massar(dim):g}"]
        for dim in runner.pick((3, 6), (3,))
    ]
    report.table("qudits", ["d", *_FAMILIES, "Bound (full rank)"], rows)
