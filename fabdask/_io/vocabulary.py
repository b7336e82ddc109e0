"""What the names of genes and of samples look like."""

from __future__ import annotations

import re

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
