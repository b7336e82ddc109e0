"""What the title of a column says about it."""

from __future__ import annotations

import re
from collections.abc import Sequence

_GENE = re.compile(
    r"(ensembl|ensg|external|hugo|hgnc|mgi|ncbi|official|approved)?(genes?|symbols?)(id|name|symbol)?s?(version)?"
    r"|(probe|probeset|transcript|tracking|entrez|entrezgene|ensembl|ensg|refseq|ensembltranscript)(id|name)?s?"
    r"|idref|hugo|hgnc(id)?|geneaccession(number)?"
)
_SAMPLE = re.compile(
    r"(sample|patient|subject|donor|individual|participant|specimen|cellline|model|depmap|profile|sequencing|ccle)"
    r"(id|name|barcode)?s?|(cell|run|library)(id|name|barcode)?|barcodes?|geoaccession|obsnames?|[if]id"
)
_NEUTRAL = re.compile(
    r"|id|names?|index|rownames?|rn|unnamed0|features?(id|name)?|identifier|hybridizationref|targetid"
)
_PLACE = r"chr(om(osome)?)?|seqnames?|start|end|stop|strand|position|coord(inate)?s?|tss|length|width"
_ANNOTATION = re.compile(rf"(gene|tx|transcript)?({_PLACE}|(bio)?type|description)+(name)?|gweight|isdefaultentry\w*")
_COVARIATE = re.compile(r"age|sex|gender|batch|group|condition|replicate|cluster|tissue|treatment|lineage\d*")
_TOTAL = re.compile(r"(grand)?totals?|sum|summe|gesamt|mean|average|median")
# These are looked for among the words of a title, wherever they stand.
_TEST = re.compile(r"\b((adj ?)?[pq] ?val(ue)?s?|p ?adj\w*|fdr|lfc ?se|std ?err\w*)\b|^(stat|log cpm|detection)$")
_CHANGE = re.compile(r"\b(log ?fc|(log ?)?fold ?changes?)\b")
_BOUND = re.compile(r"\bconf (lo|hi)\b")
_SUMMARY = re.compile(rf"\b({_TOTAL.pattern}|basemean|ave|avg|sd|stdev|variance)\b")
_UNIT = re.compile(r"\b(counts?|[tc]pm|[fr]pkm)\b")
_COUNTER = re.compile(
    r"^__|(^|[_ ])(no_?features?|ambiguous|too_low|not_(aligned|unique)|unmapped|multimapping|unassigned)|^EWEIGHT$",
    re.IGNORECASE,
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
    """Whether the whole title is that of a name, a place or a covariate, even if the cells are numbers."""
    word = key(title)
    is_id = word.endswith("id") and _words(title).endswith(" id")
    return is_id or (
        bool(word) and any(one.fullmatch(word) for one in (_ANNOTATION, _COVARIATE, _GENE, _SAMPLE, _NEUTRAL))
    )


def hints_at_place(title: str) -> bool:
    """Whether a word of the title is a place or a length. Samples have such words too: `day3_end`."""
    return any(re.fullmatch(_PLACE, word) for word in _words(title).split())


def describes(title: str) -> str | None:
    """ "genes" or "samples" if only they have such an annotation. A sample has a `gene` that was knocked out."""
    word = key(title)
    if (says_gene(word) and word != "gene") or re.fullmatch(r"chr(om(osome(name)?)?)?|strand|(gene)?biotype", word):
        return "genes"
    return "samples" if says_sample(word) or word in ("age", "sex", "gender", "batch") else None


def says_covariate(title: str) -> bool:
    return bool(_COVARIATE.fullmatch(key(title)))


def _words(title: str) -> str:
    """The words of `ctrl_vs_KO.log2FoldChange`, in lower case, with spaces between them and without digits."""
    return " ".join(re.findall(r"[A-Z]+(?![a-z])|[A-Z]?[a-z]+", title)).lower()


def says_test(title: str) -> bool:
    """Whether a word of the title is a result of a test: a p-value, a fold change or an error."""
    return any(pattern.search(_words(title)) for pattern in (_TEST, _CHANGE, _BOUND))


def says_change(title: str) -> bool:
    return bool(_CHANGE.search(_words(title)))


def says_bound(title: str) -> bool:
    return bool(_BOUND.search(_words(title)))


def says_summary(title: str) -> bool:
    """Whether a word of the title is a mean or the like. The cell line SUM149PT has no such word."""
    return bool(_SUMMARY.search(_words(re.sub(r"[A-Z]+\d+", "", title))))


def units(title: str) -> frozenset[str]:
    return frozenset(_UNIT.findall(_words(title)))


def series(title: str) -> str:
    """Equal for the titles of one series, such as ctrl_1 and ctrl_2, or the barcodes of cells."""
    return re.sub(r"\d+|[ACGT]{12,}", "0", title)


def says_total(label: str) -> bool:
    """Whether this labels a summary that a spreadsheet or a read counter adds to a table."""
    return bool(_COUNTER.search(label) or _TOTAL.fullmatch(label.lower().replace(" ", "").rstrip(":")))


def is_counter(cells: Sequence[str]) -> bool:
    """Whether the cells count up from 0 or 1."""
    return bool(cells) and any(all(cell == str(i) for i, cell in enumerate(cells, start)) for start in (0, 1))


def is_positions(labels: Sequence[str]) -> bool:
    """Whether these are the labels that pandas writes for an axis that has none."""
    return is_counter(labels) and labels[0] == "0"
