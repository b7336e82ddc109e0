"""The wording of a summary. Each function turns a part of the JSON summary into labelled lines of text."""

from __future__ import annotations

import decimal
import math
from collections.abc import Iterator, Mapping
from typing import Any

from fabdask._messages import first_few, flag
from fabdask._stats.correlations import correlation_named
from fabdask._stats.fdr import WEIGHTED
from fabdask._stats.hidden_factors import FEWEST_GENES
from fabdask._stats.prior_gain import FDR
from fabdask._store.location import format_bytes

Facts = Iterator[tuple[str, str]]
"""Lines of a summary, each a label and its text."""

_LARGE_SHARE = 0.05
"""From this share of all pairs, discoveries mostly reflect broad factors."""
_HIGHEST_USUAL_FDR = 0.2
_SIZE_FACTORS = {
    "median_of_ratios": "counts are divided by median-of-ratios size factors",
    "totals": "counts are scaled by each sample's total",
}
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


def q_value(q: float) -> str:
    """A q-value as it is printed everywhere. It is rounded up, so that one just above a level does not seem to meet it.

    >>> [q_value(q) for q in (0.050001, 0.5, 3.01e-4, 9.99e-4, 0)]
    ['0.0501', '0.500', '3.1e-4', '0.00100', '<1e-300']
    """
    if q < 1e-300:
        return "<1e-300"
    rounded = decimal.Context(3 if q >= 0.001 else 2, decimal.ROUND_CEILING).create_decimal(f"{q:.12e}")
    return f"{float(rounded):#.3g}" if float(rounded) >= 0.001 else f"{rounded:.1e}"


def costs(summary: Mapping[str, Any]) -> Facts:
    """What a planned run would need."""
    estimates = summary["estimates"]
    yield "Pairs", f"{estimates['pairs']:,}"
    yield "Tasks", f"{estimates['tasks']:,}, in {estimates['tiles']:,} tiles"
    yield "Memory", f"about {format_bytes(estimates['worker_bytes'])} a worker"
    scratch = f"{format_bytes(estimates['scratch_bytes'])} more while it runs"
    yield "Output size", f"about {format_bytes(estimates['result_bytes'])}, and {scratch}"


def correlated_pairs(summary: Mapping[str, Any]) -> Facts:
    fab, umpu, least_r = summary["discoveries"]["fab"], summary["discoveries"]["umpu"], summary["settings"]["least_r"]
    pairs = "pair" if fab == 1 else "pairs"
    if least_r:
        yield from _pairs_found(
            summary, fab, f"{pairs} whose true correlation is above {least_r:g} or below -{least_r:g}"
        )
    else:
        yield from _pairs_found(summary, fab, f"correlated {pairs}")
    if not least_r or summary["settings"]["adjust"] in WEIGHTED:  # Otherwise the two tests are the same.
        if umpu:
            gain = f"this test (FAB) finds {fab / umpu:.2f} times as many as the classical one (UMPU)"
        else:
            gain = f"the classical test (UMPU) finds none{'' if fab else ' either'}"
        yield "Discoveries", f"FAB {fab:,}, UMPU {umpu:,}: {gain}"


def broad_factor_advice(attributes: Mapping[str, Any], n_discoveries: int, fdr: float = 0.05) -> str | None:
    """A sentence that names `adjust_hidden`, if a large share of all pairs are discoveries and it could help."""
    share = n_discoveries / max(attributes["n_tested"], 1)
    if attributes["adjust_hidden"] or attributes["n_genes"] < FEWEST_GENES:
        return None
    if share < _LARGE_SHARE or fdr > _HIGHEST_USUAL_FDR:
        return None
    return (
        f"{math.floor(100 * share)}% of all tested pairs are discoveries, which usually means that a few broad "
        "factors, such as batch, depth or cell composition, affect most genes; to find the pairs that are more "
        f"alike than those factors explain, run the test again with {flag('adjust_hidden', True)}."
    )


def changed_pairs(summary: Mapping[str, Any]) -> Facts:
    count = summary["discoveries"]
    yield from _pairs_found(summary, count, "changed pair" if count == 1 else "changed pairs")
    if count:
        yield "In group b", ", ".join(f"{count:,} {change}" for change, count in summary["changes"].items())
        most = (f"{gene} ({count:,})" for gene, count in summary["most_changed"])
        yield "Most changed", f"{', '.join(most)}, by their number of changed pairs"


def _pairs_found(summary: Mapping[str, Any], count: int, what: str) -> Facts:
    untestable, fdr, adjust = summary["n_pairs"] - summary["n_tested"], summary["fdr"], summary["settings"]["adjust"]
    yield "Pairs tested", f"{summary['n_tested']:,}" + (f" ({untestable:,} more are untestable)" if untestable else "")
    text = f"{count:,} {what}, at a false discovery rate (FDR) of {fdr:g}"
    if adjust != "bh":
        text += f", by the procedure {adjust}"
    if count and fdr < 1:
        text += f": up to about {100 * fdr:g}% of them are expected to be false"
    yield "Found", text


