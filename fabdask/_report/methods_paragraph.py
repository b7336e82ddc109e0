"""The methods paragraph of a run, in words that a paper can use, and the works that it cites."""

from __future__ import annotations

import json
from collections.abc import Iterator, Mapping, Sequence
from itertools import chain
from typing import Any

from fabdask._messages import counted, group_letter, listed, percent
from fabdask._modules.requested_tests import ModuleTests, methods_sentences
from fabdask._result.kinds import kind_of
from fabdask._store.run_attributes import described_cohorts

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
    kind = kind_of(run)
    opening = kind.methods_opening(run, f"{counted(run['n_tested'], 'pair')} {_scope(run)}")
    sentences = [
        f"{opening}, using fabdask {run['fabdask_version']}.",
        *_preparation(run),
        *kind.methods_sentences(run),
    ]
    sentences.append(
        f"P-values were adjusted over all tested pairs by {_PROCEDURES[run['adjust']]}, and pairs with q ≤ {fdr:g} "
        "were called discoveries."
    )
    if levels:
        sentences.append(_modules(levels))
    return " ".join(sentences)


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


def _preparation(run: Attributes) -> Iterator[str]:
    described = described_cohorts(run)
    phrases = {1: [""], 2: [" in the first group", " in the second group"]}.get(len(described))
    phrases = phrases or [f" in group {group_letter(number)}" for number in range(len(described))]
    cohorts = dict(zip(phrases, described, strict=True))
    subject = listed(json.loads(run["subject"]))
    has_external = len(json.loads(run["externals"])) >= len(cohorts)  # That list has every cohort but the first.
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
    if has_external and run["external_transform"] in _TRANSFORMS:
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
