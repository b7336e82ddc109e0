"""The study of `least_r`, beside the common practice of filtering discoveries by their observed correlation."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from fabdask._validation.public_data import draw_genes, present, related_set
from fabdask._validation.scenarios import shuffle_genes, with_modules
from fabdask._validation.trials import LEVEL, Bench, Findings, Table, Trial, mean_true, observed_fdr

LEAST_R = 0.3
_GENES = 300
_RESAMPLED = (("B-cell leukaemia", 40), ("B-cell leukaemia", 95), ("breast tumours, Duke", 100), ("lung", 100))


def _resampled(folder: Path, name: str, n: int, rng: np.random.Generator) -> tuple[Trial, np.ndarray]:
    """Treat a real cohort as the population, so that its correlations are the truth, and draw from it with replacement.

    The draws are independent even where they repeat a sample. Choosing the null turns off the search for replicates.
    """
    population = draw_genes(folder, name, _GENES, rng)
    data = population.sample(n, replace=True, random_state=rng).set_axis([f"draw {row}" for row in range(n)])
    trial = Trial(data, related_set(folder, name, data.columns), keywords={"null": "guarded"})
    return trial, np.abs(np.corrcoef(population.T)) > LEAST_R


def _at_the_boundary(folder: Path, name: str, n: int, rng: np.random.Generator) -> tuple[Trial, np.ndarray]:
    """Shuffled real genes with one common factor, so that every pair has exactly the least correlation."""
    genes = shuffle_genes(draw_genes(folder, name, _GENES, rng), rng)[:n]
    data, _ = with_modules(genes, rng, True, count=1, size=genes.shape[1], r=LEAST_R)
    return Trial(data, None), np.zeros((data.shape[1],) * 2, dtype=bool)


def _analyse(trial: Trial, stronger: np.ndarray) -> dict[str, Findings]:
    truth = pd.DataFrame(stronger, trial.data.columns, trial.data.columns)
    alone = Trial(trial.data, None, keywords=trial.keywords)
    plain = alone.test()
    q_values = {
        "filtered": plain["q_umpu"].where(abs(plain["r"]) > LEAST_R),
        "least_r": alone.test(least_r=LEAST_R)["q_fab"],
    }
    if trial.external is not None:
        q_values["with a prior"] = trial.test(least_r=LEAST_R, adjust="weighted_bh")["q_fab"]
    return {way: Findings.of_pairs(q, truth) for way, q in q_values.items()}


def least_correlation(bench: Bench) -> Table:
    designs = [(f"{name}, resampled", _resampled, name, n, 30) for name, n in _RESAMPLED]
    designs.append((f"every pair at exactly {LEAST_R}", _at_the_boundary, "B-cell leukaemia", 95, 100))
    rows = []
    for title, draw, name, n, n_runs in designs:
        if not present(bench.folder, [name]):
            continue
        generators = bench.generators(f"least r {title} {n}", n_runs)
        runs = [_analyse(*draw(bench.folder, name, n, rng)) for rng in generators]
        row: dict[str, Any] = {"data": title, "samples": n, "runs": len(runs)}
        for way in runs[0]:
            found = [run[way] for run in runs]
            row |= {f"{way}: false": observed_fdr(found), f"{way}: true": mean_true(found)}
        rows.append(row)
    return Table(f"Pairs claimed to have |rho| > {LEAST_R}, on up to {_GENES} genes, at FDR {LEVEL}", rows)
