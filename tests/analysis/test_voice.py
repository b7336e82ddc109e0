"""What a caller in Python is shown: progress, and messages in Python's own spelling."""

import ast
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
from fabdask import _progress as progress
from fabdask._cli.main import cli
from fabdask._messages import as_flags, as_keywords, command, flag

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
    ("marked", "on_command_line", "in_python"),
    [
        (flag("overwrite", True), "--overwrite", "overwrite=True"),
        (flag("intercept", False), "--no-intercept", "intercept=False"),
        (flag("columns", "*_TPM"), "--columns '*_TPM'", "columns='*_TPM'"),
        (flag("min_nonzero", 5), "--min-nonzero 5", "min_nonzero=5"),
        (command("run"), "`fabdask run`", "`fabdask.correlation_test`"),
    ],
)
def test_an_option_has_two_spellings(marked, on_command_line, in_python):
    assert (as_flags(marked), as_keywords(marked)) == (on_command_line, in_python)


def test_the_users_own_text_is_never_respelled(tmp_path):
    with pytest.raises(fabdask.InputError, match=re.escape("old --seed 3.csv does not exist")):
        fabdask.correlation_test(tmp_path / "old --seed 3.csv")
    COUNTS.T.to_csv(counts := tmp_path / "my --null exact `fabdask run`.csv")
    said = fabdask.summary(noted(counts, store=tmp_path / "r.zarr")[0]).splitlines()[-1]
    assert f"{counts.name} looks like raw counts" in said
    assert 'transform="logcpm"' in said
    assert "--transform logcpm" in CliRunner().invoke(cli, ["info", str(tmp_path / "r.zarr")]).stdout


def test_every_message_of_the_library_marks_its_options():
    package = Path(fabdask.__file__).parent
    command_line = {*package.glob("_cli/*"), package / "_cluster" / "connect.py"}
    for path in set(package.rglob("*.py")) - command_line - {package / "_messages.py"}:
        nodes = list(ast.walk(ast.parse(path.read_text())))
        docstrings = {node.value for node in nodes if isinstance(node, ast.Expr)}
        texts = [node.value for node in nodes if isinstance(node, ast.Constant) and node not in docstrings]
        assert not [text for text in texts if re.search(r"(^|[ (])--[a-z]", str(text))], path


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
    code = "from fabdask import _progress; _progress.PATIENCE = 0; _progress.Display(True).progress('<b>', 1, 2)"
    test = "import fabdask; _ = fabdask.correlation_test(fabdask.simulate().data, tile_size=40)"
    notebook = nbformat.v4.new_notebook(cells=list(map(nbformat.v4.new_code_cell, [code, test])))
    under_way, finished = (cell.outputs for cell in nbclient.execute(notebook).cells)
    assert under_way[0].data["text/html"] == '<progress value="1" max="2"></progress> &lt;b&gt;: 1 of 2'
    assert [output.data["text/html"] for output in finished] == [""]
