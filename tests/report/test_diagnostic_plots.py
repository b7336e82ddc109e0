"""What the plots of a whole run draw, against the result's own variables and SciPy."""

import io

import numpy as np
import pytest
from matplotlib import pyplot
from matplotlib.figure import Figure
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import fabdask
from fabdask import InputError, plot
from fabdask._store.result import StoredResult

RUN_PLOTS = [plot.link, plot.ranked_pvalues, plot.pvalue_scatter, plot.pvalue_histogram, plot.discoveries]
TESTS = {"FAB": "fab", "UMPU": "umpu"}


def upper(matrix):
    return np.asarray(matrix)[np.triu_indices(len(matrix), 1)]


def line(ax, label):
    (found,) = [artist for artist in ax.lines if artist.get_label() == label]
    return found.get_xydata().T


def notes(ax):
    return [text.get_text() for text in ax.texts]


@pytest.fixture(scope="module")
def large():
    """More pairs than a run samples."""
    study = fabdask.simulate(n_samples=40, n_genes=600, structure="modules", signs="mixed")
    return study, fabdask.correlation_test(study.data, study.external, tile_size=300)


def test_link_draws_each_pair_and_the_prior_mean(study, held, ax):
    plot.link(held, ax=ax)
    external, z = (np.arctanh(upper(cohort.corr())) for cohort in (study.external, study.data))
    assert_allclose(ax.collections[0].get_offsets(), np.column_stack([external, z]), atol=1e-6)
    assert ax.get_title("left") == f"Correlation {stats.pearsonr(external, z)[0]:.2f}, in 1,770 pairs"
    # Each point of the link is the mean of the next run of pairs, and the runs use up all pairs.
    points = line(ax, "Fitted link").T
    left = np.column_stack([external, upper(held.prior_mean)])[np.argsort(external)]
    for point in points:
        means = left.cumsum(axis=0) / np.arange(1, len(left) + 1)[:, None]
        last = np.abs(means[:, 0] - point[0]).argmin()
        assert_allclose(point, means[last], atol=1e-6)
        left = left[last + 1 :]
    assert len(left) == 0
    assert len(points) > 15


def test_link_of_the_external_method_is_the_diagonal(study, ax):
    plot.link(fabdask.correlation_test(study.data, study.external, method="external", group_size=5), ax=ax)
    assert_allclose(*line(ax, "Fitted link"), atol=0.02)


def test_link_of_many_pairs_is_the_density_of_a_sample(large, ax):
    study, result = large
    cells = plot.link(result, ax=ax).collections[0]
    counts = cells.get_array()
    assert 95_000 < counts.sum() < 105_000
    assert f"in {int(counts.sum()):,} sampled pairs" in ax.get_title("left")
    everything = [np.arctanh(upper(cohort.corr())) for cohort in (study.external, study.data)]
    assert_allclose(np.cov(cells.get_offsets().T, aweights=counts, ddof=0), np.cov(everything), rtol=0.04)


def test_link_leaves_out_pairs_that_the_external_cohort_lacks(study, ax):
    plot.link(fabdask.correlation_test(study.data, study.external.iloc[:, :40]), ax=ax)
    assert len(ax.collections[0].get_offsets()) == 40 * 39 // 2


def test_link_with_knowledge_alone_is_against_the_prior_mean(study, ax):
    result = fabdask.correlation_test(study.data, prior_loadings=study.loadings, details=True)
    plot.link(result, ax=ax)
    expected = np.column_stack([upper(result.prior_mean), upper(result.z)])
    assert_allclose(ax.collections[0].get_offsets(), expected, atol=1e-6)
    assert ax.get_xlabel() == "Prior mean of z"


def test_link_with_no_prior_information_is_a_histogram(study, ax):
    result = fabdask.correlation_test(study.data, details=True)
    counts, edges, _ = plot.link(result, ax=ax).patches[0].get_data()
    assert_array_equal(counts, np.histogram(upper(result.z).astype(np.float32), edges)[0])
    assert_allclose(line(ax, "Prior mean")[0], upper(result.prior_mean).mean(), atol=1e-6)


def test_a_duplicated_gene_does_not_swamp_the_link(hostile, ax):
    assert plot.link(hostile, ax=ax).patches[0].get_data().edges[-1] == 4
    assert "capped" in ax.get_xlabel()


@pytest.mark.parametrize("max_p", [1, 0.05])
def test_ranked_pvalues_are_the_sorted_pvalues(large, ax, max_p):
    result = large[1]
    plot.ranked_pvalues(result, max_p=max_p, ax=ax)
    for label, test in TESTS.items():
        (ranks, drawn), p = line(ax, label), np.sort(upper(result[f"p_{test}"]))
        assert_allclose(drawn, p[ranks.astype(int) - 1], rtol=1e-4)
        assert ranks[0] == 1
        assert np.count_nonzero(p <= max_p * (1 - 1e-4)) <= ranks[-1] <= np.count_nonzero(p <= max_p)
        assert len(ranks) <= 1000
    assert_allclose(line(ax, "Chance alone"), [[0, max_p * len(p)], [0, max_p]])


