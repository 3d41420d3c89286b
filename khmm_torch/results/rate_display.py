"""An estimate of rates as text and as a picture."""

from collections.abc import Sequence
from typing import Any

import torch
from jaxtyping import Float
from torch import Tensor

from khmm_torch.results import display
from khmm_torch.runtime.threads import exclusive

_BAND_OPACITY, _INCHES = 0.2, (6.4, 4)


def describe(estimate: Any) -> str:
    if estimate.status.ndim:
        return display.describe_batch(estimate)
    estimate, covariates = estimate._for_display()
    rates, stderr, free = estimate.rates.detach(), estimate.stderr.detach(), estimate._free
    allowed = ~torch.eye(len(rates), dtype=torch.bool, device=rates.device) & (free | (rates > 0))
    where = "" if estimate.coefficients is None else f" at covariates of {covariates}"
    columns = (rates, stderr, *estimate.interval())
    dwell = estimate.derive("dwell")
    leaves = dwell.value.isfinite()
    labels = display.names_of(estimate)
    stays = display.columns(dwell)
    tables = [
        display.listed(["from → to", f"rate{where}"], columns, allowed, "{} → {}", labels, labels),
        *display.further_tables(estimate, "hazard_ratios"),
        display.listed(["state", f"mean time{where}"], stays, leaves, "{}", labels),
    ]
    if not (allowed & free).any():
        tables.append(
            "No rate was estimated: known holds them all, since only NaN leaves one free."
        )
    body = "\n\n".join(filter(None, tables))
    return "\n".join([display.heading(estimate), body, *display.notes(estimate, labels)])


@exclusive()
def bands(
    times: Float[Tensor, " times"],
    curves: Float[Tensor, "3 times X"],
    status: int,
    labels: Sequence[object],
    ax: Any,
    *titles: str,
) -> Any:
    """`curves` has the probabilities, and their lower and upper limits."""
    names = display.checked_labels(labels, curves.shape[2])
    if ax is None:
        from matplotlib.figure import Figure

        ax = Figure(figsize=_INCHES, layout="constrained").subplots()
    lines = []
    for value, lower, upper in curves.permute(2, 0, 1).double().numpy():
        lines += ax.plot(times.numpy(), value)
        colour = lines[-1].get_color()
        ax.fill_between(times.numpy(), lower, upper, color=colour, alpha=_BAND_OPACITY, linewidth=0)
    ax.set(xlabel="time", ylabel="probability", ylim=(0, 1), xmargin=0)
    display.caption(ax, status, *titles)
    for text, name in zip(
        ax.legend(lines, ["x"] * len(lines), title="state").texts, names, strict=True
    ):
        text.set(text=name, parse_math=False)  # a legend would drop a name that begins with _
    return ax.figure
