"""A classifier's probabilities as observations: checking them, and packing them beside symbols."""

from __future__ import annotations  # help() then shows the short names of the types

import itertools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from jaxtyping import Float, Int
from torch import Tensor

from khmm_torch.data.arguments import as_tensor, device_of
from khmm_torch.data.arrays import is_pandas, items_of
from khmm_torch.data.columns import is_named, suggests
from khmm_torch.data.frames import unframed
from khmm_torch.data.matching import Labels, shortened, tidy
from khmm_torch.data.naming import AxisLabels, Label, labels_along, present
from khmm_torch.data.observations import MISSING, ArrayLike
from khmm_torch.data.orientation import check_tables
from khmm_torch.data.ragged import Ragged
from khmm_torch.data.sequences import locate, sequence_name
from khmm_torch.runtime.eager import eager

Rows = Float[np.ndarray, "steps X"]


class Scores:
    """A classifier's probability of each state at each step, for `Calibration` and `fit_robust`.

    They need not be calibrated, since the labelled sequences show what they are worth. Each row is
    scaled to sum to one, so votes and percentages do as well.

    Args:
        probabilities: Shape (..., steps, X), or a list of (steps, X) for sequences of unequal
            length. A row of NaN, or of zeros, is a step that passed unseen. A frame has a column
            for each state, and may have `sequence` and `step` among its columns or in its index.
            Columns such as "wake" or "p_wake" are matched to the states by name, and others by
            position. Any `truth` and `symbol` are left out.

    Raises:
        ValueError: If a value is negative or infinite, or a row is only partly NaN.

    Examples:
        >>> import khmm_torch as khmm
        >>> scores = khmm.Scores([[0.9, 0.1], [0.6, 0.4], [0.3, 0.7], [0.2, 0.8]])
        >>> khmm.Calibration([0, 1, 1, 1], scores).counts.tolist()
        [[1.0, 0.0], [1.0, 2.0]]
    """

    _rows: Rows  # of all sequences, end to end
    _lengths: Int[np.ndarray, "*sequences"]
    _is_padded: bool  # whether they came as one array, whose padding `lengths=` may mark
    _labels: AxisLabels  # of the "columns", and of the sequences as "problems"
    _device: torch.device
    _tracked: list[Tensor]  # those that a backward pass should be refused for
    _index: Any = None  # that of a frame
    _places: Int[np.ndarray, " steps"] | None = None  # each step's row of that, or `MISSING`

    @eager
    def __init__(self, probabilities: ArrayLike) -> None:
        self._pack(probabilities, "probabilities", np.asarray)

    @staticmethod
    @eager
    def from_logits(logits: ArrayLike) -> Scores:
        """From a network's output before its softmax, or from log-probabilities.

        Args:
            logits: Shape (..., steps, X), or any other form that `Scores` takes.

        Returns:
            The scores that a softmax gives.

        Examples:
            >>> import torch
            >>> import khmm_torch as khmm
            >>> khmm.Scores.from_logits(torch.zeros(4, 100, 3))
            Scores(states=3, steps=400, sequences=4)
        """
        scores = Scores.__new__(Scores)
        scores._pack(logits, "logits", _exponentials)
        return scores

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        """Everything that takes an array of symbols or readings ends here."""
        raise TypeError(
            "Scores go only to fit_robust(scores, Calibration(states, labelled_scores)), since "
            "they need labelled sequences, and one Scores holds all sequences. Elsewhere, as in "
            "decoding, pass each step's likeliest state, or known log-densities as Evidence"
        )

    def __repr__(self) -> str:
        steps, states = self._rows.shape
        return f"Scores(states={states}, steps={steps}, sequences={self._lengths.size})"

    def _pack(self, value: Any, name: str, to_weights: Callable[[Rows], Rows]) -> None:
        self._device, self._is_padded = device_of(scores=value), False
        items = items_of(value)
        self._tracked = [x for x in items or [value] if getattr(x, "requires_grad", False)]
        if isinstance(value, Ragged):
            rows, self._lengths, self._labels = value.values, value.lengths, value.labels
        elif is_pandas(value) and value.ndim == 2:
            rows, self._lengths, self._labels, self._places = _of_frame(value, name)
            self._index = value.index
            self._is_padded = not self._lengths.ndim
        elif items and (getattr(items[0], "ndim", 0) or np.ndim(items[0])) == 2:
            rows, self._lengths, self._labels = _of_list(items, name)
        else:
            table, self._labels, self._is_padded = _table(value, name), {}, True
            rows = table.reshape(-1, table.shape[-1])
            self._lengths = np.full(table.shape[:-2], table.shape[-2])
        weights = to_weights(rows)
        self._refuse_wrong(rows, weights, name)
        totals = weights.sum(1, keepdims=True)
        self._rows = weights / np.where(totals > 0, totals, np.nan)

    def _refuse_wrong(self, rows: Rows, weights: Rows, name: str) -> None:
        is_wrong = ~(np.isfinite(weights) & (weights >= 0)) & ~np.isnan(rows).all(1, keepdims=True)
        for row, column in np.argwhere(is_wrong)[:1]:
            sequence, step = locate(row, torch.tensor(self._lengths.ravel(), device="cpu"))
            place = np.unravel_index(sequence, self._lengths.shape)
            where = sequence_name(place, self._labels.get("problems", ()))
            remedy = "every value must be finite, but a whole row of NaN is an unseen step"
            if weights[row, column] < 0:
                remedy = "for logits or log-probabilities, use Scores.from_logits"
            raise ValueError(f"{name} has {rows[row, column]:g} at {where}, step {step}: {remedy}")

    def _in_order(self, states: Sequence[Label], known: Sequence[Label] | None) -> Rows:
        """With a column for each state in turn. `known` are the columns of a calibration."""
        columns, listed = self._labels.get("columns"), shortened(list(map(str, states)))
        if self._rows.shape[1] != len(states):
            raise ValueError(
                f"the scores have {self._rows.shape[1]} columns{f', {columns}' * bool(columns)}, "
                f"but there are {len(states)} states, {listed}: give a row for each step and a "
                "column for each state. List any state that is never labelled in a Categorical"
            )
        if names := named_states(columns, states):
            return self._rows[:, places_of(states, names)]
        order = places_of(states, named_states(known, states) or list(map(str, states)))
        if columns and known:
            if set(columns) != set(known):
                raise ValueError(f"the scores have the columns {columns}, not {known} as labelled")
            return self._rows[:, [columns.index(known[place]) for place in order]]
        if order != sorted(order):
            raise ValueError(
                f"the scores' columns may be in the order of the labelled ones, {known}, or of the "
                f"states, {listed}: pass a frame whose columns have those names"
            )
        return self._rows

    def _symbols(self, rows: Rows) -> Any:
        """Each step's likeliest state, in the form that the scores came in."""
        symbols = np.where(np.isnan(rows[:, 0]), MISSING, rows.argmax(1))
        placed: Any = torch.from_numpy(symbols).to(self._device)
        if self._is_padded:
            return placed.reshape(*self._lengths.shape, -1)
        return Ragged(placed, self._lengths, present(problems=self._labels.get("problems")))


