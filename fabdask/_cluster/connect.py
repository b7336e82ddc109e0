"""Starts or joins the cluster of a command. Nothing that is slow to import is imported until it is needed."""

from __future__ import annotations

import contextlib
import importlib.util
import logging
import os
import signal
import tempfile
import threading
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from fabdask._cluster.fork_server import set_environment, start_method
from fabdask._compat import skip_forkserver_preload
from fabdask._errors import ClusterError, InputError
from fabdask._store.credentials import redact

if TYPE_CHECKING:
    from distributed import Client, LocalCluster

LOOPBACK = "127.0.0.1"
_WATCH_SECONDS = 2
_SMALL_JOB_SECONDS = 10
_MAX_THREADS = 4
"""The most threads for a job without a cluster. More would mostly wait for Python's global interpreter lock."""
_LARGE_FILE = 2**26


@dataclass(frozen=True)
class ClusterOptions:
    """The flags that choose a cluster."""

    workers: int | None = None
    memory_limit: str | None = None
    dashboard: str | None = None
    scheduler: str | None = None
    tls_ca_file: str | None = None
    tls_cert: str | None = None
    tls_key: str | None = None

    @property
    def describes_one(self) -> bool:
        """Whether any flag asks for a new local cluster."""
        return bool(self.workers or self.memory_limit or self.dashboard)

    def __post_init__(self) -> None:
        if self.scheduler and self.describes_one:
            raise InputError(
                "--scheduler joins a cluster, and --workers, --memory-limit and --dashboard describe a new one. "
                "Give one or the other."
            )
        if self.scheduler is not None and not self.scheduler.strip():
            raise InputError("--scheduler is empty. Give an address, such as tcp://10.0.0.5:8786, or leave it out.")
        files = [path for path in (self.tls_ca_file, self.tls_cert, self.tls_key) if path]
        if files and not (self.tls_ca_file and self.tls_cert and (self.scheduler or "").startswith("tls://")):
            raise InputError("TLS needs --scheduler tls://..., --tls-ca-file and --tls-cert. Give all three.")
        for path in files:
            if not os.path.isfile(path):
                raise InputError(f"The TLS file {path} does not exist. Check the path.")
        _dashboard_options(self.dashboard)
        _parse_memory_limit(self.memory_limit)


def warm_up(options: ClusterOptions, data: str) -> None:
    """Start the fork server early if local workers are likely, so that its imports overlap with the command's."""
    set_environment()
    if not options.scheduler and (
        options.describes_one or not os.path.isfile(data) or os.path.getsize(data) > _LARGE_FILE
    ):
        start_method()


@contextlib.contextmanager
def workers_for(
    options: ClusterOptions, seconds: float, most_workers: int, worker_bytes: int, inform: Callable[[str], None]
) -> Iterator[object]:
    """Provide a cluster for a job that takes one core `seconds`. A short job gets threads, unless a flag says
    otherwise.
    """
    if options.describes_one or seconds > _SMALL_JOB_SECONDS:
        with connect(options, most_workers, worker_bytes, inform) as client:
            yield client
        return
    import dask
    from dask.system import CPU_COUNT

    with dask.config.set(scheduler="threads", num_workers=min(CPU_COUNT, _MAX_THREADS)):
        yield None


@contextlib.contextmanager
def connect(
    options: ClusterOptions,
    most_workers: int | None = None,
    worker_bytes: int = 1,
    inform: Callable[[str], None] = lambda message: None,
) -> Iterator[Client]:
    """Provide a client, which is the active scheduler for as long as the block lasts."""
    with contextlib.ExitStack() as stack:
        # Dask's log has a traceback for every fault that Dask recovers from. Other faults are raised.
        if not os.environ.get("FABDASK_DEBUG"):
            stack.callback(logging.disable, logging.root.manager.disable)
            logging.disable(logging.CRITICAL)
        connection = _join(options) if options.scheduler else _start(options, most_workers, worker_bytes)
        client = stack.enter_context(connection)
        stack.enter_context(_logging_workers(client, inform, announce=bool(options.scheduler)))
        if options.dashboard:
            inform(f"Dashboard: {client.dashboard_link}")
        yield client


@contextlib.contextmanager
def _logging_workers(client: Client, inform: Callable[[str], None], announce: bool) -> Iterator[None]:
    """Report workers that join and leave, so that the log explains why a run is waiting."""
    stopped = threading.Event()

    def report_changes(known: set[str] | None) -> set[str]:
        now = set(client.nthreads())
        if now != known and (announce or known) and not stopped.is_set():
            lost = f" ({len(gone):,} lost; their work is done again)" if (gone := (known or now) - now) else ""
            inform(f"Workers: {len(now):,}{lost}" + ("" if now else ". Waiting for some to join"))
        return now

    def watch() -> None:
        with contextlib.suppress(Exception):  # The run itself reports a lost scheduler.
            known = report_changes(None)
            while not stopped.wait(_WATCH_SECONDS):
                known = report_changes(known)

    threading.Thread(target=watch, daemon=True).start()
    try:
        yield
    finally:
        stopped.set()


