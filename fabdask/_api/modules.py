"""Modules of a result."""

from __future__ import annotations

import os

from fabdask._api.progress import PythonObserver
from fabdask._checks import check_real
from fabdask._modules.detection import check_result, find_modules
from fabdask._modules.modules import Modules
from fabdask._options.declaration import narrowed, takes
from fabdask._options.modules import ModuleRequest, ModuleSettings
from fabdask._prepare.reload import reload_cohort
from fabdask._result.dataset import as_result, open_result


@takes(ModuleRequest)
def modules(request: ModuleRequest) -> Modules:
    """Find modules: groups of genes that vary together, with their eigengenes, memberships and hubs.

    Each gene's 20 strongest discoveries make a graph, whose communities seed the modules. Each gene then joins the
    module whose eigengene it follows best, or none. No matrix of genes x genes is formed.

    Parameters
    ----------
    result
        A whole result of `correlation_test`, or its path.
    data
        What that run was given; by default, the file that it read. The run's transform, subset and covariates are
        applied again, and other data is refused.
    {options}

    Returns
    -------
    Modules
        With ``labels``, ``eigengenes``, ``membership``, ``genes`` and ``table``, and the methods ``hubs``, ``traits``,
        ``enrichment``, ``preservation``, ``project``, ``annotate`` and ``save``. Each has its own help.

    Examples
    --------
    >>> import fabdask, numpy as np
    >>> rng = np.random.default_rng(0)
    >>> data = np.repeat(rng.normal(size=(80, 2)), [40, 25], axis=1) + rng.normal(size=(80, 65))
    >>> modules(fabdask.correlation_test(data), data).table["genes"].tolist()
    [40, 25]
    """
    settings, fdr = narrowed(request, ModuleSettings).checked(), check_real("fdr", request.fdr, 0, 1)
    result, options = request.result, request.storage_options
    result = (
        open_result(result, storage_options=options) if isinstance(result, str | os.PathLike) else as_result(result)
    )
    check_result(result)
    return find_modules(
        result, reload_cohort(result, request.data, options), fdr, settings, PythonObserver(request.progress)
    )
