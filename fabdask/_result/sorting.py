"""Sorts any number of edges in bounded memory."""

from __future__ import annotations

import bisect
import tempfile
from collections.abc import Iterable, Iterator
from itertools import pairwise
from typing import IO, Any

import numpy as np

from fabdask._result.query import Query

RUN_EDGES = 2**20
_MARKS_A_RUN = 256


def sorted_batches(batches: Iterable[np.ndarray], query: Query) -> Iterator[np.ndarray]:
    """The same edges, best first. Every batch is taken in before the first comes out."""
    with tempfile.TemporaryFile() as file:
        held, runs, marks = [np.empty(0, query.dtype)], [0], []

        def spill() -> None:
            edges = query.best_first(np.concatenate(held))
            del held[1:]
            file.write(edges.data)
            runs.append(runs[-1] + len(edges))
            marks.extend(edges[list(query.sort_keys)][:: max(RUN_EDGES // _MARKS_A_RUN, 1)].tolist())

        for batch in batches:
            held.append(batch)
            if sum(map(len, held)) >= RUN_EDGES:
                spill()
        if not marks:
            yield query.best_first(np.concatenate(held))
            return
        spill()
        # Evenly spaced marks from every sorted run cut the whole into ranges of about one run's length.
        cuts = sorted(marks)[_MARKS_A_RUN::_MARKS_A_RUN]

        def key(index: int) -> Any:
            return _read(file, query.dtype, index, index + 1)[list(query.sort_keys)].item()

        bounds = [
            [start, *(bisect.bisect_left(range(stop), cut, start, stop, key=key) for cut in cuts), stop]
            for start, stop in pairwise(runs)
        ]
        left = runs[-1] if query.top is None else query.top
        for part in range(len(cuts) + 1):
            edges = query.best_first(
                np.concatenate([_read(file, query.dtype, *run[part : part + 2]) for run in bounds])
            )[:left]
            yield edges
            if not (left := left - len(edges)):
                return


def _read(file: IO[bytes], dtype: np.dtype, start: int, stop: int) -> np.ndarray:
    file.seek(start * dtype.itemsize)
    return np.frombuffer(file.read((stop - start) * dtype.itemsize), dtype)
