"""An estimate as text, for the terminal and for notebooks."""

import textwrap
from collections.abc import Iterable, Mapping

import numpy as np
from uncertainties import UFloat

_WIDTH = 88
# Larger states are shown by their leading eigenvector.
LARGEST_SHOWN_MATRIX = 4
_SHOWN_TERMS = 4


def summary(title: str, fields: Mapping[str, str | None]) -> str:
    """Return a title and a column of named fields, leaving out those that are ``None``."""
    indent = max(map(len, fields)) + 4
    lines = [title]
    for name, text in fields.items():
        wrapped = (part for line in (text or "").splitlines() for part in _wrap(line, indent))
        lines += [f"  {name * (not i):{indent - 2}}{part}" for i, part in enumerate(wrapped)]
    return "\n".join(lines)


def _wrap(line: str, indent: int) -> list[str]:
    return textwrap.wrap(line, _WIDTH - indent) if len(line) > _WIDTH - indent else [line]


def with_bar(result: UFloat) -> str:
    """Return a result to the digits that its bar allows."""
    digits = int(np.clip(np.ceil(0.5 - np.log10(max(result.std_dev, 1e-12))), 1, 7))
    return f"{result.nominal_value:z.{digits}f} ± {result.std_dev:.{digits}f}"


def leading_values(values: list[UFloat]) -> str:
    """Return the first few values, one to a line."""
    rest = len(values) - _SHOWN_TERMS
    return "\n".join([*map(with_bar, values[:_SHOWN_TERMS]), *[f"and {rest} more"] * (rest > 0)])


def matrix_text(matrix: Iterable[Iterable[complex]]) -> str:
    """Return a small matrix in aligned columns."""
    return "\n".join(
        " ".join(f"{each.real: z.3f}{each.imag:+z.3f}j" for each in row) for row in matrix
    )


def vector_text(vector: np.ndarray) -> str:
    """Return a vector's largest amplitudes, with the overall phase that makes the first real."""
    order = np.argsort(-np.abs(vector), kind="stable")[:_SHOWN_TERMS]
    amplitudes = vector[order] * np.exp(-1j * np.angle(vector[order[0]]))
    style = f"0{len(vector).bit_length() - 1}b" if len(vector).bit_count() == 1 else "d"
    terms = [f"{matrix_text([[a]])} |{i:{style}}⟩" for a, i in zip(amplitudes, order, strict=True)]
    return "\n".join([*terms, " …"])
