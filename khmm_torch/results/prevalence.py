"""The table of observed and expected prevalence, as text, as a frame and as a picture."""

from __future__ import annotations  # help() then shows the short names of the types

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from jaxtyping import Float
from torch import Tensor

from khmm_torch.data.naming import Label
from khmm_torch.results import display
from khmm_torch.runtime.text import aligned, printable
from khmm_torch.runtime.threads import exclusive


@dataclass(frozen=True, repr=False, eq=False)
class Prevalence:
    """What `prevalence` returns. Printing it shows the table, and `[index]` selects problems.

    Attributes:
        at: The times since each sequence's first step, of shape (times,).
        observed: How many sequences show each symbol then, by weight, of shape (..., times, Y).
        expected: How many of the same sequences the model expects to, of that shape.
        symbols: The labels of the last axis.
    """

    at: Float[Tensor, " times"]
    observed: Float[Tensor, "*batch times Y"]
    expected: Float[Tensor, "*batch times Y"]
    symbols: list[Label]

    def __getitem__(self, index: Any) -> Prevalence:
        self._require_axes(True, "this is of one problem, so there is none to select")
        return replace(self, observed=self.observed[index], expected=self.expected[index])

    def __repr__(self) -> str:
        if self.observed.ndim > 2:
            return f"Prevalence of a batch {tuple(self.observed.shape[:-2])}. Index it to see one."
        columns = (x.tolist() for x in (self.at, self.observed, self.expected))
        return as_table(self.symbols, *columns)

    def to_frame(self) -> Any:
        """One problem's table as a tidy pandas frame.

        Returns:
            A frame with the columns `time`, `symbol`, `observed` and `expected`.
        """
        import pandas as pd

        self._require_axes(False, "this is a batch: select one problem, as by [0]")
        rows = pd.MultiIndex.from_product(
            [self.at.tolist(), self.symbols], names=["time", "symbol"]
        )
        counts = {x: getattr(self, x).numpy(force=True).ravel() for x in ("observed", "expected")}
        return pd.DataFrame(counts, rows).reset_index()

    @exclusive()
    def plot(self, ax: Any = None) -> Any:
        """Draw one problem's shares of each symbol: the observed as dots, the expected as lines.

        Args:
            ax: Matplotlib axes to draw on. The default makes a new figure.

        Returns:
            The Matplotlib figure.
        """
        self._require_axes(False, "this is a batch: select one problem, as by [0]")
        ax, at, lines = ax or display.new_axes(), self.at.numpy(force=True), []
        order, totals = np.argsort(at), self.observed.sum(1, keepdim=True)
        shares = ((x / totals).numpy(force=True)[order].T for x in (self.observed, self.expected))
        for observed, expected in zip(*shares, strict=True):
            lines += ax.plot(at[order], expected)
            ax.plot(at[order], observed, "o", color=lines[-1].get_color(), clip_on=False)
        ax.set(xlabel="time since the first step", ylim=(0, 1))
        ax.set(ylabel="observed (dots), expected (lines)")
        display.legend(ax, lines, self.symbols, "symbol")
        return ax.figure

    def _require_axes(self, has_batch: bool, message: str) -> None:
        if (self.observed.ndim > 2) != has_batch:
            raise ValueError(message)


def as_table(symbols: list[Any], at: list[float], observed: list, expected: list) -> str:
    rows = [["time", *(printable(str(x)) for x in symbols), "total"]]
    for time, seen, means in zip(at, observed, expected, strict=True):
        cells = (f"{x:.7g} ({y:.2f})" for x, y in zip(seen, means, strict=True))
        rows.append([f"{time:.6g}", *cells, f"{sum(seen):.7g}"])
    return f"Prevalence, observed (expected):\n{aligned(rows)}"
