"""What is said about a result or a plan, as JSON and as text."""

from __future__ import annotations

import html
import json
from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Any

from fabdask._checks import check_real
from fabdask._messages import for_user, in_columns, printable
from fabdask._options.declaration import declared
from fabdask._options.inputs import PRIOR_KINDS
from fabdask._options.requests import Comparison
from fabdask._options.settings import Settings
from fabdask._prepare.run_log import stored_warnings
from fabdask._result.comparison import ChangeOutcome, is_comparison
from fabdask._result.outcome import TESTS, Outcome
from fabdask._stats.prior_gain import FDR
from fabdask._store.location import format_bytes
from fabdask._store.result import StoredResult

if TYPE_CHECKING:
    from fabdask._result.queries import ResultOrPath

Facts = Iterator[tuple[str, str]]
_PLAIN = ("data", "external", "depth", "n_samples", "n_external_samples", "n_covariates", "n_genes", "n_rows")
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


def of_attributes(attributes: Mapping[str, Any]) -> dict[str, Any]:
    settings = {**vars(Settings.from_attributes(attributes)), "max_offset": attributes["max_offset"]}
    if is_comparison(attributes):
        return {
            **{name: attributes[name] for name in ("fabdask_version", "kind", "n_genes", "n_rows", "n_pairs")},
            "settings": {name: value for name, value in settings.items() if name in declared(Comparison)},
            **{name: json.loads(attributes[name]) for name in ("groups", "warnings", "dropped")},
        }
    return {
        **{name: attributes[name] for name in ("fabdask_version", *_PLAIN, "n_genes_matched", "n_pairs", "against")},
        "priors": {kind: attributes[kind] for kind in PRIOR_KINDS if attributes[kind]},
        "settings": settings,
        **{name: json.loads(attributes[name]) for name in ("externals", "levels", "covariates", "warnings", "dropped")},
    }


def of_result(outcome: Outcome, fdr: float) -> dict[str, Any]:
    attributes = {**outcome.result.attributes, "adjust": outcome.adjust}
    common = {
        "status": "finished",
        **({"result": str(outcome.result.location)} if isinstance(outcome.result, StoredResult) else {}),
        **of_attributes(attributes),
        "n_tested": attributes["n_tested"],
        "fdr": fdr,
    }
    if isinstance(outcome, ChangeOutcome):
        return {**common, "discoveries": outcome.discoveries("fab", fdr), **outcome.overview(fdr)}
    return {
        **common,
        **{name: attributes[name] for name in ("n_unsupported", "null_reason")},
        "sources": [{**worth, "verdict": verdict(worth)} for worth in json.loads(attributes["worth"])],
        "discoveries": {test: outcome.discoveries(test, fdr) for test in TESTS},
    }


def verdict(worth: Mapping[str, Any]) -> str:
    """What a source of prior information added to the intercept alone. It follows the source's name."""
    alone, added = worth["alone"], worth["added"]
    base = "what the tested pairs give alone"
    if not added:
        hint = "; it does agree with the tested data, but too weakly to help" if worth["informative"] else ""
        return f"added nothing to {base}{hint}"
    rounded = int(float(f"{abs(added):.2g}"))
    share = f" ({added / alone:+.{0 if abs(added) > alone / 20 else 1}%})" if alone else ""
    if added < 0:
        return f"misled the test, and cost about {rounded:,} discoveries{share} of {base}, at FDR {FDR}"
    return f"added about {rounded:,} discoveries{share} to {base}, at FDR {FDR}"


def as_facts(summary: Mapping[str, Any]) -> Facts:
    yield from _of_comparison(summary) if is_comparison(summary) else _of_test(summary)
    if "result" in summary:
        yield "Result", summary["result"]


def _of_comparison(summary: Mapping[str, Any]) -> Facts:
    for letter, group in zip("ab", summary["groups"], strict=True):
        adjusted = f", adjusted for {', '.join(group['covariates'])}" if group["covariates"] else ""
        yield f"Group {letter}", f"{group['name']}: {group['n_samples']:,} samples{adjusted}"
    interest = f", {summary['n_rows']:,} of them of interest" if summary["n_rows"] < summary["n_genes"] else ""
    yield "Genes", f"{summary['n_genes']:,}{interest}"
    if "estimates" in summary:
        yield from _planned(summary)
    else:
        yield from _found(summary, summary["discoveries"], "changed")
        if summary["discoveries"]:
            yield "In group b", ", ".join(f"{count:,} {change}" for change, count in summary["changes"].items())
            most = (f"{gene} ({count:,})" for gene, count in summary["most_changed"])
            yield "Most changed", f"{', '.join(most)}, by their number of changed pairs"
    yield from _left_out(summary)
    correlation = summary["settings"]["correlation"].capitalize()
    yield "Method", f"the difference in {correlation} correlation, judged against random regroupings of the samples"


