"""Test every gene pair for correlation, with more power from prior information.

Start with `correlation_test`. Each name is imported when it is first used, so that the command line starts quickly.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from fabdask._errors import ClusterError, FabdaskWarning, InputError, StorageError
from fabdask._version import __version__

if TYPE_CHECKING:
    from fabdask._api.calibrate import Calibration, calibrate
    from fabdask._api.compare import compare
    from fabdask._api.correlation_test import correlation_test
    from fabdask._api.fisher_z import fisher_z
    from fabdask._api.ingest import ingest
    from fabdask._api.modules import modules
    from fabdask._modules.modules import Modules
    from fabdask._report.write_report import report
    from fabdask._result.dataset import open_result, readjust
    from fabdask._result.export import export
    from fabdask._result.queries import adjacency, degree, discoveries, partners
    from fabdask._result.summary import summary
    from fabdask._stats.pvalues import fab_pvalue
    from fabdask._validation.simulation import Study, simulate

_HOMES = {
    "Calibration": "_api.calibrate",
    "Modules": "_modules.modules",
    "Study": "_validation.simulation",
    "adjacency": "_result.queries",
    "calibrate": "_api.calibrate",
    "compare": "_api.compare",
    "correlation_test": "_api.correlation_test",
    "degree": "_result.queries",
    "discoveries": "_result.queries",
    "export": "_result.export",
    "fab_pvalue": "_stats.pvalues",
    "fisher_z": "_api.fisher_z",
    "ingest": "_api.ingest",
    "modules": "_api.modules",
    "open_result": "_result.dataset",
    "partners": "_result.queries",
    "readjust": "_result.dataset",
    "report": "_report.write_report",
    "simulate": "_validation.simulation",
    "summary": "_result.summary",
}
__all__ = [
    "Calibration",
    "ClusterError",
    "FabdaskWarning",
    "InputError",
    "Modules",
    "StorageError",
    "Study",
    "__version__",
    "adjacency",
    "calibrate",
    "compare",
    "correlation_test",
    "degree",
    "discoveries",
    "export",
    "fab_pvalue",
    "fisher_z",
    "ingest",
    "modules",
    "open_result",
    "partners",
    "plot",
    "readjust",
    "report",
    "simulate",
    "summary",
]


def __getattr__(name: str) -> Any:
    if name == "plot":
        return import_module("fabdask.plot")
    if name not in _HOMES:
        raise AttributeError(f"module 'fabdask' has no attribute {name!r}")
    globals()[name] = value = getattr(import_module(f"fabdask.{_HOMES[name]}"), name)
    return value


def __dir__() -> list[str]:
    return __all__
