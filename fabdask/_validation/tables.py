"""What a study gives: a table of figures, which prints as Markdown."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from fabdask._stats.splitting import ratio_and_error


@dataclass(frozen=True)
class Estimate:
    """A figure with its standard error across data sets."""

    value: float
    error: float
    form: str = "{:.4f} ({:.4f})"

    @classmethod
    def mean(cls, values: np.ndarray, form: str = "{:.4f} ({:.4f})") -> Estimate:
        return cls(*ratio_and_error(values, np.ones(len(values))), form)

    def __str__(self) -> str:
        return "" if math.isnan(self.value) else self.form.format(self.value, self.error)


@dataclass(frozen=True)
class Table:
    title: str
    rows: list[dict[str, Any]]

    def __str__(self) -> str:
        columns = list(dict.fromkeys(name for row in self.rows for name in row))
        cells = [columns, *([_text(row.get(name, "")) for name in columns] for row in self.rows)]
        widths = [max(3, *map(len, column)) for column in zip(*cells, strict=True)]
        cells.insert(1, ["-" * width for width in widths])
        lines = [" | ".join(cell.ljust(width) for cell, width in zip(row, widths, strict=True)) for row in cells]
        return "\n".join([self.title, "", *(f"| {line} |" for line in lines)])


def _text(value: Any) -> str:
    return f"{value:,}" if isinstance(value, int) else str(value)