def groups(summary: Mapping[str, Any]) -> Facts:
    """The two groups of a comparison, and their genes."""
    for letter, group in zip("ab", summary["groups"], strict=True):
        adjusted = f", adjusted for {', '.join(group['covariates'])}" if group["covariates"] else ""
        yield f"Group {letter}", f"{group['name']}: {group['n_samples']:,} samples{adjusted}"
    interest = f", {summary['n_rows']:,} of them of interest" if summary["n_rows"] < summary["n_genes"] else ""
    yield "Genes", f"{summary['n_genes']:,}{interest}"


def prior_information(summary: Mapping[str, Any]) -> Facts:
    for cohort in summary["externals"]:
        matched = f"{cohort['n_genes_matched']:,} genes matched"
        yield "External", f"{cohort['name']}: {cohort['n_samples']:,} samples, {matched}"
    for description in summary["priors"].values():
        yield "Prior", description
    for source in summary.get("sources", ()):
        yield "Prior gain", f"{source['source']} {source['verdict']}"


def verdict(gain: Mapping[str, Any]) -> str:
    """How many discoveries a source of prior information added, as a sentence that follows the source's name."""
    alone, added = gain["alone"], gain["added"]
    base = "what the tested pairs give alone"
    if not added:
        hint = "; it does agree with the tested data, but too weakly to help" if gain["informative"] else ""
        return f"added nothing to {base}{hint}"
    rounded = int(float(f"{abs(added):.2g}"))
    share = f" ({added / alone:+.{0 if abs(added) > alone / 20 else 1}%})" if alone else ""
    if added < 0:
        return f"misled the test, and cost about {rounded:,} discoveries{share} of {base}, at FDR {FDR}"
    return f"added about {rounded:,} discoveries{share} to {base}, at FDR {FDR}"


def adjustments(summary: Mapping[str, Any]) -> Facts:
    """What was done to the tested values before they were correlated."""
    yield from samples(summary, summary)
    if summary["covariates"]:
        yield "Covariates", f"{', '.join(summary['covariates'])} (rank {summary['n_covariates']})"
    if summary["depth"] == "adjusted":
        why = "as was asked for" if summary["settings"]["adjust_depth"] is True else "since the genes depend on it"
        yield "Depth", f"adjusted for sequencing depth, {why}"


def samples(cohort: Mapping[str, Any], summary: Mapping[str, Any]) -> Facts:
    """How the samples of the tested cohort, or of one group of a comparison, were combined, scaled and counted."""
    n, beyond = cohort["n_samples"], " beyond the covariates" if cohort["n_covariates"] else ""
    if cohort["combined"] != "none":
        subject = " and ".join(summary["subject"])
        yield "Subjects", f"each of the {n:,} samples is the {cohort['combined']} of those with the same {subject}"
    if cohort["size_factors"] != "none":
        yield "Library size", _SIZE_FACTORS[cohort["size_factors"]]
    is_damped = summary["settings"]["adjust_hidden"]
    if cohort["replicates"]:
        alike = f"some samples look like replicates of each other (such as {first_few(cohort['replicates'][0], 3)})"
        if is_damped:  # The test then uses the size that is measured on the damped values, and not this count.
            yield "Replicates", f"{alike}, which the effective sample size allows for"
        else:
            yield (
                "Replicates",
                f"{alike}, so the {n:,} count as {cohort['n_independent']:,} independent samples{beyond}",
            )
    if is_damped and "estimates" in summary:
        yield "Hidden factors", "they will be estimated and damped, which may lower the effective sample size"
    elif is_damped:
        size = f"the effective sample size is {cohort['n_effective']:,} of {n:,}"
        yield "Hidden factors", f"{_damped_factors(cohort['factor_strengths'])}; {size}"


def _damped_factors(strengths: list[float]) -> str:
    if not strengths:
        return "none was strong enough to be damped"
    if len(strengths) == 1:
        return f"1 was damped, which held {strengths[0]:.0%} of the variance"
    held = f"{sum(strengths):.0%} of the variance (the strongest {max(strengths):.0%})"
    return f"{len(strengths):,} were damped, which held {held}"


def samples_of_groups(summary: Mapping[str, Any]) -> Facts:
    """The lines of `samples` for a comparison. What holds for both groups is said once."""
    a, b = (list(samples(group, summary)) for group in summary["groups"])
    for label, text in dict.fromkeys(a + b):
        which = (
            "both groups"
            if (label, text) in a and (label, text) in b
            else "group a"
            if (label, text) in a
            else "group b"
        )
        yield label, f"{which}: {text}"


def codes(levels: Mapping[str, list[str]]) -> Facts:
    """How the features that have two levels were turned into numbers."""
    for name, (zero, one) in levels.items():
        yield "Coded", f"{name}: 0 for {zero}, 1 for {one}"


def exclusions(summary: Mapping[str, Any]) -> Facts:
    for entry in summary["dropped"]:
        yield "Left out", f"{entry['what']} of {entry['cohort']} that {entry['reason']}: {entry['count']:,}"


def fab_method(summary: Mapping[str, Any]) -> Facts:
    settings = summary["settings"]
    method, correlation = settings["method"], correlation_named(settings["correlation"]).title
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


def comparison_method(summary: Mapping[str, Any]) -> Facts:
    correlation = correlation_named(summary["settings"]["correlation"]).title
    yield "Method", f"the difference in {correlation} correlation, judged against random regroupings of the samples"
