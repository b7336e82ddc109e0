"""A flag that names a file, given twice, uses both files or is refused."""

import contextlib

import click
import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from cohorts import related

import fabdask
from fabdask._cli.main import cli
from fabdask._cli.options import PathOrUrl

FLAGS = [
    (name, each)
    for name in cli.list_commands(None)
    for each in cli.get_command(None, name).params
    if isinstance(each, click.Option) and isinstance(each.type, PathOrUrl | click.Path | click.File)
]


def invoke(*words):
    ended = CliRunner().invoke(cli, [*map(str, words)], catch_exceptions=False)
    return ended.exit_code, ended.output


@pytest.mark.parametrize(("command", "flag"), [(name, each.opts[-1]) for name, each in FLAGS if not each.multiple])
def test_a_flag_for_one_file_is_refused_twice(command, flag, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    status, output = invoke(command, flag, "first", f"{flag}=second")
    assert status == 2
    assert f"{flag} is given twice" in output
    assert not list(tmp_path.iterdir())


DATA, _ = related(n=40, n_genes=16)
EXTERNALS = [related(n=30, n_genes=16, seed=seed)[1].add_prefix(f"{seed}", axis=0) for seed in (1, 2, 3)]
GENES = list(DATA.columns)


def by_sample(index, k):
    return pd.DataFrame({f"trait{k}": np.random.default_rng(k).normal(size=len(index))}, index).to_csv()


def some(k):
    return GENES[5 * k : 5 * k + 6]


CONTENT = {
    "external": lambda k: EXTERNALS[k].to_csv(),
    "covariates": lambda k: by_sample(DATA.index, k),
    "against": lambda k: by_sample(DATA.index, k),
    "gene-list": lambda k: "\n".join(some(k)),
    "exclude-genes": lambda k: "\n".join(some(k)),
    "genes-of-interest": lambda k: "\n".join(some(k)),
    "gene-labels": lambda k: "id,symbol\n" + "".join(f"{gene},S{gene}\n" for gene in some(k)),
    "prior-pairs": lambda k: "gene_a,gene_b\n" + "".join(f"{some(k)[0]},{gene}\n" for gene in some(k)[1:]),
    "prior-sets": lambda k: "\t".join([f"set{k}", "about", *some(k)]),
    "prior-modules": lambda k: "gene,module\n" + "".join(f"{g},m{i // (3 + k)}\n" for i, g in enumerate(GENES)),
    "prior-loadings": lambda k: by_sample(pd.Index(GENES, name="gene"), k),
    "annotations": lambda k: by_sample(DATA.index, k).replace(f"trait{k}", f"trait{k % 2}"),
    "external-covariates": lambda k: by_sample(EXTERNALS[k % 2].index, k),
    "external-against": lambda k: by_sample(EXTERNALS[k % 2].index, k).replace(f"trait{k}", "trait0"),
}
BOTH = ["--external", "external0.csv", "--external", "external1.csv"]
BESIDES = {
    "annotations": ["--covariate-columns", "trait0,trait1"],
    "external-covariates": BOTH,
    "external-against": [*BOTH, "--against", "traits.csv"],
}


@pytest.mark.parametrize("flag", [each.opts[-1][2:] for name, each in FLAGS if each.multiple and name == "run"])
def test_a_run_depends_on_the_first_of_two_files(flag, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("fabdask._cli.run.connect", lambda *_: contextlib.nullcontext(), raising=False)
    DATA.to_csv("data.csv")
    (tmp_path / "traits.csv").write_text(by_sample(DATA.index, 0))
    suffix = {"prior-sets": "gmt"}.get(flag, "csv")
    for k in (0, 1):
        EXTERNALS[k].to_csv(f"external{k}.csv")
    (tmp_path / f"last.{suffix}").write_text(CONTENT[flag](1))
    runs = set()
    for k in (0, 2):
        (tmp_path / f"first.{suffix}").write_text(CONTENT[flag](k))
        twice = f"--{flag}", f"first.{suffix}", f"--{flag}", f"last.{suffix}"
        assert invoke("run", "data.csv", "--genes=columns", "-o", f"{k}.zarr", *twice, *BESIDES.get(flag, []))[0] == 0
        runs.add(fabdask.open_result(f"{k}.zarr").attrs["run_id"])
    assert len(runs) == 2


def test_an_export_takes_the_genes_of_both_lists(study, tmp_path):
    for gene in ("G1", "G2"):
        (tmp_path / f"{gene}.txt").write_text(gene)
    lists = "--gene-list", tmp_path / "G1.txt", "--gene-list", tmp_path / "G2.txt"
    assert invoke("export", study.store, "-o", tmp_path / "edges.csv", "--fdr", 1, *lists)[0] == 0
    assert len(pd.read_csv(tmp_path / "edges.csv")) == 79 + 78
