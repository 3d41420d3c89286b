"""A moment estimator that also uses pairs at longer lags, as a method for a study.

    python scripts/sweep.py --multirun --config-dir examples experiment=slowing out=outputs/slowing
    python examples/longer_lags.py outputs/slowing

The first command compares it with MM, 2S and fit as the chain slows down. The second draws
slowing.pdf from the stored results. docs/own-study.md explains each step.
"""

import sys
from pathlib import Path

import pandas as pd
import torch
from jaxtyping import Float, Int
from matplotlib import rc_context
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator
from torch import Tensor

import khmm_torch as khmm

PACE = "system_options.pace"
LINES = {
    "MM": ("adjacent pairs (MM)", "#E69F00", "s"),
    "2S": ("MM and a Newton step (2S)", "#0072B2", "o"),
    "lagged": ("pairs at longer lags", "#009E73", "D"),
    "fit": ("maximum likelihood (fit)", "black", "."),
}


def lagged(
    y: Int[Tensor, "trials steps"],
    sensor: Float[Tensor, "trials X Y"],
    initial: Float[Tensor, "trials X"],
    lags: int = 8,
) -> Float[Tensor, "trials X X"]:
    """States k steps apart have the joint distribution A(k), and A(k + 1) = A(k) P.

    This solves the sum of those equations over k below `lags`.
    """
    symbols, inverse = sensor.shape[2], torch.linalg.pinv(sensor)
    first_cell = symbols**2 * torch.arange(len(y), device=y.device)[:, None]

    def joint(lag: int) -> Float[Tensor, "trials X X"]:
        cells = first_cell + symbols * y[:, :-lags] + y[:, lag : y.shape[1] - lags + lag]
        counts = torch.bincount(cells.flatten(), minlength=len(y) * symbols**2)
        return inverse.mT @ counts.reshape(-1, symbols, symbols).double() @ inverse

    later = [joint(lag) for lag in range(1, lags + 1)]
    earlier = [later[0].sum(2).diag_embed(), *later[:-1]]
    weights = torch.linalg.solve(sum(earlier), sum(later)).clamp(min=0)
    return weights / weights.sum(2, keepdim=True)


def stay_error(
    estimated: Float[Tensor, "trials X X"], true: Float[Tensor, "trials X X"]
) -> Float[Tensor, " trials"]:
    """The relative error in the probability of leaving a state, as a mean over the states."""
    ours, right = (1 - x.diagonal(dim1=1, dim2=2) for x in (estimated, true))
    return (ours / right - 1).abs().mean(1)


@rc_context({"font.size": 8, "legend.columnspacing": 1, "pdf.fonttype": 42})  # not Type 3
def main(folder: Path) -> Figure:
    rows, summary = khmm.read_study(folder), pd.read_csv(folder / "summary.csv")
    figure = Figure(figsize=(6.8, 2.8), layout="constrained")
    left, right = figure.subplots(1, 2, sharex=True)
    for method, (label, colour, marker) in LINES.items():
        look = {"color": colour, "marker": marker, "fillstyle": "none", "lw": 1, "ms": 5}
        errors = rows[rows.method.str.endswith(method)].groupby(PACE).stay_error
        lower, median, upper = (100 * errors.quantile(x) for x in (0.25, 0.5, 0.75))
        left.plot(1 / median.index, median, label=label, **look)
        left.fill_between(1 / median.index, lower, upper, color=colour, alpha=0.15, lw=0)
        paired = summary[summary.method.str.endswith(method)].sort_values(PACE)
        slowing, limits = 1 / paired[PACE], (paired.ratio_lower, paired.ratio_upper)
        right.plot(slowing, paired.rmse_ratio, **look)
        right.fill_between(slowing, *limits, color=colour, alpha=0.15, lw=0)
    left.set(ylabel="error in the rate of leaving (%)", title="Median and quartiles")
    right.set(ylabel="RMSE over that of fit", title="Same trials, with 95% intervals")
    for axes in (left, right):
        axes.set(xscale="log", yscale="log", xlabel="times slower than the paper's chains")
        axes.spines[["top", "right"]].set_visible(False)
        axes.xaxis.set_major_formatter("{x:g}")
        axes.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
        axes.yaxis.set_major_formatter("{x:g}")
        axes.yaxis.set_minor_formatter("")
    figure.legend(loc="outside lower center", ncols=4, frameon=False)
    for kind in ("pdf", "png"):
        figure.savefig(folder / f"slowing.{kind}", dpi=200)
    return figure


if __name__ == "__main__":
    main(Path(sys.argv[1]))
