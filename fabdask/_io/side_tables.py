"""The readers of everything but expression data."""

from fabdask._io.side.gene_labels import read_gene_labels
from fabdask._io.side.gene_lists import read_gene_list
from fabdask._io.side.gene_matrices import read_correlations, read_loadings
from fabdask._io.side.gene_sets import read_gene_sets, read_modules
from fabdask._io.side.pairs import PairList, read_pairs
from fabdask._io.side.samples import SampleTable, read_sample_table

__all__ = [
    "PairList",
    "SampleTable",
    "read_correlations",
    "read_gene_labels",
    "read_gene_list",
    "read_gene_sets",
    "read_loadings",
    "read_modules",
    "read_pairs",
    "read_sample_table",
]
