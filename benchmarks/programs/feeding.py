"""What a tile costs the command and the scheduler, and how busy they keep many workers whose tasks only sleep.

The command and the scheduler do all that they would in a real run, each in a process of its own. The workers share a
third. They sleep in place of each tile, and send back the totals of real tiles of 500 samples.
"""

from __future__ import annotations

import asyncio
import json
import logging
import multiprocessing
import sys
import time
from dataclasses import replace
from itertools import chain

import dask
import numpy as np
import psutil
from distributed import Client, Scheduler, Worker
from stage import while_testing

from benchmarks.inputs import SAMPLES, bands
from fabdask._engine import fab_tiles, fisher_array, run, tile_runner
from fabdask._engine.tile_runner import TileSink
from fabdask._options.requests import split_keywords
from fabdask._prepare.plan import make_plan
from fabdask._progress import Observer
from fabdask._result.pvalue_totals import Subtotal

WHERE = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "dashboard": False}


def schedule(addresses: multiprocessing.Queue) -> None:
    async def serve() -> None:
        async with Scheduler(**WHERE, port=0) as scheduler:
            addresses.put(scheduler.address)
            await scheduler.finished()

    asyncio.run(serve())


def stand_in(seconds: float, n_tiles: int) -> None:
    data, external = (next(bands(SAMPLES, 8000, cohort)) for cohort in (1, 2))
    with run.prepared(make_plan(*split_keywords({"data": data, "external": external}), Observer())) as work:
        graphs = work.graphs([(i, j) for i in range(4) for j in range(4, 8)], TileSink())
        real = [graph.compute(scheduler="sync", optimize_graph=True)[0] for graph in graphs]
    subtotals = [Subtotal.of({each.index: each.tally for each in real[:size]}) for size in range(17)]
    record = real[0].record
    record = replace(record, sample=record.sample[: fab_tiles.SAMPLED_PAIRS // n_tiles], trial=record.trial[:120])

    def report(size: int, *parts: list) -> tile_runner._BatchResult:
        time.sleep(size * seconds)
        return tile_runner._BatchResult(
            size,
            subtotals[size],
            {index: replace(record, sample=record.sample.copy(), trial=record.trial.copy()) for index in chain(*parts)},
            {},
        )

    fisher_array._correlate = lambda *_: [None]
    fisher_array._z_chunk = lambda *_: None
    fab_tiles.fit_tiles = lambda jobs, *_: [job.index for job in jobs]
    tile_runner._batch_result = report


def work(address: str, count: int, seconds: float, n_tiles: int) -> None:
    async def serve() -> None:
        workers = [await Worker(address, nthreads=1, memory_limit=0, **WHERE) for _ in range(count)]
        await workers[0].finished()

    stand_in(seconds, n_tiles)
    # A hundred workers' checks on themselves would fill the one process that they share.
    quiet = {"worker.profile.enabled": False, "admin.tick.interval": "5s", "admin.system-monitor.interval": "60s"}
    dask.config.set({f"distributed.{name}": value for name, value in quiet.items()})
    asyncio.run(serve())


def main(count: int, seconds: float, sizes: list[int]) -> None:
    context = multiprocessing.get_context("spawn")
    scheduler = context.Process(target=schedule, args=(addresses := context.Queue(),), daemon=True)
    scheduler.start()
    address, blocks = addresses.get(), -(-sizes[-1] // 1024)
    workers = context.Process(target=work, args=(address, count, seconds, blocks * (blocks + 1) // 2), daemon=True)
    workers.start()
    run.check_room = lambda *_: None  # No tile is written.
    watched = psutil.Process(scheduler.pid)

    def meters() -> dict[str, float]:
        return {"wall": time.perf_counter(), "command": time.process_time(), "scheduler": sum(watched.cpu_times()[:2])}

    with Client(address) as client:
        client.wait_for_workers(count)
        idle, runs = watched.memory_info().rss, []
        for n_genes in 2048, *sizes:  # The first is for the imports.
            data, external = np.random.default_rng(0).normal(size=(2, 20, n_genes))
            usage = while_testing(meters, data=data, external=external)
            runs.append({**usage, "grown": watched.memory_info().rss - idle})
    workers.kill()
    scheduler.kill()
    small, large = runs[1], runs[-1]
    figures = {
        f"{name}_ms": 1e3 * (large[name] - small[name]) / (large["tiles"] - small["tiles"])
        for name in ("command", "scheduler")
    }
    for size, one in zip(sizes, runs[1:], strict=True):
        figures[f"busy_{size}"] = one["tiles"] * seconds / count / one["wall"]
        figures[f"grown_{size}"] = one["grown"]
    print(json.dumps(figures))


logging.disable(logging.ERROR)
if __name__ == "__main__":
    main(int(sys.argv[1]), float(sys.argv[2]), list(map(int, sys.argv[3:])))
