"""Progress bars, which by default show only for long, interactive work."""

import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

_LONG_SECONDS = 2.0
_is_silenced = ContextVar("is_silenced", default=False)


@contextmanager
def silenced(is_silent: bool) -> Iterator[None]:
    """Hide the bars that would show by default in this block, on this thread alone."""
    token = _is_silenced.set(is_silent)
    try:
        yield
    finally:
        _is_silenced.reset(token)


def progress_bar(title: str, is_wanted: bool | None = None, **options: Any) -> Any:
    """Return a tqdm bar with these options."""
    with warnings.catch_warnings():
        # In a notebook without widgets tqdm warns, then falls back to text, which is fine.
        warnings.simplefilter("ignore")
        from tqdm.auto import tqdm
    is_interactive = "ipykernel" in sys.modules or bool(sys.stderr and sys.stderr.isatty())
    is_shown = (is_interactive and not _is_silenced.get()) if is_wanted is None else is_wanted
    # Left unset, ``disable`` follows the environment variable TQDM_DISABLE.
    options |= {} if is_shown else {"disable": True}
    return tqdm(desc=title, delay=0 if is_wanted else _LONG_SECONDS, **options)
