"""Schedulers that are joined, with and without TLS, and what a local cluster listens on."""

import errno
import re
import shutil
import socket
import urllib.request

import psutil
import pytest
import trustme
from jobs.harness import RECORD, assert_same, finished_chunks, need, records, stamps, wait_until

import fabdask

BRIEF = {"DASK_DISTRIBUTED__COMM__TIMEOUTS__CONNECT": "3s"}


def listening(job):
    sockets = [each for process in job.members() for each in process.net_connections("inet")]
    return {each.laddr.ip for each in sockets if each.status == psutil.CONN_LISTEN}


def test_a_local_cluster_listens_only_on_loopback(run, faults):
    trap = faults().add("hold", RECORD)
    job = run(env=trap.environment)
    wait_until(trap.struck, "the first tile", job)
    assert listening(job) == {"127.0.0.1"}


def test_the_dashboard_is_served_on_loopback(run, faults):
    need("bokeh")
    trap = faults().add("hold", RECORD)
    job = run("--dashboard", ":0", env=trap.environment)
    wait_until(trap.struck, "the first tile", job)
    link = re.search(r"Dashboard: (http://127\.0\.0\.1:\d+/status)", job.stderr)[1]
    with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(link) as page:
        assert b"Bokeh" in page.read()
    assert listening(job) == {"127.0.0.1"}
    trap.release()
    job.ends()


def test_a_run_waits_for_workers_and_outlives_them_all(run, shell, faults, study, out):
    _, address = shell.scheduler()
    job = run("--scheduler", address)
    wait_until(lambda: "Workers: 0. Waiting" in job.stderr, "word of the wait", job)
    trap = faults().add("hold", RECORD, after=3)
    first = shell.worker(address, env=trap.environment)
    wait_until(lambda: trap.struck() and "Workers: 1" in job.stderr, "the first worker", job, first)
    first.kill()
    wait_until(lambda: "Workers: 0 (1 lost" in job.stderr, "word of the loss", job)
    shell.worker(address)
    job.ends()
    assert_same(out, study.expected)


def test_a_lost_scheduler_ends_the_run_and_keeps_its_work(run, shell, faults, study, out):
    scheduler, address = shell.scheduler()
    trap = faults().add("hold", RECORD, after=3)
    worker, job = shell.worker(address, env=trap.environment), run("--scheduler", address)
    wait_until(trap.struck, "the trap", job, worker)
    scheduler.kill()
    assert "connection to the Dask scheduler was lost" in job.ends(6).stderr
    worker.kill()
    kept = finished_chunks(out)
    assert len(kept) == len(records(out)) == 3
    assert_same(fabdask.correlation_test(**study.keywords, store=out), study.expected)
    assert kept.items() <= finished_chunks(out).items()


def test_a_scheduler_that_is_not_there(run, out):
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        job = run("--scheduler", f"tcp://127.0.0.1:{closed.getsockname()[1]}", env=BRIEF).ends(6)
    assert "Cannot join the scheduler" in job.stderr
    assert not out.exists()


def test_a_scheduler_with_another_version_is_refused(run, shell, out, tmp_path):
    record = tmp_path / "older" / "fabdask-0.0.1.dist-info" / "METADATA"
    record.parent.mkdir(parents=True)
    record.write_text("Metadata-Version: 2.1\nName: fabdask\nVersion: 0.0.1\n")
    _, address = shell.scheduler(env={"PYTHONPATH": str(tmp_path / "older")})
    assert "The scheduler has fabdask 0.0.1" in run("--scheduler", address).ends(6).stderr
    assert not out.exists()


def test_workers_that_cannot_see_the_output_are_found_out_before_it_is_overwritten(run, shell, faults, study, out):
    _, address = shell.scheduler()
    shell.worker(address, env=faults().add(errno.ENOENT, re.escape(str(out)), on="open").environment)
    assert "workers cannot see" in run("--scheduler", address).ends(3).stderr
    shutil.rmtree(out)
    shutil.copytree(study.store, out)
    before = stamps(out.rglob("*"))
    assert "workers cannot see" in run("--scheduler", address, "--overwrite").ends(3).stderr
    assert stamps(out.rglob("*")) == before


@pytest.fixture
def certificates(tmp_path):
    """Makes a new authority, and gives the flags of a certificate that it signed."""

    def make(name):
        authority = trustme.CA()
        issued = authority.issue_cert("127.0.0.1")
        files = {"ca-file": authority.cert_pem, "cert": issued.cert_chain_pems[0], "key": issued.private_key_pem}
        for flag, content in files.items():
            content.write_to_path(tmp_path / f"{name}-{flag}.pem")
        return [word for flag in files for word in (f"--tls-{flag}", tmp_path / f"{name}-{flag}.pem")]

    return make


def test_tls(run, shell, study, out, certificates):
    ours, others = certificates("ours"), certificates("others")
    _, address = shell.scheduler("--protocol", "tls", *ours)
    assert address.startswith("tls://")
    shell.worker(address, "--protocol", "tls", *ours)
    for flags in ([], others):
        assert "the certificates" in run("--scheduler", address, *flags, env=BRIEF).ends(6).stderr
    run("--scheduler", address, *ours).ends()
    assert_same(out, study.expected)