def named_states(columns: Sequence[Label] | None, states: Sequence[Label]) -> list[str] | None:
    """The columns without a start and an end that they share, if every state is then among them."""
    headings = list(map(str, columns or ()))
    cuts = range(min(map(len, headings), default=0))
    starts = [n for n in cuts if len({x[:n] for x in headings}) == 1]
    ends = [n for n in cuts if len({x[len(x) - n :] for x in headings}) == 1]
    for start, end in itertools.product(starts, ends):
        names = [x[start : len(x) - end] for x in headings]
        if len(set(map(tidy, names))) == len(names) and None not in places_of(states, names):
            return names
    return None


def places_of(labels: Sequence[Label], names: Sequence[str]) -> list[Any]:
    return list(map(Labels(names).find, map(str, labels)))


def _exponentials(logits: Rows) -> Rows:
    """What is not finite stays so, in its own place, but -inf is a probability of zero."""
    largest = np.where(np.isfinite(logits), logits, -np.inf).max(1, keepdims=True)
    return np.exp(logits - np.nan_to_num(largest, neginf=0))


def _table(value: Any, name: str) -> Float[np.ndarray, "*sequences steps X"]:
    if is_pandas(value) and value.ndim == 2:
        if others := [x for x, kind in value.dtypes.items() if kind.kind not in "biuf"]:
            raise ValueError(f"{name} has the column {others[0]!r}, which holds no numbers")
        value = value.to_numpy(float, na_value=np.nan)
    elif np.ma.isMaskedArray(value):
        value = np.ma.filled(value.astype(float), np.nan)
    table = as_tensor(value, name).detach().cpu().double().numpy()
    if table.ndim < 2 or table.shape[-1] < 2:
        raise ValueError(
            f"{name} must have shape (..., steps, X), with a column for each of two or more "
            f"states, not {table.shape}: for one probability p, stack 1 - p and p as columns"
        )
    return table


