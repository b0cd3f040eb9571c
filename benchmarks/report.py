"""Where the benchmarks put their tables and plots."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure


@dataclass(frozen=True)
class Report:
    """Writes plots to ``folder/figures``, and tables between their markers in the pages."""

    folder: Path
    pages: Sequence[Path] = ()

    def table(self, name: str, header: Sequence[object], rows: Sequence[Sequence[object]]) -> None:
        """Print a table, and replace the one of this name in the pages."""
        lines = [header, ["---"] * len(header), *rows]
        text = "\n".join(f"| {' | '.join(map(str, line))} |" for line in lines)
        print(f"\n{name}\n{text}", flush=True)
        opening, closing = f"<!-- table: {name} -->", "<!-- end of table -->"
        for page in self.pages:
            pattern = f"{re.escape(opening)}.*?{re.escape(closing)}"
            block = f"{opening}\n\n{text}\n\n{closing}"
            content = re.sub(pattern, block, page.read_text(encoding="utf-8"), flags=re.DOTALL)
            page.write_text(content, encoding="utf-8")

    def figure(self, name: str, figure: Figure) -> None:
        """Save a plot."""
        (self.folder / "figures").mkdir(parents=True, exist_ok=True)
        figure.savefig(self.folder / "figures" / f"{name}.png", dpi=100)


def mean_and_error(values: np.ndarray) -> str:
    """Return the mean with its standard error."""
    error = np.std(values, ddof=1) / np.sqrt(len(values))
    digits = int(np.clip(1 - np.floor(np.log10(max(error, 1e-9)) + 0.52), 0, 6))
    return f"{np.mean(values):.{digits}f} ± {error:.{digits}f}"


def new_figure(width: float = 6, height: float = 4) -> Figure:
    """Return an empty figure."""
    return Figure(figsize=(width, height), layout="constrained")
