"""Bad input gets one message with the cause and the remedy, before anything is written."""

import numpy as np
import pandas as pd
import pytest
from cohorts import frame, related

import fabdask
from fabdask._store.location import Location

DATA, EXTERNAL = related()
AGE = pd.DataFrame({"age": np.arange(40) / 2}, index=DATA.index)
CASES = {
    "infinite value for gene 'G2' in sample 's0'": {"data": DATA.assign(G2=np.inf)},
    "infinite value for gene 'G3'": {"external": EXTERNAL.assign(G3=-np.inf)},
    "G2": {"data": DATA.assign(G2=["high", *DATA.G2[1:]])},
    "at least 4 samples": {"data": DATA.iloc[:3]},
    "3 samples x 14 genes": {"external": EXTERNAL.iloc[:3]},
    "2 genes": {"data": DATA[["G0"]]},
    "no pair to test": {"data": DATA * 0},
    "no shared genes": {"external": EXTERNAL.add_prefix("mouse_")},
    "only be matched by position": {"data": DATA.values, "external": EXTERNAL.values[:, 1:]},
    "Choose one of: pooled, external, bootstrap": {"method": "fab"},
    r"tile_size is 1\.": {"tile_size": 1},
    r"tile_size is 100\.0": {"tile_size": 100.0},
    r"max_offset is nan": {"max_offset": np.nan},
    r"ridge is -1": {"ridge": -1},
    r"seed is None": {"seed": None},
    r"intercept is 'no'": {"intercept": "no"},
    r"n_bootstrap is 3": {"n_bootstrap": 3},
    "leaves no linking model": {"external": EXTERNAL, "degree": 0, "intercept": False},
    "nothing to fit": {"intercept": False},
    "needs another cohort": {"method": "external"},
    "no external cohort": {"external_covariates": AGE},
    "negative value": {"transform": "log"},
    'Use missing="pairwise"': {"data": DATA.mask(np.eye(40, 14)[np.arange(40) % 14] > 0), "missing": "complete"},
    "No sample of": {"covariates": AGE.rename(str.upper)},
    "several rows for s0": {"covariates": pd.concat([AGE, AGE.iloc[:1] + 1])},
    "Use fewer covariates": {"covariates": frame(np.random.default_rng(0).normal(size=(40, 37)))},
    "40 categories": {"covariates": AGE.assign(id=AGE.index)},
    "'age'.* not a finite number": {"covariates": AGE.assign(age=np.inf)},
    "no annotation 'sex'. Choose from: age": {"covariates": AGE, "covariate_columns": ["sex"]},
    "categorical names sex": {"covariates": AGE, "categorical": ["sex"]},
    r"lack a covariate \(x\)": {"covariates": AGE.assign(x=[1.0, *[np.nan] * 39])},
    "nothing uses it": {"annotations": AGE},
    "index the data instead": {"subset": DATA.G0 > 0},
    "allows no value of age": {"subset": {"age": []}},
    "goes in prior_matrix": {"external": EXTERNAL.corr()},
    "Write it as column=value": {"subset": "B"},
    "No gene of gene_list": {"gene_list": ["TP53"]},
    "Did you mean G13": {"genes_of_interest": ["G133"]},
    "relax": {"min_observed": 41},
    "limit is 500,000": {"data": np.broadcast_to(0.0, (4, 500_001))},
    "Raise tile_size": {"data": np.random.default_rng(0).normal(size=(4, 1300)), "tile_size": 2},
    "Lower group_size": {"data": related(n_genes=120)[0], "method": "bootstrap", "group_size": 6000},
}


@pytest.mark.parametrize("message", CASES)
def test_bad_input(message, tmp_path):
    with pytest.raises(fabdask.InputError, match=message) as caught:
        fabdask.correlation_test(**{"data": DATA, **CASES[message]}, store=tmp_path / "r.zarr")
    assert isinstance(caught.value, ValueError)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("overwrite", [False, True])
def test_a_users_folder_is_never_replaced(overwrite, tmp_path):
    (tmp_path / "thesis.tex").write_text("mine")
    for store in (tmp_path, tmp_path / "thesis.tex"):
        with pytest.raises(fabdask.InputError, match="Choose another output"):
            fabdask.correlation_test(DATA, store=store, overwrite=overwrite)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["mine"]


def test_a_result_too_large_for_memory_needs_a_store():
    with pytest.raises(fabdask.InputError, match=r'Add store="result\.zarr"'):
        fabdask.correlation_test(np.random.default_rng(0).normal(size=(4, 300_000)))


def test_a_result_too_large_for_its_disk_is_not_begun(monkeypatch, tmp_path):
    monkeypatch.setattr(Location, "free_bytes", lambda _: 1000)
    with pytest.raises(Exception, match=r"needs about .* and its disk has 1 kB free"):
        fabdask.correlation_test(DATA, store=tmp_path / "r.zarr")
    assert not list(tmp_path.iterdir())


def test_inputs_are_not_changed():
    values = DATA.values + 100
    values[0, 0] = np.nan
    values.flags.writeable = False
    assert fabdask.correlation_test(values, transform="log").attrs["n_tested"] == 91
