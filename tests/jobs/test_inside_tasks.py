"""The public functions, called from the user's own Dask tasks, even when those hold every thread."""

import warnings

import dask
import dask.array as da
import numpy as np
import pandas as pd
import pytest
from distributed import Client, LocalCluster, worker_client
from jobs.harness import PATIENCE, ROOT

import fabdask

IN_PROCESS = {"processes": False, "protocol": "tcp://", "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
IMPORTS_TESTS = {"PYTHONPATH": f"{ROOT}:{ROOT / 'tests'}"}


def analyse(seed, folder):
    """Everything that runs tasks. Without a folder, nothing is stored."""
    data = fabdask.simulate(structure="modules", n_modules=2, n_genes=40, n_samples=120, strength=2, seed=seed).data
    store, other, cohort = (folder and folder / f"{name}{seed}.zarr" for name in ("result", "other", "cohort"))
    result = fabdask.correlation_test(data, store=store, tile_size=20)
    lazy = da.from_array(data.to_numpy(), chunks=60)
    found = [
        fabdask.discoveries(result),
        fabdask.discoveries(result.where(result.r > 0)),
        fabdask.discoveries(fabdask.readjust(result, "weighted")),
        fabdask.partners(result, data.columns[0]),
        fabdask.degree(result),
        fabdask.modules(result, data).labels,
        fabdask.compare(data[:60], data[60:], store=other, tile_size=20).r_a.to_pandas(),
        fabdask.correlation_test(lazy, genes="columns").r.to_pandas(),
        fabdask.fisher_z(data, tile_size=20).to_pandas(),
    ]
    if folder:
        fabdask.ingest(lazy, cohort, genes="columns")
        fabdask.export(result, folder / f"{seed}.csv")
        found.append(pd.read_csv(folder / f"{seed}.csv"))
    return [pd.DataFrame(table).to_csv(float_format="%.6g") for table in found]


def calibrate_and_report(folder):
    data = fabdask.simulate(n_genes=20).data
    fabdask.report(fabdask.correlation_test(data, store=folder / "r.zarr"), folder / "report.html", data=data)
    return str(fabdask.calibrate(data))


@pytest.fixture(scope="module")
def expected(tmp_path_factory):
    folder = tmp_path_factory.mktemp("plain")
    with warnings.catch_warnings(action="ignore", category=fabdask.FabdaskWarning):
        return [analyse(0, None), analyse(1, folder), calibrate_and_report(folder)]


@pytest.mark.filterwarnings("ignore::fabdask.FabdaskWarning")
@pytest.mark.parametrize("workers", ["threads", "processes", "no cluster"])
def test_tasks_that_hold_every_thread_give_what_plain_calls_give(workers, expected, tmp_path, shell):
    calls = [
        dask.delayed(analyse)(0, None),
        dask.delayed(analyse)(1, tmp_path),
        dask.delayed(calibrate_and_report)(tmp_path),
    ]
    if workers == "no cluster":
        found = list(dask.compute(*calls, scheduler="threads", num_workers=2))
    elif workers == "threads":
        with LocalCluster(n_workers=1, threads_per_worker=1, **IN_PROCESS) as cluster, Client(cluster) as client:
            found = [future.result(PATIENCE) for future in client.compute(calls)]
    else:
        _, address = shell.scheduler(env=IMPORTS_TESTS)
        shell.worker(address, env=IMPORTS_TESTS)
        with Client(address) as client:
            found = [future.result(PATIENCE) for future in client.compute(calls)]
    assert found == expected


def test_a_task_has_its_thread_again_after_a_run_and_after_a_failure():
    def work(data):
        fabdask.correlation_test(data, genes="columns")
        with pytest.raises(ZeroDivisionError):
            fabdask.correlation_test(da.from_array(data).map_blocks(lambda _: 1 / 0, meta=data[:0]), genes="columns")
        with worker_client():  # This leaves the worker's pool, and fails if the task is not in it.
            return fabdask.correlation_test(data, genes="columns").n_tested

    with LocalCluster(n_workers=1, threads_per_worker=1, **IN_PROCESS) as cluster, Client(cluster) as client:
        assert client.submit(work, np.random.default_rng(0).normal(size=(50, 10))).result(PATIENCE) == 45
