"""Parse many numbers at once with Arrow."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.csv

from fabdask._io.text.numbers import MISSING

_NULLS = sorted(MISSING | {f" {word}" for word in MISSING})


def parse_rows(rows: Sequence[str], width: int, separator: str, decimal: str) -> np.ndarray | None:
    """Parse rows of `width` numbers each. Return None if any cell is not a plain number or a missing value.

    All cells are parsed as one column, since Arrow pays for each column of each block.
    """
    # Arrow takes the first line as the header.
    text = np.frombuffer("\n".join(["value", *rows, ""]).encode("utf-8", "replace"), np.uint8)
    # Each separator becomes a line end. This is several times as fast as bytes.replace, and frees the GIL.
    lines = (text == ord(separator)).view(np.uint8)
    lines *= np.uint8((ord("\n") - ord(separator)) % 256)
    lines += text
    try:
        column = pyarrow.csv.read_csv(
            pa.BufferReader(pa.py_buffer(lines)),
            pyarrow.csv.ReadOptions(use_threads=False, block_size=2**18),
            pyarrow.csv.ParseOptions(delimiter="\x1f", ignore_empty_lines=False),
            pyarrow.csv.ConvertOptions(column_types={"value": pa.float64()}, null_values=_NULLS, decimal_point=decimal),
        ).column(0)
    except pa.ArrowInvalid:
        return None
    if len(column) != len(rows) * width:
        return None
    values = to_floats(column)
    return None if np.isinf(values).any() else values.reshape(len(rows), width)


def to_floats(column: Any) -> np.ndarray:
    """A chunked Arrow column of float64, with NaN for null. Arrow's own conversion would import pandas."""
    values = np.empty(len(column))
    start = 0
    for chunk in column.chunks:
        if len(chunk):
            validity, data = chunk.buffers()
            part = values[start : start + len(chunk)]
            part[:] = np.frombuffer(data, np.float64, len(chunk), 8 * chunk.offset)
            if chunk.null_count:
                valid = np.unpackbits(np.frombuffer(validity, np.uint8), bitorder="little")
                part[valid[chunk.offset : chunk.offset + len(chunk)] == 0] = np.nan
            start += len(chunk)
    return values
