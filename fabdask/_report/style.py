"""What all plots and pages share: colours, axes, and the form of numbers and names."""

from __future__ import annotations

import base64
import io
import math
import unicodedata
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from matplotlib import style
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.cm import ScalarMappable
from matplotlib.colorbar import Colorbar
from matplotlib.figure import Figure
from matplotlib.font_manager import FontProperties, findfont, get_font
from matplotlib.ticker import FuncFormatter, MaxNLocator

from fabdask._errors import InputError

_INVISIBLE = {"Cc", "Cf", "Cs", "Zl", "Zp"}


def visible(text: str, can_show: Callable[[str], bool] = bool) -> str:
    """The text with an escape for each character that cannot be shown, or that would hide or reorder other text."""
    if can_show is bool and text.isprintable():
        return text
    return "".join(
        letter if unicodedata.category(letter) not in _INVISIBLE and can_show(letter) else ascii(letter)[1:-1]
        for letter in text
    )


def probability(log10: float) -> str:
    """A p-value from its logarithm, so that one below the smallest float still shows."""
    if log10 >= -3:
        return f"{10**log10:#.3g}"
    exponent = math.floor(log10)
    digits = round(10 ** (log10 - exponent), 1)
    return f"{digits:.1f}e{exponent}" if digits < 10 else f"1.0e{exponent + 1}"


# From Okabe and Ito's palette, for readers with any kind of colour blindness. Lines differ in style too.
BLUE, VERMILION, GREY = "#0072B2", "#D55E00", "#666666"
LINES: list[dict[str, Any]] = [
    {"color": BLUE, "linewidth": 2, "zorder": 3},
    {"color": VERMILION, "linewidth": 1.6, "linestyle": "--", "zorder": 4},
]
"""For the main test of a result, and for its second."""
GUIDE: dict[str, Any] = {"color": GREY, "linewidth": 1, "linestyle": ":", "zorder": 2}
LEGEND: dict[str, Any] = {"fontsize": "small", "framealpha": 0.85, "edgecolor": "none"}
LITERAL: dict[str, Any] = {"parse_math": False, "usetex": False}
"""Keeps Matplotlib from reading names in users' files as mathematics."""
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
    """Mark an axis with whole numbers, writing 2.5M for 2,500,000."""

    def short(value: float, _: object) -> str:
        unit, suffix = (1e9, "G") if value >= 1e9 else (1e6, "M") if value >= 1e6 else (1, "")
        return f"{value / unit:,g}{suffix}"

    axis.set_major_locator(MaxNLocator(5, integer=True, steps=[1, 2, 5, 10]))
    axis.set_major_formatter(FuncFormatter(short))


def colour_bar(ax: Axes, mappable: ScalarMappable, label: str = "") -> Colorbar:
    """Add a colour bar that belongs to the axes, so that the figure's other axes stay where they are."""
    return ax.figure.colorbar(mappable, cax=ax.inset_axes((1.03, 0.15, 0.035, 0.7)), label=label)


def note(ax: Axes, text: str) -> None:
    """Write in the middle of empty axes why there is nothing to see."""
    box = {"facecolor": "white", "edgecolor": "none", "alpha": 0.85}
    ax.text(0.5, 0.5, text, transform=ax.transAxes, ha="center", va="center", color=GREY, bbox=box, zorder=5)


def gene_labels(genes: Sequence[str]) -> list[str]:
    """The names, shortened to fit and with an escape for each character that the current fonts lack."""
    fonts = [get_font(findfont(FontProperties(family=[name]))) for name in FontProperties().get_family()]
    labels = [visible(gene, lambda letter: any(font.get_char_index(ord(letter)) for font in fonts)) for gene in genes]
    half = _LONGEST_LABEL // 2
    return [text if len(text) <= _LONGEST_LABEL else f"{text[:half]}…{text[1 - half :]}" for text in labels]


Draw = Callable[[Axes], object]
Size = tuple[float, float]
Box = tuple[float, float, float, float]
_DPI = 144
_CSS_DPI = 96
_STYLE = ["default", {"axes.spines.top": False, "axes.spines.right": False}]


@dataclass(frozen=True)
class Picture:
    source: str
    """A data URL."""
    width: int
    height: int


def png(draw: Draw, size: Size, box: Box | None = None) -> bytes:
    """Draw a plot as a PNG file, without using or changing pyplot's figures or the user's Matplotlib settings.

    A `box` places the axes, which saves drawing everything twice to find their margins.
    """
    with style.context(_STYLE):  # type: ignore[arg-type]
        figure, file = Figure(figsize=size, dpi=_DPI, layout=None if box else "compressed"), io.BytesIO()
        draw(figure.add_axes(box) if box else figure.add_subplot())
        figure.savefig(file, format="png", metadata={"Software": None}, pil_kwargs={"compress_level": 4})
    return file.getvalue()


def picture(draw: Draw, size: Size, box: Box | None = None) -> Picture:
    source = f"data:image/png;base64,{base64.b64encode(png(draw, size, box)).decode()}"
    return Picture(source, round(size[0] * _CSS_DPI), round(size[1] * _CSS_DPI))
