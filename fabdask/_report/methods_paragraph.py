"""The methods paragraph of a run, in words that a paper can use, and the works that it cites."""

from __future__ import annotations

import json
import math
from collections.abc import Iterator, Mapping, Sequence
from itertools import chain
from typing import Any

from fabdask._modules.requested_tests import ModuleTests, methods_sentences
from fabdask._options.inputs import PRIOR_KINDS
from fabdask._report.diagnostic_plots import has_prior_information
from fabdask._report.style import counted, listed, percent
from fabdask._result.kinds import kind_of
from fabdask._stats.correlations import correlation_named

Attributes = Mapping[str, Any]

REFERENCES = {
    "Anders and Huber, 2010": "Anders, S. and Huber, W. (2010). Differential expression analysis for sequence count "
    "data. Genome Biology 11, R106.",
    "Benjamini and Hochberg, 1995": "Benjamini, Y. and Hochberg, Y. (1995). Controlling the false discovery rate: a "
    "practical and powerful approach to multiple testing. Journal of the Royal Statistical Society B 57, 289-300.",
    "Benjamini and Yekutieli, 2001": "Benjamini, Y. and Yekutieli, D. (2001). The control of the false discovery rate "
    "in multiple testing under dependency. Annals of Statistics 29, 1165-1188.",
    "Blondel et al., 2008": "Blondel, V. D., Guillaume, J.-L., Lambiotte, R. and Lefebvre, E. (2008). Fast unfolding "
    "of communities in large networks. Journal of Statistical Mechanics: Theory and Experiment, P10008.",
    "Ding and Dunson, 2021": "Ding, Z. and Dunson, D. (2021). Using prior information to boost power in correlation "
    "structure support recovery. arXiv:2111.11278.",
    "Efron, 2009": "Efron, B. (2009). Are a set of microarrays independent of each other? Annals of Applied "
    "Statistics 3, 922-942.",
    "Genovese et al., 2006": "Genovese, C. R., Roeder, K. and Wasserman, L. (2006). False discovery control with "
    "p-value weighting. Biometrika 93, 509-524.",
    "Hoff, 2019": "Hoff, P. (2019). Smaller p-values via indirect information. arXiv:1907.12589.",
    "Langfelder and Horvath, 2008": "Langfelder, P. and Horvath, S. (2008). WGCNA: an R package for weighted "
    "correlation network analysis. BMC Bioinformatics 9, 559.",
    "Langfelder and Horvath, 2012": "Langfelder, P. and Horvath, S. (2012). Fast R functions for robust correlations "
    "and hierarchical clustering. Journal of Statistical Software 46(11), 1-17.",
    "Pitman, 1937": "Pitman, E. J. G. (1937). Significance tests which may be applied to samples from any populations. "
    "II. The correlation coefficient test. Supplement to the Journal of the Royal Statistical Society 4, 225-232.",
    "Storey et al., 2004": "Storey, J. D., Taylor, J. E. and Siegmund, D. (2004). Strong control, conservative point "
    "estimation and simultaneous conservative consistency of false discovery rates: a unified approach. Journal of "
    "the Royal Statistical Society B 66, 187-205.",
    "Wainberg et al., 2021": "Wainberg, M., Kamber, R. A., Balsubramani, A. et al. (2021). A genome-wide atlas of "
    "co-essential modules assigns function to uncharacterized genes. Nature Genetics 53, 638-649.",
    "Welch, 1947": "Welch, B. L. (1947). The generalization of 'Student's' problem when several different population "
    "variances are involved. Biometrika 34, 28-35.",
    "Zhao et al., 2019": "Zhao, Q., Small, D. S. and Su, W. (2019). Multiple testing when many p-values are uniformly "
    "conservative, with application to testing qualitative interaction in educational interventions. Journal of the "
    "American Statistical Association 114, 1291-1304.",
}
PRIOR_NAMES = {
    "prior_matrix": "a published correlation matrix",
    "prior_pairs": "a list of gene pairs",
    "prior_sets": "gene sets",
    "prior_modules": "gene modules",
    "prior_loadings": "gene loadings",
}
_ADAPTIVE = "the Benjamini-Hochberg procedure (Benjamini and Hochberg, 1995) with an estimated share of true nulls"
_PROCEDURES = {
    "bh": "the Benjamini-Hochberg procedure (Benjamini and Hochberg, 1995)",
    "by": "the Benjamini-Yekutieli procedure (Benjamini and Yekutieli, 2001)",
    "weighted_bh": "the Benjamini-Hochberg procedure (Benjamini and Hochberg, 1995), in which the FAB p-values were "
    "weighted by their priors (Genovese et al., 2006)",
    "storey": f"{_ADAPTIVE} (Storey et al., 2004)",
    "weighted": f"{_ADAPTIVE} (Storey et al., 2004), in which the FAB p-values were weighted by their priors "
    "(Genovese et al., 2006)",
}
_TRANSFORMS = {
    "log": "log2(1 + x)",
    "logcpm": "log2(1 + counts per million)",
    "residuals": "Pearson residuals of a negative binomial model",
}
_CORRELATION_NOTES = {
    "biweight": "The biweight midcorrelation (Langfelder and Horvath, 2012) was computed with each gene centred after "
    "weighting, unlike WGCNA's bicor."
}
"""A correlation needs an entry only if its title does not say enough."""
_CITED_FOR_MODULES = {
    "Louvain's method (": "Louvain's method (Blondel et al., 2008; ",
    "A module's eigengene": "A module's eigengene (Langfelder and Horvath, 2008)",
    "Welch's": "Welch's (Welch, 1947)",
}


