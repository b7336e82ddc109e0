"""Keeps matrix products to one thread while tasks run: tasks are the unit of parallel work."""

from __future__ import annotations

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from typing import Any

from threadpoolctl import ThreadpoolController

from fabdask._shared import SharedChange


@cache
def _libraries() -> tuple[Any, Any]:
    """Those with a pool of threads of their own, as in NumPy's wheels, and the others."""
    blas = ThreadpoolController().select(user_api="blas")
    others = [each["filepath"] for each in blas.info() if each.get("threading_layer") != "pthreads"]
    return blas.select(threading_layer="pthreads"), blas.select(filepath=others)


def _aside(call: Callable[[], Any]) -> Any:
    """From version 3.8, threadpoolctl heeds only the first thread that set such a pool's size, for as long as that
    lives. Here one task sets the limit and another lifts it, so each does so from a thread that then ends.
    """
    with ThreadPoolExecutor(1) as thread:
        return thread.submit(call).result()


def _limit() -> Callable[[], None]:
    pooled, others = _libraries()
    several = any(library.num_threads != 1 for library in pooled.lib_controllers)
    first, second = _aside(lambda: pooled.limit(limits=1)) if several else None, others.limit(limits=1)

    def lift() -> None:
        second.restore_original_limits()
        if first:
            _aside(first.restore_original_limits)

    return lift


one_blas_thread = SharedChange(_limit)
