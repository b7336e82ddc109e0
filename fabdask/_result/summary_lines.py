"""The wording of a summary. Each function turns a part of the JSON summary into labelled lines of text."""

from __future__ import annotations

import decimal
from collections.abc import Iterator, Mapping
from itertools import chain
from typing import Any

from fabdask._messages import first_few, group_letter, listed
from fabdask._stats.correlations import correlation_named
from fabdask._stats.prior_gain import FDR
from fabdask._store.location import format_bytes

Facts = Iterator[tuple[str, str]]
"""Lines of a summary, each a label and its text."""

_SIZE_FACTORS = {
    "median_of_ratios": "counts are divided by median-of-ratios size factors",
    "totals": "counts are scaled by each sample's total",
}


PRIOR_NAMES = {
    "prior_matrix": "a published correlation matrix",
    "prior_pairs": "a list of gene pairs",
    "prior_sets": "gene sets",
    "prior_modules": "gene modules",
    "prior_loadings": "gene loadings",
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


def pairs_found(summary: Mapping[str, Any], count: int, what: str) -> Facts:
    untestable, fdr, adjust = summary["n_pairs"] - summary["n_tested"], summary["fdr"], summary["settings"]["adjust"]
    yield "Pairs tested", f"{summary['n_tested']:,}" + (f" ({untestable:,} more are untestable)" if untestable else "")
    text = f"{count:,} {what}, at a false discovery rate (FDR) of {fdr:g}"
    if adjust != "bh":
        text += f", by the procedure {adjust}"
    if count and fdr < 1:
        text += f": up to about {100 * fdr:g}% of them are expected to be false"
    yield "Found", text


def groups(summary: Mapping[str, Any]) -> Facts:
    """The tested cohorts, and their genes."""
    for number, group in enumerate(summary["groups"]):
        adjusted = f", adjusted for {', '.join(group['covariates'])}" if group["covariates"] else ""
        yield f"Group {group_letter(number)}", f"{group['name']}: {group['n_samples']:,} samples{adjusted}"
    interest = f", {summary['n_rows']:,} of them of interest" if summary["n_rows"] < summary["n_genes"] else ""
    yield "Genes", f"{summary['n_genes']:,}{interest}"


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


def samples(cohort: Mapping[str, Any], summary: Mapping[str, Any]) -> Facts:
    """How the samples of one tested cohort were combined, scaled and counted."""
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
    """The lines of `samples` for each tested cohort. What holds for several of them is said once."""
    lines = [list(samples(group, summary)) for group in summary["groups"]]
    for label, text in dict.fromkeys(chain(*lines)):
        letters = [group_letter(number) for number, own in enumerate(lines) if (label, text) in own]
        which = f"group{'s' * (len(letters) > 1)} {listed(letters)}"
        if len(letters) == len(lines) > 1:
            which = "both groups" if len(lines) == 2 else "all groups"
        yield label, f"{which}: {text}"


def exclusions(summary: Mapping[str, Any]) -> Facts:
    for entry in summary["dropped"]:
        yield "Left out", f"{entry['what']} of {entry['cohort']} that {entry['reason']}: {entry['count']:,}"


def correlation_title(settings: Mapping[str, Any]) -> str:
    return correlation_named(settings["correlation"]).title
