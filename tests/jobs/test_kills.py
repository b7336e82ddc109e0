"""A job may be killed or stopped at any moment, and a worker may die."""

import signal
import sys

import pytest
from jobs.harness import RECORD, TILES, assert_same, finished_chunks, records, wait_until

import fabdask
from fabdask._cluster.graphs import renamed
from fabdask._engine import tile_runner as engine
from fabdask._errors import StoreError


def held(run, trap, out, finished, *flags):
    """A run that has finished so many tiles, and is stuck at the trap."""
    job = run(*flags, env=trap.environment)
    wait_until(lambda: trap.struck() and len(records(out)) >= finished, "the trap", job)
    return job


@pytest.mark.parametrize(
    ("pattern", "after", "finished"),
    [
        pytest.param(r"run/work/.*/c/", 2, 0, id="ingest"),
        pytest.param(r"prior_mean/c/", 4, 3, id="tiles"),
        pytest.param(r"run/summary\.npz$", 0, TILES, id="q-values"),
    ],
)
def test_a_killed_job_is_taken_up_where_it_was(run, faults, shell, study, out, pattern, after, finished):
    held(run, faults().add("hold", pattern, after=after), out, finished).kill()
    kept = finished_chunks(out)
    assert shell.summary()["status"] == "running"
    with pytest.raises(StoreError, match="unfinished"):
        fabdask.open_result(out)

    run().ends()
    assert_same(out, study.expected)
    assert (shell.summary()["tiles_reused"], shell.summary()["tiles_computed"]) == (len(kept), TILES - len(kept))
    assert kept.items() <= finished_chunks(out).items()
    assert not [*out.rglob("*.partial"), *out.glob("run/work")]


def test_a_killed_ingest_is_not_read_and_does_not_block_the_next(shell, faults, study, tmp_path):
    store, trap = tmp_path / "cohort.zarr", faults().add("hold", r"cohort\.zarr/gene/c/")
    command = "ingest", study.data, "--genes", "columns", "-o", store
    job = shell.fabdask(*command, env=trap.environment)
    wait_until(trap.struck, "the trap", job)
    job.kill()
    with pytest.raises(StoreError, match="unfinished"):
        fabdask.correlation_test(**{**study.keywords, "data": store})

    shell.fabdask(*command).ends()
    assert_same(fabdask.correlation_test(**{**study.keywords, "data": store}), study.expected)


def test_workers_end_when_only_the_command_is_killed(run, faults, out):
    job = held(run, faults().add("hold", RECORD, after=2), out, 2)
    job.process.kill()
    job.ends(-signal.SIGKILL)


@pytest.mark.parametrize(
    ("number", "everyone"),
    [
        pytest.param(signal.SIGTERM, False, id="kubernetes"),
        pytest.param(signal.SIGTERM, True, id="slurm"),
        pytest.param(signal.SIGINT, True, id="ctrl-c"),
    ],
)
def test_a_signal_stops_busy_workers_and_keeps_their_work(run, faults, shell, study, out, number, everyone):
    job = held(run, faults().add("hold", RECORD, after=3), out, 3)  # The workers' tasks never end.
    job.signal_all(number) if everyone else job.process.send_signal(number)
    job.ends(128 + number)
    assert f"Stopped by {number.name}" in job.stderr.splitlines()[-1]
    assert "Warning" not in job.stderr
    assert (shell.summary()["status"], shell.summary()["exit_code"]) == ("failed", 128 + number)

    kept = finished_chunks(out)
    assert len(kept) == 3
    assert_same(fabdask.correlation_test(**study.keywords, store=out), study.expected)
    assert kept.items() <= finished_chunks(out).items()


def test_ctrl_c_while_the_input_is_read_leaves_nothing(run, faults, out):
    trap = faults().add("hold", r"external\.csv$", on="open")
    job = held(run, trap, out, 0)
    job.signal_all(signal.SIGINT)
    job.ends(130)
    assert not out.exists()


ELSEWHERE = """
import signal, threading
from fabdask._cli import exit_status
exit_status._GRACE_SECONDS = 0.1
with exit_status.exits_cleanly():
    threading.Timer(0.5, lambda: signal.pthread_kill(threading.get_ident(), signal.SIGTERM)).start()
    threading.Event().wait()
"""


def test_a_signal_that_lands_on_another_thread_stops_the_command(shell):
    assert "Stopped by SIGTERM" in shell.start(sys.executable, "-c", ELSEWHERE).ends(143).stderr


def test_a_stop_is_not_held_up_by_a_write_that_hangs(run, faults, out):
    job = held(run, faults().add("hold", r"run/work/.*/c/"), out, 0)  # The command itself writes these.
    job.process.terminate()
    assert "Stopped by SIGTERM" in job.ends(143).stderr


def test_a_worker_killed_in_mid_tile_changes_nothing(run, faults, study, out):
    trap = faults().add("kill", r"prior_mean/c/", after=3, times=1)
    run(env=trap.environment).ends()
    assert len(trap.struck()) == 1
    assert_same(out, study.expected)


def test_a_tile_that_the_scheduler_gives_up_on_is_tried_again(run, faults, study, out):
    flags = "--method", "bootstrap", "--n-bootstrap", 100
    trap = faults().add("kill", r"run/tiles/1\.2\.npz$", times=2)
    run(*flags, env={**trap.environment, "DASK_DISTRIBUTED__SCHEDULER__ALLOWED_FAILURES": "0"}).ends()
    assert len(trap.struck()) == 2
    assert_same(out, fabdask.correlation_test(**study.keywords, method="bootstrap", n_bootstrap=100))


@pytest.mark.parametrize("method", ["pooled", "bootstrap"])
def test_a_tile_that_is_tried_again_needs_nothing_of_its_failed_try(study, monkeypatch, method):
    keywords, build = {**study.keywords, "method": method}, engine.then
    keywords |= {"n_bootstrap": 100} if method == "bootstrap" else {}
    expected = fabdask.correlation_test(**keywords)

    def second_try(*batch):
        again = renamed(first := build(*batch))
        assert not set(again.dask) & set(first.dask)
        return again

    monkeypatch.setattr(engine, "then", second_try)
    assert_same(fabdask.correlation_test(**keywords), expected)


def test_a_tile_that_kills_every_worker_ends_the_run(run, faults, out):
    trap = faults().add("kill", r"run/tiles/3\.3\.npz$")
    job = run(env={**trap.environment, "DASK_DISTRIBUTED__SCHEDULER__ALLOWED_FAILURES": "0"}).ends(6)
    assert "lack of memory" in job.stderr
    assert records(out)


def test_a_second_run_at_one_output_is_turned_away(run, faults, study, out):
    trap = faults().add("hold", RECORD, after=3)
    first = held(run, trap, out, 3)
    assert "Another run is writing" in run("--overwrite", "--seed", 1).ends(4).stderr
    with pytest.raises(StoreError, match="Another run is writing"):
        fabdask.correlation_test(**study.keywords, store=out)
    trap.release()
    first.ends()
    assert_same(out, study.expected)
