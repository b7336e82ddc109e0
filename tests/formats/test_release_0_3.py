"""What release 0.3.0 stored opens whole, and its commands find it finished."""

import json
import shutil
from pathlib import Path

import pandas as pd
import pytest
from click.testing import CliRunner

import fabdask
from fabdask._cli.main import cli

RELEASED = Path(__file__).parent / "release-0.3.0"
COMMANDS = [line.split() for line in (RELEASED / "commands.txt").read_text().splitlines() if line[0] != "#"]
RUNS = [words for words in COMMANDS if words[0] in ("run", "compare")]


def command(*words):
    assert CliRunner().invoke(cli, words, catch_exceptions=False).exit_code == 0


@pytest.fixture(autouse=True)
def in_a_copy(tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(RELEASED, tmp_path / "study"))


@pytest.mark.parametrize("words", RUNS, ids=lambda words: words[-1])
def test_a_result_is_found_finished_and_keeps_its_pairs(words):
    command(*words, "--summary", "summary.json")
    assert json.loads(Path("summary.json").read_text())["tiles_computed"] == 0
    expected = pd.read_csv(words[-1].replace(".zarr", ".edges.csv"))
    pd.testing.assert_frame_equal(fabdask.discoveries(words[-1], 1, top=20), expected, check_dtype=False, atol=0)
    data = ["--data", "tested.csv", *["--data", "other.csv"] * (words[0] == "compare")]
    command("report", words[-1], "-o", "report.html", *data)


def test_its_modules_are_found_again():
    (words,) = (words for words in COMMANDS if words[0] == "modules")
    command(*words[:-1], "again", "--data", "tested.csv")
    for name in "modules", "genes", "eigengenes", "traits", "enrichment", "preservation":
        pd.testing.assert_frame_equal(pd.read_csv(f"again/{name}.csv"), pd.read_csv(f"modules/{name}.csv"), rtol=1e-4)
    assert fabdask.Modules.open("modules").labels.equals(fabdask.Modules.open("again").labels)
