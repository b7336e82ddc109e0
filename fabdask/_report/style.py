"""What all plots share: colours, axes and labels."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.cm import ScalarMappable
from matplotlib.colorbar import Colorbar
from matplotlib.font_manager import FontProperties, findfont, get_font
from matplotlib.ticker import FuncFormatter, MaxNLocator

from fabdask._errors import InputError
from fabdask._report.text import visible

# From Okabe and Ito's palette, for readers with any kind of colour blindness. Lines differ in style too.
BLUE, VERMILION, GREY = "#0072B2", "#D55E00", "#666666"
LINES: dict[str, dict[str, Any]] = {
    "fab": {"label": "FAB", "color": BLUE, "linewidth": 2, "zorder": 3},
    "umpu": {"label": "UMPU", "color": VERMILION, "linewidth": 1.6, "linestyle": "--", "zorder": 4},
}
GUIDE: dict[str, Any] = {"color": GREY, "linewidth": 1, "linestyle": ":", "zorder": 2}
LEGEND: dict[str, Any] = {"fontsize": "small", "framealpha": 0.85, "edgecolor": "none"}
LITERAL: dict[str, Any] = {"parse_math": False, "usetex": False}
"""For text that comes from users' files."""
_LONGEST_LABEL = 26


def axes(ax: Axes | None, size: tuple[float, float] = (5.6, 4.2)) -> Axes:
    """The given axes, or those of a new figure."""
    if ax is None:
        from matplotlib import pyplot

        return pyplot.subplots(figsize=size, layout="compressed")[1]
    if not isinstance(ax, Axes):
        raise InputError(f"ax is a {type(ax).__name__}. Give one Matplotlib Axes, or leave it out for a new figure.")
    return ax


def room(ax: Axes) -> tuple[float, float]:
    """The axes' width and height in points, before the figure is laid out."""
    box = ax.get_position(original=True).transformed(ax.figure.transSubfigure)
    return box.width * 72 / ax.figure.dpi, box.height * 72 / ax.figure.dpi


def count_ticks(axis: Axis) -> None:
    """Whole numbers, with 2.5M for 2,500,000."""

    def short(value: float, _: object) -> str:
        unit, suffix = (1e9, "G") if value >= 1e9 else (1e6, "M") if value >= 1e6 else (1, "")
        return f"{value / unit:,g}{suffix}"

    axis.set_major_locator(MaxNLocator(5, integer=True, steps=[1, 2, 5, 10]))
    axis.set_major_formatter(FuncFormatter(short))


def colour_bar(ax: Axes, mappable: ScalarMappable, label: str = "") -> Colorbar:
    """Beside the axes and owned by them, so that their neighbours in a figure stay where they are."""
    return ax.figure.colorbar(mappable, cax=ax.inset_axes((1.03, 0.15, 0.035, 0.7)), label=label)


def note(ax: Axes, text: str) -> None:
    """Says why there is nothing to see."""
    box = {"facecolor": "white", "edgecolor": "none", "alpha": 0.85}
    ax.text(0.5, 0.5, text, transform=ax.transAxes, ha="center", va="center", color=GREY, bbox=box, zorder=5)


def gene_labels(genes: Sequence[str]) -> list[str]:
    """Short enough to fit, and with an escape for each character that the current fonts lack."""
    fonts = [get_font(findfont(FontProperties(family=[name]))) for name in FontProperties().get_family()]
    labels = [visible(gene, lambda letter: any(font.get_char_index(ord(letter)) for font in fonts)) for gene in genes]
    half = _LONGEST_LABEL // 2
    return [text if len(text) <= _LONGEST_LABEL else f"{text[:half]}…{text[1 - half :]}" for text in labels]
