"""Modules against traits, gene sets and other cohorts."""

from functools import reduce

import anndata
import numpy as np
import pandas as pd
import pytest
from cohorts import noted
from planted import planted
from scipy import stats

import fabdask
from fabdask import InputError
from fabdask._modules.enrichment import stratified_tail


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


@pytest.mark.filterwarnings("ignore::fabdask.FabdaskWarning")
def test_traits_get_the_test_that_a_run_gives_a_second_table(data, traits):
    rng = np.random.default_rng(1)
    found = fabdask.modules(noted(data, covariates=traits[["noise"]])[0], data)
    table = traits.assign(noise=np.exp(2 * traits["weight"]), rare=(np.arange(80) % 20 == 5) * 1.0)
    table = table.mask(rng.random(table.shape) < 0.2).iloc[5:]
    ours = found.traits(table).set_index(["trait", "module_name"])
    scores = pd.DataFrame(found.eigengenes).add_prefix("M")
    run = fabdask.correlation_test(scores, against=table, covariates=traits[["noise"]], null="guarded")
    expected = run[["r", "n", "p_umpu"]].to_dataframe(["gene_a", "gene_b"]).loc[ours.index]
    assert len(ours) == 12
    np.testing.assert_allclose(ours[["r", "n", "p"]], expected[["r", "n", "p_umpu"]], rtol=1e-8)


def test_a_trait_may_have_the_title_of_another_traits_level(found, traits):
    table = pd.DataFrame({"stage": [*"ABCD"] * 20, "stage = A": traits["weight"]})
    both = found.traits(table).query("trait == 'stage'")
    np.testing.assert_allclose(both["p"], found.traits(table, "stage")["p"])


def test_doubtful_traits_are_warned_of_in_the_words_of_modules(found, data, traits):
    rng = np.random.default_rng(0)
    with pytest.warns(fabdask.FabdaskWarning, match=rf"have no traits in .* \(1\): {data.index[0]}\.$"):
        found.traits(traits.assign(weight=traits["weight"].iloc[1:]), "weight")
    with pytest.warns(fabdask.FabdaskWarning, match="looks like raw counts.*normalise them first"):
        found.traits(pd.DataFrame(rng.poisson(300, (80, 60)), data.index).add_prefix("F"))
    with pytest.raises(InputError, match=r"is in the AnnData of traits \("):
        found.traits(anndata.AnnData(data.add_prefix("other", axis=0)))

    failed = (np.arange(80) < 3)[:, None]
    shifted = data + 12 * failed
    with pytest.warns(fabdask.FabdaskWarning, match="rest on a run with this warning"):
        spoilt = fabdask.modules(noted(shifted)[0], shifted, merge=1)
    table = pd.DataFrame(rng.normal(size=(80, 20)) + 6 * failed, data.index).add_prefix("T")
    with pytest.warns(fabdask.FabdaskWarning, match="between modules and traits rest on 3 of the 80 samples") as caught:
        spoilt.traits(table, subject="none")
    assert set(str(caught[0].message).split("(")[1].split(")")[0].split(", ")) == set(data.index[:3])


def test_many_samples_with_few_rows_of_traits_are_warned_of():
    rng = np.random.default_rng(0)
    cells = pd.DataFrame(rng.normal(size=(500, 1)) + rng.normal(size=(500, 30))).add_prefix("G").add_prefix("c", axis=0)
    found = fabdask.modules(noted(cells, null="guarded")[0], cells)
    table = pd.DataFrame({"age": np.repeat(rng.normal(size=10), 50)}, cells.index)
    with pytest.warns(fabdask.FabdaskWarning, match="The 500 samples have only 10 different rows of traits"):
        found.traits(table)
    assert found.traits(table, subject="none")["n"].tolist() == [500]


