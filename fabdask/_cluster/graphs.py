"""Small Dask graphs, built without the hashing and unpacking that `dask.delayed` does."""

from __future__ import annotations

import itertools
import secrets
from collections.abc import Callable
from functools import partial
from typing import Any

from dask.delayed import Delayed
from dask.highlevelgraph import HighLevelGraph
from dask.task_spec import Task, TaskRef

_COUNTDOWN = itertools.count(2**48 - 1, -1)


def unique(name: str) -> str:
    """A new key. Dask starts independent tasks in falling order of their keys, and these fall as they are made."""
    return f"{name}-{next(_COUNTDOWN):012x}{secrets.token_hex(10)}"


def task(name: str, function: Callable[..., Any], *args: Any) -> Delayed:
    """A single task. Dask does not look inside its arguments."""
    return then(name, partial(function, *args))


def then(name: str, function: Callable[..., Any], *args: Any) -> Delayed:
    """A task that depends on those of its arguments that are Delayed, and is given their results."""
    key = unique(name)
    node = Task(key, function, *(TaskRef(arg.key) if isinstance(arg, Delayed) else arg for arg in args))
    return Delayed(key, on_top_of([arg for arg in args if isinstance(arg, Delayed)], key, {key: node}))


def on_top_of(before: list[Delayed], name: str, layer: dict[Any, Any]) -> HighLevelGraph:
    """Add a layer to the graphs in `before`. `HighLevelGraph.from_collections` does the same, but far more slowly."""
    layers: dict[str, Any] = {name: layer}
    dependencies = {name: {below for each in before for below in each.__dask_layers__()}}
    for each in before:
        layers.update(each.dask.layers)
        dependencies.update(each.dask.dependencies)
    return HighLevelGraph(layers, dependencies)


def needed(graph: Delayed) -> dict[Any, Any]:
    """The tasks on which the graph's result depends, by key."""
    tasks, found, keys = dict(graph.__dask_graph__()), {}, [graph.key]
    while keys:
        if (key := keys.pop()) not in found:
            found[key] = tasks[key]
            keys += found[key].dependencies
    return found


def fused(graph: Delayed) -> Callable[[], Any]:
    """The whole graph as one function, which runs its tasks in turn without a scheduler."""
    return partial(Task.fuse(*needed(graph).values()), {})


def renamed(graph: Delayed) -> Delayed:
    """The same graph under new keys. Dask's `clone` would leave its tasks depending on the old ones."""
    tasks = needed(graph)
    keys = {key: (unique(key[0]), *key[1:]) if isinstance(key, tuple) else unique(key) for key in tasks}
    return Delayed(keys[graph.key], {keys[key]: node.substitute(keys, key=keys[key]) for key, node in tasks.items()})