@contextlib.contextmanager
def _join(options: ClusterOptions) -> Iterator[Client]:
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
        client = Client(options.scheduler, security=security)
    except Exception as error:
        cause = redact(str(error.__cause__ or error)).rstrip(".")[:300]
        raise ClusterError(
            f"Cannot join the scheduler at {redact(str(options.scheduler))}: {cause or 'it does not answer'}. Check "
            "that it is running, its address, and for tls:// the certificates (--tls-ca-file, --tls-cert, --tls-key)."
        ) from error
    try:
        _check_versions(client)
        yield client
    finally:
        with contextlib.suppress(OSError):  # The scheduler may be gone.
            client.close(timeout=3)


def _check_versions(client: Client) -> None:
    """Refuse a cluster with another version of fabdask. Tasks refer to private functions, which may differ there."""
    try:
        found: Any = client.get_versions(packages=["fabdask"])
    except OSError:  # A worker is just leaving.
        return
    nodes = {"The scheduler": found["scheduler"], **{f"The worker {at}": node for at, node in found["workers"].items()}}
    ours = found["client"]["packages"].get("fabdask")
    for name, node in nodes.items():
        if ours and (version := node["packages"].get("fabdask")) != ours:
            raise ClusterError(
                f"{name} has {f'fabdask {version}' if version else 'no fabdask'}, and this is fabdask {ours}. "
                "Install the same version on the scheduler and on every worker."
            )


def _dashboard_options(address: str | None) -> dict[str, Any]:
    if address is None:
        return {"dashboard_address": f"{LOOPBACK}:0", "scheduler_kwargs": {"dashboard": False}}
    host, _, port = address.rpartition(":")
    if not port.isdecimal() or int(port) > 65535:
        raise InputError(f"--dashboard is {address!r}. Give a port, as in :8787.")
    if not importlib.util.find_spec("bokeh"):
        raise InputError("--dashboard needs the package bokeh. Install it, or fabdask's extra `dashboard`.")
    return {"dashboard_address": f"{host or LOOPBACK}:{port}"}


def _parse_memory_limit(text: str | None) -> int | None:
    if text is None:
        return None
    from dask.utils import parse_bytes

    with contextlib.suppress(ValueError, OverflowError):
        if (limit := parse_bytes(text)) >= 300e6:
            return limit
    raise InputError(f"--memory-limit is {text!r}. Give a size of at least 300MB, such as 2GB.")


@contextlib.contextmanager
def _start(options: ClusterOptions, most_workers: int | None, worker_bytes: int) -> Iterator[Client]:
    import dask
    from dask.system import CPU_COUNT
    from distributed import Client, LocalCluster

    from fabdask._cluster.memory import total_memory

    limit, memory = _parse_memory_limit(options.memory_limit), total_memory()
    workers = options.workers or max(min(CPU_COUNT, most_workers or CPU_COUNT, memory // worker_bytes), 1)
    config = {
        "distributed.worker.profile.enabled": False,
        "distributed.scheduler.work-stealing": False,
        # A task's memory is not the worker's to spill, so a paused worker would never resume.
        "distributed.worker.memory.pause": False,
        "distributed.admin.system-monitor.gil.enabled": False,
        "distributed.admin.low-level-log-length": 10,  # These logs would keep a thousand finished tasks.
        # These checks would wake five event loops fifty times a second, on the cores that the tiles need.
        "distributed.admin.tick.interval": "500ms",
        "distributed.admin.system-monitor.disk": False,
        "distributed.worker.memory.monitor-interval": "250ms",
        "distributed.worker.multiprocessing-method": start_method(),
    }
    skip_forkserver_preload()
    with (
        tempfile.TemporaryDirectory(prefix="fabdask-", ignore_cleanup_errors=True) as scratch,
        dask.config.set({**config, "temporary-directory": scratch}),
    ):
        try:
            cluster = LocalCluster(
                n_workers=workers,
                threads_per_worker=1,
                memory_limit=limit or memory // workers,
                host=LOOPBACK,
                silence_logs=logging.WARNING if os.environ.get("FABDASK_DEBUG") else logging.CRITICAL,
                **_dashboard_options(options.dashboard),
            )
        except (RuntimeError, OSError) as error:
            raise ClusterError(
                f"Cannot start {workers} local workers: {str(error.__cause__ or error).rstrip('.')}. "
                "Check --workers, --memory-limit and --dashboard."
            ) from error
        try:
            with Client(cluster) as client:
                yield client
        finally:
            _shut_down(cluster)


def _shut_down(cluster: LocalCluster) -> None:
    """Kill the workers without waiting for their tasks. That is safe, since a file is written whole or not at all."""
    import asyncio

    async def kill_workers() -> None:
        for nanny in cluster.workers.values():
            nanny.close_gracefully()  # Otherwise the nanny would start a new worker.
            if pid := nanny.pid:
                with contextlib.suppress(ProcessLookupError):
                    os.kill(pid, getattr(signal, "SIGKILL", signal.SIGTERM))
        # They are taken out of the cluster, which would otherwise wait for the killed workers to answer.
        nannies = [cluster.workers.pop(name) for name in list(cluster.workers)]
        await asyncio.gather(*(nanny.close() for nanny in nannies), return_exceptions=True)

    with contextlib.suppress(Exception):  # A failure here must not hide the outcome of the run.
        cluster.sync(kill_workers)
        cluster.close()