def paragraph(run: Attributes, fdr: float, levels: Sequence[ModuleTests]) -> str:
    """`levels` holds the broad modules, the fine ones, both or none."""
    sentences = list(_comparison(run) if kind_of(run).compares_groups else _correlation_test(run))
    sentences.append(_adjustment(run, fdr))
    if levels:
        sentences.append(_modules(levels))
    return " ".join(sentences)


def _correlation_test(run: Attributes) -> Iterator[str]:
    yield (
        f"We tested {counted(run['n_tested'], 'pair')} {_scope(run)} for {correlation_named(run['correlation']).title} "
        f"correlation in {counted(run['n_samples'], 'sample')}, using fabdask {run['fabdask_version']}."
    )
    cohort = {**run, **{name: json.loads(run[name]) for name in ("covariates", "replicates", "factor_strengths")}}
    yield from _preparation(run, {"": cohort})
    if covariates := json.loads(run["external_covariates"]):
        yield f"External correlations were adjusted for {listed(covariates)}."
    if run["n_unsupported"]:
        yield f"{counted(run['n_unsupported'], 'correlation')} that rested on one or two samples got a p-value of 1."
    yield from _test(run)
    yield from _prior(run)


def _comparison(run: Attributes) -> Iterator[str]:
    first, second = json.loads(run["groups"])
    yield (
        f"We tested {counted(run['n_tested'], 'pair')} {_scope(run)} for a difference in "
        f"{correlation_named(run['correlation']).title} correlation between two independent groups, of "
        f"{first['n_samples']:,} and {counted(second['n_samples'], 'sample')}, using fabdask {run['fabdask_version']}."
    )
    yield from _preparation(run, {" in the first group": first, " in the second group": second})
    yield (
        "The score of a pair was the difference of its Fisher z over the standard error, which was widened where the "
        "fourth moments of its genes required. Scores were calibrated on random regroupings of the samples, and "
        "p-values were two-sided."
    )


def _adjustment(run: Attributes, fdr: float) -> str:
    return (
        f"P-values were adjusted over all tested pairs by {_PROCEDURES[run['adjust']]}, and pairs with q ≤ {fdr:g} "
        "were called discoveries."
    )


def references(text: str) -> list[str]:
    """The works that `text` cites."""
    return [reference for citation, reference in REFERENCES.items() if citation in text]


