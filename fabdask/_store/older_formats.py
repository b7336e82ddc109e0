"""All that is known of what earlier releases did and stored. docs/reference/store-formats.md gives the same in words.

A result keeps each setting as an attribute, so a result lacks the settings that were added after its release. Such a
setting takes its default, since a new option must leave existing calls as they were. Where the default would not
reproduce the earlier release, `_BEFORE_IT_EXISTED` gives the value that does.
"""

from __future__ import annotations

import contextlib
import json
import re
from bisect import bisect_left
from collections.abc import Callable, Iterator, Mapping
from contextvars import ContextVar
from dataclasses import dataclass, fields
from typing import Any

import numpy as np
from scipy.special import ndtr, stdtr

from fabdask._messages import flag
from fabdask._options.settings import Settings
from fabdask._store.arrays import StoredArray
from fabdask._store.location import Location
from fabdask._store.run_records import load

# How inputs were read and prepared.


@dataclass(frozen=True)
class Rules:
    """The rules of reading and preparing that have changed since some release. The defaults are today's.

    Of its gene lists, priors and external cohorts, a result keeps only a hash of what its release made of them. So the
    only way to tell its own request from one with a changed file is to read the files by that release's rules.
    """

    keeps_labels_apart: bool = True
    """Labels such as 1.1 and 1.10 differ, declared categories are categories, and so is "None"."""
    tells_genes_by_values: bool = True
    """A gene that is named like a statistic, such as AGE or fdrA, is kept."""
    leaves_out_antibodies: bool = True
    refuses_cut_soft_files: bool = True
    matches_names_with_care: bool = True
    """Genes also match by symbol and letter case, repeated names are not paired, and too few matches are refused."""
    averages_subjects: bool = True
    """The values of a subject are summed only if they are counts."""
    uses_size_factors: bool = True


_RULES = ContextVar("rules", default=Rules())  # noqa: B039 (it is frozen)
rules = _RULES.get
"""Gives the rules that are in force."""


def rules_of(stored: Mapping[str, Any]) -> Rules:
    """The rules of the release that made a result. Those of formats 1 and 2 had none of today's."""
    return Rules() if stored["format_version"] >= 3 else Rules(**{field.name: False for field in fields(Rules)})


@contextlib.contextmanager
def following(chosen: Rules) -> Iterator[None]:
    token = _RULES.set(chosen)
    try:
        yield
    finally:
        _RULES.reset(token)


# The attributes of results.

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
    if stored["format_version"] == 1:
        attributes |= _lacking_in_format_1(attributes)
    if stored["format_version"] < 3:
        attributes |= _lacking_in_format_2(attributes)
    return attributes


def has_records(stored: Mapping[str, Any]) -> bool:
    """Format 1 has no records of its genes or samples."""
    return stored["format_version"] > 1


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
    if stored["format_version"] == 1:
        attributes["labels_fingerprint"] = requested["labels_fingerprint"]
        if stored["null"] == "exact" and requested["null_asked"] == "auto":
            attributes["null_asked"] = "auto"
        if requested["adjust_depth"] == "auto":
            attributes["adjust_depth"] = "auto"
    return attributes


def why_outdated(
    stored: Mapping[str, Any], planned: Mapping[str, Any], has_replicates: bool, is_skewed: Callable[[], bool]
) -> str | None:
    """A warning, if the request that made a stored result would now give other p-values."""
    if stored["format_version"] >= 3:
        return None
    faults = {
        "is not adjusted for sequencing depth": planned["depth"] == "adjusted" and stored["depth"] != "adjusted",
        "divides counts by their totals, and not by size factors": planned["size_factors"] != stored["size_factors"],
        "sums values that are not counts": planned["combined"] != stored["combined"],
        "counts replicates as independent samples": has_replicates,
        "does not allow for unequal variances between the two levels of a trait": stored["levels"] != "{}",
    }
    lacks = [fault for fault, applies in faults.items() if applies]
    if not lacks and any(stored[name] != planned[name] for name in ("genes_fingerprint", "external_fingerprint")):
        lacks.append("matched or chose its genes by earlier rules")
    if stored["format_version"] == 1 and planned["null_asked"] == "auto" and is_skewed():
        lacks.append("does not allow for genes that are not normal")
    if not lacks:
        return None
    return (
        f"The stored result is from fabdask {stored['fabdask_version']}, and {' and '.join(lacks)}, so some of its "
        f"discoveries may be false. It is kept as it is: add {flag('overwrite', True)} to compute it again."
    )


def cautions_for_report(stored: Mapping[str, Any]) -> dict[str, Any]:
    """What a report must say because of the release that made a result."""
    is_first = stored["format_version"] == 1
    caution = "an older fabdask made them, which did not allow for skewed genes or sequencing depth"
    return {"release_caution": caution * is_first, "records_checks": stored["format_version"] >= 3}


# Up to release 0.3, a store kept no copy of its attributes, which xarray replaces when it appends a variable.
# `run/plan.json` has what was known when the run began, and the records give the rest.

EARLIER_ARRAYS = "r n prior_mean prior_var unsupported group max_score r_a r_b n_a n_b score"
_ATTRIBUTES_WERE_LOST = (
    "Another program has replaced the attributes of this result. Its p-values and q-values are intact, but the "
    "warnings of its run, what each prior added, and the effective sizes of adjusted groups may be missing. "
    "Replace it with a new run to have them again."
)


