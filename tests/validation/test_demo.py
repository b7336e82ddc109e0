"""The demo, from an empty folder and from one that is in use."""

import re
import shlex

import pandas as pd


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def test_the_demo_counts_truly_and_runs_again_without_replacing_anything(command, tmp_path):
    done = command("demo")
    assert done.returncode == 0, done.stderr
    assert "Warning" not in done.stderr
    folder = tmp_path / "fabdask-demo"
    counts = {
        test: (int(true.replace(",", "")), int(false.replace(",", "")))
        for test, true, false in re.findall(r"(FAB|UMPU) +([\d,]+) true and ([\d,]+) false", done.stdout)
    }
    edges, truth = pd.read_csv(folder / "edges.csv"), pd.read_csv(folder / "truth.csv", index_col=0)
    real = truth.stack()[list(zip(edges.gene_a, edges.gene_b, strict=True))] != 0
    assert counts["FAB"] == (real.sum(), (~real).sum())
    assert counts["FAB"][0] > counts["UMPU"][0]
    assert "<html" in (folder / "report.html").read_text()

    suggested = shlex.split(re.search(r"fabdask (export .*)", done.stdout)[1])
    assert command(*suggested).returncode == 0

    (folder / "edges.csv").write_text("my notes")
    before = contents(folder)
    assert command("demo").returncode == 0
    assert contents(folder) == before
    assert (tmp_path / "fabdask-demo-2" / "report.html").exists()


def test_a_folder_in_use_gets_a_new_one_inside_it(command, tmp_path):
    (tmp_path / "data.csv").write_text("mine")
    assert command("demo", "-o", ".").returncode == 0
    assert (tmp_path / "fabdask-demo" / "edges.csv").exists()
    assert "is a file" in command("demo", "-o", "data.csv").stderr
    assert (tmp_path / "data.csv").read_text() == "mine"
