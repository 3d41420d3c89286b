"""What all figures of a study share: their style, their axes, and the look of each method."""

import itertools
import textwrap
from collections.abc import Sequence
from typing import Any

import pandas as pd
from matplotlib.artist import setp
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter

from khmm_torch.study.calls import METHODS, order_of

STYLE: Any = {
    "font.size": 9,
    "axes.titlesize": 9,
    "legend.fontsize": 8,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "pdf.fonttype": 42,
    "savefig.dpi": 200,
}
LINE: Any = {"lw": 1, "ms": 5, "fillstyle": "none"}
BOUND: Any = {"ls": "--", "color": "0.45", "lw": 1, "label": "Cramér–Rao"}
# Okabe and Ito's colours and Tol's, which survive colour blindness; markers survive grey print.
_COLOURS = ["#E69F00", "#0072B2", "#56B4E9", "#999933", "#000000"]
_COLOURS += ["#D55E00", "#CC79A7", "#009E73", "#882255", "#888888"]
_BUILT_IN = {
    m: {"color": c, "marker": s} for m, c, s in zip(METHODS, _COLOURS, "soDP.^v*hx", strict=True)
}
_SPARE_COLOURS = ["#009E73", "#CC79A7", "#D55E00", "#332288", "#56B4E9", "#882255", "#999933"]
_SPARE_MARKERS = "<>pXd+"


def variants_in(frame: pd.DataFrame) -> list[str]:
    labels = dict(zip(frame.call, frame.variant, strict=True))
    return [labels[call] for call in sorted(labels, key=order_of)]


def looks_of(methods: Sequence[str]) -> dict[str, Any]:
    """A built-in method always looks the same. The others take the colours that are left."""
    taken = [_BUILT_IN[x]["color"] for x in methods if x in _BUILT_IN]
    colours = itertools.cycle(sorted(_SPARE_COLOURS, key=taken.__contains__))
    spare = zip(colours, itertools.cycle(_SPARE_MARKERS))
    return {
        x: _BUILT_IN.get(x) or dict(zip(("color", "marker"), next(spare), strict=True))
        for x in methods
    }


def measures(metrics: Sequence[str]) -> list[tuple[str, str, str]]:
    """Each one's name in a file's, its column, and its axis."""
    usual = [("rmse", "rmse", "median RMSE"), ("time", "seconds", "median seconds per trial")]
    return usual + [(x, x, f"median {literal(x)}") for x in metrics]


def failures_in(frame: pd.DataFrame) -> list[str]:
    """Lines for a title, since a method that fails on the hard trials looks better than it is."""
    counts = frame.variant[frame.rmse.isna()].value_counts()
    names = ", ".join(f"{n} of {literal(name)}" for name, n in counts.items())
    return textwrap.wrap(f"failed and left out: {names}", 50) if names else []


def literal(text: str) -> str:
    """Matplotlib would take dollars for mathematics, and hide a legend's leading underscore."""
    return " " * text.startswith("_") + text.replace("$", r"\$")


def categories(axes: Any, names: Sequence[str], first: int = 0) -> None:
    """Long names are slanted, and the figure grows by the room that they then take."""
    longest, figure = max(map(len, names)), axes.figure
    axes.set_xticks(range(first, first + len(names)), names)
    if longest * len(names) > 45:
        setp(axes.get_xticklabels(), rotation=30, ha="right", rotation_mode="anchor")
        figure.set_figheight(figure.get_figheight() + 0.033 * longest / axes.get_gridspec().ncols)
    axes.set_xlim(first - 0.6, first + len(names) - 0.4)


def value_axis(*panels: Axes) -> None:
    """Which the panels share. It is logarithmic where their values call for that."""
    least, most = min(x.dataLim.y0 for x in panels), max(x.dataLim.y1 for x in panels)
    for axes in panels:
        axes.grid(axis="y", alpha=0.25)
    log_scale_if_wide(panels[0].yaxis, least, most)


def add_legend(figure: Figure) -> None:
    """At the right. The figure grows for long names, so that the panels keep their size."""
    entries = {
        name: x
        for axes in figure.axes
        for x, name in zip(*axes.get_legend_handles_labels(), strict=True)
    }
    if entries:
        figure.legend(entries.values(), entries, loc="outside right center", frameon=False)
        figure.set_figwidth(figure.get_figwidth() + 0.06 * max(max(map(len, entries)) - 12, 0))
        figure.set_figheight(max(figure.get_figheight(), 0.18 * len(entries)))


def log_scale_if_wide(axis: Any, least: float, most: float) -> None:
    if not (least > 0 and most > 3 * least):
        return
    axis.axes.set(**{f"{axis.axis_name}scale": "log"})
    limits = axis.axes.get_xlim() if axis.axis_name == "x" else axis.axes.get_ylim()
    axis.set_major_locator(LogLocator(subs=(1, 2, 5) if limits[1] < 300 * limits[0] else (1,)))
    axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
    axis.set_minor_formatter(NullFormatter())


def power(size: int) -> str:
    mantissa, exponent = f"{size:e}".split("e")
    factor = f"{float(mantissa):g}"
    if size < 1000 or len(factor) > 3:
        return str(size)
    return f"${'' if factor == '1' else factor + '{·}'}10^{{{int(exponent)}}}$"