def _left_out(summary: Mapping[str, Any]) -> Facts:
    for entry in summary["dropped"]:
        yield "Left out", f"{entry['what']} of {entry['cohort']} that {entry['reason']}: {entry['count']:,}"


def _of_test(summary: Mapping[str, Any]) -> Facts:
    settings = summary["settings"]
    yield "Tested", f"{summary['data']}: {summary['n_samples']:,} samples x {summary['n_genes']:,} genes"
    if summary["against"]:
        yield (
            "Against",
            f"{summary['against']}: {summary['n_rows']:,} columns, on {summary['n_samples']:,} matched samples",
        )
        for name, (zero, one) in summary["levels"].items():
            yield "Coded", f"{name}: 0 for {zero}, 1 for {one}"
    elif summary["n_rows"] < summary["n_genes"]:
        yield "Of interest", f"{summary['n_rows']:,} genes"
    yield from _planned(summary) if "estimates" in summary else _correlated(summary)
    for cohort in summary["externals"]:
        matched = f"{cohort['n_genes_matched']:,} genes matched"
        yield "External", f"{cohort['name']}: {cohort['n_samples']:,} samples, {matched}"
    for description in summary["priors"].values():
        yield "Prior", description
    for source in summary.get("sources", ()):
        yield "Its worth", f"{source['source']} {source['verdict']}"
    if summary["covariates"]:
        yield "Covariates", f"{', '.join(summary['covariates'])} (rank {summary['n_covariates']})"
    if summary["depth"] == "adjusted":
        why = "as was asked for" if settings["adjust_depth"] is True else "since the genes depend on it"
        yield "Depth", f"adjusted for sequencing depth, {why}"
    yield from _left_out(summary)
    method = settings["method"]
    yield "Method", f"{settings['correlation'].capitalize()} correlation; {_METHODS[method]} (the {method} prior)"
    yield "Null", ", as ".join(filter(None, [_NULLS[settings["null"]], summary.get("null_reason")]))


def _planned(summary: Mapping[str, Any]) -> Facts:
    costs = summary["estimates"]
    yield "Pairs", f"{costs['pairs']:,}"
    yield "Tasks", f"{costs['tasks']:,}, in {costs['tiles']:,} tiles"
    yield "Memory", f"about {format_bytes(costs['worker_bytes'])} a worker"
    scratch = f"{format_bytes(costs['scratch_bytes'])} more while it runs"
    yield "Output size", f"about {format_bytes(costs['result_bytes'])}, and {scratch}"


def _found(summary: Mapping[str, Any], count: int, kind: str) -> Facts:
    untestable, fdr, adjust = summary["n_pairs"] - summary["n_tested"], summary["fdr"], summary["settings"]["adjust"]
    yield "Pairs tested", f"{summary['n_tested']:,}" + (f" ({untestable:,} more are untestable)" if untestable else "")
    level = f"a false discovery rate (FDR) of {fdr:g}" + f", by the procedure {adjust}" * (adjust != "bh")
    meaning = f": up to about {100 * fdr:g}% of such pairs are chance" * bool(count and fdr < 1)
    yield "Found", f"{count:,} {kind} pair{'s' * (count != 1)}, at {level}{meaning}"


def _correlated(summary: Mapping[str, Any]) -> Facts:
    fab, umpu = summary["discoveries"]["fab"], summary["discoveries"]["umpu"]
    yield from _found(summary, fab, "correlated")
    gain = f"finds {fab / umpu:.2f} times as many as" if umpu else "is shown beside"
    yield "Discoveries", f"FAB {fab:,}, UMPU {umpu:,}: this test (FAB) {gain} the classical one (UMPU)"


class Summary(str):
    """Text that shows as it is in a terminal, and as a table in a notebook."""

    facts: list[tuple[str, str]]

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        row = '<tr><th style="text-align:left">{}</th><td style="text-align:left">{}</td></tr>'
        return (
            f"<table>{''.join(row.format(label, html.escape(printable(text))) for label, text in self.facts)}</table>"
        )


def summary(result: ResultOrPath, fdr: float = 0.05) -> str:
    """What a run found, what went into it, and its warnings: the text that the command prints.

    It is always about the whole run, even if `result` is a selection.
    """
    from fabdask._result.dataset import as_result, outcome_of  # The command does without xarray and pandas.

    outcome = outcome_of(as_result(result))
    facts = [*as_facts(of_result(outcome, check_real("fdr", fdr, 0, 1)))]
    facts += [("Warning", for_user(text)) for text in stored_warnings(outcome.result.attributes)]
    text = Summary(in_columns(facts))
    text.facts = facts
    return text
