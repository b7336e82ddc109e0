"""Fine modules, against SciPy's clustering and planted truth."""

import sys

import numpy as np
import pandas as pd
import pytest
from cohorts import frame, noted, with_gaps
from matplotlib.figure import Figure
from scipy.cluster import hierarchy
from scipy.spatial.distance import squareform

import fabdask
from fabdask import FabdaskWarning, InputError
from fabdask._modules.find_fine_modules import Dendrogram, average_linkage
from fabdask._modules.modules import origin_of
from fabdask._modules.requested_tests import ModuleTests, methods_sentences
from fabdask._progress import Observer
from fabdask._report.module_plots import dendrogram

pytestmark = pytest.mark.filterwarnings("ignore:The modules rest on a run")  # Its factors raise all genes.
PATHWAYS = np.repeat([*range(12), -1], [*range(17, 5, -1), 262])


def pathways_under_factors(n=120, seed=0):
    """Twelve pathways of 6 to 17 genes among 400, under three factors that each raise every third gene."""
    rng = np.random.default_rng(seed)
    own = rng.normal(size=(n, 12))[:, PATHWAYS] * 1.3 * (PATHWAYS >= 0)
    broad = rng.normal(size=(n, 3))[:, np.where(PATHWAYS >= 0, PATHWAYS, np.arange(400)) % 3]
    return frame(own + 1.5 * broad + rng.normal(size=own.shape))


def assert_recovers_pathways(found):
    for pathway in range(12):
        label = np.bincount(found.labels[pathway == PATHWAYS] + 1).argmax() - 1
        assert label >= 0
        inside, planted = (found.labels == label).to_numpy(), pathway == PATHWAYS
        assert (inside & planted).sum() / (inside | planted).sum() >= 0.75
    assert len(found.table) == 12


@pytest.fixture(scope="module")
def cohort():
    return pathways_under_factors()


@pytest.fixture(scope="module")
def plain(cohort):
    return noted(cohort)[0]


@pytest.fixture(scope="module")
def fine(plain, cohort):
    return fabdask.modules(plain, cohort, detail="fine")


@pytest.mark.parametrize("seed", range(8))
def test_average_linkage_is_scipys(seed, monkeypatch):
    monkeypatch.setattr("fabdask._modules.eigengenes._BLOCK_VALUES", 500)
    rng = np.random.default_rng(seed)
    genes = rng.normal(size=(rng.integers(3, 90), rng.integers(3, 30))) + seed % 2
    genes /= np.linalg.norm(genes, axis=1, keepdims=True)
    r, expected = genes @ genes.T, hierarchy.linkage(genes, "average", "cosine")
    tree = Dendrogram(len(genes), *average_linkage(genes.copy(), Observer()))
    ours = np.column_stack([tree.branches, 1 - tree.r, tree.sizes()[len(genes) :]])
    np.testing.assert_allclose(hierarchy.cophenet(ours), hierarchy.cophenet(expected), atol=1e-12)
    for merge, within in enumerate(tree.mean_r_within()):
        (members,) = tree.clusters(np.arange(len(tree.r)) == merge)
        assert within == pytest.approx(squareform(r[np.ix_(members, members)], checks=False).mean())


def test_identical_genes_are_merged_first():
    branches, r = average_linkage(np.repeat(np.eye(4, dtype=np.float32), 7, axis=0), Observer())
    assert sorted(r.round(6)) == [0] * 3 + [1] * 24
    assert sorted(branches.ravel()) == list(range(54))


def test_fine_modules_are_the_pathways_and_lie_in_the_broad_ones(fine, plain, cohort):
    assert_recovers_pathways(fine)
    broad = fabdask.modules(plain, cohort)
    assert len(broad.table) == 3
    assert fine.genes["broad_module"].tolist() == broad.labels.tolist()
    for number, row in fine.table.iterrows():
        assert (broad.labels[fine.labels == number] == row["broad_module"]).mean() == row["broad_share"] > 0.7
    assert repr(fine).startswith("12 fine modules hold")
    assert "were damped" in methods_sentences(ModuleTests(fine, None, None, []))[0]


@pytest.mark.slow
def test_a_run_with_hidden_factors_damped_gets_fine_modules_unasked():
    data = pathways_under_factors(n=80)
    result = noted(data, adjust_hidden=True)[0]
    found = fabdask.modules(result, data)
    assert origin_of(found).detail == "fine"
    assert len(found.table) >= 6
    for number in found.table.index:
        genes = found.labels.index[found.labels == number]
        assert (result.q_fab.loc[genes, genes] <= 0.05).any()
        assert pd.Series(PATHWAYS[found.labels == number]).value_counts(normalize=True).iloc[0] >= 0.7


@pytest.mark.slow
def test_pathways_are_not_damped_away_where_samples_outnumber_genes():
    data = pathways_under_factors(n=900)
    assert_recovers_pathways(fabdask.modules(noted(data)[0], data, detail="fine"))


@pytest.mark.slow
def test_gaps_and_the_order_of_genes_change_little_and_nothing(fine, cohort):
    holed, shuffled = with_gaps(cohort, 0.05), cohort.sample(frac=1, axis=1, random_state=0)
    assert_recovers_pathways(fabdask.modules(noted(holed)[0], holed, detail="fine"))
    again = fabdask.modules(noted(shuffled)[0], shuffled, detail="fine")
    assert again.labels[cohort.columns].tolist() == fine.labels.tolist()


def test_settings_and_few_genes(plain, cohort, result, data):
    assert fabdask.modules(plain, cohort, detail="fine", min_size=12).table["genes"].min() >= 12
    with pytest.warns(FabdaskWarning, match="fewer than 200"), pytest.warns(match="do not depend on resolution"):
        assert len(fabdask.modules(result, data, detail="fine", resolution=2).table) == 3
    with pytest.raises(InputError, match="auto, broad, fine"):
        fabdask.modules(plain, cohort, detail="finest")


def test_the_dendrogram_draws_every_merge_and_survives_saving(fine, found, tmp_path):
    fine.save(tmp_path)
    for modules in fine, fabdask.Modules.open(tmp_path):
        lines = dendrogram(modules, ax=Figure().add_subplot()).collections[0].get_segments()
        np.testing.assert_allclose(sorted(line[1, 1] for line in lines), np.sort(origin_of(fine).dendrogram.r), 1e-6)
        names = [label.get_text() for label in dendrogram(modules, "M2", ax=Figure().add_subplot()).get_xticklabels()]
        assert sorted(names) == sorted(fine.labels.index[fine.labels == 2])
    lines = dendrogram(found, ax=Figure().add_subplot()).collections[0].get_segments()
    assert max(line[1, 1] for line in lines) == pytest.approx(squareform(found.eigengenes.corr(), checks=False).max())
    with pytest.raises(InputError, match="no tree of genes"):
        dendrogram(found, 0)


def test_without_scikit_network_the_broad_modules_come_from_networkx(found, result, data, monkeypatch):
    monkeypatch.setitem(sys.modules, "sknetwork.clustering", None)
    pd.testing.assert_series_equal(fabdask.modules(result, data).labels, found.labels)