def _scope(run: Attributes) -> str:
    scope = f"among {counted(run['n_genes'], 'gene')}"
    if run["against"]:
        scope = f"of one of {counted(run['n_genes'], 'gene')} with one of {counted(run['n_rows'], 'other variable')}"
    elif run["n_rows"] < run["n_genes"]:
        scope += f", each with at least one of {counted(run['n_rows'], 'gene')} of interest,"
    return scope


def _preparation(run: Attributes, cohorts: Mapping[str, Attributes]) -> Iterator[str]:
    """`cohorts` holds the tested cohort or both groups, each under the phrase that says which is meant."""
    subject = listed(json.loads(run["subject"]))
    for where, cohort in cohorts.items():
        if cohort["combined"] != "none":
            what = "sum of the counts" if cohort["combined"] == "sum" else "mean"
            yield f"Each sample{where} was the {what} of the original samples or cells with the same {subject}."
    if run["transform"] in _TRANSFORMS:
        yield f"Tested values were transformed to {_TRANSFORMS[run['transform']]}."
    for where, cohort in cohorts.items():
        if cohort["size_factors"] == "median_of_ratios":
            yield f"Library sizes{where} were estimated by median-of-ratios size factors (Anders and Huber, 2010)."
        elif cohort["size_factors"] == "totals":
            yield f"Library sizes{where} were the samples' total counts."
    if run["external"] and "groups" not in run and run["external_transform"] in _TRANSFORMS:
        yield f"External values were transformed to {_TRANSFORMS[run['external_transform']]}."
    minima = {"observed": run["min_observed"], "non-zero": run["min_nonzero"]}
    if needs := [counted(least, f"{kind} value") for kind, least in minima.items() if least]:
        yield f"Genes needed at least {listed(needs)}."
    if run["top_variable"] != "none":
        yield f"Genes were limited to the {run['top_variable']:,} most variable."
    if run["missing"] == "complete":
        yield "Samples with a missing value were left out."
    else:
        yield "Each pair used the samples in which both of its genes were observed."
    if run["correlation"] in _CORRELATION_NOTES:
        yield _CORRELATION_NOTES[run["correlation"]]
    for where, cohort in cohorts.items():
        if cohort["covariates"]:
            yield f"Correlations{where} were adjusted for {listed(cohort['covariates'])}."
        if cohort["replicates"]:
            yield (
                f"Samples{where} that were much closer to each other than to their other neighbours were taken as "
                f"replicates, and the {cohort['n_samples']:,} samples were counted as "
                f"{cohort['n_independent'] + cohort['n_covariates']:,} independent ones."
            )
    if run["adjust_hidden"]:
        yield from _hidden_factors(run, cohorts)


def _hidden_factors(run: Attributes, cohorts: Mapping[str, Attributes]) -> Iterator[str]:
    several = len(cohorts) > 1 or run["external"]
    yield (
        f"Hidden factors were damped{' in each cohort on its own' if several else ''}: every principal component of "
        "the standardised genes that was stronger than the average one, up to 200, was multiplied by the ratio of that "
        "level to its own eigenvalue, raised to the power 0.75. This is close to whitening the samples (Wainberg et "
        "al., 2021)."
    )
    for where, cohort in cohorts.items():
        strengths = cohort["factor_strengths"]
        yield (
            f"That damped {counted(len(strengths), 'component')}{where}, which held {percent(sum(strengths))} of the "
            f"variance, and the tests used an effective sample size (Efron, 2009) of {cohort['n_effective']:,}."
        )


def _modules(levels: Sequence[ModuleTests]) -> str:
    """How each level was found comes first, and what holds for both is said once."""
    described = [methods_sentences(tests) for tests in levels]
    text = " ".join(dict.fromkeys([*(sentences[0] for sentences in described), *chain(*described)]))
    for phrase, cited in _CITED_FOR_MODULES.items():
        text = text.replace(phrase, cited, 1)
    if len(levels) > 1 and (levels[0].traits is not None or levels[0].enrichment is not None):
        text += " The p-values of the broad and of the fine modules were adjusted separately."
    return text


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
