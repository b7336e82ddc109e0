"""Studies of `adjust_hidden` and of fine modules: their nulls, their power, and what FAB gains after the adjustment."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from numpy.random import Generator

import fabdask
from fabdask._validation import scenarios
from fabdask._validation.public_data import ALL_SETS, draw_genes, present, read_set, related_set
from fabdask._validation.real_nulls import null_runs
from fabdask._validation.scenarios import N_MODULES, choose_modules, same_module, shuffle_genes, with_modules
from fabdask._validation.study_designs import Design, recovered_modules, run_designs
from fabdask._validation.trials import LEVEL, Bench, Findings, Table, Trial

_FACTORS, _GENES = 5, 500
_test = partial(fabdask.correlation_test, adjust_hidden=True, progress=False)


class FactorNull:
    """Real genes, split into their first five principal components and the residuals.

    A draw permutes each component's scores and each gene's residuals separately. So the genes keep their real loadings
    and distributions, and nothing but the five factors makes them correlate.
    """

    def __init__(self, genes: pd.DataFrame) -> None:
        standardised = ((genes - genes.mean()) / genes.std()).fillna(0)
        left, lengths, right = np.linalg.svd(standardised, full_matrices=False)
        self.scores, self.loadings = left[:, :_FACTORS] * lengths[:_FACTORS], right[:_FACTORS]
        self.residuals = standardised - self.scores @ self.loadings

    def draw(self, rng: Generator, labels: pd.Series) -> tuple[pd.DataFrame, np.ndarray, np.ndarray]:
        """Return a cohort with these modules planted in its residuals, its factors' scores and its modules' scores."""
        factors, modules = rng.permuted(self.scores, axis=0), rng.normal(size=(len(self.scores), N_MODULES))
        residuals = scenarios.plant_modules(shuffle_genes(self.residuals, rng), labels, modules)
        return residuals + factors @ self.loadings, factors, modules


def _five_factors(
    folder: Path,
    name: str,
    rng: Generator,
    planted: bool,
    n_genes: int = _GENES,
    related: bool = False,
    change: scenarios.Change | None = None,
    **keywords: Any,
) -> Findings:
    """A related cohort has the same factors and modules, which is the case in which a prior misleads most."""
    null = FactorNull(draw_genes(folder, name, n_genes, rng))
    labels = choose_modules(null.residuals.columns, rng, N_MODULES * planted)
    data = null.draw(rng, labels)[0]
    external = null.draw(rng, labels)[0].add_prefix("related ", axis=0) if related else None
    trial = change(Trial(data, external), rng) if change else Trial(data, external)
    result = _test(trial.data, trial.external, **trial.keywords, **keywords)
    return Findings.of_pairs(result["q_fab"], same_module(labels))


def _batch_effect(data: pd.DataFrame, rng: Generator) -> tuple[pd.DataFrame, np.ndarray]:
    """Shift each gene in half the samples, by a normal amount as large as the gene's own spread."""
    batch = rng.permutation(len(data)) % 2
    return data + np.outer(batch, rng.normal(size=data.shape[1]) * data.std()), batch


def _with_covariates(trial: Trial, rng: Generator) -> Trial:
    """Add a batch effect, and name the batch as a covariate together with nine covariates that have no effect."""
    data, batch = _batch_effect(trial.data, rng)
    covariates = pd.DataFrame(rng.normal(size=(len(data), 9)), data.index).add_prefix("covariate ")
    covariates["batch"] = np.where(batch, "first", "second")
    return Trial(data, trial.external, keywords={"covariates": covariates})


def _unnamed_batch(folder: Path, name: str, rng: Generator, planted: bool) -> Findings:
    """Shuffled genes in 80 samples, with a batch effect that the test is not told of."""
    data, labels = with_modules(shuffle_genes(draw_genes(folder, name, _GENES, rng), rng)[:80], rng, planted)
    data, _ = _batch_effect(data, rng)
    return Findings.of_pairs(_test(data)["q_fab"], same_module(labels))


def _against(folder: Path, name: str, rng: Generator, planted: bool) -> Findings:
    """Ten noisy traits, of which five follow a hidden factor each and five follow a planted module each."""
    null = FactorNull(draw_genes(folder, name, _GENES, rng))
    labels = choose_modules(null.residuals.columns, rng, N_MODULES * planted)
    data, factors, modules = null.draw(rng, labels)
    values = np.hstack([modules, factors / factors.std(axis=0)]) + rng.normal(size=(len(data), N_MODULES + _FACTORS))
    traits = pd.DataFrame(values, data.index).add_prefix("trait ")
    q = _test(data, against=traits)["q_fab"].sel(gene_a=traits.columns, gene_b=data.columns)
    return Findings.of(q <= LEVEL, np.arange(traits.shape[1])[:, None] == labels.to_numpy())


def _compared(a: pd.DataFrame, b: pd.DataFrame, rng: Generator, planted: bool) -> Findings:
    """Compare two groups, after planting two tight modules in the first if asked to."""
    a, labels = with_modules(a, rng, planted, count=2, size=5, r=0.9)
    return Findings.of_pairs(fabdask.compare(a, b, adjust_hidden=True, progress=False)["q"], same_module(labels))


