"""Single calls, each timed after its imports."""

from __future__ import annotations

import json
import sys
import time
from collections.abc import Callable


def small() -> Callable[[], object]:
    import numpy as np

    from fabdask import correlation_test

    cohorts = np.random.default_rng(0).normal(size=(2, 100, 100))
    return lambda: correlation_test(*cohorts)


def partners(store: str, gene: str) -> Callable[[], object]:
    from fabdask import open_result, partners

    return lambda: partners(open_result(store), gene)


def discoveries(store: str) -> Callable[[], object]:
    from fabdask import discoveries, open_result

    return lambda: discoveries(open_result(store))


def ingest(table: str, store: str, genes: str) -> Callable[[], object]:
    import pyarrow.csv  # noqa: F401

    from fabdask import ingest

    return lambda: ingest(table, store, genes=genes)


def pyarrow(table: str) -> Callable[[], object]:
    from pyarrow import csv

    return lambda: csv.read_csv(table)


call = globals()[sys.argv[1]](*sys.argv[2:])
began = time.perf_counter()
call()
print(json.dumps({"inner_seconds": time.perf_counter() - began}))
