import numpy as np
import pandas as pd
import pytest
from cohorts import related, upper, with_gaps

import fabdask


@pytest.fixture(scope="session", params=["memory", "store"])
def result(request, tmp_path_factory):
    """Ten tiles, uneven at the edge, with gaps."""
    data, external = related(n_genes=58)
    store = tmp_path_factory.mktemp("results") / "r.zarr" if request.param == "store" else None
    return fabdask.correlation_test(with_gaps(data, 0.05), external, tile_size=16, store=store)


@pytest.fixture(scope="session")
def pairs(result):
    """Every pair, from the square arrays, best first."""
    a, b = np.triu_indices(result.sizes["gene_a"], 1)
    genes, whole = result.gene_a.values, result.compute()
    table = pd.DataFrame({"gene_a": genes[a], "gene_b": genes[b], **{name: upper(whole[name]) for name in whole}})
    return table.sort_values(["q_fab", "log10_p_fab"], kind="stable", ignore_index=True)
