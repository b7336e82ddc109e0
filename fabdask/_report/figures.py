"""Plots as pictures that a file or an HTML page can hold."""

from __future__ import annotations

import base64
import io
from collections.abc import Callable
from dataclasses import dataclass

from matplotlib import style
from matplotlib.axes import Axes
from matplotlib.figure import Figure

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
    """Neither pyplot's figures nor the user's Matplotlib settings are used or changed.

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
