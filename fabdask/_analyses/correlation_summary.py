"""The lines that the summary of a test of correlation has, beyond those of every analysis."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

from fabdask._messages import flag
from fabdask._result.summary_lines import Facts, correlation_title, costs, exclusions, pairs_found, samples
from fabdask._stats.fdr import WEIGHTED
from fabdask._stats.hidden_factors import FEWEST_GENES

_LARGE_SHARE = 0.05
"""From this share of all pairs, discoveries mostly reflect broad factors."""
_HIGHEST_USUAL_FDR = 0.2
_METHODS = {
    "pooled": "FAB leans towards the sign that the other pairs and any prior information suggest",
    "external": "FAB leans towards the sign that the external cohort shows",
    "bootstrap": "FAB leans towards the sign that a few similar pairs show",
}
_NULLS = {
    "exact": "exact (the t distribution)",
    "guarded": "guarded (p-values allow for skew and outliers)",
    "fisher": "fisher (the normal approximation)",
    "auto": "chosen once the genes are prepared",
}


def facts(summary: Mapping[str, Any]) -> Facts:
    """All the lines, from the JSON summary of a plan or of a finished run."""
    yield "Tested", f"{summary['data']}: {summary['n_samples']:,} samples x {summary['n_genes']:,} genes"
    if summary["against"]:
        size = f"{summary['n_rows']:,} columns, on {summary['n_samples']:,} matched samples"
        yield "Against", f"{summary['against']}: {size}"
        yield from codes(summary["levels"])
    elif summary["n_rows"] < summary["n_genes"]:
        yield "Of interest", f"{summary['n_rows']:,} genes"
    if "estimates" in summary:
        yield from costs(summary)
    else:
        yield from _correlated_pairs(summary)
        advice = broad_factor_advice({**summary, **summary["settings"]}, summary["discoveries"]["fab"], summary["fdr"])
        if advice:
            yield "Advice", advice
    for cohort in summary["externals"]:
        matched = f"{cohort['n_genes_matched']:,} genes matched"
        yield "External", f"{cohort['name']}: {cohort['n_samples']:,} samples, {matched}"
    for description in summary["priors"].values():
        yield "Prior", description
    for source in summary.get("sources", ()):
        yield "Prior gain", f"{source['source']} {source['verdict']}"
    yield from samples(summary, summary)
    if summary["covariates"]:
        yield "Covariates", f"{', '.join(summary['covariates'])} (rank {summary['n_covariates']})"
    if summary["depth"] == "adjusted":
        why = "as was asked for" if summary["settings"]["adjust_depth"] is True else "since the genes depend on it"
        yield "Depth", f"adjusted for sequencing depth, {why}"
    yield from exclusions(summary)
    yield from _method(summary)


def _correlated_pairs(summary: Mapping[str, Any]) -> Facts:
    fab, umpu, least_r = summary["discoveries"]["fab"], summary["discoveries"]["umpu"], summary["settings"]["least_r"]
    pairs = "pair" if fab == 1 else "pairs"
    if least_r:
        yield from pairs_found(
            summary, fab, f"{pairs} whose true correlation is above {least_r:g} or below -{least_r:g}"
        )
    else:
        yield from pairs_found(summary, fab, f"correlated {pairs}")
    if not least_r or summary["settings"]["adjust"] in WEIGHTED:  # Otherwise the two tests are the same.
        if umpu:
            gain = f"this test (FAB) finds {fab / umpu:.2f} times as many as the classical one (UMPU)"
        else:
            gain = f"the classical test (UMPU) finds none{'' if fab else ' either'}"
        yield "Discoveries", f"FAB {fab:,}, UMPU {umpu:,}: {gain}"


def broad_factor_advice(attributes: Mapping[str, Any], n_discoveries: int, fdr: float = 0.05) -> str | None:
    """A sentence that names `adjust_hidden`, if a large share of all pairs are discoveries and it could help."""
    share = n_discoveries / max(attributes["n_tested"], 1)
    # A trait that goes with many genes is itself a broad factor, and damping those would hide the finding.
    if attributes["against"] or attributes["adjust_hidden"] or attributes["n_genes"] < FEWEST_GENES:
        return None
    if share < _LARGE_SHARE or fdr > _HIGHEST_USUAL_FDR:
        return None
    return (
        f"{math.floor(100 * share)}% of all tested pairs are discoveries, which usually means that a few broad "
        "factors, such as batch, depth or cell composition, affect most genes; to find the pairs that are more "
        f"alike than those factors explain, run the test again with {flag('adjust_hidden', True)}."
    )


def codes(levels: Mapping[str, list[str]]) -> Facts:
    """How the features that have two levels were turned into numbers."""
    for name, (zero, one) in levels.items():
        yield "Coded", f"{name}: 0 for {zero}, 1 for {one}"


def _method(summary: Mapping[str, Any]) -> Facts:
    settings = summary["settings"]
    method, correlation = settings["method"], correlation_title(settings)
    if least_r := settings["least_r"]:
        weighted = settings["adjust"] in WEIGHTED
        prior = (
            f"the {method} prior weights the pairs"
            if weighted
            else f"a prior helps only with {flag('adjust', 'weighted_bh')}"
        )
        yield "Method", f"{correlation} correlation, tested for being further than {least_r:g} from 0; {prior}"
        yield "Null", f"the true correlation is from -{least_r:g} to {least_r:g} (p-values allow for skew and outliers)"
    else:
        yield "Method", f"{correlation} correlation; {_METHODS[method]} (the {method} prior)"
        yield "Null", ", as ".join(filter(None, [_NULLS[settings["null"]], summary.get("null_reason")]))
