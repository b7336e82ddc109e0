"""`least_r`."""

import numpy as np
import pytest
from cohorts import assert_same, frame, noted, related, upper
from scipy import stats

import fabdask


def test_the_p_value_follows_the_formula_and_the_q_values_drop_large_ones(tmp_path):
    data = related(n=100, n_genes=20, strength=1)[0]
    result, _ = noted(data, least_r=0.3, null="exact", tile_size=8)
    x, (a, b) = stats.zscore(data.to_numpy()), np.triu_indices(20, 1)
    x, y, r = x[:, a], x[:, b], upper(result.r)
    kappa = np.mean(((x * y - r * (x**2 + y**2) / 2) / (1 - r**2)) ** 2, axis=0)
    omega = np.mean((x * y) ** 2, axis=0) / (1 + 2 * r**2)
    s, z, d = np.sqrt(np.maximum(1, np.maximum(kappa, omega)) / 97), np.abs(np.arctanh(r)), np.arctanh(0.3)
    p = np.maximum(stats.norm.cdf((d - z) / s) + stats.norm.cdf(-(d + z) / s), stats.pearsonr(x, y).pvalue)
    np.testing.assert_allclose(upper(result.p_fab), p, rtol=1e-4)
    np.testing.assert_allclose(upper(result.p_umpu), p, rtol=1e-4)
    kept = p <= 0.5
    assert 0 < kept.sum() < len(p) / 2
    np.testing.assert_allclose(upper(result.q_fab)[kept], stats.false_discovery_control(2 * p[kept]), rtol=1e-3)
    assert (upper(result.q_fab)[~kept] == 1).all()
    stored, _ = noted(data, least_r=0.3, null="exact", tile_size=8, store=tmp_path / "r.zarr")
    assert_same(result, stored.compute())
    assert len(fabdask.discoveries(stored)) == (upper(result.q_fab) <= 0.05).sum() > 0


@pytest.mark.parametrize("adjust", ["bh", "weighted_bh"])
def test_the_fdr_holds_where_filtering_by_r_does_not(adjust):
    """Twelve modules of five heavy-tailed genes: six at the limit of 0.3, and six at 0.65."""
    rho = np.repeat([0.3, 0.65], 30)
    module = np.arange(60) // 5
    strong = upper((module[:, None] == module) & (rho > 0.3))

    def draw(rng, prefix):
        values = np.sqrt(rho) * rng.normal(size=(80, 12))[:, module] + np.sqrt(1 - rho) * rng.normal(size=(80, 60))
        return frame(values * rng.lognormal(0, 0.2, (80, 1)), prefix)

    tested, filtered, powers = [], [], []
    for rng in map(np.random.default_rng, range(12)):
        result, _ = noted(draw(rng, "s"), draw(rng, "e"), least_r=0.3, adjust=adjust)
        found = upper(result.q_fab) <= 0.05
        tested.append((found & ~strong).sum() / max(found.sum(), 1))
        filtered.append(1 - strong[np.abs(upper(result.r)) > 0.3].mean())
        powers.append(found[strong].mean())
    assert np.mean(tested) < 0.05 + 3 * stats.sem(tested)
    assert np.mean(filtered) > 0.25
    assert np.mean(powers) > 0.5
