"""Prior knowledge becomes the columns and groups that it should."""

import numpy as np
import pandas as pd
import pytest
from cohorts import assert_same, noted, related, upper

import fabdask
from fabdask._stats import plain_formulas

DATA, EXTERNAL = related(n_genes=24)
GENES = np.array(DATA.columns)
A, B = np.triu_indices(24, 1)
MODULE = np.arange(24) % 3
SCORE = np.where((A + B) % 4 == 0, np.cos(A * B), 0)
LOADINGS = np.random.default_rng(1).normal(size=(24, 2))
LISTED = pd.DataFrame({"a": GENES[B], "b": GENES[A], "score": SCORE})[SCORE != 0]
PRIOR_KINDS = {
    "pairs": ({"prior_pairs": LISTED}, SCORE),
    "unscored pairs": ({"prior_pairs": LISTED[["a", "b"]]}, SCORE != 0),
    "sets": ({"prior_sets": {"x": list(GENES[:9]), "y": [*GENES[6:14], "TP53"]}}, (B < 9) | ((A >= 6) & (B < 14))),
    "modules": ({"prior_modules": pd.Series(MODULE, GENES).map("m{}".format)[::-1]}, MODULE[A] == MODULE[B]),
    "loadings": ({"prior_loadings": pd.DataFrame(LOADINGS, GENES)[::-1]}, upper(LOADINGS @ LOADINGS.T)),
    "matrix": ({"prior_matrix": EXTERNAL.corr().iloc[::-1], "prior_matrix_n": 40}, np.arctanh(upper(EXTERNAL.corr()))),
}


@pytest.mark.parametrize("cohort", [False, True])
@pytest.mark.parametrize("kind", PRIOR_KINDS)
def test_each_kind_is_a_column_of_the_pooled_model(kind, cohort):
    keywords, column = PRIOR_KINDS[kind]
    other = related(n_genes=24, seed=9)[1] if cohort else None
    result = fabdask.correlation_test(DATA, other, details=True, **keywords)
    design = np.column_stack(
        [np.ones(len(A)), column, *([plain_formulas.fisher_values(other.values)] if cohort else [])]
    )
    np.testing.assert_allclose(upper(result.prior_mean), plain_formulas.pooled(DATA.values, design)[0], atol=3e-6)


@pytest.mark.parametrize("kind", PRIOR_KINDS)
def test_each_tile_gets_its_own_part(kind, tmp_path):
    keywords, column = PRIOR_KINDS[kind]
    result = fabdask.correlation_test(DATA, details=True, tile_size=12, store=tmp_path / "r.zarr", **keywords)
    tile = (A < 12) & (B >= 12)
    mean, _ = plain_formulas.pooled(DATA.values, np.column_stack([np.ones(144), column[tile]]), pairs=tile)
    np.testing.assert_allclose(upper(result.prior_mean)[tile], mean, atol=3e-6)


@pytest.mark.parametrize("method", ["pooled", "external", "bootstrap"])
def test_a_published_matrix_stands_for_its_cohort(method, tmp_path):
    partial = EXTERNAL.iloc[:, 4:]
    partial.corr().to_csv(tmp_path / "published.csv")
    given = fabdask.correlation_test(DATA, method=method, prior_matrix=tmp_path / "published.csv", prior_matrix_n=40)
    assert_same(given, fabdask.correlation_test(DATA, partial, method=method))


def test_bootstrap_groups_never_mix_labels():
    result = fabdask.correlation_test(
        DATA, method="bootstrap", n_bootstrap=100, details=True, **PRIOR_KINDS["modules"][0]
    )
    groups = pd.Series(PRIOR_KINDS["modules"][1]).groupby(upper(result.group))
    assert (groups.nunique() == 1).all()
    assert groups.size().between(5, 6).all()


def test_repeats_mirror_images_and_self_pairs_in_a_list():
    noisy = pd.concat([LISTED, LISTED.rename(columns={"a": "b", "b": "a"}), LISTED.assign(b=LISTED.a)])
    assert_same(*(noted(DATA, prior_pairs=table)[0] for table in (LISTED, noisy)))


def test_a_pair_never_sets_its_own_prior_through_a_tiny_list():
    assert_same(fabdask.correlation_test(DATA, prior_pairs=LISTED.iloc[:1]), fabdask.correlation_test(DATA))


def lopsided():
    matrix = EXTERNAL.corr()
    matrix.loc["G2", "G7"] = 0.9
    return matrix


BAD = {
    "names no pair of tested genes: it has A": {"prior_pairs": [("A", "B")]},
    "prior_sets names no pair": {"prior_sets": {"x": ["A", "B"]}},
    "prior_modules names no pair": {"prior_modules": {"A": "x", "B": "x"}},
    "no shared genes": {"prior_loadings": pd.DataFrame(LOADINGS, [f"M{j}" for j in range(24)])},
    "all 0 or missing": {"prior_loadings": pd.DataFrame(0 * LOADINGS, GENES)},
    "Every score": {"prior_pairs": LISTED.assign(score=0.0)},
    "not symmetric: it has .* for G[27] and G[27]": {"prior_matrix": lopsided(), "prior_matrix_n": 40},
    "tested samples themselves": {"prior_matrix": DATA.corr().round(2).iloc[::-1, ::-1], "prior_matrix_n": 40},
    "from other samples": {"prior_matrix": DATA.corr("spearman"), "prior_matrix_n": 400},
    r"outside \[-1, 1\]": {"prior_matrix": EXTERNAL.cov(), "prior_matrix_n": 40},
    "is square": {"prior_matrix": EXTERNAL.corr().iloc[1:], "prior_matrix_n": 40},
    "go together": {"prior_matrix": EXTERNAL.corr()},
}


@pytest.mark.parametrize("message", BAD)
def test_bad_knowledge(message):
    with pytest.raises(fabdask.InputError, match=message):
        fabdask.correlation_test(DATA, **BAD[message])