def test_ranked_pvalues_on_log_scales(held, ax):
    plot.ranked_pvalues(held, log=True, ax=ax)
    for label, test in TESTS.items():
        ranks, drawn = line(ax, label)
        assert_allclose(-drawn, np.sort(upper(held[f"log10_p_{test}"]))[ranks.astype(int) - 1], atol=5e-5)
        assert_array_equal(ranks[:20], np.arange(1, 21))
    assert ax.get_xscale() == "log"


def test_scatter_pairs_the_pvalues(held, ax):
    drawn = plot.pvalue_scatter(held, ax=ax).collections[0].get_offsets()
    assert_allclose(drawn, np.column_stack([upper(held.p_umpu), upper(held.p_fab)]), rtol=1e-5)


def test_histogram_counts_every_pair(large, ax):
    result = large[1]
    plot.pvalue_histogram(result, bins=25, ax=ax)
    assert [patch.get_label() for patch in ax.patches] == [*TESTS]
    for patch in ax.patches:
        (counts, edges, _), p = patch.get_data(), np.sort(upper(result[f"p_{TESTS[patch.get_label()]}"]))
        assert_allclose(edges, np.linspace(0, 1, 26))
        assert (np.searchsorted(p, edges[1:] * (1 - 1e-4)) <= counts.cumsum()).all()
        assert (counts.cumsum() <= np.searchsorted(p, edges[1:], side="right")).all()
        assert counts.sum() == len(p)


@pytest.mark.parametrize("adjust", ["bh", "by", "storey", "weighted"])
def test_discoveries_count_the_qvalues(store, ax, adjust):
    result = fabdask.readjust(store, adjust)
    plot.discoveries(result, max_fdr=0.3, ax=ax)
    for label, test in TESTS.items():
        levels, counts = line(ax, label)
        assert_array_equal(counts, (upper(result[f"q_{test}"]) <= levels[:, None]).sum(axis=1))
        assert levels[-1] == pytest.approx(0.3)
        assert counts[-1] > 0
    assert adjust in ax.get_xlabel()


def test_no_discoveries_are_said_to_be_none(empty, ax):
    plot.discoveries(empty, ax=ax)
    assert not line(ax, "FAB")[1].any()
    assert notes(ax) == ["No discoveries at any level up to 0.2"]
    assert notes(plot.ranked_pvalues(empty, max_p=0.01, ax=Figure().add_subplot())) == [
        "No p-value is as small as 0.01"
    ]


def test_genes_of_interest_count_each_pair_once(of_interest, ax):
    assert plot.pvalue_histogram(of_interest, ax=ax).patches[0].get_data().values.sum() == 3 * 57 + 3


@pytest.mark.parametrize("draw", RUN_PLOTS)
def test_no_tile_is_read_and_the_axes_are_labelled(store, ax, draw, monkeypatch):
    monkeypatch.delattr(StoredResult, "tile")
    assert draw(store, ax=ax) is ax
    assert all([ax.get_xlabel(), ax.get_ylabel(), ax.get_legend().get_texts()])
    assert ax.figure.axes == [ax]
    ax.figure.savefig(io.BytesIO(), format="svg")


def test_without_axes_a_new_figure_is_made(held):
    pyplot.switch_backend("agg")
    first, second = plot.discoveries(held), plot.discoveries(held)
    assert first.figure is not second.figure is pyplot.gcf()
    pyplot.close("all")


@pytest.mark.parametrize("draw", RUN_PLOTS)
def test_a_selection_is_not_passed_off_as_the_run(held, ax, draw):
    with pytest.raises(InputError, match="selection of 1 x 60 genes"):
        draw(held.sel(gene_a="gene01"), ax=ax)
    assert not ax.has_data()


@pytest.mark.parametrize(
    ("draw", "options", "message"),
    [
        (plot.discoveries, {"max_fdr": 1}, "below 1"),
        (plot.discoveries, {"max_fdr": "0.1"}, "max_fdr"),
        (plot.ranked_pvalues, {"max_p": 0}, "above 0"),
        (plot.ranked_pvalues, {"log": "yes"}, "True or False"),
        (plot.pvalue_histogram, {"bins": 1}, "whole number"),
        (plot.link, {"ax": Figure()}, "ax is a Figure"),
    ],
)
def test_bad_options_are_named(held, draw, options, message):
    with pytest.raises(InputError, match=message):
        draw(held, **options)
    assert not pyplot.get_fignums()
