"""Genes against a second table."""

import anndata
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import fabdask
from fabdask import FabdaskWarning, InputError


def study(seed=0, n=50, n_genes=23, n_traits=7, prefix="s"):
    rng, fixed = np.random.default_rng(seed), np.random.default_rng(99)
    factors, samples = rng.normal(size=(n, 2)), [f"{prefix}{i}" for i in range(n)]

    def table(names):
        values = factors @ fixed.normal(scale=0.5, size=(2, len(names))) + rng.normal(size=(n, len(names)))
        return pd.DataFrame(values, samples, names)

    return table([f"g{i}" for i in range(n_genes)]), table([f"t{i}" for i in range(n_traits)])


def corrwith(genes, traits, **keywords):
    return np.array([genes.corrwith(traits[name], **keywords) for name in traits])


@pytest.mark.parametrize("tile_size", [3, 7, 10, 1024])
@pytest.mark.parametrize("stored", [False, True])
def test_only_the_cross_pairs_are_tested_and_adjusted(tile_size, stored, tmp_path):
    genes, traits = study()
    keywords = {"tile_size": tile_size, "store": tmp_path / "r.zarr" if stored else None}
    result = fabdask.correlation_test(genes, against=traits.sample(frac=1, random_state=0), null="exact", **keywords)
    assert list(result.gene_a.values) == list(traits)
    assert list(result.gene_b.values) == list(genes)
    np.testing.assert_allclose(result.r, corrwith(genes, traits), atol=1e-13)
    p = np.array([[stats.pearsonr(traits[t], genes[g]).pvalue for g in genes] for t in traits])
    np.testing.assert_allclose(result.p_umpu, p, rtol=1e-8)
    q = stats.false_discovery_control(p.ravel()).reshape(p.shape)
    np.testing.assert_allclose(result.q_umpu, q, rtol=1e-4)
    assert result.attrs["n_pairs"] == result.attrs["n_tested"] == p.size
    found = fabdask.discoveries(result, which="umpu")
    assert len(found) == (result.q_umpu <= 0.05).sum() > 0
    assert set(found.gene_a) <= set(traits)
    assert set(found.gene_b) <= set(genes)
    assert (fabdask.adjacency(result, which="umpu").toarray() == result.r.where(result.q_umpu <= 0.05, 0)).all()


@pytest.mark.parametrize("stored", [False, True])
def test_a_name_in_both_tables_is_a_pair_like_any_other(stored, tmp_path):
    genes, _ = study(n_genes=6)
    proteins = genes[["g3", "g1"]] + np.random.default_rng(1).normal(size=(50, 2))
    result = fabdask.correlation_test(genes, against=proteins, store=tmp_path / "r.zarr" if stored else None)
    np.testing.assert_allclose(result.r, corrwith(genes, proteins), atol=1e-13)
    everything = fabdask.discoveries(result, 1)
    assert len(everything) == 12
    assert {("g1", "g1"), ("g1", "g3"), ("g3", "g1")} <= set(zip(everything.gene_a, everything.gene_b, strict=True))
    assert len(fabdask.discoveries(result, 1, genes="g1")) == 7
    assert len(fabdask.partners(result, "g1", 1)) == 6
    chosen = fabdask.discoveries(result.sel(gene_a=["g1"], gene_b=["g3", "g1"]), 1).set_index("gene_b")
    np.testing.assert_allclose(chosen.r[["g3", "g1"]], corrwith(genes[["g3", "g1"]], proteins[["g1"]])[0])
    assert fabdask.export(result, tmp_path / "pairs.csv", 1) == 12


def test_samples_are_matched_by_name_and_counted(tmp_path):
    genes, traits = study()
    traits = traits.mask(np.random.default_rng(2).random(traits.shape) < 0.1)
    table = pd.concat([traits.iloc[5:], study(1, prefix="other")[1]]).sample(frac=1, random_state=1)
    table.rename_axis("mouse").to_csv(tmp_path / "traits.csv")
    with pytest.warns(FabdaskWarning, match=r"no values in traits.csv are left out \(5\)"):
        result = fabdask.correlation_test(genes, against=tmp_path / "traits.csv")
    np.testing.assert_allclose(result.r, corrwith(genes.iloc[5:], traits), atol=1e-12)
    assert (result.n.values == traits.iloc[5:].count().to_numpy()[:, None]).all()
    assert "7 columns, on 45 matched samples" in fabdask.summary(result)


