"""Recognise common column titles, gene identifiers and sample identifiers, which show how a table is laid out."""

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
    """Whether the title names an identifier, a genomic position or a covariate, whose numbers are not expression."""
    word = key(title)
    is_id = word.endswith("id") and _words(title).endswith(" id")
    return is_id or (
        bool(word) and any(one.fullmatch(word) for one in (_ANNOTATION, _COVARIATE, _GENE, _SAMPLE, _NEUTRAL))
    )


def hints_at_place(title: str) -> bool:
    """Whether a word of the title is a genomic position or a length. A sample may have one too: `day3_end`."""
    return any(re.fullmatch(_PLACE, word) for word in _words(title).split())


def describes(title: str) -> str | None:
    """Whether an annotation with this title describes "genes" or "samples". `gene` may be a sample's knockout."""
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
    """A key that is equal for the titles of one series, such as ctrl_1 and ctrl_2, or the barcodes of cells."""
    return re.sub(r"\d+|[ACGT]{12,}", "0", title)


def letter_style(name: str) -> tuple[bool, bool, frozenset[str]]:
    """A key that is equal for names with the same letter case and the same unusual characters."""
    return name.isupper(), name.islower(), frozenset(re.findall(r"[^A-Za-z\d.-]", name))


def says_total(label: str) -> bool:
    """Whether this labels a summary that a spreadsheet or a read counter adds to a table."""
    return bool(_COUNTER.search(label) or _TOTAL.fullmatch(label.lower().replace(" ", "").rstrip(":")))


def is_counter(cells: Sequence[str]) -> bool:
    """Whether the cells count up from 0 or 1."""
    return bool(cells) and any(all(cell == str(i) for i, cell in enumerate(cells, start)) for start in (0, 1))


def is_positions(labels: Sequence[str]) -> bool:
    """Whether these are the labels that pandas writes for an axis that has none."""
    return is_counter(labels) and labels[0] == "0"


GENE_IDS = re.compile(
    r"ENS[A-Z]{0,4}[GTP]\d{11}.*|FBgn\d{7}|WBGene\d{8}|AT[1-5CM]G\d{5}(\.\d+)?|Y[A-P][LR]\d{3}[WC](-[A-Z])?"
    r"|[NX][MR]_\d{6,}(\.\d+)?|.+_[as]t|ILMN_\d+|A_\d\d_P\d+|cg\d{8}"
    r"|[A-Z][\w.@-]* \(\d+\)|[A-Z?][\w.@-]*\|\d+|(?i:(gene|probe|transcript)[ _.-]?(\d+|[a-z]))|hsa-(miR|mir|let)-.+"
)

SAMPLE_IDS = re.compile(
    r"ACH[-.]\d{6}|PR-\w{6}|SIDM\d{5}|(TCGA|GTEX|TARGET)[-.]\w+[-.]\w+.*|GSM\d+.*|[SED]RR\d{6,}.*|SAM[NED]A?\d+"
    r"|(.*[_:-])?[ACGT]{12,}([-._]\w+)*|.+\.(?i:bam|cel|cel\.gz)"
    r"|(?i:(sample|patient|subject|donor|cell|s)[ _.-]?\d+|(sample|patient|subject|donor)[ _.-]?[a-z])"
    r"|[A-Z0-9]+_(LUNG|BREAST|OVARY|SKIN|KIDNEY|LIVER|PANCREAS|STOMACH|BONE|PROSTATE|THYROID|OESOPHAGUS|ENDOMETRIUM"
    r"|PLEURA|CERVIX|FIBROBLAST|(LARGE|SMALL)_INTESTINE|SOFT_TISSUE|CENTRAL_NERVOUS_SYSTEM|AUTONOMIC_GANGLIA"
    r"|(URINARY|BILIARY|UPPER_AERODIGESTIVE)_TRACT|HAEMATOPOIETIC_AND_LYMPHOID_TISSUE)"
)

_FAMILIES = re.compile(
    r"(ZNF|ZFP|ZBTB|TMEM|CCDC|LRRC|ANKRD|TRIM|RNF|USP|DDX|KRT|FBXO|WDR|KIF|RAB|CDH|CDK|CASP|CXCL|CCL|MMP|WNT|SOX"
    r"|FGF|FGFR|SMAD|GATA|PAX|ADAM|ARHGAP|PTPN|DUSP|MAPK|TNFRSF|M?RP[LS])\d+[A-Z]?\d?"
    r"|(SLC|COL|CYP|ATP|ALDH|EIF)\d+[A-Z]\d+|(HOX|FOX|ABC|PSM|KCN|NDUF|SERPIN|DNAJ)[A-Z]\d+"
    r"|C\d+ORF\d+|LINC\d{5}|LOC\d{6,}|HLA-[A-Z]+\d?|MT-(ND|CO|ATP)\d|\w{8}RIK"
)

_WELL_KNOWN = """
A1BG A1CF A2M AAAS AACS ABL1 ACTA2 ACTB AKT1 AKT2 ALB ALK APC APOE ARID1A ARID2 ASXL1 ATM ATR ATRX AURKA AXIN1 B2M
BAP1 BAX BCL2 BCL6 BCR BRAF BRCA1 BRCA2 BRD4 BTK CBL CCNB1 CCND1 CCNE1 CD14 CD19 CD274 CD34 CD3D CD3E CD4 CD44 CD68
CD79A CD79B CD8A CDKN1A CDKN1B CDKN2A CFH CFTR CHEK1 CHEK2 CREBBP CTCF CTLA4 CTNNB1 CXCR4 DNMT1 DNMT3A DPM1 E2F1 EGFR
EGR1 EP300 EPCAM ERBB2 ERBB3 ERBB4 ESR1 EZH2 FAS FBXW7 FGR FLT3 FN1 FOS GAPDH GCLC GNAS GZMB HIF1A HPRT1 HRAS IDH1
IDH2 IFNG IGF1 IGF1R IL10 IL1B IL2 IL6 IL7R INS IRF1 ISG15 JAK1 JAK2 JAK3 JUN KDM6A KDR KEAP1 KIT KLF4 KMT2A KMT2C
KMT2D KRAS LDHA LYZ MALAT1 MAP2K1 MCL1 MDM2 MET MKI67 MLH1 MS4A1 MSH2 MSH6 MTOR MYB MYC MYCN NANOG NEAT1 NF1 NF2
NFE2L2 NFKB1 NKG7 NOTCH1 NOTCH2 NPM1 NRAS PARP1 PCNA PDCD1 PDGFRA PECAM1 PGK1 PGR PIK3CA PIK3CB PIK3R1 POU5F1 PPARG
PTEN PTPRC RAD51 RAF1 RB1 RELA RET RHOA ROS1 RUNX1 SCYL3 SETD2 SF3B1 SMARCA4 SMARCB1 SRC STAT1 STAT3 STK11 TBP TERT
TET2 TGFB1 TLR4 TNF TNMD TOP2A TP53 TP63 TRP53 TSC1 TSC2 TSPAN6 TTN TUBB VEGFA VHL VIM WT1 XIST YAP1
"""
_SYMBOLS = frozenset(_WELL_KNOWN.split())


def is_known_symbol(name: str) -> bool:
    """Whether this is a well-known human or mouse gene, or one of a large family. Most symbols are neither."""
    name = name.upper()
    return name in _SYMBOLS or bool(_FAMILIES.fullmatch(name))


def is_known_name(name: str) -> bool:
    """Whether this is plainly the name of a gene or of a sample."""
    return is_known_symbol(name) or bool(GENE_IDS.fullmatch(name) or SAMPLE_IDS.fullmatch(name))
