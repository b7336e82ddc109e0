"""All that is known of the results of earlier releases. docs/reference/store-formats.md gives the same in words.

A result keeps each setting as an attribute, so a result lacks the settings that were added after its release. Such a
setting takes its default, since a new option must leave existing calls as they were. Where the default would not
reproduce the earlier release, `_BEFORE_IT_EXISTED` gives the value that does.
"""

from __future__ import annotations

import json
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

from fabdask._options.settings import Settings

USES_EARLIER_RULES = ContextVar("USES_EARLIER_RULES", default=False)


@contextmanager
def earlier_rules() -> Iterator[None]:
    """Within this block, inputs are read, matched and prepared as in fabdask 0.2, so that its results are found."""
    token = USES_EARLIER_RULES.set(True)
    try:
        yield
    finally:
        USES_EARLIER_RULES.reset(token)


_BEFORE_IT_EXISTED: dict[str, Any] = {
    # Added in 0.2.0.
    "adjust_depth": 0,
    "kind": "correlation",
    "null_reason": "",
    "depth": "unseen",
    "worth": "[]",
    "against": "",
    "levels": "{}",
    # Added in 0.3.0.
    "checks": "[]",
}


def upgraded(stored: Mapping[str, Any]) -> dict[str, Any]:
    """The attributes of a result of any release, as this release would have written them."""
    attributes = {**Settings().as_attributes(), **_BEFORE_IT_EXISTED, **stored}
    if is_format_1(stored):
        attributes |= _lacking_in_format_1(attributes)
    if is_before_format_3(stored):
        attributes |= _lacking_in_format_2(attributes)
    return attributes


def is_format_1(stored: Mapping[str, Any]) -> bool:
    """Format 1 has no records of its genes or samples, and no lists of strong pairs."""
    return stored["format_version"] == 1


def has_records(stored: Mapping[str, Any]) -> bool:
    return not is_format_1(stored)


def is_before_format_3(stored: Mapping[str, Any]) -> bool:
    """Such a result was prepared under `earlier_rules`."""
    return stored["format_version"] < 3


def _lacking_in_format_2(stored: Mapping[str, Any]) -> dict[str, Any]:
    """Its samples all counted as independent, pseudobulk always summed, and logcpm always divided by the totals."""
    subject = [] if stored["pseudobulk"] == "none" else [stored["pseudobulk"]]

    def of_samples(cohort: Mapping[str, Any]) -> dict[str, Any]:
        return dict.fromkeys(("n_independent", "n_effective"), cohort["n_samples"] - cohort["n_covariates"]) | {
            "size_factors": "totals" if stored["transform"] in ("logcpm", "residuals") else "none",
            "combined": "sum" if subject else "none",
        }

    lacking = {**of_samples(stored), "factor_strengths": "[]", "replicates": "[]", "subject": json.dumps(subject)}
    if "groups" in stored:
        groups = json.loads(stored["groups"])
        lacking["groups"] = json.dumps(
            [{**one, **of_samples(one), "factor_strengths": [], "replicates": []} for one in groups]
        )
    return {"python_warnings": stored["warnings"], **lacking}


def _lacking_in_format_1(stored: Mapping[str, Any]) -> dict[str, Any]:
    external = {
        "name": stored["external"],
        "n_samples": stored["n_external_samples"],
        "n_genes_matched": stored["n_genes_matched"],
    }
    doubts = [text for text in json.loads(stored["warnings"]) if "too small" in text or "depth" in text]
    return {
        "null_asked": stored["null"],
        "externals": json.dumps([external] if stored["external"] else []),
        "doubts": json.dumps(doubts),
    }


def as_requested(stored: Mapping[str, Any], requested: Mapping[str, Any]) -> dict[str, Any]:
    """The attributes to compare with those of a new request, so that a released command still finds its result.

    Format 1 could not tell a default from a choice, and the defaults of `null` and `adjust_depth` have changed since.
    """
    attributes = upgraded(stored)
    if is_format_1(stored):
        attributes["labels_fingerprint"] = requested["labels_fingerprint"]
        if stored["null"] == "exact" and requested["null_asked"] == "auto":
            attributes["null_asked"] = "auto"
        if requested["adjust_depth"] == "auto":
            attributes["adjust_depth"] = "auto"
    return attributes
