"""What every reader returns: a labelled matrix of samples x genes that is read in bands of samples."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from numbers import Real
from typing import Protocol

import numpy as np

from fabdask._errors import InputError
from fabdask._messages import flag
from fabdask._store.location import Location

MAX_GENES = 500_000
MAX_SAMPLES = 10_000_000
BAND_VALUES = 2**23


class Matrix(Protocol):
    """Samples x genes. `read` may be called from several threads at once."""

    @property
    def shape(self) -> tuple[int, int]: ...

    def read(self, rows: slice) -> np.ndarray:
        """These samples' values for all genes: dense, float32 or float64, NaN where missing. Never written to."""


@dataclass(frozen=True)
class DenseMatrix:
    """A matrix that is in memory already."""

    values: np.ndarray

    @property
    def shape(self) -> tuple[int, int]:
        return self.values.shape[0], self.values.shape[1]

    def read(self, rows: slice) -> np.ndarray:
        return self.values[rows]


@dataclass
class Source:
    """One cohort as it was given."""

    matrix: Matrix
    samples: list[str]
    genes: list[str]
    """Unique."""
    name: str
    """For messages: the file's name, or a phrase such as "the DataFrame"."""
    named_samples: bool = True
    named_genes: bool = True
    """False where the labels are only positions: "0", "1" and so on."""
    annotations: Mapping[str, Callable[[], Sequence[object]]] = field(default_factory=dict)
    """Each annotation of the samples, read when called."""
    notes: list[str] = field(default_factory=list)
    """Warnings for the user."""
    location: Location | None = None
    """Set when `matrix` pickles small and reads from here, so that workers which see this place can read it."""
    symbols: list[str | None] | None = None
    """Each gene's symbol, for display, where the input names its genes by identifiers and gives symbols too."""
    choices: tuple[str, ...] = ()
    """Which of the options "layer" and "columns" its format has a use for."""

    def release(self) -> None:
        """Let go of the values, in memory or in a temporary file, once nothing more will be read."""
        self.matrix = DenseMatrix(np.empty((0, len(self.genes))))


def bands(n_rows: int, n_columns: int) -> Iterator[slice]:
    """Runs of rows that each hold a bounded number of values. They depend on the shape alone."""
    height = band_height(n_columns)
    for start in range(0, n_rows, height):
        yield slice(start, min(start + height, n_rows))


def band_height(n_columns: int) -> int:
    """A power of two, so that bands line up with the chunks of most stores."""
    return 1 << (max(BAND_VALUES // max(n_columns, 1), 1).bit_length() - 1)


def check_limits(n_samples: int, n_genes: int, name: str) -> None:
    """Refuse a matrix past the stated limits."""
    for count, limit, what in ((n_genes, MAX_GENES, "genes"), (n_samples, MAX_SAMPLES, "samples")):
        if count > limit:
            raise InputError(
                f"{name} has {count:,} {what}, and the limit is {limit:,}. Check its orientation ({flag('genes')}), "
                f"or give a file with fewer {what}."
            )


def annotation_column(values: Sequence[object]) -> np.ndarray:
    """An annotation as floats with NaN where missing, or else as text with None where missing."""
    kind = getattr(getattr(values, "dtype", None), "kind", None)
    if kind in ("f", "i", "u"):
        return np.asarray(values, dtype=np.float64)
    if kind is None and all(isinstance(value, Real | None) and not isinstance(value, bool) for value in values):
        return np.asarray(values, dtype=np.float64)
    texts = [None if value is None else str(value) for value in values]
    return np.array([None if text in ("", "nan", "<NA>") else text for text in texts], dtype=object)
