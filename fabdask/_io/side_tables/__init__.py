"""Read the tables that accompany expression data: tables of samples, gene lists, gene sets and priors."""

from fabdask._io.side_tables.gene_lists import read_gene_labels, read_gene_list, read_gene_sets, read_modules
from fabdask._io.side_tables.gene_pairs import PairList, read_correlations, read_loadings, read_pairs
from fabdask._io.side_tables.samples import SampleTable, read_sample_table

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
