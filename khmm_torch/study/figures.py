"""A study's figures, sized for one column of a paper."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter

from khmm_torch.study.settings import METHODS

NAMES = ("rmse_vs_n", "time_vs_n", "box_by_n", "box_by_method", "comparison")
STYLE: Any = {
    "font.size": 9,
    "axes.titlesize": 9,
    "legend.fontsize": 8,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "pdf.fonttype": 42,
    "savefig.dpi": 200,
}
# Okabe and Ito's colours and Tol's, which survive colour blindness; markers survive grey print.
_COLOURS: tuple[str, ...] = (
    "#E69F00",
    "#0072B2",
    "#56B4E9",
    "#999933",
    "#000000",
    "#D55E00",
    "#CC79A7",
    "#009E73",
)
_COLOURS += ("#882255", "#888888")
_LOOKS: dict[str, Any] = {
    m: {"color": c, "marker": s} for m, c, s in zip(METHODS, _COLOURS, "soDP.^v*hx", strict=True)
}


def of_study(frame: pd.DataFrame) -> dict[str, Figure]:
    frame = frame.dropna(subset="rmse")
    if frame.empty:
        return {}
    first, largest = frame.iloc[0], frame.N.max()
    title = f"X = {first.X}, Y = {first.Y}, {first.system} system, {frame.trial.nunique()} trials"
    methods = [method for method in METHODS if method in set(frame.method)]
    lead = "2S" if "2S" in methods else methods[0]
    by_size = {_power(size): group.rmse for size, group in frame[frame.method == lead].groupby("N")}
    last = frame[largest == frame.N]
    by_method = {m: last.rmse[last.method == m] for m in methods if m in set(last.method)}
    return {
        "rmse_vs_n": _against_size(frame, methods, "rmse", "median RMSE", title),
        "time_vs_n": _against_size(frame, methods, "seconds", "median seconds per trial", title),
        "box_by_n": _boxes(
            by_size, [lead] * len(by_size), "transitions N", f"RMSE of {lead}", title
        ),
        "box_by_method": _boxes(
            by_method, list(by_method), "", f"RMSE at N = {_power(largest)}", title
        ),
    }


def comparison(table: pd.DataFrame) -> Figure:
    """Every study and size of a sweep on one scale."""
    table = table.dropna(subset="median_rmse")
    cells = list(dict.fromkeys(zip(table.study, table.N, strict=True)))
    figure = Figure(figsize=(6.5, 1.3 + 0.28 * len(cells)), layout="constrained")
    axes = figure.subplots()
    for method, group in table.groupby("method", sort=False):
        places = [cells.index(cell) for cell in zip(group.study, group.N, strict=True)]
        axes.plot(
            group.median_rmse, places, ls="", fillstyle="none", label=method, **_LOOKS[method]
        )
    axes.set_yticks(range(len(cells)), [f"{name}, N = {_power(size)}" for name, size in cells])
    axes.set(xscale="log", xlabel="median RMSE", ylim=(len(cells) - 0.5, -0.5))
    _plain_ticks(axes.xaxis, axes.get_xlim())
    axes.grid(alpha=0.25)
    figure.legend(loc="outside right upper", frameon=False)
    return figure


def _against_size(
    frame: pd.DataFrame, methods: Sequence[str], column: str, label: str, title: str
) -> Figure:
    """Medians with their quartiles. With one size, the methods stand side by side."""
    figure, axes = _panel(title)
    single = frame.N.nunique() == 1
    quartiles = frame.groupby(["method", "N"])[column].quantile([0.25, 0.5, 0.75])
    for place, method in enumerate(methods):
        of_method, look = quartiles[method].unstack(), _LOOKS[method]
        if single:
            reach = np.abs(of_method[[0.25, 0.75]].to_numpy() - of_method[[0.5]].to_numpy()).T
            axes.errorbar([place], of_method[0.5], reach, capsize=3, lw=1, **look)
        else:
            axes.plot(
                of_method.index, of_method[0.5], lw=1, ms=5, fillstyle="none", label=method, **look
            )
    bound = frame.groupby("N").cramer_rao.median().dropna()
    if column == "rmse" and len(bound):
        places = [-0.5, len(methods) - 0.5] if single else bound.index
        axes.plot(places, bound.repeat(1 + single), "--", color="0.45", lw=1, label="Cramér–Rao")
    if single:
        _categories(axes, methods, 0)
        axes.set(xlabel=f"N = {_power(frame.N.iloc[0])}; bars span the quartiles")
    else:
        axes.set(xscale="log", xlabel="transitions N")
    if axes.get_legend_handles_labels()[0]:
        axes.legend(frameon=False, loc="upper left", bbox_to_anchor=(1, 1))
    _value_axis(axes, label)
    return figure


def _boxes(
    groups: dict[str, Any], methods: Sequence[str], across: str, label: str, title: str
) -> Figure:
    figure, axes = _panel(title)
    drawn = axes.boxplot(
        list(groups.values()),
        widths=0.55,
        patch_artist=True,
        medianprops={"color": "black"},
        flierprops={"marker": "+", "markersize": 4, "markeredgecolor": "0.35"},
    )
    for box, method in zip(drawn["boxes"], methods, strict=True):
        box.set(facecolor=(_LOOKS[method]["color"], 0.4))
    _categories(axes, list(groups), 1)
    axes.set(xlabel=across)
    _value_axis(axes, label)
    return figure


def _panel(title: str) -> tuple[Figure, Axes]:
    figure = Figure(figsize=(4.8, 3.1), layout="constrained")
    axes = figure.subplots()
    axes.set_title(title)
    return figure, axes


def _categories(axes: Axes, names: Sequence[str], first: int) -> None:
    axes.set_xticks(range(first, first + len(names)), names, rotation=30 if len(names) > 7 else 0)
    axes.set_xlim(first - 0.6, first + len(names) - 0.4)


def _value_axis(axes: Axes, label: str) -> None:
    axes.set_ylabel(label)
    axes.grid(axis="y", alpha=0.25)
    if axes.dataLim.y0 > 0 and axes.dataLim.y1 > 3 * axes.dataLim.y0:
        axes.set_yscale("log")
        _plain_ticks(axes.yaxis, axes.get_ylim())


def _plain_ticks(axis: Any, limits: tuple[float, float]) -> None:
    axis.set_major_locator(LogLocator(subs=(1, 2, 5) if limits[1] < 300 * limits[0] else (1,)))
    axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
    axis.set_minor_formatter(NullFormatter())


def _power(size: int) -> str:
    mantissa, exponent = f"{size:e}".split("e")
    factor = f"{float(mantissa):g}"
    if size < 1000 or len(factor) > 3:
        return str(size)
    return f"${'' if factor == '1' else factor + '{·}'}10^{{{int(exponent)}}}$"
