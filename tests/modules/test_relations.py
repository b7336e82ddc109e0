"""Modules against traits, gene sets and other cohorts."""

import numpy as np
import pandas as pd
import pytest
from cohorts import noted
from planted import planted
from scipy import stats

import fabdask
from fabdask import InputError


@pytest.fixture
def traits(data):
    rng, factors = np.random.default_rng(5), planted()[1]
    columns = {"weight": factors[:, 1] + rng.normal(size=80), "noise": rng.normal(size=80), "sex": ["F", "M"] * 40}
    return pd.DataFrame(columns, data.index)


def test_traits_are_matched_by_name_and_tested(found, traits):
    table = found.traits(traits.iloc[::-1])
    assert table.iloc[0][["module", "trait", "n"]].tolist() == [1, "weight", 80]
    coded = traits.assign(sex=traits["sex"] == "M").astype(float)
    plain = [stats.pearsonr(found.eigengenes[row.module], coded[row.trait]) for row in table.itertuples()]
    np.testing.assert_allclose(table["r"], [each.statistic for each in plain], atol=1e-9)
    ratio = np.log(table["p"]) / np.log([each.pvalue for each in plain])
    assert ratio.between(0.8, 1 + 1e-6).all()  # The guard only ever raises a p-value.
    np.testing.assert_allclose(table["q"], stats.false_discovery_control(table["p"]), rtol=1e-3)
    assert set(found.traits(traits, ["noise"])["trait"]) == {"noise"}


def test_traits_are_adjusted_for_the_runs_covariates(data, traits):
    found = fabdask.modules(noted(data, covariates=traits[["noise"]])[0], data)
    table = found.traits((traits["weight"] + 9 * traits["noise"]).to_frame("both"))
    left = traits["weight"] - np.polyval(np.polyfit(traits["noise"], traits["weight"], 1), traits["noise"])
    np.testing.assert_allclose(table.sort_values("module")["r"], found.eigengenes.corrwith(left), atol=1e-9)


def test_with_one_stratum_enrichment_is_fishers_test_among_the_tested_genes(found, data, tmp_path, monkeypatch):
    monkeypatch.setattr("fabdask._modules.enrichment.MOST_STRATA", 1)
    sets = {"second": [*data.columns[48:70], "NEVER_TESTED"], "spread": list(data.columns[:80:4]), "out": ["X"]}
    (tmp_path / "sets.gmt").write_text("".join("\t".join([name, "", *genes]) + "\n" for name, genes in sets.items()))
    table, p = found.enrichment(tmp_path / "sets.gmt").set_index(["module", "set"]), {}
    for module in range(3):
        for name in ("second", "spread"):
            counts = pd.crosstab((found.labels == module).to_numpy(), data.columns.isin(sets[name]))
            p[module, name] = stats.fisher_exact(counts, alternative="greater").pvalue
    expected = pd.DataFrame({"p": p}).assign(q=lambda rows: stats.false_discovery_control(rows["p"]))
    np.testing.assert_allclose(table[["p", "q"]], expected.loc[table.index])
    assert table.index[0] == (1, "second")
    assert table["genes"].iloc[0].split() == list(data.columns[50:70])


def test_probes_of_one_symbol_count_once(data):
    symbols = {gene: f"Sym{place // 2}" for place, gene in enumerate(data.columns[:100])}
    found = fabdask.modules(noted(data, gene_labels=symbols)[0], data)
    best = found.enrichment({"first": [f"Sym{number}" for number in range(10)]}).iloc[0]
    assert best[["module", "overlap", "module_size", "set_size"]].tolist() == [0, 10, 25, 10]
    assert best["p"] == pytest.approx(stats.hypergeom.sf(9, 50, 25, 10))
    with pytest.warns(fabdask.FabdaskWarning, match="without regard to letter case"):
        assert found.enrichment({"human": ["SYM1", "SYM2"]}).loc[0, "genes"] == "Sym1 Sym2"
    with pytest.raises(InputError, match="No gene of the gene sets"):
        found.enrichment({"other ids": ["ENSG01", "ENSG02"]})


def test_a_module_is_preserved_only_where_it_holds(found):
    other, factors = planted(seed=1, prefix="e")
    other.iloc[:, 85:110] = np.random.default_rng(2).normal(size=(80, 25))
    other = other.drop(columns="G0").iloc[:, ::-1]
    table, scores = found.preservation(other), found.project(other)
    assert (table["q"] < 0.01).tolist() == [True, True, False]
    for module, row in table.iterrows():
        own = found.genes[found.labels == module].drop("G0", errors="ignore")["membership"]
        r = (other[own.index] * np.sign(own)).corr().to_numpy()
        assert row["coherence"] == pytest.approx(r[np.triu_indices(len(r), 1)].mean(), abs=1e-5)
    assert table["hub_agreement"][0] > 0.7
    assert np.corrcoef(scores[0], factors[:, 0])[0, 1] > 0.97


def test_what_all_genes_of_a_cohort_share_preserves_nothing(found, data):
    rng = np.random.default_rng(3)
    other = pd.DataFrame(rng.normal(size=(60, 150)) + rng.normal(size=(60, 1)), columns=data.columns).add_prefix(
        "e", axis=0
    )
    table = found.preservation(other)
    assert (table["coherence"] > 0.3).all()
    assert (table["z"].abs() < 4).all()


def test_its_own_cohort_projects_to_the_eigengenes_but_proves_no_preservation(found, data):
    pd.testing.assert_frame_equal(found.project(data), found.eigengenes, atol=1e-6)
    with pytest.raises(InputError, match="other cohort"):
        found.preservation(data)
    with pytest.raises(InputError, match="no shared genes"):
        found.project(data.add_prefix("x"))
    with pytest.raises(InputError, match="Unknown setting: method"):
        found.project(data, method="pooled")
