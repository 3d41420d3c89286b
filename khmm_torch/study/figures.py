"""The figures of one study, sized for one column of a paper."""

import textwrap
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from khmm_torch.study import plotting
from khmm_torch.study.plotting import literal, power

Figures = dict[str, Figure | None]
"""By name. None stands for one that has no data."""


def of_study(frame: pd.DataFrame, metrics: Sequence[str] = (), settings: str = "") -> Figures:
    """`settings` are those that tell it from the others of a sweep."""
    measures, failures = plotting.measures(metrics), plotting.failures_in(frame)
    names = [*(f"{name}_vs_n" for name, *_ in measures), "box_by_n", "box_by_method"]
    if (frame := frame.dropna(subset="rmse")).empty:
        return dict.fromkeys(names)
    first, largest = frame.iloc[0], frame.N.max()
    title = f"X = {first.X}, Y = {first.Y}, {first.system} system, {frame.trial.nunique()} trials"
    title = "\n".join([title, *textwrap.wrap(literal(settings), 60), *failures])
    looks = plotting.looks_of(methods := plotting.variants_in(frame))
    lead = "2S" if "2S" in methods else methods[0]
    by_size = [(power(n), lead, x.rmse) for n, x in frame[frame.variant == lead].groupby("N")]
    last = dict(iter(frame[largest == frame.N].groupby("variant").rmse))
    by_method = [(literal(x), x, last[x]) for x in methods if x in last]
    drawn = [
        *(_against_size(frame, looks, column, label, title) for _, column, label in measures),
        _boxes(by_size, looks, "transitions N", f"RMSE of {literal(lead)}", title),
        _boxes(by_method, looks, "", f"RMSE at N = {power(largest)}", title),
    ]
    return dict(zip(names, drawn, strict=True))


def _against_size(
    frame: pd.DataFrame, looks: dict[str, Any], column: str, label: str, title: str
) -> Figure | None:
    """Medians. With one size, the methods stand side by side, with their quartiles."""
    if (frame := frame.dropna(subset=column)).empty:
        return None
    figure, axes = _panel(title, label)
    single, methods = frame.N.nunique() == 1, plotting.variants_in(frame)
    for place, method in enumerate(methods):
        values, look = frame[frame.variant == method].groupby("N")[column], looks[method]
        medians = values.median().replace([np.inf, -np.inf], np.nan)
        if single:
            ends = values.quantile([0.25, 0.75], "nearest").replace([np.inf, -np.inf], np.nan)
            reach = (ends.to_numpy() - medians.iloc[0]) * [-1, 1]
            axes.errorbar([place], medians, reach.clip(min=0)[:, None], capsize=3, lw=1, **look)
        else:
            axes.plot(medians.index, medians, label=literal(method), **plotting.LINE, **look)
    bound = frame.groupby("N").cramer_rao.median().dropna()
    if column == "rmse" and len(bound):
        places = [-0.5, len(methods) - 0.5] if single else bound.index
        axes.plot(places, bound.repeat(1 + single), **plotting.BOUND)
    if single:
        plotting.categories(axes, list(map(literal, methods)))
        axes.set(xlabel=f"N = {power(frame.N.iloc[0])}; bars span the quartiles")
    else:
        axes.set(xscale="log", xlabel="transitions N")
    plotting.value_axis(axes)
    plotting.add_legend(figure)
    return figure


def _boxes(
    groups: Sequence[tuple[str, str, pd.Series]],
    looks: dict[str, Any],
    across: str,
    label: str,
    title: str,
) -> Figure:
    """A group is a tick, a method and its values."""
    figure, axes = _panel(title, label)
    ticks, methods, values = zip(*groups, strict=True)
    drawn = axes.boxplot(
        values,
        widths=0.55,
        patch_artist=True,
        medianprops={"color": "black"},
        flierprops={"marker": "+", "markersize": 4, "markeredgecolor": "0.35"},
    )
    for box, method in zip(drawn["boxes"], methods, strict=True):
        box.set(facecolor=(looks[method]["color"], 0.4))
    plotting.categories(axes, ticks, 1)
    axes.set(xlabel=across)
    plotting.value_axis(axes)
    return figure


def _panel(title: str, label: str) -> tuple[Figure, Axes]:
    figure = Figure(figsize=(4.8, 3.1), layout="constrained")
    return figure, figure.subplots(subplot_kw={"title": title, "ylabel": label})
