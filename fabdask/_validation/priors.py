"""What good prior information gains, and what bad prior information costs."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

import fabdask
from fabdask._validation.error_rates import counted
from fabdask._validation.scenarios import Change, changed, simulated, using, with_negated_genes, without_external
from fabdask._validation.simulation import Study
from fabdask._validation.trials import Bench, Scenario, Table, Trial

PRIOR_KINDS = ("matrix", "pairs", "loadings", "sets", "modules")


def cohorts(bench: Bench) -> Table:
    rows = []

    def add(signs: str, external: str, scenario: Scenario, methods: dict[str, int]) -> None:
        for method, count in methods.items():
            rates = bench.rates(f"cohorts {signs}", count, scenario, method=method)
            rows.append({"signs": signs, "external cohort": external, "method": method, **rates.powers()})

    for signs in ("positive", "mixed"):
        for external in ("same", "noisy", "unrelated", "opposite"):
            scenario = simulated(n_genes=70, signs=signs, external=external)
            add(signs, external, scenario, {"pooled": 80, "external": 80, "bootstrap": 25})
        add(signs, "none", changed(simulated(n_genes=70, signs=signs), without_external), {"pooled": 80})
    add("positive", "wrong on these pairs", changed(simulated(n_genes=70), with_negated_genes), {"pooled": 80})
    return Table("External cohorts of every quality, at 100 samples x 70 genes and level 0.05", rows)


def _with_share_of_genes(trial: Trial, rng: np.random.Generator, share: float) -> Trial:
    return replace(trial, external=trial.external.loc[:, rng.random(trial.external.shape[1]) < share])


def _as_half_cohorts(trial: Trial, _: np.random.Generator, count: int) -> Trial:
    return replace(trial, external=[trial.external.iloc[start::2] for start in range(count)])


def _with_noise_cohort(trial: Trial, rng: np.random.Generator) -> Trial:
    noise = trial.external.rename(index=lambda sample: f"noise {sample}")
    noise[:] = rng.normal(size=noise.shape)
    return replace(trial, external=[trial.external, noise])


PARTS: dict[str, Change] = {
    "none": without_external,
    "30% of the genes": partial(_with_share_of_genes, share=0.3),
    "70% of the genes": partial(_with_share_of_genes, share=0.7),
    "one half of the samples": partial(_as_half_cohorts, count=1),
    "both halves, as two cohorts": partial(_as_half_cohorts, count=2),
    "whole": using(),
    "whole, and a cohort of noise": _with_noise_cohort,
}


def parts(bench: Bench) -> Table:
    rows = []
    for signs in ("positive", "mixed"):
        for name, change in PARTS.items():
            figures = counted(bench, f"parts {signs}", 100, changed(simulated(signs=signs), change))
            rows.append({"signs": signs, "external cohort": name, **figures})
    return Table("Partial and several external cohorts, at 100 samples x 100 genes and FDR 0.05", rows)


def with_knowledge(kind: str, quality: str, signs: Any = "mixed") -> Scenario:
    """Ten weak modules and no external cohort. Wrong knowledge is the right one with the genes' names shuffled."""

    def draw(seed: int) -> Trial:
        study = fabdask.simulate(structure="modules", n_modules=10, strength=0.7, signs=signs, seed=seed)
        null, rng = study.truth.to_numpy() == 0, np.random.default_rng([seed, 1])
        trial = Trial(study.data, None, null, ~null)
        if quality == "none":
            return trial
        names = study.data.columns.to_numpy()
        names = rng.permutation(names) if quality == "wrong" else names
        return replace(trial, keywords=_knowledge(kind, study, names, quality, rng))

    return draw


def _knowledge(kind: str, study: Study, names: np.ndarray, quality: str, rng: np.random.Generator) -> dict[str, Any]:
    """Even informative knowledge is partial or noisy. Sets and labels name the genes of a module that rise together."""
    loadings, sign = study.loadings.to_numpy(), -1 if quality == "opposite" else 1
    belongs = loadings != 0 if quality == "sign-blind" else np.hstack([loadings > 0, loadings < 0])
    modules = belongs.argmax(axis=1)
    if kind == "matrix":
        r = sign * study.external.corr().to_numpy()
        np.fill_diagonal(r, 1)
        return {"prior_matrix": pd.DataFrame(r, names, names), "prior_matrix_n": len(study.external)}
    if kind == "pairs":
        truth = study.truth.to_numpy()
        a, b = np.nonzero(np.triu(truth, 1) * (rng.random(truth.shape) < 0.5))
        scores = sign * np.sign(truth[a, b])
        return {"prior_pairs": pd.DataFrame({"gene_a": names[a], "gene_b": names[b], "score": scores})}
    if kind == "loadings":
        noisy = loadings + rng.normal(scale=0.1, size=loadings.shape)
        return {"prior_loadings": pd.DataFrame(noisy, names, study.loadings.columns)}
    if kind == "sets":
        member = rng.random(belongs.shape) < np.where(belongs, 0.8, 0.01)
        return {"prior_sets": {f"set{i}": list(names[genes]) for i, genes in enumerate(member.T) if genes.any()}}
    labels = np.where(rng.random(len(modules)) < 0.2, rng.permutation(modules), modules)
    return {"prior_modules": pd.Series([f"module{label}" for label in labels], index=names)}


def knowledge(bench: Bench) -> Table:
    cases = [("mixed", "", "none")]
    cases += [("mixed", kind, quality) for kind in PRIOR_KINDS for quality in ("informative", "wrong")]
    cases += [("mixed", "matrix", "opposite"), ("mixed", "pairs", "opposite"), ("mixed", "modules", "sign-blind")]
    cases += [("positive", "", "none"), ("positive", "modules", "informative"), ("positive", "modules", "wrong")]
    rows = []
    for signs, kind, quality in cases:
        rates = bench.rates(f"knowledge {signs}", 150, with_knowledge(kind, quality, signs))
        rows.append({"signs": signs, "knowledge": f"{quality} {kind}".strip(), **rates.powers()})
    return Table("Prior knowledge with the default method, at 100 samples x 100 genes and level 0.05", rows)
