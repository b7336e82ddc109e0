"""Small cohorts for tests, and ways to look at a result."""

import numpy as np
import pandas as pd

import fabdask


def frame(values, prefix="s"):
    n, n_genes = np.shape(values)
    return pd.DataFrame(values, index=[f"{prefix}{i}" for i in range(n)], columns=[f"G{j}" for j in range(n_genes)])


def related(n=40, n_genes=14, seed=0, strength=0.6):
    """Two independent cohorts with the same correlations, of both signs."""
    rng = np.random.default_rng(seed)
    loadings = strength * rng.normal(0.3, 1, size=(3, n_genes)) * (rng.random((3, n_genes)) < 0.6)
    return [frame(rng.normal(size=(n, 3)) @ loadings + rng.normal(size=(n, n_genes)), prefix) for prefix in "se"]


def with_gaps(table, share=0.15, seed=1):
    return table.mask(np.random.default_rng(seed).random(table.shape) < share)


def upper(values):
    """Each unordered pair once."""
    values = np.asarray(values)
    return values[np.triu_indices(len(values), 1)]


def assert_same(first, second, names=("r", "n", "offset", "log10_p_umpu", "log10_p_fab", "q_umpu", "q_fab")):
    """Equal but for rounding. Priors are in single precision, and q-values lie on a grid."""
    assert first.gene_a.values.tolist() == second.gene_a.values.tolist()
    assert first.gene_b.values.tolist() == second.gene_b.values.tolist()
    for name in names:
        rtol, atol = {"r": (0, 1e-12), "n": (0, 0), "log10_p_umpu": (1e-8, 1e-9)}.get(name, (2e-4, 2e-5))
        np.testing.assert_allclose(first[name], second[name], rtol=rtol, atol=atol, err_msg=name)


def noted(*args, **keywords):
    """A result and the text of its warnings."""
    import warnings

    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", fabdask.FabdaskWarning)
        result = fabdask.correlation_test(*args, **keywords)
    return result, "\n".join(str(warning.message) for warning in caught)
