"""The wording of a summary. Each function turns a part of the JSON summary into labelled lines of text."""

from __future__ import annotations

import decimal
from collections.abc import Iterator, Mapping
from typing import Any

from fabdask._stats.prior_gain import FDR
from fabdask._store.location import format_bytes

Facts = Iterator[tuple[str, str]]
"""Lines of a summary, each a label and its text."""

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
    fab, umpu = summary["discoveries"]["fab"], summary["discoveries"]["umpu"]
    yield from _pairs_found(summary, fab, "correlated")
    gain = f"finds {fab / umpu:.2f} times as many as" if umpu else "is shown beside"
    yield "Discoveries", f"FAB {fab:,}, UMPU {umpu:,}: this test (FAB) {gain} the classical one (UMPU)"


def changed_pairs(summary: Mapping[str, Any]) -> Facts:
    yield from _pairs_found(summary, summary["discoveries"], "changed")
    if summary["discoveries"]:
        yield "In group b", ", ".join(f"{count:,} {change}" for change, count in summary["changes"].items())
        most = (f"{gene} ({count:,})" for gene, count in summary["most_changed"])
        yield "Most changed", f"{', '.join(most)}, by their number of changed pairs"


def _pairs_found(summary: Mapping[str, Any], count: int, adjective: str) -> Facts:
    untestable, fdr, adjust = summary["n_pairs"] - summary["n_tested"], summary["fdr"], summary["settings"]["adjust"]
    yield "Pairs tested", f"{summary['n_tested']:,}" + (f" ({untestable:,} more are untestable)" if untestable else "")
    text = f"{count:,} {adjective} {'pair' if count == 1 else 'pairs'}, at a false discovery rate (FDR) of {fdr:g}"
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
    if summary["covariates"]:
        yield "Covariates", f"{', '.join(summary['covariates'])} (rank {summary['n_covariates']})"
    if summary["depth"] == "adjusted":
        why = "as was asked for" if summary["settings"]["adjust_depth"] is True else "since the genes depend on it"
        yield "Depth", f"adjusted for sequencing depth, {why}"


def exclusions(summary: Mapping[str, Any]) -> Facts:
    for entry in summary["dropped"]:
        yield "Left out", f"{entry['what']} of {entry['cohort']} that {entry['reason']}: {entry['count']:,}"


def fab_method(summary: Mapping[str, Any]) -> Facts:
    settings = summary["settings"]
    method = settings["method"]
    yield "Method", f"{settings['correlation'].capitalize()} correlation; {_METHODS[method]} (the {method} prior)"
    yield "Null", ", as ".join(filter(None, [_NULLS[settings["null"]], summary.get("null_reason")]))


def comparison_method(summary: Mapping[str, Any]) -> Facts:
    correlation = summary["settings"]["correlation"].capitalize()
    yield "Method", f"the difference in {correlation} correlation, judged against random regroupings of the samples"
