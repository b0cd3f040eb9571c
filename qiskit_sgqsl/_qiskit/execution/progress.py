"""The progress bar of a run."""

import sys
import warnings
from collections.abc import Sequence
from typing import Any

from qiskit_sgqsl._qiskit.execution.runners import AdaptiveRunner

_LONG_RUN_SECONDS = 2.0


def progress_bar(runners: Sequence[AdaptiveRunner]) -> Any:
    """Return a bar over the copies. By default it shows only in a long, interactive run."""
    with warnings.catch_warnings():
        # In a notebook without widgets tqdm warns, then falls back to text, which is fine.
        warnings.simplefilter("ignore")
        from tqdm.auto import tqdm
    wishes = {runner.progress for runner in runners}
    is_interactive = "ipykernel" in sys.modules or bool(sys.stderr and sys.stderr.isatty())
    is_shown = True in wishes or (None in wishes and is_interactive)
    return tqdm(
        total=sum(runner.loop.strategy.copies for runner in runners),
        desc="Learning",
        unit=" copies",
        unit_scale=True,
        disable=not is_shown,
        delay=0 if True in wishes else _LONG_RUN_SECONDS,
    )