@pytest.mark.filterwarnings("ignore:The modules rest on a run")
def test_a_sparse_module_is_not_linked_to_a_rare_trait_by_two_samples(data):
    rng, raised = np.random.default_rng(0), np.arange(80) < 6
    sparse = pd.DataFrame(rng.uniform(3, 6, (80, 25)) * raised[:, None], data.index).add_prefix("S")
    both = data.join(sparse + 1)
    found = fabdask.modules(noted(both)[0], both)
    module, dose = found.labels["S0"], np.r_[1.0, 2.0, np.zeros(78)]
    table = pd.DataFrame({"dose": dose, "age": rng.normal(size=80)}, data.index)
    with pytest.warns(fabdask.FabdaskWarning, match=r"only one or two samples \(1\) are given p = 1"):
        assert found.traits(table, "dose", subject="none").set_index("module").loc[module, "p"] == 1
    with pytest.warns(fabdask.FabdaskWarning) as caught:
        assert module not in set(found.traits(table[~raised], "age", subject="none")["module"])
    assert any(str(each.message).endswith(f"are left out (1): M{module}.") for each in caught)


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


@pytest.mark.parametrize("seed", range(4))
def test_the_stratified_tail_is_that_of_a_sum_of_hypergeometric_counts(seed):
    rng = np.random.default_rng(seed)
    totals = rng.integers(1, 200, 4)
    in_module, in_set = rng.integers(0, totals + 1, (2, 12, 4)) // rng.choice([1, 9], (2, 12, 1))
    overlap = rng.integers(0, np.minimum(in_module, in_set).sum(axis=1) + 1)
    for x, m, k, p in zip(overlap, in_module, in_set, stratified_tail(overlap, in_module, in_set, totals), strict=True):
        parts = [stats.hypergeom.pmf(np.arange(200), *counts) for counts in zip(totals, m, k, strict=True)]
        assert p == pytest.approx(reduce(np.convolve, parts)[x:].sum(), rel=1e-8, abs=0)


def test_copies_of_a_gene_and_probes_of_several_genes_match_their_sets(data):
    data = data.rename(columns={"G1": "G0#2", "G2": "G2 /// OTHER"})
    best = fabdask.modules(noted(data)[0], data).enrichment({"first": ["G0", "OTHER", "G3"]}).iloc[0]
    assert best[["overlap", "set_size", "genes"]].tolist() == [3, 3, "G0 G2 /// OTHER G3"]


def test_levels_are_tested_against_the_rest_and_the_higher_ones_are_named(found, data):
    scores = found.eigengenes[1] + np.random.default_rng(0).normal(size=80)
    subtype = pd.cut(scores, [-9, -1, 0, 1, 9], labels=["C", "A", "D", "B"]).astype(str)
    table = found.traits(pd.DataFrame({"subtype": subtype, "response": np.where(scores > 0, "high", "low")}))
    rows = table[table["module"] == 1].set_index("trait")
    means = found.eigengenes[1].groupby(subtype).mean().sort_values(ascending=False)
    assert rows["higher"].to_dict() == {"subtype": ", ".join(means.index[means > 0]), "response": "high"}
    assert rows.loc["response", "r"] < 0
    each = found.traits(pd.get_dummies(subtype).astype(float)).query("module == 1")
    assert rows.loc["subtype", "p"] == pytest.approx(4 * each["p"].min())
    assert rows.loc["subtype", "r"] == pytest.approx(each["r"].abs().max())
    welch = stats.ttest_ind(found.eigengenes[1][scores > 0], found.eigengenes[1][scores <= 0], equal_var=False)
    assert rows.loc["response", "p"] >= 0.999 * welch.pvalue


def test_identifiers_are_left_out_unless_they_are_chosen(found, traits):
    more = {"Number": np.arange(80) * 7, "parents": [229232, 232, 231, 229] * 20, "tag": range(300, 380)}
    table = traits.assign(**more, note=[f"text {k}" for k in range(80)], day=range(80))
    with pytest.warns(fabdask.FabdaskWarning, match=r"look like identifiers.*: Number, parents, tag, note\."):
        assert set(found.traits(table)["trait"]) == {*traits, "day"}
    assert set(found.traits(table, "parents")["trait"]) == {"parents"}


