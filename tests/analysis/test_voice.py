"""What a caller in Python is shown: progress, and messages in Python's own spelling."""

import io
import re
import sys
from pathlib import Path

import nbclient
import nbformat
import numpy as np
import pytest
from click.testing import CliRunner
from cohorts import frame, noted, related

import fabdask
from fabdask._api import progress
from fabdask._cli.main import cli
from fabdask._messages import as_keywords

COUNTS = frame(np.random.default_rng(0).poisson(50, (20, 6)))


def test_each_interface_names_its_own_spelling(tmp_path):
    said = noted(COUNTS)[1]
    assert 'transform="logcpm"' in said
    assert "--" not in said
    with pytest.raises(fabdask.InputError, match=r"^top_variable is 1\."):
        fabdask.correlation_test(COUNTS, top_variable=1)
    COUNTS.T.to_csv(tmp_path / "counts.csv")
    done = CliRunner().invoke(cli, ["run", f"{tmp_path}/counts.csv", "-o", f"{tmp_path}/r.zarr", "--dry-run"])
    assert "--transform logcpm" in done.stderr
    assert "--" not in noted(COUNTS)[1]


@pytest.mark.parametrize(
    ("message", "respelled"),
    [
        ("Add --overwrite, or --no-intercept.", "Add overwrite=True, or intercept=False."),
        ("Try --columns '*_TPM' or --min-nonzero 5.", "Try columns='*_TPM' or min_nonzero=5."),
        ("`fabdask run` reads a--b.csv and '--x'.", "`fabdask.correlation_test` reads a--b.csv and '--x'."),
    ],
)
def test_respelling_leaves_the_users_text_alone(message, respelled):
    assert as_keywords(message) == respelled


def test_no_flag_survives_in_any_message_of_the_library():
    package = Path(fabdask.__file__).parent
    for path in [*package.glob("_prepare/*.py"), *package.glob("_io/**/*.py"), *package.glob("_engine/*.py")]:
        assert not re.search(r"[ (]--[a-z]", as_keywords(path.read_text())), path


class Terminal(io.StringIO):
    def isatty(self):
        return True


@pytest.mark.parametrize(
    ("stream", "wanted", "shown"), [(Terminal, True, True), (Terminal, False, False), (io.StringIO, True, False)]
)
def test_progress_shows_in_a_terminal_unless_turned_off_and_never_in_a_log(stream, wanted, shown, monkeypatch):
    monkeypatch.setattr(progress, "PATIENCE", 0)
    monkeypatch.setattr(progress, "_REFRESH", 0)
    monkeypatch.setattr(sys, "stderr", stream())
    fabdask.correlation_test(*related(), tile_size=5, progress=wanted)
    written = sys.stderr.getvalue()
    assert ("Testing: 3 of 6" in written) == bool(written) == shown
    assert not written.split("\r")[-2:][0].strip()


@pytest.mark.slow
def test_progress_shows_in_a_notebook_and_goes_away():
    code = "from fabdask._api import progress; progress.PATIENCE = 0; progress.Progress().show('<b>', 1, 2)"
    test = "import fabdask; _ = fabdask.correlation_test(fabdask.simulate().data, tile_size=40)"
    notebook = nbformat.v4.new_notebook(cells=list(map(nbformat.v4.new_code_cell, [code, test])))
    under_way, finished = (cell.outputs for cell in nbclient.execute(notebook).cells)
    assert under_way[0].data["text/html"] == '<progress value="1" max="2"></progress> &lt;b&gt;: 1 of 2'
    assert [output.data["text/html"] for output in finished] == [""]
