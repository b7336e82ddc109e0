"""Ordinary study designs that would give false discoveries: each null, and its remedy."""

import json

import numpy as np
import pandas as pd
import pytest
from cohorts import assert_same, frame, noted, related, upper, with_gaps
from scipy import stats

import fabdask
from fabdask._prepare.reload_cohort import reload_cohort, reload_features
from fabdask._stats import related_samples
from fabdask._stats.counts import log_count_sums, size_factors


def found(result, q="q_fab"):
    return int((result[q] <= 0.05).sum()) // (1 if result.attrs["against"] else 2)


def check(result, name):
    return next(each for each in json.loads(result.attrs["checks"]) if each["name"] == name)


def holds_the_fdr(counts):
    """With no true pair, at most 1 run in 20 may have a discovery."""
    return stats.binomtest(int(np.count_nonzero(counts)), len(counts), 0.05, alternative="greater").pvalue > 0.01


def dominated_counts(seed, n=50):
    """Independent genes, and five that hold about half of each library."""
    rng = np.random.default_rng(seed)
    means = np.hstack([rng.lognormal(5, 0.25, (n, 220)), rng.lognormal(8.6, 0.8, (n, 5))])
    return frame(rng.poisson(means * rng.lognormal(0, 0.3, (n, 1))))


def test_a_few_dominant_genes_do_not_make_the_others_correlate():
    results = [noted(dominated_counts(seed), transform="logcpm", adjust_depth=False)[0] for seed in range(6)]
    assert {result.attrs["size_factors"] for result in results} == {"median_of_ratios"}
    assert holds_the_fdr(list(map(found, results)))
    counts = dominated_counts(0)
    by_totals, said = noted(np.log2(1 + 1e6 * counts.div(counts.sum(axis=1), axis=0)))
    assert found(by_totals) > 1000
    assert "rise and fall together" in said
    assert "adjust_hidden=True" in said


def test_size_factors_are_those_of_deseq2():
    """pydeseq2 0.5's `deseq2_norm` gives the expected values for this table."""
    counts = np.array([[10, 20, 0, 40, 7], [30, 10, 5, 90, 21], [5, 50, 9, 20, 2], [12, 22, 3, 41, 9]])
    np.testing.assert_allclose(
        size_factors(counts, log_count_sums(counts) / 4), [0.94401222, 2.37141889, 0.45637978, 1.02586465], rtol=1e-6
    )


def test_size_factors_come_from_all_genes_in_any_bands_and_are_kept(monkeypatch):
    counts = dominated_counts(0)
    counts.iloc[3] = 0
    whole, _ = noted(counts, transform="logcpm", top_variable=20)
    monkeypatch.setattr("fabdask._store.source.BAND_VALUES", 2**11)
    assert_same(whole, noted(counts, transform="logcpm", top_variable=20)[0])
    listed, _ = noted(counts, transform="logcpm", gene_list=whole.gene_a.values.tolist())
    assert_same(whole, listed)
    again = reload_cohort(whole, counts.iloc[::-1]).standardised(slice(None)).values
    np.testing.assert_allclose(upper(np.corrcoef(again.T)), upper(whole.r), atol=1e-9)
    assert noted(counts.iloc[:, :199], transform="logcpm")[0].attrs["size_factors"] == "totals"


def replicated(seed, times=2, n=30, n_genes=80, noise=0.3, prefix="s"):
    rng = np.random.default_rng(seed)
    values = np.repeat(rng.normal(size=(n, n_genes)), times, axis=0)
    return frame(values + noise * rng.normal(size=values.shape), prefix)


@pytest.mark.parametrize("times", [2, 3, 10])
def test_unnamed_replicates_are_allowed_for_and_named(times):
    runs = [noted(replicated(seed, times)) for seed in range(6)]
    assert holds_the_fdr([found(result) for result, _ in runs])
    result, said = runs[0]
    assert result.attrs["n_effective"] == 30
    assert json.loads(result.attrs["replicates"])[0] == [f"s{i}" for i in range(times)]
    assert "(s0, s1" in said
    assert "subject" in said


def test_weakly_related_replicates_are_allowed_for():
    """Samples of one subject correlate at 0.3, which multiplies the null variance of r by 1 + 5 x 0.09."""
    runs = [noted(replicated(seed, times=6, n=17, n_genes=400, noise=1.53))[0] for seed in range(4)]
    assert [result.attrs["n_effective"] for result in runs] == pytest.approx([102 / (1 + 1.5 * 0.45)] * 4, rel=0.15)
    assert holds_the_fdr(list(map(found, runs)))


def test_sparse_cells_that_match_by_chance_are_neither_copies_nor_replicates():
    rng = np.random.default_rng(0)
    a, b = (frame(np.log1p(1.5 * rng.poisson(rng.lognormal(-4, 1, 100), (400, 100))), name) for name in "st")
    result, _ = noted(a, b)
    assert check(result, "copied samples")["passed"]
    assert result.attrs["replicates"] == "[]"


