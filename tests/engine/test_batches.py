"""How tiles are dealt out."""

import heapq
from itertools import chain, cycle

import numpy as np
import pytest
from dask.order import order
from dask.task_spec import Task
from hypothesis import given, settings
from hypothesis import strategies as st

from fabdask._cluster.graphs import unique
from fabdask._engine.costs import batches
from fabdask._stats.fdr import LAST_BIN, Accumulator, Histogram, Packed
from fabdask._stats.tile_layout import Layout

GENOME = Layout(60_000, 60_000, 1024).tiles()


@settings(derandomize=True, deadline=None, database=None)
@given(
    st.integers(1, 60), st.integers(1, 60), st.booleans(), st.integers(1, 16), st.lists(st.integers(1, 99), min_size=1)
)
def test_every_tile_is_dealt_once_however_the_cluster_changes(n_rows, more, cross, largest, threads):
    tiles = Layout(n_rows, n_rows + more, 3, cross).tiles()
    lacking = [
        tile for tile, lot in zip(tiles, np.random.default_rng(more).random(len(tiles)), strict=True) if lot < 0.9
    ]
    cut = list(batches(lacking, largest, cycle(threads).__next__, shares_reads=cross))
    assert sorted(chain(*cut)) == sorted(lacking)
    assert all(0 < len(batch) <= largest for batch in cut)


@pytest.mark.parametrize("workers", [2, 7, 30, 64, 100, 300])
def test_workers_end_together(workers):
    ends = [0] * workers
    for batch in batches(GENOME, 16, lambda: workers):
        heapq.heapreplace(ends, ends[0] + len(batch))
    assert max(ends) <= -(-len(GENOME) // workers) + 1


@pytest.mark.parametrize("blocks", [2, 3, 4, 5])
@pytest.mark.parametrize("workers", [2, 3, 8])
def test_a_few_long_tiles_are_divided_evenly_in_one_round(blocks, workers):
    tiles = [(i, j) for i in range(blocks) for j in range(i, blocks)]
    cut = list(batches(tiles, 16, lambda: workers, shares_reads=True))
    work = [sum(0.6 if i == j else 1 for i, j in batch) for batch in cut]
    assert sorted(chain(*cut)) == tiles
    assert len(cut) <= workers
    assert max(work) <= sum(work) / workers + 1


@pytest.mark.parametrize("workers", [2, 30, 100])
def test_batches_that_share_reads_need_few_blocks(workers):
    blocks = sum(len(set(chain(*batch))) for batch in batches(GENOME, 16, lambda: workers, shares_reads=True))
    # With 16 bytes a value in place of 20, this is a quarter of what single tiles read.
    assert blocks <= 0.25 * 20 / 16 * sum(len(set(tile)) for tile in GENOME)


@settings(derandomize=True, deadline=None, database=None, max_examples=25)
@given(st.lists(st.tuples(st.integers(0, 3000), st.sampled_from([1, 300, 1e5, 1e7])), min_size=1, max_size=4))
def test_packed_totals_add_up_to_the_counts_of_all_bins(parts):
    drawn = [np.random.default_rng(n).exponential(scale, n).clip(0, LAST_BIN).astype(np.int32) for n, scale in parts]
    total = Accumulator()
    for bins in drawn:
        total.add_packed(Packed.of(Histogram.of(bins)))
    found, (bins, counts) = total.histogram(), np.unique(np.concatenate(drawn), return_counts=True)
    assert (found.bins.tolist(), found.counts.tolist()) == (bins.tolist(), counts.tolist())


def test_dask_starts_tasks_in_the_order_of_their_making():
    keys = [unique("tiles") for _ in range(40)]
    ranks = order({key: Task(key, int) for key in sorted(keys)})
    assert sorted(keys, key=ranks.get) == keys
