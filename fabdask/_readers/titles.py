"""What the title of a column says about it."""

from __future__ import annotations

import re
from collections.abc import Sequence

_GENE = re.compile(
    r"(ensembl|ensg|external|hugo|hgnc|mgi|ncbi|official|approved)?(genes?|symbols?)(id|name|symbol)?s?(version)?"
    r"|(probe|probeset|transcript|tracking|entrez|entrezgene|ensembl|ensg|refseq|ensembltranscript)(id|name)?s?"
    r"|idref|hugo|hgnc(id)?"
)
_SAMPLE = re.compile(
    r"(sample|patient|subject|donor|individual|participant|specimen|cellline|model|depmap|profile|sequencing|ccle)"
    r"(id|name|barcode)?s?|(cell|run|library)(id|name|barcode)?|barcodes?|geoaccession|obsnames?|[if]id"
)
_NEUTRAL = re.compile(
    r"|id|names?|index|rownames?|rn|unnamed0|features?(id|name)?|identifier|hybridizationref|targetid"
)
_ANNOTATION = re.compile(
    r"chr|chrom|chromosome(name)?|seqnames?|(gene|tx)?(start|end|stop)(pos|position)?|strand|width"
    r"|(tx|genomic)?coord(inate)?s?|position|tss|(locus|locuslink|proteome)id|cytogeneticloc|gc(content|percent)"
    r"|(gene|effective|transcript)?length|description|gweight|(gene)?(biotype|type)"
    r"|modelconditionid|isdefaultentry(for\w+)?"
)
_COVARIATE = re.compile(r"age|sex|gender|batch|group|condition|replicate|cluster|tissue|treatment|lineage\d*")
_STATISTIC = re.compile(
    r"basemean[ab]?|aveexpr|logcpm|(log2?)?foldchange|log2?fc|lfcse|stat|(adj)?[pq]val(ue)?|padj|fdr"
    r"|detection(pval(ue)?)?|stdev|variance"
)
_TOTAL = re.compile(r"(grand)?totals?|sum|summe|gesamt|mean|average|median")
_COUNTERS = frozenset(
    {"__no_feature", "__ambiguous", "__too_low_aQual", "__not_aligned", "__alignment_not_unique"}
    | {"N_unmapped", "N_multimapping", "N_noFeature", "N_ambiguous", "EWEIGHT"}
)


def key(title: str) -> str:
    """The title without case, spaces and punctuation."""
    return re.sub(r"[\W_]+", "", title.lower())


def says_gene(title: str) -> bool:
    return bool(_GENE.fullmatch(key(title)))


def says_sample(title: str) -> bool:
    return bool(_SAMPLE.fullmatch(key(title)))


def says_names(title: str) -> bool:
    """Whether a column with this title, which may be empty, holds names."""
    return says_gene(title) or says_sample(title) or bool(_NEUTRAL.fullmatch(key(title)))


def says_annotation(title: str) -> bool:
    """Whether the column is no measurement, even if it holds numbers."""
    word = key(title)
    patterns = _ANNOTATION, _COVARIATE, _STATISTIC, _GENE, _SAMPLE, _NEUTRAL
    return bool(word) and (title == "SD" or says_total(title) or any(one.fullmatch(word) for one in patterns))


def says_covariate(title: str) -> bool:
    return bool(_COVARIATE.fullmatch(key(title)))


def says_statistic(title: str) -> bool:
    """Whether the column holds p-values, or another result of a test."""
    return bool(_STATISTIC.fullmatch(key(title))) or key(title) in ("p", "q")


def says_total(label: str) -> bool:
    """Whether this labels a summary that a spreadsheet or a read counter adds to a table."""
    return label in _COUNTERS or bool(_TOTAL.fullmatch(label.lower().replace(" ", "").rstrip(":")))


def is_counter(cells: Sequence[str]) -> bool:
    """Whether the cells count up from 0 or 1."""
    return bool(cells) and any(all(cell == str(i) for i, cell in enumerate(cells, start)) for start in (0, 1))


def is_positions(labels: Sequence[str]) -> bool:
    """Whether these are the labels that pandas writes for an axis that has none."""
    return is_counter(labels) and labels[0] == "0"
