"""What commands say about a result or a plan, as JSON and as text."""

from __future__ import annotations

import json
from collections.abc import Iterator, Mapping
from dataclasses import asdict, fields
from typing import Any

from fabdask._options import Settings
from fabdask._plan.plan import Plan
from fabdask._plan.priors import KINDS
from fabdask._result.outcome import TESTS, Outcome
from fabdask._run.costs import estimate
from fabdask._storage.location import Location, format_bytes

Facts = Iterator[tuple[str, str]]
_COUNTS = ("n_samples", "n_external_samples", "n_covariates", "n_genes", "n_rows", "n_genes_matched", "n_pairs")


def _common(attributes: Mapping[str, Any], location: Location) -> dict[str, Any]:
    settings = {field.name: attributes[field.name] for field in fields(Settings)}
    settings.update({name: bool(settings[name]) for name in ("intercept", "details")})
    settings.update({name: None for name in ("group_size", "top_variable") if settings[name] == "none"})
    return {
        "result": str(location),
        "fabdask_version": attributes["fabdask_version"],
        **{name: attributes[name] for name in ("data", "external", *_COUNTS)},
        "priors": {kind: attributes[kind] for kind in KINDS if attributes[kind]},
        "settings": settings,
        **{name: json.loads(attributes[name]) for name in ("covariates", "warnings", "dropped")},
    }


def of_result(outcome: Outcome, location: Location, fdr: float) -> dict[str, Any]:
    attributes = {**outcome.result.attributes, "adjust": outcome.adjust}
    return {
        "status": "finished",
        **_common(attributes, location),
        **{name: attributes[name] for name in ("n_tested", "n_unsupported")},
        "fdr": fdr,
        "discoveries": {test: outcome.discoveries(test, fdr) for test in TESTS},
    }


def of_plan(plan: Plan, location: Location) -> dict[str, Any]:
    return {"status": "planned", **_common(plan.attributes(), location), "estimates": asdict(estimate(plan))}


def as_facts(summary: Mapping[str, Any]) -> Facts:
    settings = summary["settings"]
    yield "Tested", f"{summary['data']}: {summary['n_samples']:,} samples x {summary['n_genes']:,} genes"
    if summary["n_rows"] < summary["n_genes"]:
        yield "Of interest", f"{summary['n_rows']:,} genes"
    if summary["external"]:
        matched = f"{summary['n_genes_matched']:,} genes matched"
        yield "External", f"{summary['external']}: {summary['n_external_samples']:,} samples, {matched}"
    for description in summary["priors"].values():
        yield "Prior", description
    if summary["covariates"]:
        yield "Covariates", f"{', '.join(summary['covariates'])} (rank {summary['n_covariates']})"
    for entry in summary["dropped"]:
        yield "Left out", f"{entry['what']} of {entry['cohort']} that {entry['reason']}: {entry['count']:,}"
    yield "Method", ", ".join([settings["method"], settings["correlation"], f"{settings['null']} null"])
    yield from _planned(summary) if "estimates" in summary else _found(summary)
    yield "Result", summary["result"]


def _planned(summary: Mapping[str, Any]) -> Facts:
    costs = summary["estimates"]
    yield "Pairs", f"{costs['pairs']:,}"
    yield "Tasks", f"{costs['tasks']:,}, in {costs['tiles']:,} tiles"
    yield "Memory", f"about {format_bytes(costs['worker_bytes'])} a worker"
    scratch = f"{format_bytes(costs['scratch_bytes'])} more while it runs"
    yield "Output size", f"about {format_bytes(costs['result_bytes'])}, and {scratch}"


def _found(summary: Mapping[str, Any]) -> Facts:
    untestable = summary["n_pairs"] - summary["n_tested"]
    yield "Pairs tested", f"{summary['n_tested']:,}" + (f" ({untestable:,} more are untestable)" if untestable else "")
    fab, umpu = summary["discoveries"]["fab"], summary["discoveries"]["umpu"]
    level = f"at FDR {summary['fdr']:g} ({summary['settings']['adjust']})"
    yield "Discoveries", f"FAB {fab:,}, UMPU {umpu:,} {level}" + (f": {fab / umpu:.2f} times as many" if umpu else "")