def _batch_in_one_group(folder: Path, name: str, rng: Generator, planted: bool) -> Findings:
    """Two groups with the same five factors, on 250 genes. The second alone has an unnamed batch."""
    null = FactorNull(draw_genes(folder, name, 250, rng))
    data = null.draw(rng, choose_modules(null.residuals.columns, rng, 0))[0]
    return _compared(data.iloc[::2], _batch_effect(data.iloc[1::2], rng)[0], rng, planted)


def _unequal_groups(folder: Path, name: str, rng: Generator, planted: bool) -> Findings:
    """A real cohort with all its real correlations, split at random into 20 samples and the rest."""
    data = draw_genes(folder, name, 1000, rng).sample(frac=1, random_state=rng)
    return _compared(data[20:], data[:20], rng, planted)


def _fine_modules(folder: Path, name: str, rng: Generator, planted: bool) -> Findings:
    """Shuffled genes, as log CPM if they are counts. A found module is false if most of its genes were not planted."""
    data = draw_genes(folder, name, 1000, rng)
    if ALL_SETS[name].transform != "none":
        data = np.log2(1 + 1e6 * data / data.to_numpy().sum(axis=1, keepdims=True))
    labels = choose_modules(data.columns, rng, N_MODULES * planted)
    data = scenarios.plant_modules(shuffle_genes(data, rng), labels, rng.normal(size=(len(data), N_MODULES)))
    found = fabdask.modules(_test(data), data, detail="fine", progress=False).labels
    planted_share = (labels[found.index] >= 0)[found >= 0].groupby(found).mean()
    return Findings(int((planted_share <= 0.5).sum()), recovered_modules(found, labels) if planted else 0, N_MODULES)


_COHORTS = ("E. coli", "B-cell leukaemia", "breast tumours, Duke")
_COMBINATIONS: dict[str, Callable[..., Findings]] = {
    "a related cohort": partial(_five_factors, related=True),
    "a related cohort, weighted_bh": partial(_five_factors, related=True, adjust="weighted_bh"),
    "ten covariates": partial(_five_factors, change=_with_covariates),
    "10% missing": partial(_five_factors, change=partial(scenarios.with_gaps, share=0.1)),
    "Spearman": partial(_five_factors, correlation="spearman"),
    "against ten traits": _against,
    "compare, with a batch in one group": _batch_in_one_group,
}
NULLS: list[Design] = [
    *(("five factors, 1,000 genes", name, partial(_five_factors, n_genes=1000)) for name in _COHORTS[:2]),
    *(("an unnamed batch", name, _unnamed_batch) for name in _COHORTS),
    *((f"five factors, {title}", "B-cell leukaemia", experiment) for title, experiment in _COMBINATIONS.items()),
]
LARGER_NULLS: list[Design] = [
    (
        "five factors, 2,000 genes, a related cohort, weighted_bh",
        "B-cell leukaemia",
        partial(_five_factors, n_genes=2000, related=True, adjust="weighted_bh"),
    ),
    ("compare, real groups of 75 + 20, 1,000 genes", "B-cell leukaemia", _unequal_groups),
    ("five factors, not adjusted", "B-cell leukaemia", partial(_five_factors, adjust_hidden=False)),
]
FINE: list[Design] = [
    ("shuffled genes", name, _fine_modules) for name in ("E. coli", "B-cell leukaemia", "GTEx, counts")
]


def nulls(bench: Bench) -> Table:
    rows = [*run_designs(bench, NULLS), *run_designs(bench, LARGER_NULLS, 20)]
    return Table("Nulls and planted modules under adjust_hidden, at FDR 0.05", rows)


def fine_modules(bench: Bench) -> Table:
    return Table("Fine modules among up to 1,000 shuffled genes", run_designs(bench, FINE, 20))


_GAIN_GENES = 3000
_WITH_RELATED = ("T-cell leukaemia", "B-cell leukaemia", "breast tumours, Duke", "breast tumours, UNC")


def gain(bench: Bench) -> Table:
    """Count the discoveries on real cohorts, and measure the Type I error on split nulls of the same cohorts."""
    rows = []
    for name in present(bench.folder, _WITH_RELATED):
        data = read_set(bench.folder, name)
        external = related_set(bench.folder, name, data.columns)
        if external is None:
            continue
        genes = data[external.columns].var().nlargest(_GAIN_GENES).index
        split_null = scenarios.changed(scenarios.real(bench.folder, name, _GENES), scenarios.split)
        for adjust_hidden in (False, True):
            settings = {"adjust_hidden": adjust_hidden, "adjust": "weighted_bh"}
            outcome = Trial(data[genes], external[genes]).count(**settings)
            umpu, fab = (outcome.readjusted("bh").discoveries(test, LEVEL) for test in ("umpu", "fab"))
            weighted = outcome.discoveries("fab", LEVEL)
            runs = null_runs(bench, f"gain {name}", 20, split_null, **settings)
            rows.append(
                {
                    "tested cohort": name,
                    "adjust_hidden": "yes" if adjust_hidden else "no",
                    "UMPU": umpu,
                    "FAB / UMPU": f"{fab / max(umpu, 1):.2f}",
                    "with weighted_bh": f"{weighted / max(umpu, 1):.2f}",
                    "split nulls": len(runs.pairs),
                    "FAB size at 0.001": runs.size("fab", 0.001),
                    "FDR, weighted_bh": runs.fdr("fab"),
                }
            )
    return Table(f"Discoveries at FDR 0.05 with a related cohort, on the {_GAIN_GENES:,} most variable genes", rows)
