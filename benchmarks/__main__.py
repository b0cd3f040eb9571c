"""Run the benchmarks, and write their tables and plots into the docs."""

import argparse
import multiprocessing
from concurrent.futures import Executor, ProcessPoolExecutor
from contextlib import ExitStack
from importlib import import_module
from pathlib import Path

from benchmarks.report import Report
from benchmarks.runner import Runner

SECTIONS = (
    "harsh",
    "uncovered",
    "accuracy",
    "stress",
    "stopping",
    "noisy",
    "large",
    "parts",
    "chain",
    "designs",
    "faults",
    "stabilizer",
    "gate_errors",
    "paper",
    "paqt",
    "yorktown",
    "speed",
    "snapshots",
    "chip_speed",
    "chip_scaling",
)
_ROOT = Path(__file__).parent.parent


def main() -> None:
    """Parse the command line and run the sections."""
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("sections", nargs="*", help=f"any of {', '.join(SECTIONS)} (default: all)")
    parser.add_argument("--quick", action="store_true", help="tiny sizes; leaves the docs alone")
    parser.add_argument("--seed", type=int, default=Runner.seed, help="picks the ensembles")
    parser.add_argument("--workers", type=int, help="local processes (default: one a core)")
    parser.add_argument("--dask", metavar="ADDRESS", help="run on the Dask scheduler at ADDRESS")
    arguments = parser.parse_args()
    if unknown := set(arguments.sections) - set(SECTIONS):
        parser.error(f"unknown sections: {', '.join(sorted(unknown))}")
    if arguments.quick:
        report = Report(_ROOT / "build" / "benchmarks")
    else:
        report = Report(_ROOT / "docs", [_ROOT / "README.md", *(_ROOT / "docs").glob("*.md")])
    with ExitStack() as stack:
        executor: Executor
        if arguments.dask:
            from distributed import Client

            executor = stack.enter_context(Client(arguments.dask)).get_executor()
        else:
            # Aer's threads do not survive a fork.
            context = multiprocessing.get_context("spawn")
            executor = stack.enter_context(ProcessPoolExecutor(arguments.workers, context))
        runner = Runner(executor, arguments.seed, arguments.quick)
        for section in arguments.sections or SECTIONS:
            import_module(f"benchmarks.{section}").run(runner, report)


if __name__ == "__main__":
    main()
