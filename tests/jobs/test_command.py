"""The job file, the summary, the log, exit codes and the dry run."""

import json
import os
import pty
import re
import shutil
import threading

import pytest
from click.testing import CliRunner
from jobs.harness import ROOT, TILES, assert_same, stamps

from fabdask._cli import exit_status
from fabdask._cli import run as command
from fabdask._errors import InputError


def invoke(*arguments):
    """`fabdask run --dry-run` in this process."""
    return CliRunner().invoke(command.run, [*map(str, arguments), "--dry-run"], catch_exceptions=False)


def test_a_job_file_runs_from_any_folder_with_a_summary_and_a_plain_log(shell, study, tmp_path):
    folder = tmp_path / "my job"
    folder.mkdir()
    shutil.copy(study.data, folder)
    (folder / "job.toml").write_text(
        f'data = "data.csv"\nexternal = "{study.external}"\noutput = "out.zarr"\nsummary = "summary.json"\n'
        'genes = "columns"\ntile-size = 20\nmax_offset = 2\nfdr = 0.1\nworkers = 2\nmemory_limit = "1GB"\n'
    )
    job = shell.fabdask("run", "--job", "my job/job.toml").ends()
    assert_same(folder / "out.zarr", study.expected)

    summary = json.loads((folder / "summary.json").read_text())
    found = {test: int((study.expected[f"q_{test}"] <= 0.1).sum()) // 2 for test in ("umpu", "fab")}
    assert (summary["status"], summary["exit_code"], summary["discoveries"]) == ("finished", 0, found)
    assert (summary["n_samples"], summary["n_tested"], summary["tiles_computed"]) == (50, 80 * 79 // 2, TILES)
    assert f"FAB {found['fab']:,}, UMPU {found['umpu']:,}" in job.stdout
    manual = (ROOT / "docs" / "how-to" / "scheduled-jobs.md").read_text()
    assert [key for key in summary if f"`{key}`" not in manual] == []

    assert f"Testing: {TILES} of {TILES}" in job.stderr
    for line in job.stderr.split("\n")[:-1]:
        assert re.fullmatch(r"\d{4}-\d\d-\d\d \d\d:\d\d:\d\d [ -~]+", line)


def test_a_terminal_gets_bars(run):
    ours, theirs = pty.openpty()
    job = run(stderr=theirs, env={"TERM": "xterm"})
    os.close(theirs)
    shown = b""
    with open(ours, "rb", buffering=0) as terminal, pytest.raises(OSError, match="Input/output"):  # noqa: PT012
        while part := terminal.read(4096):
            shown += part
    job.ends()
    assert f"Testing: {TILES} of {TILES}".encode() in shown
    assert shown.endswith((b"\r", b"\n"))  # The cursor is back at the start of a line.
    assert b"\x1b" not in shown


def test_a_long_tmpdir_does_not_stop_the_workers(run, study, out, tmp_path):
    scratch = tmp_path / ("long" * 30)
    scratch.mkdir()
    job = run("--quiet", "--workers", 1, env={"TMPDIR": str(scratch)}).ends()
    assert job.stderr == ""
    assert_same(out, study.expected)
    assert not list(scratch.iterdir())


def test_flags_override_the_job_file_and_every_flag_is_a_key(study, tmp_path):
    job = tmp_path / "job.toml"
    job.write_text(
        f'data = "{study.data}"\noutput = "out.zarr"\nsummary = "plan.json"\ngenes = "columns"\n'
        "seed = 3\nridge = 1\nmax_offset = inf\ndetails = true\ncategorical = []\n"
    )
    invoke("--job", job, "--seed", 4)
    settings = json.loads((tmp_path / "plan.json").read_text())["settings"]
    assert [settings[name] for name in ("seed", "ridge", "max_offset", "details")] == [4, 1, "inf", True]
    for parameter in command.run.params:
        assert parameter.opts[-1].lstrip("-").replace("-", "_") == parameter.name


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (b"tile_sise = 3", "unknown key 'tile_sise'. Did you mean tile_size?"),
        (b"[run]\nseed = 3", "unknown key 'run'"),
        (b'job = "other.toml"', "unknown key 'job'"),
        (b"tile_size = 2.5", "Give a whole number"),
        (b'overwrite = "no"', "Give true or false"),
        (b"workers = true", "Give a whole number"),
        (b'data = ["a.csv", "b.csv"]', "Give text in quotes"),
        (b"subset = [1]", "Give text in quotes"),
        (b"tile_size = 3\ntile-size = 4", "sets tile_size twice"),
        (b"method = pooled", "not TOML.*line 1"),
        ("seed = 1".encode("utf-16"), "not TOML in UTF-8"),
        (None, "does not exist"),
    ],
)
def test_a_faulty_job_file_is_refused(tmp_path, content, words):
    if content:
        (tmp_path / "job.toml").write_bytes(content)
    with pytest.raises(InputError, match=words):
        invoke("--job", tmp_path / "job.toml")


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        (["--memory-limit", "lots"], "Give a size"),
        (["--memory-limit", "2"], "at least 300MB"),
        (["--dashboard", "yes"], "Give a port"),
        (["--scheduler", ""], "is empty"),
        (["--scheduler", "tcp://127.0.0.1:1", "--workers", "2"], "one or the other"),
        (["--tls-cert", "a.pem"], "Give all three"),
        (["--scheduler", "tls://127.0.0.1:1", "--tls-cert", "a.pem", "--tls-ca-file", "b.pem"], "does not exist"),
        (["--fdr", "nan"], "from 0 to 1"),
        (["-o", "http://127.0.0.1:1/out.zarr"], "can only be read"),
        (["-o", f"{__file__}/out.zarr"], "is a file"),
        (["-o", "nothing://out.zarr"], "Check the URL"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_bad_flags_are_refused_before_any_input_is_read(out, flags, words):
    with pytest.raises(InputError, match=words):
        invoke("absent.csv", "-o", out, *flags)


def test_a_dry_run_shows_the_needs_and_writes_no_result(study, out, tmp_path):
    shown = invoke(*study.flags, "-o", out, "--summary", tmp_path / "plan.json").stdout
    for pattern in (r"Pairs +3,160", rf"Tasks +\d+, in {TILES} tiles", r"Memory +about .* a worker", "Output size"):
        assert re.search(pattern, shown)
    summary = json.loads((tmp_path / "plan.json").read_text())
    assert summary["status"] == "planned"
    assert summary["estimates"]["result_bytes"] >= sum(path.stat().st_size for path in study.store.rglob("*/c/*/*"))
    assert not out.exists()


def test_a_dry_run_foresees_a_refusal_and_never_overwrites(study, out):
    shutil.copytree(study.store, out)
    before = stamps(out.rglob("*"))
    with pytest.raises(InputError, match="seed was 0"):
        invoke(*study.flags, "-o", out, "--seed", 1)
    invoke(*study.flags, "-o", out, "--seed", 1, "--overwrite")
    assert stamps(out.rglob("*")) == before


def test_a_summary_replaces_only_a_summary(study, out, tmp_path):
    for content in ("notes", '"fabdask_summary"', "[]", "{}"):
        (tmp_path / "mine.json").write_text(content)
        with pytest.raises(InputError, match="not a fabdask summary"):
            invoke(*study.flags, "-o", out, "--summary", tmp_path / "mine.json")
        assert (tmp_path / "mine.json").read_text() == content
    for path, words in (
        (out / "s.json", "lies in the result"),
        (tmp_path, "is a folder"),
        (study.data / "s", "a file"),
    ):
        with pytest.raises(InputError, match=words):
            invoke(*study.flags, "-o", out, "--summary", path)
    assert not out.exists()


def test_a_summary_can_go_into_a_pipe(study, out, tmp_path):
    pipe, received = tmp_path / "pipe", []
    os.mkfifo(pipe)
    reader = threading.Thread(target=lambda: received.append(json.loads(pipe.read_text())), daemon=True)
    reader.start()
    invoke(*study.flags, "-o", out, "--summary", pipe)
    reader.join()
    assert received[0]["status"] == "planned"
    assert pipe.is_fifo()


@pytest.mark.parametrize(
    ("flags", "status", "words"), [(["--external", "absent.csv"], 2, "does not exist"), (["--seed", 1], 3, "seed was")]
)
def test_a_failure_has_its_status_and_one_message_in_log_and_summary(run, shell, study, out, flags, status, words):
    shutil.copytree(study.store, out)
    job = run("--quiet", *flags).ends(status)
    summary = shell.summary()
    assert (summary["status"], summary["exit_code"]) == ("failed", status)
    assert words in summary["error"]
    assert (job.stdout, job.stderr) == ("", f"Error: {summary['error']}\n")


def test_every_status_is_in_the_manual():
    listed = re.findall(r"^\| (\d+) \|", (ROOT / "docs" / "how-to" / "scheduled-jobs.md").read_text(), re.MULTILINE)
    assert set(map(int, listed)) == {
        0,
        1,
        130,
        143,
        exit_status.NOT_CALIBRATED,
        *(status for _, status in exit_status.STATUSES),
    }
