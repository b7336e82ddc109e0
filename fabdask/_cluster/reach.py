"""What the workers can see of this machine's files. Only the store has to be shared."""

from __future__ import annotations

import contextlib
import os

from fabdask._cluster.runner import active_client, run_graphs, task
from fabdask._store.location import Location


def on_one_machine() -> bool:
    """Whether every worker, now and later, sees this process's files."""
    if not (client := active_client()):
        return True
    from distributed import LocalCluster

    return isinstance(client.cluster, LocalCluster)


def workers_see(array: Location) -> bool:
    """Whether the workers find this very Zarr input under its path, and not nothing or another of that name."""
    if not array.is_local or on_one_machine():
        return True
    client, ours = active_client(), _stamps(array.url)
    assert client
    if not ours or list(run_graphs([task("look", _stamps, array.url)])) != [ours]:  # This waits for a first worker.
        return False
    return all(theirs == ours for theirs in client.run(_stamps, array.url, on_error="return").values())


def _stamps(folder: str) -> list[int]:
    stamps = []
    for name in ("zarr.json", ".zarray"):
        with contextlib.suppress(OSError), open(os.path.join(folder, name), "rb") as file:
            status = os.fstat(file.fileno())
            stamps += [status.st_size, status.st_mtime_ns]
    return stamps