def _of_list(items: Sequence[Any], name: str) -> tuple[Rows, np.ndarray, AxisLabels]:
    columns = list(items[0].columns) if is_pandas(items[0]) else None
    tables = []
    for i, item in enumerate(items):
        if columns and is_pandas(item):
            if set(item.columns) != set(columns):
                raise ValueError(f"{name}[{i}] has the columns {list(item.columns)}, not {columns}")
            item = item[columns]
        tables.append(_of_frame(item, name) if is_pandas(item) else (_table(item, name), 0, {}, 0))
        if (shape := tables[i][0].shape)[1:] != tables[0][0].shape[1:]:
            raise ValueError(
                f"{name}[{i}] has shape {shape} and {name}[0] has {tables[0][0].shape}: the "
                "sequences of a list may differ in length only"
            )
    parts = [table for table, *_ in tables]
    labels = present(columns=tables[0][2].get("columns"))
    return np.concatenate(parts), np.array(list(map(len, parts))), labels


def _of_frame(frame: Any, name: str) -> tuple[Rows, np.ndarray, AxisLabels, Any]:
    """Its rows' numbers take the way of a long frame's symbols, and come back in order."""

    def has_role(heading: Any) -> bool:
        # A state may be called "run" or "t", so a column of the scores' own type needs a sure name.
        stands_out = frame[heading].dtype.kind != ("f" if "f" in kinds else kinds[-1])
        names = suggests if stands_out else is_named
        is_usual = names(str(heading), "sequence") or names(str(heading), "step")
        return is_usual and (stands_out or len(str(heading)) > 1)

    kinds = [x.kind for x in frame.dtypes]
    if not frame.columns.is_unique:
        raise ValueError(f"{name} has two columns of one name: {list(frame.columns)}")
    roles = list(filter(has_role, frame.columns))
    scores = frame.drop(columns=[*roles, "truth", "symbol"], errors="ignore")
    rows, labels = _table(scores, name), present(columns=labels_along(scores.columns))
    steps = frame[roles].assign(symbol=range(len(frame)))
    numbered = unframed(steps if roles else steps["symbol"]).y
    if not isinstance(numbered, Ragged):
        if roles:
            raise ValueError(f"{name} has the columns {roles}: call them 'sequence' and 'step'")
        check_tables(numbered, listed=False)
        return rows, np.array(len(rows)), labels, None
    rows = np.where(numbered.values[:, None] < 0, np.nan, rows[numbered.values])
    labels |= present(problems=numbered.labels.get("problems"))
    return rows, numbered.lengths, labels, numbered.values
