"""Ordinary designs in which modules, or their tests, have nothing to find."""

import numpy as np
import pandas as pd
import pytest
from cohorts import frame, noted
from scipy import stats

import fabdask

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::fabdask.FabdaskWarning")]


def assert_holds_level(p, level=0.05):
    """`p` is independent repeats x tests. The tolerance is three standard errors over the repeats."""
    rates = (np.asarray(p) <= level).mean(axis=1)
    assert rates.mean() <= level + 3 * rates.std(ddof=1) / np.sqrt(len(rates))


@pytest.mark.parametrize("detail", ["broad", "fine"])
@pytest.mark.parametrize("fdr", [0.05, 1])
def test_genes_of_one_sample_are_no_module(detail, fdr):
    rng = np.random.default_rng(0)
    values = rng.normal(size=(50, 400))
    values[:, :24] += 2 * rng.normal(size=(50, 1))
    values[:, 250:] = np.eye(50)[:, np.arange(150) // 30] * rng.uniform(1, 5, 150)
    values[7, 200:230] += 15
    data = frame(values)
    result = noted(data)[0]
    labels = fabdask.modules(result, data, detail=detail, fdr=fdr).labels
    assert (labels.iloc[250:] == -1).all()
    assert (labels.iloc[200:230] >= 0).sum() <= 5  # Like any unrelated gene, each may join the real module by chance.
    assert (labels.iloc[:24] >= 0).mean() > 0.5  # The real module stays, though damping may divide it.
    assert (result.q_fab <= fdr).any("gene_b")[labels.to_numpy() >= 0].all()


def test_sparse_genes_that_share_two_samples_by_chance_are_no_module():
    rng = np.random.default_rng(0)
    values = rng.normal(size=(16, 900))
    values[:, 200:] = rng.permuted(np.repeat([[1.0], [0]], [2, 14], axis=0) * np.ones(700), axis=0)
    data = frame(values)
    assert fabdask.modules(noted(data)[0], data, detail="fine", fdr=1).table.empty


def noisier_when_low(seed, prefix="s"):
    """Six modules, among genes whose noise falls with their expression. All genes share one more factor."""
    rng, expression = np.random.default_rng(seed), np.linspace(0, 10, 900)
    signal = rng.normal(size=(60, 6))[:, np.arange(900) % 6] + 0.5 * rng.normal(size=(60, 1))
    return frame(expression + signal * (expression / 10) ** 2 + 0.5 * rng.normal(size=signal.shape), prefix)


@pytest.fixture(scope="module")
def of_well_expressed():
    data = noisier_when_low(0)
    return fabdask.modules(noted(data)[0], data, min_membership=0.6)


def test_random_sets_of_well_expressed_genes_are_not_enriched(of_well_expressed):
    found, rng = of_well_expressed, np.random.default_rng(1)
    sets = {f"set{k}": rng.choice(found.labels.index[450:], 100, replace=False) for k in range(100)}
    tests = found.enrichment({**sets, "real": found.hubs(15, module=0).index})
    assert_holds_level(tests[tests["set"] != "real"].pivot(index="set", columns="module", values="p").fillna(1))
    assert tests.loc[0, ["module", "set"]].tolist() == [0, "real"]
    assert tests.loc[0, "q"] < 1e-6


def test_genes_exchanged_for_others_of_their_expression_are_not_preserved(of_well_expressed):
    rng, p = np.random.default_rng(1), []
    for seed in range(1, 7):
        other = noisier_when_low(seed, "e")
        exchanged = other.iloc[:, np.argsort(np.arange(900) // 90 + rng.random(900))].set_axis(other.columns, axis=1)
        p.append(of_well_expressed.preservation(exchanged)["p"])
    assert_holds_level(p)
    assert (of_well_expressed.preservation(other)["q"] < 0.01).all()


DONORS = np.repeat(np.arange(12), 15)
TIMES = np.tile(np.arange(15.0), 12)


@pytest.fixture(scope="module")
def of_donors():
    """Four modules whose level, and whose trend over time, differ from donor to donor."""
    rng = np.random.default_rng(0)
    level, trend = rng.normal(size=(2, 12, 4))
    factors = level[DONORS] + trend[DONORS] * (TIMES[:, None] - 7) / 4 + 0.5 * rng.normal(size=(180, 4))
    data = frame(np.repeat(factors, 22, axis=1) + rng.normal(size=(180, 88)))
    return fabdask.modules(noted(data, null="guarded")[0], data, merge=0.95)


def p_by_trait(found, traits, **keywords):
    tests = found.traits(pd.DataFrame(traits, found.eigengenes.index), **keywords)
    return tests.pivot(index="trait", columns="module", values="p")


def test_a_donors_trait_is_tested_on_the_donors_even_unasked(of_donors):
    rng = np.random.default_rng(1)
    traits = {f"t{k}": rng.normal(size=12)[DONORS] for k in range(100)}
    assert (p_by_trait(of_donors, traits) <= 0.05).mean(axis=None) > 0.3
    assert_holds_level(p_by_trait(of_donors, {**traits, "Patient ID": DONORS}))


def test_a_trait_that_varies_within_donors_allows_for_their_own_trends(of_donors):
    rng = np.random.default_rng(1)
    traits = {f"t{k}": TIMES * rng.choice([-1, 1], 12)[DONORS] % 15.5 for k in range(100)}
    assert (p_by_trait(of_donors, traits) <= 0.05).mean(axis=None) > 0.2
    assert_holds_level(p_by_trait(of_donors, {**traits, "who": DONORS}, subject="who"))


def test_replicates_that_the_run_found_count_once():
    rng = np.random.default_rng(0)
    single = np.repeat(rng.normal(size=(110, 3)), 40, axis=1) + rng.normal(size=(110, 120))
    data = frame(np.repeat(single, 2, axis=0) + 0.1 * rng.normal(size=(220, 120)))
    found = fabdask.modules(noted(data)[0], data)
    traits = {f"t{k}": np.repeat(rng.normal(size=110), 2) for k in range(80)}
    assert_holds_level(p_by_trait(found, traits))
    assert set(found.traits(pd.DataFrame(traits, data.index), "t0")["n"]) == {110}


@pytest.mark.parametrize("shares", [(0.1, 0.9), (0.1, 0.4, 0.5)], ids=["two levels", "three levels"])
def test_a_rare_level_that_varies_more_is_not_higher(found, shares):
    rng, scores = np.random.default_rng(0), found.eigengenes[0].to_numpy()
    ranks, bounds = stats.rankdata(scores) - 40.5, np.round(80 * np.cumsum(shares))
    traits = {}
    for k in range(150):  # Samples far from the middle, on either side, tend to get the first level.
        places = stats.rankdata(-np.abs(ranks) + rng.normal(0, 7, 80))
        traits[f"t{k}"] = np.array(list("abcd"))[np.searchsorted(bounds, places)]
    classical = [stats.f_oneway(*(scores[each == level] for level in set(each))).pvalue for each in traits.values()]
    assert np.mean(np.less(classical, 0.05)) > 0.1
    assert_holds_level(p_by_trait(found, traits)[[0]])