def test_exact_copies_of_each_sample_give_the_p_values_of_one_copy():
    data = np.exp(replicated(0, times=1))
    twice = pd.concat([data, data.rename(index=lambda name: f"{name}b")])
    np.testing.assert_allclose(noted(twice)[0].p_umpu, noted(data)[0].p_umpu, rtol=1e-5)


def test_a_null_that_is_named_counts_every_sample_and_warns():
    result, said = noted(replicated(0), null="exact")
    assert (result.attrs["n_effective"], check(result, "replicates")["passed"]) == (60, False)
    assert found(result) > 20
    assert "may be false" in said


@pytest.mark.filterwarnings("ignore::fabdask.FabdaskWarning")
def test_replicates_make_no_differences_between_groups():
    pairs = ((replicated(seed, n_genes=60), replicated(seed + 50, n_genes=60, prefix="t")) for seed in range(4))
    assert holds_the_fdr([found(fabdask.compare(*groups), "q") for groups in pairs])


def test_replicates_among_many_samples_are_found_from_a_few_of_them():
    values = replicated(0, n=1500, n_genes=64).to_numpy(np.float32)
    assert related_samples.find_replicates(values)[1] == 0.5
    assert related_samples.find_replicates(np.vstack([values[::2], -values[::2]]))[1] == 1


def test_hidden_factors_and_replicates_do_not_both_lower_the_sample_size():
    result, _ = noted(replicated(0, n_genes=400, noise=0), adjust_hidden=True)
    assert result.attrs["n_independent"] == 30
    assert result.attrs["n_effective"] == pytest.approx(30, abs=1)  # Counted twice, the loss would leave 15.


@pytest.mark.parametrize("renormalise", [np.exp, lambda x: x.sub(x.median(axis=1), axis=0), lambda x: x.iloc[:12] + 1])
def test_a_renormalised_and_renamed_copy_is_refused_as_a_prior(renormalise):
    data, external = related(n_genes=100)
    copy = renormalise(data).rename(index=lambda name: f"copy of {name}")
    with pytest.raises(fabdask.InputError, match=r"appears to repeat.*s0 and copy of s0"):
        fabdask.correlation_test(data, copy)
    assert check(fabdask.correlation_test(data, external), "copied samples")["passed"]


def test_two_assays_of_the_same_cell_lines_are_not_taken_for_copies(data_dir):
    assert check(noted(data_dir / "depmap_rnai.csv", data_dir / "depmap_crispr.csv")[0], "copied samples")["passed"]


@pytest.mark.parametrize("gaps", [0, 0.1])
def test_a_trait_with_two_values_gets_the_larger_of_p_and_welchs_p(gaps):
    data = with_gaps(replicated(0, times=1, n=60, n_genes=12), gaps)
    traits = pd.DataFrame({"carrier": np.arange(60) % 6 == 0, "dose": np.arange(60.0)}, data.index).astype(float)
    data[traits.carrier == 1] *= np.linspace(0.2, 4, 12)
    result, _ = noted(data, against=traits.assign(carrier=traits.carrier.where(data.index != "s1")), null="exact")
    groups = [data[traits.carrier == level].drop("s1", errors="ignore") for level in (0, 1)]
    both = [stats.ttest_ind(*groups, equal_var=equal, nan_policy="omit").pvalue for equal in (True, False)]
    np.testing.assert_allclose(result.p_umpu.sel(gene_a="carrier"), np.max(both, axis=0), rtol=1e-5)
    slopes = [stats.pearsonr(traits.dose[data[gene].notna()], data[gene].dropna()).pvalue for gene in data]
    np.testing.assert_allclose(result.p_umpu.sel(gene_a="dose"), slopes, rtol=1e-5)


def test_carriers_that_only_vary_more_give_no_discoveries():
    def run(seed):
        data, carrier = replicated(seed, times=1, n=100), np.arange(100) < 8
        data[carrier] *= 3
        return found(noted(data, against=pd.DataFrame({"carrier": carrier.astype(int)}, data.index))[0])

    assert holds_the_fdr([run(seed) for seed in range(10)])


@pytest.fixture
def cells():
    rng = np.random.default_rng(0)
    donor = np.repeat(np.arange(16), rng.integers(8, 60, 16))
    data = frame(np.log1p(rng.poisson(5, (len(donor), 15))))
    return data, pd.DataFrame({"donor": donor, "type": np.tile(["B", "T"], len(donor))[: len(donor)]}, data.index)


def test_values_that_are_not_counts_are_averaged_over_a_subject(cells):
    data, facts = with_gaps(cells[0], 0.05), cells[1]
    result, _ = noted(data, annotations=facts, subject="donor")
    assert (result.attrs["combined"], found(result)) == ("mean", 0)
    np.testing.assert_allclose(upper(result.r), upper(data.groupby(facts.donor).mean().corr()), atol=1e-12)
    assert result.attrs["run_id"] == noted(data, annotations=facts, pseudobulk="donor")[0].attrs["run_id"]
    assert reload_cohort(result, data).standardised(slice(None)).values.shape == (16, 15)
    with pytest.raises(fabdask.InputError, match="Give only one"):
        fabdask.correlation_test(data, annotations=facts, pseudobulk="type", subject="donor")


