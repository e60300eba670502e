"""Pictures, the few kinds of chart that they share, and turning them into figures."""

from __future__ import annotations

import contextlib
import io
import re
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from coblock.protocols.arrays import Floats
from coblock.text import printable

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# Okabe and Ito's colours, which colour-blind readers can tell apart.
BLUE, RED, GREEN, GREY = "#0072b2", "#d55e00", "#009e73", "#a6adb4"
COLOURS = (BLUE, RED, GREEN, "#cc79a7", "#e69f00", "#56b4e9", "#555555", "#b8a900")
MOST_BARS = 15
_SIZE = (5.6, 3.5)
_STYLE: Any = {
    "text.parse_math": False,  # a name with two dollar signs is no formula
    "text.usetex": False,
    "axes.formatter.useoffset": False,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "font.size": 9,
    "legend.frameon": False,
    "svg.fonttype": "none",
}


@dataclass(frozen=True)
class Picture:
    """One chart, under a `title` and over a `caption`. `draw` is called with matplotlib axes."""

    title: str
    draw: Callable[[Axes], object]
    caption: str = ""


def label(name: object, width: int = 28) -> str:
    """A user's `name` for something, fit for an axis or a legend, and cut to `width` letters."""
    text = printable(str(name)).replace("\n", " ")
    # A legend would leave out a name that starts with an underscore.
    return " " * text.startswith("_") + (text if len(text) <= width else text[: width - 1] + "…")


def bars(axes: Axes, names: Sequence[object], series: Mapping[str, Floats], unit: str) -> None:
    """Horizontal bars on `axes`, top down, for the first `MOST_BARS` of `names`.

    `series` has their lengths, in `unit`, under each label. The last series stands out.
    """
    rows, height = np.arange(min(len(names), MOST_BARS)), 0.8 / len(series)
    colours = (GREY, BLUE, RED)[len(series) == 1 :]
    for i, (name, values) in enumerate(series.items()):
        offset = (i - (len(series) - 1) / 2) * height
        axes.barh(rows + offset, values[: rows.size], height, label=name, color=colours[i])
    axes.set_yticks(rows, [label(name) for name in names[: rows.size]])
    spare = max(4 - rows.size, 0) / 2  # a lone bar should not fill the picture
    axes.set(ylim=(rows.size - 0.4 + spare, -0.6 - spare), xlabel=unit)
    if len(series) > 1:
        legend(axes)


def legend(axes: Axes) -> None:
    """Put a legend above `axes`, where it hides nothing."""
    axes.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=3, borderaxespad=0.2)


def name_ticks(axis: Any, names: Sequence[object], most: int = 12) -> None:
    """Label the positions 0, 1, ... of `axis` with `names`, evenly and at `most` so many."""
    shown = range(0, len(names), -(-len(names) // most))
    axis.set_ticks(shown, [label(names[i], 14) for i in shown])


def to_svg(picture: Picture, salt: str) -> str:
    """An <svg> element for a page. `salt` keeps its ids apart from its neighbours'."""
    from matplotlib.figure import Figure

    text = io.StringIO()
    with _style({"svg.hashsalt": salt}):
        figure = Figure(_SIZE, layout="constrained")
        _draw(picture, figure.add_subplot())
        nothing = dict.fromkeys(("Creator", "Date", "Format", "Type"))
        figure.savefig(text, format="svg", dpi=150, metadata=nothing)
    opening, rest = text.getvalue()[text.getvalue().index("<svg") :].split(">", 1)
    return re.sub(r' (xmlns(:xlink)?|width|height)="[^"]*"', "", opening) + ">" + rest


def to_figure(pictures: Sequence[Picture]) -> Figure:
    """Through pyplot, so that a notebook shows it and `plt.show()` works."""
    import matplotlib.pyplot as plt

    columns, rows = min(max(len(pictures), 1), 2), max((len(pictures) + 1) // 2, 1)
    with _style({}):
        figure = plt.figure(figsize=(_SIZE[0] * columns, _SIZE[1] * rows), layout="constrained")
        for number, picture in enumerate(pictures, 1):
            axes = figure.add_subplot(rows, columns, number)
            _draw(picture, axes)
            axes.set_title(picture.title, loc="left", weight="bold", pad=30 if axes.legend_ else 6)
    return figure


def _draw(picture: Picture, axes: Axes) -> None:
    from matplotlib.ticker import FuncFormatter, NullFormatter

    axes.set_prop_cycle(color=COLOURS)
    picture.draw(axes)
    for axis in (axes.xaxis, axes.yaxis):
        if axis.get_scale() == "log":  # its own labels are formulas, which are switched off
            axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
            axis.set_minor_formatter(NullFormatter())


@contextlib.contextmanager
def _style(more: dict[str, str]) -> Iterator[None]:
    import matplotlib

    with matplotlib.rc_context(_STYLE | more), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph")  # a browser draws the text, with its own fonts
        yield
