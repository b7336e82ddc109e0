"""State that the threads of a process share: caches, and temporary changes to the whole process."""

from __future__ import annotations

import contextlib
import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable
from typing import Any, Generic, TypeVar

T = TypeVar("T")


class Cache:
    """Keeps the values last used, up to a number of bytes. Threads that want the same value make it once."""

    def __init__(self, capacity: int) -> None:
        self._capacity = capacity
        self._lock = threading.Lock()
        self._entries: OrderedDict[Hashable, tuple[int, threading.Lock, list[Any]]] = OrderedDict()
        self._held = 0

    def get(self, key: Hashable, size: int, make: Callable[[], T]) -> T:
        with self._lock:
            if key not in self._entries:
                self._entries[key] = size, threading.Lock(), []
                self._held += size
            self._entries.move_to_end(key)
            _, making, made = self._entries[key]
            while self._held > self._capacity:
                self._held -= self._entries.popitem(last=False)[1][0]
        with making:
            if not made:
                made.append(make())
        return made[0]

    def clear(self) -> None:
        with self._lock:
            self._entries.clear()
            self._held = 0


class lazy(Generic[T]):
    """`functools.cached_property` without its lock, which before Python 3.12 lets one thread at a time compute."""

    def __init__(self, make: Callable[[Any], T]) -> None:
        self._make, self.__doc__ = make, make.__doc__

    def __get__(self, instance: Any, owner: type | None = None) -> T:
        if instance is None:
            return self  # type: ignore[return-value]
        return vars(instance).setdefault(self._make.__name__, self._make(instance))


class SharedChange(contextlib.ContextDecorator):
    """The first thread to enter makes the change, and the last to leave undoes it, with what `change` returned."""

    def __init__(self, change: Callable[[], Callable[[], object]]) -> None:
        self._change, self._lock, self._inside = change, threading.Lock(), 0

    def __enter__(self) -> None:
        with self._lock:
            if not self._inside:
                self._undo = self._change()
            self._inside += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._inside -= 1
            if not self._inside:
                self._undo()