def test_counts_are_summed_by_several_annotations_which_must_then_be_adjusted_for(cells):
    counts, facts = np.rint(np.expm1(cells[0])), cells[1]
    result, said = noted(counts, annotations=facts, subject=["donor", "type"])
    assert (result.attrs["combined"], result.attrs["n_samples"]) == ("sum", 32)
    np.testing.assert_allclose(upper(result.r), upper(counts.groupby([facts.donor, facts.type]).sum().corr()))
    assert "covariate_columns='donor,type'" in said
    adjusted, said = noted(counts, annotations=facts, subject="donor,type", covariate_columns="donor,type")
    assert adjusted.attrs["n_covariates"] == 16
    assert "have the same" not in said


def test_a_subjects_trait_is_tested_on_the_subjects_from_a_table_of_either(cells):
    data, facts = cells
    ages = pd.DataFrame({"age": np.random.default_rng(1).normal(50, 10, 16)}, map(str, range(16)))
    facts = facts.assign(donor="d" + facts.donor.astype(str))
    ages.index = "d" + ages.index
    by_cell = ages.loc[facts.donor].set_axis(data.index)
    first, second = (noted(data, annotations=facts, subject="donor", against=table)[0] for table in (ages, by_cell))
    assert (first.n == 16).all()
    assert_same(first, second)
    again = reload_features(second, reload_cohort(second, data), ["age"], by_cell, None)
    np.testing.assert_allclose(again[:, 0], ages.age.sort_index())


def test_other_cells_of_the_same_donors_are_refused_as_a_prior(cells):
    groups = {"subset": {"type": "T"}, "external_subset": {"type": "B"}}
    with pytest.raises(fabdask.InputError, match="repeats 16 tested samples"):
        noted(cells[0], annotations=cells[1], subject=["donor", "type"], **groups)
    facts = cells[1].assign(site=np.where(cells[1].donor < 8, "x", "y"))
    groups = {"subset": {"site": "x"}, "external_subset": {"site": "y"}}
    assert noted(cells[0], annotations=facts, subject=["donor", "type"], **groups)[0].attrs["n_external_samples"] == 16


def test_copies_within_one_file_are_refused_as_a_prior():
    data = related(n_genes=100)[0]
    both = pd.concat([data, (2 * data).rename(index=str.upper)])
    facts = pd.DataFrame({"part": ["a"] * 40 + ["b"] * 40}, both.index)
    with pytest.raises(fabdask.InputError, match="appears to repeat"):
        noted(both, annotations=facts, subset={"part": "a"}, external_subset={"part": "b"})


def test_a_results_own_adjusted_correlations_are_refused_as_a_prior():
    data = np.exp(related()[0])
    options = {"correlation": "biweight", "covariates": data[["G0"]].add_prefix("like ") + 1}
    data = data.drop(columns="G0")
    with pytest.raises(fabdask.InputError, match="tested samples themselves"):
        noted(data, prior_matrix=noted(data, **options)[0].r.to_pandas(), prior_matrix_n=40, **options)


def test_whole_intensities_are_averaged_before_a_log_and_a_subject_needs_its_covariate_once(cells):
    data, facts = np.rint(100 * cells[0]), cells[1].assign(age=cells[1].donor * 1.5)
    facts.iloc[0, -1] = np.nan
    result, _ = noted(data, annotations=facts, subject="donor", transform="log", covariate_columns="age")
    assert (result.attrs["combined"], result.attrs["n_samples"], found(result)) == ("mean", 16, 0)


def test_a_batch_is_warned_of_and_its_annotation_is_named():
    data = replicated(0, times=1, n=60)
    facts = pd.DataFrame({"age": np.arange(60) % 7 * 10.5, "plate": [*"aabc" * 15]}, data.index)
    data[facts.plate == "a"] += 1.5 * np.random.default_rng(1).normal(size=80)
    result, said = noted(data, annotations=facts, covariate_columns="age")
    assert not check(result, "batch")["passed"]
    assert 'covariate_columns="plate"' in said
    adjusted = fabdask.correlation_test(data, annotations=facts, covariate_columns="plate")
    assert check(adjusted, "batch")["passed"]


def test_a_noisier_group_is_warned_of():
    a, b = related(n=120, n_genes=50, strength=1)
    assert check(fabdask.compare(a, b), "unequal noise")["passed"]
    with pytest.warns(fabdask.FabdaskWarning, match="If the DataFrame b is merely noisier"):
        fabdask.compare(a, b + 2 * np.random.default_rng(0).normal(size=b.shape))


def test_repeated_measures_of_real_people_are_found_and_independent_patients_are_not(data_dir):
    runs = [noted(data_dir / name, top_variable=50)[0] for name in ("flu.csv.gz", "all_b_cell.csv.gz")]
    assert [run.attrs["n_effective"] < run.attrs["n_samples"] for run in runs] == [True, False]


def test_two_conditions_in_triplicate_are_tested_but_warned_of():
    result, said = noted(replicated(0, times=3, n=2, noise=0.1))
    assert result.attrs["n_effective"] == 4
    assert "Too few independent samples" in said
