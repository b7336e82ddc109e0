"""The cluster that the command line starts or joins. Nothing heavy is imported until it is needed."""

from __future__ import annotations

import contextlib
import logging
import multiprocessing
import os
import tempfile
from collections.abc import Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from fabdask._errors import ClusterError, InputError
from fabdask._storage.location import redact

if TYPE_CHECKING:
    from distributed import Client

LOOPBACK = "127.0.0.1"
_WORKER_ENVIRONMENT = {
    "OMP_NUM_THREADS": "1",
    "OPENBLAS_NUM_THREADS": "1",
    "MKL_NUM_THREADS": "1",
    # Every tile needs the same few large arrays. Keeping their pages is a third faster than faulting them in again.
    "MALLOC_MMAP_THRESHOLD_": str(2**25),
    "MALLOC_TRIM_THRESHOLD_": str(2**28),
}


@dataclass(frozen=True)
class ClusterOptions:
    workers: int | None = None
    memory_limit: str | None = None
    dashboard: str | None = None
    scheduler: str | None = None
    tls_ca_file: str | None = None
    tls_cert: str | None = None
    tls_key: str | None = None

    def __post_init__(self) -> None:
        if self.scheduler and (self.workers or self.memory_limit or self.dashboard):
            raise InputError(
                "--scheduler joins a cluster, and --workers, --memory-limit and --dashboard describe a new one. "
                "Give one or the other."
            )
        files = [path for path in (self.tls_ca_file, self.tls_cert, self.tls_key) if path]
        if files and not (self.tls_ca_file and self.tls_cert and (self.scheduler or "").startswith("tls://")):
            raise InputError("TLS needs --scheduler tls://..., --tls-ca-file and --tls-cert. Give all three.")
        for path in files:
            if not os.path.isfile(path):
                raise InputError(f"The TLS file {path} does not exist. Check the path.")


def warm_up(options: ClusterOptions) -> None:
    """Start the process that workers are forked from, so that it imports its modules while this one does."""
    if options.scheduler or "forkserver" not in multiprocessing.get_all_start_methods():
        return
    from multiprocessing import forkserver

    added = {name: value for name, value in _WORKER_ENVIRONMENT.items() if name not in os.environ}
    os.environ.update(added)
    forkserver.set_forkserver_preload(["fabdask._engine.worker"])
    forkserver.ensure_running()


@contextlib.contextmanager
def connect(options: ClusterOptions, most_workers: int | None = None) -> Iterator[Client]:
    """A client, which is the active scheduler for as long as the block lasts."""
    with _join(options) if options.scheduler else _start(options, most_workers) as client:
        yield client


def _join(options: ClusterOptions) -> Client:
    from distributed import Client, Security

    security = None
    if options.tls_ca_file:
        security = Security(
            tls_ca_file=options.tls_ca_file,
            tls_client_cert=options.tls_cert,
            tls_client_key=options.tls_key,
            require_encryption=True,
        )
    try:
        return Client(options.scheduler, security=security)
    except (OSError, TimeoutError, RuntimeError, TypeError, ValueError) as error:
        raise ClusterError(
            f"Cannot join the scheduler at {redact(str(options.scheduler))}: {redact(str(error))[:300]}. Check that it "
            "is running, its address, and for tls:// the certificates (--tls-ca-file, --tls-cert, --tls-key)."
        ) from error


def _dashboard(address: str | None) -> dict[str, Any]:
    if address is None:
        return {"dashboard_address": f"{LOOPBACK}:0", "scheduler_kwargs": {"dashboard": False}}
    host, _, port = address.rpartition(":")
    if not port.isdecimal() or int(port) > 65535:
        raise InputError(f"--dashboard is {address!r}. Give a port, as in :8787.")
    return {"dashboard_address": f"{host or LOOPBACK}:{port}"}


def _memory_limit(text: str | None) -> int | str:
    from dask.utils import parse_bytes

    if text is None:
        return "auto"
    with contextlib.suppress(ValueError):
        if (limit := parse_bytes(text)) >= 300e6:
            return limit
    raise InputError(f"--memory-limit is {text!r}. Give a size of at least 300MB, such as 2GB.")


@contextlib.contextmanager
def _start(options: ClusterOptions, most_workers: int | None) -> Iterator[Client]:
    import dask
    from dask.system import CPU_COUNT
    from distributed import Client, LocalCluster

    config = {
        "distributed.worker.profile.enabled": False,
        "distributed.scheduler.work-stealing": False,
        # A task's memory is not the worker's to spill, so a paused worker would never resume.
        "distributed.worker.memory.pause": False,
        "distributed.admin.system-monitor.gil.enabled": False,
    }
    if "forkserver" in multiprocessing.get_all_start_methods():
        config["distributed.worker.multiprocessing-method"] = "forkserver"  # type: ignore[assignment]
    with (
        dask.config.set(config),
        tempfile.TemporaryDirectory(prefix="fabdask-", ignore_cleanup_errors=True) as scratch,
        LocalCluster(
            n_workers=options.workers or min(CPU_COUNT, most_workers or CPU_COUNT),
            threads_per_worker=1,
            memory_limit=_memory_limit(options.memory_limit),
            host=LOOPBACK,
            local_directory=scratch,
            silence_logs=logging.CRITICAL,
            **_dashboard(options.dashboard),
        ) as cluster,
        Client(cluster) as client,
    ):
        yield client