def test_subjects_give_the_test_of_their_means_or_the_paired_test(found, data):
    rng, pair = np.random.default_rng(0), np.arange(80) // 2
    table = pd.DataFrame({"pair": pair, "age": rng.normal(size=40)[pair], "after": [0, 1] * 40}, data.index)
    tests = found.traits(table, subject="pair").set_index(["trait", "module"])
    assert tests["tested_on"].groupby("trait").first().to_dict() == {"after": "within subjects", "age": "subjects"}
    assert set(tests["n"]) == {40}
    for number, scores in found.eigengenes.items():
        of_means = stats.pearsonr(scores.groupby(pair).mean(), table["age"].iloc[::2])
        assert tests.loc[("age", number), "r"] == pytest.approx(of_means.statistic)
        assert of_means.pvalue * 0.999 <= tests.loc[("age", number), "p"] < of_means.pvalue**0.8
        assert tests.loc[("after", number), "p"] == pytest.approx(stats.ttest_rel(scores[1::2], scores[::2]).pvalue)
    with pytest.raises(InputError, match="subject names pear"):
        found.traits(table, subject="pear")
    assert set(found.traits(table.rename(columns={"pair": "donor"}), "age", subject="none")["n"]) == {80}


@pytest.mark.filterwarnings("ignore::fabdask.FabdaskWarning")
def test_subjects_are_taken_from_the_runs_own_data(data):
    obs = pd.DataFrame({"donor": [f"d{k // 4}" for k in range(80)], "kind": ["a", "a", "b", "b"] * 20}, data.index)
    adata, age = anndata.AnnData(data, obs), np.random.default_rng(0).normal(size=20)
    by_donor = pd.DataFrame({"age": age}, obs["donor"].unique())
    for keywords in {}, {"subject": ["donor", "kind"]}:
        found = fabdask.modules(noted(adata, **keywords)[0], adata)
        tests = found.traits(by_donor)
        assert tests[["n", "tested_on"]].drop_duplicates().to_numpy().tolist() == [[20, "subjects"]]
    combined = fabdask.modules(noted(adata, subject="donor")[0], adata)
    by_sample = obs.assign(age=np.repeat(age, 4) + np.tile([-1, 1], 40))
    pd.testing.assert_frame_equal(combined.traits(by_sample), combined.traits(by_donor))


def test_a_column_that_says_who_is_a_patient_is_a_trait(found, traits):
    assert set(found.traits(traits.assign(patient=["yes", "no"] * 40))["n"]) == {80}


def test_with_subjects_the_covariates_are_allowed_for_and_untestable_traits_are_named(data):
    rng, donor = np.random.default_rng(0), np.arange(80) // 4
    covariates = pd.DataFrame({"age": rng.normal(size=20)[donor], "quality": rng.normal(size=80)}, data.index)
    found, weight = fabdask.modules(noted(data, covariates=covariates)[0], data), rng.normal(size=20)
    table = covariates.assign(who=donor, heavy=weight[donor] + 9 * covariates["age"], empty=None, site="A")
    with pytest.warns(fabdask.FabdaskWarning) as caught:
        tests = found.traits(table, subject="who").set_index("module")
    assert set(tests["trait"]) == {"heavy"}
    assert all(name in str(caught[-1].message) for name in ("age", "quality", "empty", "site"))
    design = np.column_stack([np.ones(20), covariates["age"].iloc[::4]])
    x, y = (v - design @ np.linalg.lstsq(design, v)[0] for v in (weight, found.eigengenes[0].groupby(donor).mean()))
    assert tests.loc[0, "r"] == pytest.approx(np.corrcoef(x, y)[0, 1])
