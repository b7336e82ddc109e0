"""Plots of a result. Each takes a result or its path, draws on Matplotlib axes, and returns them.

`heatmap` and `network` show chosen genes. The others describe a whole run, from the counts and the sample of pairs
that the run kept, so they read no tile and take the same time for any number of pairs.
"""

from fabdask._report.gene_plots import heatmap, network
from fabdask._report.run_plots import discoveries, link, pvalue_histogram, pvalue_scatter, ranked_pvalues

__all__ = ["discoveries", "heatmap", "link", "network", "pvalue_histogram", "pvalue_scatter", "ranked_pvalues"]