def test_text_of_two_values_is_coded_and_other_text_is_named():
    genes, traits = study(n_traits=1)
    traits["sex"], traits["strain"] = np.where(genes.g0 > 0, "M", "F"), np.resize(["a", "b", "c"], 50)
    with pytest.warns(FabdaskWarning, match=r"hold text.*strain"):
        result = fabdask.correlation_test(genes, against=traits)
    assert list(result.gene_a.values) == ["t0", "sex"]
    np.testing.assert_allclose(result.r.sel(gene_a="sex"), genes.corrwith((traits.sex == "M") * 1.0), atol=1e-13)
    assert "sex: 0 for F, 1 for M" in fabdask.summary(result)
    assert list(fabdask.correlation_test(genes, against=traits, against_columns="sex").gene_a.values) == ["sex"]


def test_covariates_apply_to_both_tables_and_the_transform_to_the_genes_alone():
    genes, traits = study()
    counts, age = np.round(np.exp(genes + 4)), pd.DataFrame({"age": genes.g0 + traits.t0})
    result = fabdask.correlation_test(counts, against=traits, covariates=age, transform="log")
    design = np.column_stack([np.ones(50), age])
    left = [t - design @ np.linalg.lstsq(design, t)[0] for t in (np.log2(1 + counts), traits)]
    np.testing.assert_allclose(result.r, corrwith(*left), atol=1e-10)


@pytest.mark.parametrize("form", ["frame", "turned file", "anndata"])
def test_another_assay_may_be_wide_and_lie_either_way(form, tmp_path):
    genes, assay = study(n=30, n_genes=4, n_traits=260)
    given = assay[::-1]
    if form == "turned file":
        given.T.to_csv(given := tmp_path / "assay.tsv", sep="\t")
    elif form == "anndata":
        given = anndata.AnnData(given)
    result = fabdask.correlation_test(genes, against=given, tile_size=100)
    np.testing.assert_allclose(result.r, corrwith(assay, genes).T, atol=1e-12)


def test_one_gene_against_one_trait_by_ranks():
    genes, traits = study()
    result = fabdask.correlation_test(genes[["g0"]], against=traits.t1, correlation="spearman")
    assert result.r.item() == pytest.approx(stats.spearmanr(genes.g0, traits.t1).statistic)


def test_an_external_cohort_gives_its_features_in_any_of_three_ways():
    genes, traits = study(n=30, n_genes=120, n_traits=12)
    their_genes, their_traits = study(1, 300, 120, 12, "e")
    ways = [
        {"external": their_genes, "against": traits, "external_against": their_traits},
        {"external": their_genes, "against": pd.concat([traits, their_traits])},
        {"external": their_genes.join(their_traits), "against": traits},
    ]
    first, *others = (fabdask.correlation_test(genes, **keywords) for keywords in ways)
    for other in others:
        np.testing.assert_allclose(other.p_fab, first.p_fab, rtol=1e-5)
    theirs = corrwith(their_genes, their_traits)
    assert (np.sign(first.offset.values) == np.sign(theirs))[np.abs(theirs) > 0.15].mean() > 0.95
    with pytest.raises(InputError, match=r"none of the features.*external.against"):
        fabdask.correlation_test(genes, their_genes, against=traits)


def test_listed_pairs_are_found_across_the_tables():
    genes, traits = study(n_genes=60)
    truth = corrwith(*study(1, 2000, 60))
    listed = [(g, t, truth[i, j]) for i, t in enumerate(traits) for j, g in enumerate(genes)]
    result = fabdask.correlation_test(
        genes, against=traits, prior_pairs=pd.DataFrame(listed, columns=["a", "b", "score"])
    )
    assert np.corrcoef(result.offset.values.ravel(), truth.ravel())[0, 1] > 0.8


def test_a_changed_table_is_another_run(tmp_path):
    genes, traits = study()
    for _ in range(2):
        fabdask.correlation_test(genes, against=traits, store=tmp_path / "r.zarr")
    with pytest.raises(InputError, match="holds another run"):
        fabdask.correlation_test(genes, against=traits**2, store=tmp_path / "r.zarr")


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda t: {"against": t.rename(index=str.upper)}, "No sample of"),
        (lambda t: {"against": t.assign(t0=np.r_[np.inf, np.arange(49.0)]), "against_columns": "t0"}, "infinite|inf"),
        (lambda t: {"against": pd.DataFrame({"id": t.index + "x"}, t.index)}, "no column of numbers"),
        (lambda t: {"against": t, "genes_of_interest": ["g1"]}, "gene.list"),
        (lambda t: {"against": t, "against_columns": ["weight"]}, "Choose from: t0"),
        (lambda t: {"external_against": t}, "second table"),
    ],
    ids=["names", "infinity", "text", "interest", "columns", "alone"],
)
def test_refusals(change, message):
    genes, traits = study()
    with pytest.raises(InputError, match=message):
        fabdask.correlation_test(genes, **change(traits))


def test_calibrate_takes_a_second_table():
    genes, traits = study(n_genes=60)
    assert fabdask.calibrate(genes, against=traits).verdict != "inflated"
