"""The figures of a sweep: each metric against each swept key, and all studies on one scale."""

import textwrap
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import NullLocator

from khmm_torch.study import plotting
from khmm_torch.study.calls import brief, call_of, label_of, name_of, options_of
from khmm_torch.study.figures import Figures
from khmm_torch.study.plotting import literal, power
from khmm_torch.study.tables import Results, option_column

_MOST_COLUMNS, _MOST_TICKS = 3, 8


def of_sweep(results: Results) -> Figures:
    sweep, frame, telling = results.sweep, results.frame, results.sweep.telling()
    # Matrices that come with a config file are better known by its name.
    keys = [x for x in sweep.swept if x in telling or not sweep.has_lists(x)]
    keys += [x for x in results.options if frame[x].nunique() > 1]
    drawn: Figures = {"comparison": _comparison(frame, results)} if sweep.swept else {}
    for key in keys:
        panels = _panels(results, key)
        for name, column, label in plotting.measures(list(results.metrics.values())):
            drawn[f"{name}_vs_{key}"] = _against_key(panels, key, column, label)
    return drawn


def _panels(results: Results, key: str) -> dict[str, pd.DataFrame]:
    """By their titles: one for each size and value of the other keys, if the key varies there.

    `variant` becomes the name of a line.
    """
    sweep, frame = results.sweep, results.frame
    lines = {call: _line(call, key) for call in frame.call.unique()}
    frame = frame.assign(variant=frame.call.map(lines))
    if key in sweep.swept:
        frame[key] = frame[key].where(frame[key].notna(), "default")
    others = sweep.telling([key] if key in sweep.swept else [])
    labels = frame.study.map({x: literal(sweep.label(x, others)) for x in sweep.settings})
    panels = {}
    for (label, size), panel in frame.groupby([labels, "N"], sort=False):
        if panel[key].nunique() > 1:
            title = [*textwrap.wrap(label, 44), f"N = {power(size)}", *plotting.failures_in(panel)]
            panels["\n".join(title)] = panel
    return panels


def _line(method: str, key: str) -> str:
    options = options_of(method)
    rest = {x: value for x, value in options.items() if option_column(method, x) != key}
    line = label_of(call_of(name_of(method), rest))
    is_unset = rest == options and key.startswith(option_column(method, ""))
    return f"{line}, by default" if is_unset else line


def _against_key(
    panels: dict[str, pd.DataFrame], key: str, column: str, label: str
) -> Figure | None:
    if not any(panel[column].notna().any() for panel in panels.values()):
        return None
    frame, columns = pd.concat(panels.values()), min(len(panels), _MOST_COLUMNS)
    places, rows = _places(frame[key].dropna().unique().tolist()), -(-len(panels) // columns)
    figure = Figure(figsize=(2 + 2.8 * columns, 0.5 + 2.6 * rows), layout="constrained")
    looks = plotting.looks_of(list(dict.fromkeys(plotting.variants_in(frame))))
    for number, (title, panel) in enumerate(panels.items()):
        axes = figure.add_subplot(rows, columns, number + 1, sharey=next(iter(figure.axes), None))
        _draw_lines(axes, panel.dropna(subset=column), key, column, places, looks)
        _key_axis(axes, places)
        axes.set(title=title, xlabel=literal(key), ylabel="" if number % columns else label)
    plotting.value_axis(*figure.axes)
    plotting.add_legend(figure)
    return figure


def _places(values: list[Any]) -> dict[Any, float]:
    """Numbers stand at their values, unless they must stand side by side with something else."""
    values = sorted(values, key=lambda x: x if _are_numbers([x]) else np.inf)
    return dict(zip(values, values if _are_numbers(values) else range(len(values)), strict=True))


def _are_numbers(values: Iterable[Any]) -> bool:
    return all(type(x) in (int, float) and np.isfinite(x) for x in values)


def _draw_lines(
    axes: Axes,
    panel: pd.DataFrame,
    key: str,
    column: str,
    places: dict[Any, float],
    looks: dict[str, Any],
) -> None:
    """A method that the key does not concern is a level line."""
    across, apart = panel[key].map(places), not _are_numbers(places)
    style: Any = plotting.LINE | {"ls": "" if apart else "-"}
    for line in (x for x in looks if x in set(panel.variant)):
        values, look = panel[column][panel.variant == line], looks[line] | {"label": literal(line)}
        if len(medians := values.groupby(across).median()):
            axes.plot(medians.index, medians, **style, **look)
        elif np.isfinite(level := values.median()):
            axes.axhline(level, ls=":", lw=1.3, **look | {"marker": ""})
    if column == "rmse" and len(bound := panel.cramer_rao.dropna().groupby(across).median()):
        dashes = {"ls": "", "marker": "_", "ms": 14} if apart else {}
        axes.plot(bound.index, bound, **plotting.BOUND | dashes)


def _key_axis(axes: Axes, places: dict[Any, float]) -> None:
    if not _are_numbers(places):
        return plotting.categories(axes, [literal(brief(x)) for x in places])
    values = np.array(list(places), float)
    # On the scale that spreads the values more evenly.
    if values[0] > 0 and _unevenness(np.log(values)) < _unevenness(values):
        axes.set_xscale("log")
        axes.xaxis.set_minor_locator(NullLocator())
    if len(values) <= _MOST_TICKS:
        axes.set_xticks(values, [f"{x:g}" for x in values])


def _unevenness(values: np.ndarray) -> float:
    return np.ptp(values) / np.diff(values).min()


def _comparison(frame: pd.DataFrame, results: Results) -> Figure | None:
    failures = plotting.failures_in(frame)
    if (frame := frame.dropna(subset="rmse")).empty:
        return None
    cells = list(dict.fromkeys(zip(frame.study, frame.N, strict=True)))
    keys = results.sweep.telling()
    ticks = [f"{literal(results.sweep.label(x, keys))}, N = {power(size)}" for x, size in cells]
    width = 4.2 + 0.06 * max(map(len, ticks))
    figure = Figure(figsize=(width, 1.3 + 0.28 * len(cells)), layout="constrained")
    axes = figure.subplots()
    for method, look in plotting.looks_of(plotting.variants_in(frame)).items():
        medians = frame[frame.variant == method].groupby(["study", "N"]).rmse.median()
        places = list(map(cells.index, medians.index))
        axes.plot(medians, places, ls="", fillstyle="none", label=literal(method), **look)
    axes.set_yticks(range(len(cells)), ticks)
    axes.set(title="\n".join(failures), xlabel="median RMSE", ylim=(len(cells) - 0.5, -0.5))
    plotting.log_scale_if_wide(axes.xaxis, *axes.dataLim.intervalx)
    axes.grid(alpha=0.25)
    plotting.add_legend(figure)
    return figure
