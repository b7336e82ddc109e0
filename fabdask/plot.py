"""Plots of a result and of its modules. Each draws on Matplotlib axes, and returns them.

`modules`, `dendrogram`, `hubs` and `traits` show modules. `pair`, `heatmap` and `network` show chosen genes. The others
describe a whole run from the histograms and the sample of pairs that it kept, so they take the same time for any number
of pairs.
"""

from fabdask._report.diagnostic_plots import discoveries, link, pvalue_histogram, pvalue_scatter, ranked_pvalues
from fabdask._report.gene_plots import heatmap, network
from fabdask._report.module_plots import dendrogram, hubs, modules, traits
from fabdask._report.pair_plots import pair

__all__ = [
    "dendrogram",
    "discoveries",
    "heatmap",
    "hubs",
    "link",
    "modules",
    "network",
    "pair",
    "pvalue_histogram",
    "pvalue_scatter",
    "ranked_pvalues",
    "traits",
]
