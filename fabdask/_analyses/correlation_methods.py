"""What the methods paragraph says of the test of correlation, and of its prior."""

from __future__ import annotations

import json
import math
from collections.abc import Iterator

from fabdask._messages import counted, listed
from fabdask._options.inputs import PRIOR_KINDS
from fabdask._result.kinds import Attributes
from fabdask._result.summary_lines import PRIOR_NAMES
from fabdask._store.run_attributes import has_prior_information


def sentences(run: Attributes) -> Iterator[str]:
    if covariates := json.loads(run["external_covariates"]):
        yield f"External correlations were adjusted for {listed(covariates)}."
    if run["n_unsupported"]:
        yield f"{counted(run['n_unsupported'], 'correlation')} that rested on one or two samples got a p-value of 1."
    yield from _test(run)
    yield from _prior(run)


def _test(run: Attributes) -> Iterator[str]:
    statistic = "its standardised Fisher z" if run["null"] == "fisher" else "the normal score of its t statistic"
    if run["least_r"]:
        yield (
            f"The null hypothesis was that the absolute correlation is at most {run['least_r']:g}. It was tested on "
            "Fisher's z, with a standard error that was widened where the fourth moments of the two genes required, "
            f"and no p-value was taken to be smaller than that of the test of zero correlation from {statistic}."
        )
        if run["adjust"] != "by":
            yield (
                "Before the adjustment, p-values above 0.5 were dropped and the others doubled (Zhao et al., 2019), "
                "unless that would have given larger q-values."
            )
    else:
        yield (
            "Each pair got a FAB (frequentist, assisted by Bayes) p-value (Hoff, 2019; Ding and Dunson, 2021) from "
            f"{statistic}, and the classical two-sided (UMPU) p-value for comparison."
        )
        if "max_score" in run["arrays"].split():
            yield (
                "For a variable with two values, the score was lowered to that of Welch's test (Welch, 1947) where "
                "that was the smaller, which allows for unequal variances."
            )
    why = f"As {run['null_reason']}, the" if run["null_asked"] == "auto" else "The"
    if run["null"] == "guarded":
        yield (
            f"{why} null distribution was guarded: each score was lowered by a Cornish-Fisher expansion in the "
            "skewness and kurtosis that the correlation of its two genes has over permutations (Pitman, 1937)."
        )
    elif run["null_asked"] == "auto":
        yield f"{why} exact null distribution was used."


def _prior(run: Attributes) -> Iterator[str]:
    sources = [f"{PRIOR_NAMES[kind]} ({run[kind]})" for kind in PRIOR_KINDS if run[kind]]
    sources[:0] = [
        f"an external cohort ({counted(cohort['n_samples'], 'sample')}, "
        f"{counted(cohort['n_genes_matched'], 'gene')} matched)"
        for cohort in json.loads(run["externals"])
    ]
    if sources:
        yield f"Prior information came from {listed(sources)}."
    else:
        yield "No outside information was used, so each pair's prior came from the other tested pairs."
    yield {"pooled": _pooled, "external": _external, "bootstrap": _bootstrap}[run["method"]](run)
    if run["n_genes"] > run["tile_size"]:
        yield f"Priors were fitted within tiles of at most {run['tile_size']:,} by {run['tile_size']:,} genes."
    if run["least_r"]:
        yield "The priors shifted no p-value, and could act only through the weights of the FDR procedure."
    elif math.isinf(cap := float(run["max_offset"])):
        yield "Offsets were not capped."
    else:
        yield f"Offsets were capped at ±{cap:g}, in standard errors."


def _model(run: Attributes) -> str:
    terms = ["an intercept"] if run["intercept"] else []
    cohort = run["external"] or run["prior_matrix"]
    knowledge = any(run[kind] for kind in PRIOR_KINDS if kind != "prior_matrix")
    if run["degree"] and (cohort or (knowledge and run["method"] == "bootstrap")):
        key = "the external z" if cohort else "the summed scores from the prior knowledge"
        terms.append(key if run["degree"] == 1 else f"powers up to {run['degree']} of {key}")
    if knowledge and run["method"] == "pooled":
        terms.append("scores from the prior knowledge")
    penalty = f", with a ridge penalty of {run['ridge']:g}" if run["ridge"] else ""
    return f"a regression of Fisher z on {listed(terms)}{penalty}"


def _pooled(run: Attributes) -> str:
    return (
        f'The prior (method "pooled", a variant of the linking model of Ding and Dunson) was {_model(run)}. For each '
        "pair, the coefficients were first decorrelated from its own z, using the samples' influence values."
    )


def _external(run: Attributes) -> str:
    return (
        f'For the prior (method "external"), pairs were ranked by external Fisher z into groups of about '
        f"{run['group_size']:,}, and each took the mean and variance of the external z of the rest of its group, the "
        "variance being no less than the external sampling variance."
    )


def _bootstrap(run: Attributes) -> str:
    grouping = "by prior information" if has_prior_information(run) else "in the order of the genes"
    return (
        f'The prior (method "bootstrap", Algorithm 1 of Ding and Dunson) was {_model(run)}, fitted within groups of '
        f"about {counted(run['group_size'], 'pair')} formed {grouping}. For each pair, the rest of its group was first "
        f"decorrelated from its own z, using {run['n_bootstrap']:,} bootstrap resamples (seed {run['seed']})."
    )
