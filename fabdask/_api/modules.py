"""Modules of a result."""

from __future__ import annotations

from typing import Any

from fabdask._checks import check_real
from fabdask._modules.detection import find_modules
from fabdask._modules.modules import Modules
from fabdask._options.declaration import narrowed
from fabdask._options.modules import Detail, ModuleRequest, ModuleSettings
from fabdask._progress import Display
from fabdask._result.dataset import as_result


def modules(
    result: Any,
    data: Any = None,
    *,
    fdr: float = 0.05,
    storage_options: Any = None,
    detail: Detail = "auto",
    signed: bool = False,
    min_size: int | None = None,
    merge: float = 0.75,
    min_membership: float = 0.3,
    resolution: float = 1.0,
    seed: int = 0,
    progress: bool = True,
) -> Modules:
    """Find modules: groups of co-expressed genes, with their eigengenes, memberships and hubs.

    Broad modules grow from the communities in the graph of each gene's strongest discoveries. Fine modules are clusters
    of genes by average linkage, once the cohort's broad factors are damped. Both rest on the result's discoveries,
    and neither needs a matrix of all pairs of genes.

    Parameters
    ----------
    result
        A whole result of `correlation_test`, or its path.
    data
        The data that the run was given. By default it is the file that the run read. The run's transform, subset and
        adjustments are applied again, and other data is refused.
    fdr
        Modules are built from the discoveries at this false discovery rate.
    storage_options
        Options for fsspec, which are used for every URL.
    detail
        Broad modules are a few large programmes of expression, and fine modules are the size of a pathway. With auto
        they are fine if the run had adjust_hidden=True, and otherwise broad.
    signed
        Keep genes that move in opposite directions in separate broad modules. Fine modules always do.
    min_size
        The fewest genes in a module. The default is 20 for broad modules and 5 for fine ones.
    merge
        Broad modules whose eigengenes correlate above this are merged.
    min_membership
        The least correlation of a gene with the eigengene of its broad module.
    resolution
        A higher value gives more and smaller broad modules.
    seed
        The random seed of the search for broad modules, and of the test of preservation.
    progress
        Whether a long call shows its progress in notebooks and terminals.

    Returns
    -------
    Modules
        With the tables ``labels``, ``eigengenes``, ``membership``, ``genes`` and ``table``, and the methods ``hubs``,
        ``traits``, ``enrichment``, ``preservation``, ``project``, ``annotate`` and ``save``.

    Examples
    --------
    >>> import fabdask, numpy as np
    >>> rng = np.random.default_rng(0)
    >>> data = np.repeat(rng.normal(size=(80, 2)), [40, 25], axis=1) + rng.normal(size=(80, 65))
    >>> fabdask.modules(fabdask.correlation_test(data), data).table["genes"].tolist()
    [40, 25]
    """
    request = ModuleRequest(**locals())
    settings, fdr = narrowed(request, ModuleSettings).checked(), check_real("fdr", request.fdr, 0, 1)
    opened = as_result(request.result, request.storage_options)
    return find_modules(opened, request.data, request.storage_options, fdr, settings, Display(request.progress))