def recovered_attributes(location: Location, planned: dict[str, Any], members: list[str]) -> dict[str, Any] | None:
    """The attributes of the finished store, which has these `members` of its own. None if they cannot be told."""
    if "run_id" not in planned:  # All is known of an expression store from the start.
        return planned

    def record(name: str) -> dict[str, np.ndarray]:
        return load(location / "run" / f"{name}.npz", planned["run_id"])

    summary, arrays = record("summary"), [name for name in EARLIER_ARRAYS.split() if name in members]
    tiles = (location / "run" / "tiles").children() if "unsupported" in arrays else []
    found = planned | {
        "arrays": " ".join(arrays),
        "n_tested": int(summary["fab_counts"].sum()),
        "n_unsupported": sum(int(record(f"tiles/{name.removesuffix('.npz')}")["n_unsupported"]) for name in tiles),
    }
    for name in {"warnings", "python_warnings"} & set(planned):
        found[name] = json.dumps([*json.loads(planned[name]), _ATTRIBUTES_WERE_LOST])
    if planned["null"] == "auto":
        found["null"] = "guarded" if "shapes" in record("genes") else "exact"
        found["null_reason"] = "the data called for it"
    if planned.get("adjust_hidden") and "r" in arrays:
        found["factor_strengths"] = json.dumps(record("recipe")["factor_strengths"].round(6).tolist())
        found["n_effective"] = _effective_size(location, found, summary["sample"])
    return found if found.get("n_effective", True) else None


def _effective_size(location: Location, attributes: dict[str, Any], sample: np.ndarray) -> int | None:
    """The sample size under which the sampled pairs got their classical p-values, or None if none fits.

    Missing values and the guarded null only raise a p-value, and leave many as they are. So the size is the least under
    which no stored p-value is too small. That needs pairs without missing values, and no `least_r`.
    """
    sample = sample[(sample["log10_p_umpu"] < -0.1) & (sample["log10_p_umpu"] > -30)]
    z = np.abs(sample["z"]).astype(float)

    def ratios(m: int) -> np.ndarray:
        is_fisher = attributes["null"] == "fisher"
        p = 2 * (ndtr(-z * np.sqrt(m - 3)) if is_fisher else stdtr(m - 2, -np.sinh(z) * np.sqrt(m - 2)))
        return np.log10(np.maximum(p, 1e-300)) / sample["log10_p_umpu"]

    r, n = (StoredArray(location / name)[:1024, :1024] for name in ("r", "n"))
    complete = n[~np.isnan(r)] == attributes["n_samples"]
    if attributes["least_r"] or not len(z) or complete.sum() <= 0.1 * complete.size:
        return None
    size = bisect_left(range(attributes["n_samples"] + 1), 1 - 1e-5, lo=4, key=lambda m: ratios(m).min())
    return size if np.mean(np.abs(ratios(size) - 1) < 1e-5) > 0.01 else None


# The folders of modules of releases 0.2 and 0.3 have no manifest, and so no version and no list of their files. Those
# of 0.2 have no modules.json either, and so no settings. The nodes of their networks have the ids n0, n1, ..., by the
# rows of genes.csv, and their genes' names as an attribute.

_BEGINNINGS = {
    "modules.csv": rb"\W*module\W+genes\W+explained",
    **dict.fromkeys(("genes.csv", "eigengenes.csv", "membership.csv", "network.graphml"), b""),
    "modules.json": rb'\{\s*"fdr"',
    "dendrogram.csv": rb"\W*node\W+left\W+right",
    "traits.csv": rb"module,trait,r,n,p,q",
    "enrichment.csv": rb"module,set,overlap",
    "preservation.csv": rb"module,genes,coherence",
    **dict.fromkeys(("other_eigengenes.csv", "projected_eigengenes.csv"), rb"sample(,M\d+)*(\n|,?M?$)"),
    **dict.fromkeys(("modules.png", "dendrogram.png", "traits.png"), rb"\x89PNG"),
    **dict.fromkeys(("annotated.h5ad", "projected.h5ad"), rb"\x89HDF"),
}
"""How each file begins. That tells it from a user's own file of the same name."""
_WRITTEN_WITH = {
    "dendrogram.png": "dendrogram.csv",
    "traits.png": "traits.csv",
    "projected.h5ad": "projected_eigengenes.csv",
}


def files_of_older_modules(folder: Location) -> list[str]:
    """The files of a folder that these releases wrote. There are none unless it holds their modules."""
    found: list[str] = []
    for name, beginning in _BEGINNINGS.items():
        needed = _WRITTEN_WITH.get(name, "modules.csv")
        if (name == needed or needed in found) and (folder / name).exists():
            with contextlib.suppress(IsADirectoryError), (folder / name).open() as file:
                if not re.match(beginning, file.read(100)):
                    continue
                if name.endswith(".h5ad"):
                    import h5py

                    with contextlib.suppress(OSError), h5py.File(file) as stored:
                        found += [name] if "obsm/module_eigengenes" in stored else []
                else:
                    found.append(name)
    return found


def row_of_older_node(node_id: str, name: str | None) -> int | None:
    """The row of genes.csv that a node of such a network stands for. None if the node's id is its gene's name."""
    return int(node_id[1:]) if node_id != name and re.fullmatch(r"n\d+", node_id) else None
