"""How often the default null is the exact one on normal data, and what the guard costs on real data."""

from __future__ import annotations

import numpy as np
import pandas as pd
from scipy import optimize, special, stats

from fabdask._validation import public_data
from fabdask._validation.scenarios import TWO_MODULES, real, simulated
from fabdask._validation.trials import LEVEL, Bench, Estimate, Table

NORMAL = {
    "12 x 100": simulated(n_samples=12),
    "100 x 100": simulated(),
    "500 x 100": simulated(n_samples=500),
    "60 x 24, two strong modules": TWO_MODULES,
    "100 x 500, four modules": simulated(n_genes=500, structure="modules"),
    "500 x 500, independent": simulated(n_samples=500, n_genes=500, structure="independent"),
}


def exact_share(bench: Bench, name: str, n_runs: int) -> Estimate:
    """The share of the normal data sets of this design for which the exact null is chosen."""
    trials = map(NORMAL[name], bench.seeds(f"auto {name}", n_runs))
    return Estimate.mean([trial.count().result.attributes["null"] == "exact" for trial in trials])


def choice_of_null(bench: Bench) -> Table:
    rows = [
        {"samples x genes": name, "data sets": bench.count(200), "exact null": exact_share(bench, name, 200)}
        for name in NORMAL
    ]
    return Table("The share of normal data sets for which the default null is the exact one", rows)


def formula_pvalues(data: pd.DataFrame) -> np.ndarray:
    """The guarded classical p-value of each pair, straight from the formula and without the engine.

    The formula and its letters are in _stats/nulls/guarded.py.
    """
    a, b = np.triu_indices(data.shape[1], 1)
    seen = data.notna().to_numpy(dtype=float)
    r, n = (data.corr().to_numpy() if not seen.all() else np.corrcoef(data.T))[a, b], (seen.T @ seen)[a, b]
    g1, g2 = data.skew().to_numpy(), data.kurt().to_numpy()
    r = np.clip(r, -1 + 1e-12, 1 - 1e-12)
    zt = -special.ndtri_exp(np.maximum(stats.t.logsf(np.abs(r) * np.sqrt((n - 2) / (1 - r**2)), n - 2), -700))
    s = np.maximum(np.sign(r) * g1[a] * g1[b] * (n - 2) / (n * np.sqrt(n - 1)), 0)
    c = np.clip((g2[a] * g2[b] * (n - 2) * (n - 3) / (n * (n + 1) * (n - 1)) - s**2) / 24, 0, 0.15)
    z = optimize.newton(
        lambda z: z + s / 6 * (z**2 - 1) + c * (z**3 - 3 * z) - zt,
        zt,
        lambda z: 1 + s / 3 * z + 3 * c * (z**2 - 1),
        maxiter=100,
    )
    return 2 * special.ndtr(-np.minimum(z, zt))


def cost(bench: Bench) -> Table:
    rows = []
    for name in public_data.present(bench.folder):
        if public_data.SETS[name].transform != "none":
            continue
        trial = real(bench.folder, name)(next(bench.seeds(f"cost {name}", 1)))
        default, exact = trial.count(), trial.count(null="exact")
        formula = int(np.count_nonzero(stats.false_discovery_control(formula_pvalues(trial.data)) <= LEVEL))
        umpu, fab = default.discoveries("umpu", LEVEL), default.discoveries("fab", LEVEL)
        rows.append(
            {
                "data": name,
                "external": public_data.SETS[name].related if trial.external is not None else "",
                "null": default.result.attributes["null"],
                "UMPU, formula": formula,
                "UMPU": umpu,
                "FAB": fab,
                "FAB / UMPU": f"{fab / max(umpu, 1):.2f}",
                "FAB, exact null": exact.discoveries("fab", LEVEL),
                "cost": f"{1 - fab / max(exact.discoveries('fab', LEVEL), 1):.0%}",
            }
        )
    return Table(f"Discoveries in real data at FDR 0.05, on up to {public_data.MOST_GENES:,} genes", rows)
