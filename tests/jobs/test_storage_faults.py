"""Disks that fill up, fail for a moment, or fail for good."""

import errno
import pickle
import sys
from multiprocessing.reduction import ForkingPickler

import distributed.protocol.pickle
import pytest
from jobs.harness import TILES, assert_same, finished_chunks

import fabdask
from fabdask._cli.exit_status import describe
from fabdask._errors import InputError, StorageError
from fabdask._store.credentials import redact
from fabdask._store.location import Location
from fabdask._store.retries import retrying


def test_passing_errors_are_retried_wherever_they_strike(run, faults, study, out):
    trap = faults()
    for pattern in (r"plan\.json$", r"run/work/.*/c/", r"/r/c/", r"run/tiles/", r"summary\.npz$", r"zarr/zarr\.json$"):
        trap.add(errno.EIO, pattern, times=1)
    for pattern in (r"run/work/.*/c/\d+/\d+$", r"plan\.json$", r"seals\.npz$", r"external\.csv$"):
        trap.add(errno.ESTALE, pattern, on="open", times=1)
    run(env=trap.environment).ends()
    assert len(trap.struck()) == len(trap.rules)
    assert_same(out, study.expected)


def test_a_full_disk_gives_one_message_and_keeps_finished_tiles(run, faults, study, out):
    job = run(env=faults().add(errno.ENOSPC, r"/r/c/", after=6).environment).ends(5)
    assert "is full. Free some space and run the same command again" in job.stderr.splitlines()[-1]
    kept = finished_chunks(out)
    assert 0 < len(kept) < TILES
    assert_same(fabdask.correlation_test(**study.keywords, store=out), study.expected)
    assert kept.items() <= finished_chunks(out).items()


def test_a_limit_that_the_kernel_enforces_leaves_no_half_written_file(shell, study, tmp_path):
    limited = "bash", "-c", 'ulimit -f 4; exec "$@"', "-", sys.executable, "-B", "-m", "fabdask"
    (tmp_path / "edges.csv").write_text("earlier")
    job = shell.start(*limited, "export", study.store, "-o", "edges.csv", "--fdr", 1, "--overwrite").ends(5)
    assert "edges.csv is full" in job.stderr
    assert [(path.name, path.read_text()) for path in tmp_path.glob("edges*")] == [("edges.csv", "earlier")]


def test_a_log_that_cannot_be_written_does_not_stop_the_run(run, study, out):
    with open("/dev/full", "wb") as full:
        run(stderr=full).ends()
    assert_same(out, study.expected)


@pytest.fixture
def failing(monkeypatch):
    """Makes an action that always raises an error, and counts its calls."""
    monkeypatch.setattr("fabdask._store.retries.RETRY_PAUSES", (0, 0, 0))

    def make(error):
        def action():
            action.calls += 1
            raise error

        action.calls = 0
        return action

    return make


def test_an_error_that_does_not_pass_has_a_status_of_its_own(failing):
    action = failing(OSError(errno.EIO, "Input/output error"))
    with pytest.raises(StorageError, match=r"the store.*Input/output error") as caught:
        retrying(lambda: retrying(action, "the store"), "another")
    assert action.calls == 4
    assert describe(caught.value)[0] == 7


@pytest.mark.parametrize(
    ("error", "status"),
    [
        (OSError(errno.ENOSPC, "full"), 5),
        (OSError(errno.EDQUOT, "quota"), 5),
        (PermissionError("Access Denied"), 2),
        (OSError(errno.EROFS, "Read-only file system"), 2),
        (ZeroDivisionError(), 1),
    ],
    ids=repr,
)
def test_lasting_errors_are_not_retried(failing, error, status):
    action = failing(error)
    with pytest.raises((OSError, ZeroDivisionError)) as caught:
        retrying(action, "the store")
    assert (action.calls, describe(caught.value)[0]) == (1, status)


@pytest.mark.parametrize(
    "url",
    [
        "sftp://me:SECRET@127.0.0.1/a.csv",
        "sftp://me:SE/CR@ET@127.0.0.1/a.csv",
        "sftp://SECRET@127.0.0.1/a.csv",
        "sftp://127.0.0.1/a.csv?X-Amz-Signature=SECRET&b=a@SECRET",
    ],
)
def test_credentials_are_cut_from_urls(url):
    assert redact(f"Cannot read '{url}'.") == "Cannot read 'sftp://127.0.0.1/a.csv'."
    assert repr(Location.of(url, {"secret": "SECRET"})) == "sftp://127.0.0.1/a.csv"


def test_keys_inside_an_s3_url_are_refused_without_being_shown():
    with pytest.raises(InputError, match=r"^The URL of s3://bucket/a\.csv holds credentials"):
        Location.of("s3://KEY:SEC/RET@bucket/a.csv")


class HttpError(Exception):
    """As in gcsfs."""

    def __init__(self, code):
        super().__init__(f"The reason, {code}")
        self.code = code


@pytest.mark.parametrize(
    ("error", "raised", "words", "calls"),
    [
        (OSError("Forbidden: b/lab/o\nNo access"), PermissionError, "No access.*gs://lab", 1),
        (HttpError(503), StorageError, "even after several tries", 4),
        (HttpError(429), StorageError, "even after several tries", 4),
        (HttpError(401), StorageError, "expired.* Renew them", 1),
        (ValueError("Bad Request: b/lab/o\ninvalid argument"), InputError, "The server refuses", 1),
        (type("RefreshError", (Exception,), {})("invalid_grant"), StorageError, "expired.* Renew them", 1),
        (RuntimeError("The refreshed credentials are still expired."), StorageError, "expired.* Renew them", 1),
    ],
)
def test_the_errors_of_gcsfs_and_of_token_providers_are_told_apart(failing, error, raised, words, calls):
    action = failing(error)
    with pytest.raises(raised, match=words):
        retrying(action, "gs://lab")
    assert action.calls == calls


@pytest.mark.parametrize(
    ("url", "options", "kept"),
    [
        ("https://me:SECRET@127.0.0.1/r.zarr?token=SECRET", {}, {}),
        ("https://127.0.0.1/r.zarr", {"headers": {"Authorization": "SECRET"}}, {}),
        ("gs://lab/r.zarr", {"token": {"private_key": "SECRET"}, "project": "p"}, {"project": "p"}),
        (
            "s3://lab/r.zarr",
            {"anon": False, "client_kwargs": {"aws_session_token": "SECRET", "endpoint_url": "http://a:SECRET@[::1]"}},
            {"anon": False, "client_kwargs": {"endpoint_url": "http://[::1]"}},
        ),
    ],
)
def test_only_a_task_is_pickled_with_its_credentials(url, options, kept):
    location = Location.of(url, options) / "r"
    assert b"SECRET" not in pickle.dumps(location)
    assert pickle.loads(pickle.dumps(location)).options == kept
    for sent in (distributed.protocol.pickle.dumps(location), ForkingPickler.dumps(location)):
        assert (pickle.loads(sent).url, pickle.loads(sent).options) == (location.url, options)
