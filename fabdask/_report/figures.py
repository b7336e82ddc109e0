"""The report's plots, as pictures that an HTML page can hold."""

from __future__ import annotations

import base64
import io
from collections.abc import Callable
from dataclasses import dataclass

import xarray as xr
from matplotlib import style
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from fabdask._report import gene_plots, run_plots
from fabdask._report.chosen import Chosen
from fabdask._report.style import GUIDE
from fabdask._result.edges import Query

_SMALL = (5.0, 3.7)
_DPI = 160
_CSS_DPI = 96
_STYLE = ["default", {"axes.spines.top": False, "axes.spines.right": False}]


@dataclass(frozen=True)
class Picture:
    source: str
    """A data URL."""
    width: int
    height: int


def draw_all(result: xr.Dataset, fdr: float, chosen: Chosen | None) -> dict[str, Picture]:
    """Neither pyplot's figures nor the user's Matplotlib settings are used or changed."""

    def discoveries(ax: Axes) -> None:
        run_plots.discoveries(result, max_fdr=min(4 * fdr, (1 + fdr) / 2), ax=ax).axvline(fdr, **GUIDE)

    with style.context(_STYLE):  # type: ignore[arg-type]
        pictures = {
            "link": _picture(lambda ax: run_plots.link(result, ax=ax)),
            "scatter": _picture(lambda ax: run_plots.pvalue_scatter(result, ax=ax)),
            "discoveries": _picture(discoveries),
            "ranked": _picture(lambda ax: run_plots.ranked_pvalues(result, max_p=0.1, ax=ax)),
            "histogram": _picture(lambda ax: run_plots.pvalue_histogram(result, ax=ax)),
            "tail": _picture(lambda ax: run_plots.ranked_pvalues(result, log=True, ax=ax)),
        }
        if chosen:
            size = gene_plots.heatmap_size(chosen)
            pictures["heatmap"] = _picture(lambda ax: gene_plots.draw_heatmap(ax, chosen, fdr), size)
            pictures["network"] = _picture(lambda ax: gene_plots.draw_network(ax, chosen, Query(fdr)), gene_plots.SIZE)
    return pictures


def png(draw: Callable[[Axes], object], size: tuple[float, float]) -> bytes:
    """Neither pyplot's figures nor the user's Matplotlib settings are used or changed."""
    with style.context(_STYLE):  # type: ignore[arg-type]
        figure, file = Figure(figsize=size, dpi=_DPI, layout="compressed"), io.BytesIO()
        draw(figure.add_subplot())
        figure.savefig(file, format="png", metadata={"Software": None})
    return file.getvalue()


def _picture(draw: Callable[[Axes], object], size: tuple[float, float] = _SMALL) -> Picture:
    source = f"data:image/png;base64,{base64.b64encode(png(draw, size)).decode()}"
    return Picture(source, round(size[0] * _CSS_DPI), round(size[1] * _CSS_DPI))
