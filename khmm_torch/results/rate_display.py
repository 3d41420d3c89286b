"""An estimate of rates as text and as a picture."""

from collections.abc import Sequence
from typing import Any

import torch
from jaxtyping import Float
from torch import Tensor

from khmm_torch.results import display
from khmm_torch.runtime.threads import exclusive

_BAND_OPACITY = 0.2


def rows_taken_as(exact_times: bool, remedy: str) -> str:
    """The data cannot tell, and the wrong reading gives other rates with no flag."""
    if exact_times:
        return "Rows were taken as the exact times of moves, with none between them."
    return (
        f"Rows were taken as visits, with moves unseen between them. For a log of moves, {remedy}."
    )


def describe(estimate: Any) -> str:
    if estimate.status.ndim:
        return display.describe_batch(estimate)
    estimate, covariates = estimate._for_display()
    rates, stderr, free = estimate.rates.detach(), estimate.stderr.detach(), estimate._free
    allowed = ~torch.eye(len(rates), dtype=torch.bool, device=rates.device) & (free | (rates > 0))
    where = f" at covariates of {covariates}" * bool(estimate._effects and estimate._centre)
    columns: Sequence[Tensor] = (rates, stderr, *estimate.interval())
    labels = display.names_of(estimate)
    heading, name, axes = "", "", list[list[str]]()
    if estimate._design.cuts:
        heading, name, axes = "period: ", "{}: ", [display.names_of(estimate, "periods")]
        columns = display.columns(estimate.derive("rates"))
    dwell = estimate.derive("dwell")
    moves: Any = (columns, allowed.expand_as(columns[0]), name + "{} → {}", *axes, labels, labels)
    stays: Any = (display.columns(dwell), dwell.value.isfinite(), name + "{}", *axes, labels)
    tables = [
        display.listed([f"{heading}from → to", f"rate{where}"], *moves),
        *display.further_tables(estimate, "hazard_ratios"),
        display.listed([f"{heading}state", f"mean time{where}"], *stays),
    ]
    if not (allowed & free).any():
        tables.append(
            "No rate was estimated: known holds them all, since only NaN leaves one free."
        )
    tables.append(rows_taken_as(estimate._design.exact_times, "pass exact_times=True"))
    body = "\n\n".join(filter(None, tables))
    return "\n".join([display.heading(estimate), body, *display.notes(estimate, labels)])


@exclusive()
def bands(
    times: Float[Tensor, " times"],
    curves: Float[Tensor, "3 times X"],
    cuts: list[float],
    status: int,
    labels: Sequence[object],
    ax: Any,
    *titles: str,
) -> Any:
    """`curves` has the probabilities, and their lower and upper limits."""
    names, lines = display.checked_labels(labels, curves.shape[2]), []
    ax = ax or display.new_axes()
    for value, lower, upper in curves.permute(2, 0, 1).double().numpy():
        lines += ax.plot(times.numpy(), value)
        colour = lines[-1].get_color()
        ax.fill_between(times.numpy(), lower, upper, color=colour, alpha=_BAND_OPACITY, linewidth=0)
    for cut in (x for x in cuts if 0 < x < times[-1]):
        ax.axvline(cut, color="grey", linestyle=":")
    ax.set(xlabel="time from the start; the rates change at the dots" if cuts else "time")
    ax.set(ylabel="probability", ylim=(0, 1), xmargin=0)
    display.caption(ax, status, *titles)
    display.legend(ax, lines, names, "state")
    return ax.figure
