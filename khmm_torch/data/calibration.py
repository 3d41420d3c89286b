"""What labelled data shows of a sensor."""

from __future__ import annotations  # help() then shows the short names of the types

from typing import Any

import numpy as np
import torch
from jaxtyping import Bool, Float
from torch import Tensor

from khmm_torch.data.arguments import constant, first_place, indexed, normalised
from khmm_torch.data.error_runs import error_runs
from khmm_torch.data.errors import InputError
from khmm_torch.data.labelled import Labelled, checked_labelled, numbered_labels, numbered_scores
from khmm_torch.data.naming import AxisLabels, labels_of, restored, stored
from khmm_torch.data.observations import ArrayLike
from khmm_torch.data.scores import Scores
from khmm_torch.runtime.eager import eager
from khmm_torch.runtime.storage import PathLike, load_archive, save_archive
from khmm_torch.runtime.text import aligned, figures, printable
from khmm_torch.status import warn

FEW_CASES = 20  # of a state: with fewer, a rare error is as likely as not to go unseen
_FORMAT_VERSION = 2
_UNRELATED = 0.01  # a p-value of independence between states and symbols that is still plausible
_FEW_ERRORS = 10  # even strong runs may not show in fewer


class Calibration:
    """Sequences in which both the true state and the sensor's symbol are known.

    It takes the place of `sensor`. `fit` then estimates the sensor too, and `fit_robust` learns how
    its errors depend on each other. Everything else takes it as its `matrix`. Printing it shows
    that matrix with its errors, and whether the sensor's errors come in runs.

    Args:
        states: The true states, from 0 to X - 1, with `MISSING` where there is none: one sequence,
            a list of them, or shape (..., sequences, steps). Leading axes are separate sensors.
            Text, Categoricals, and Series of numbers without a 0 give labels, in the order of their
            categories or names. A Series indexed by the sequences' names holds them all.
        symbols: What the sensor showed at the same steps: from 0 to Y - 1, `MISSING`, or labels.
            Or a classifier's `Scores`, whose likeliest state then serves as the symbol.
        shape: (X, Y). The default ends at the largest state and symbol that occur.

    Raises:
        ValueError: If the two do not match step by step, or their numbers skip a state that no
            `shape` or Categorical lists.

    Examples:
        >>> import khmm_torch as khmm
        >>> calibration = khmm.Calibration([0, 0, 0, 0, 1, 1], [0, 0, 0, 1, 1, 1])
        >>> calibration.matrix.tolist()
        [[0.75, 0.25], [0.0, 1.0]]
    """

    _counts: Float[Tensor, "*batch X Y"]
    _labelled: Labelled | None  # all problems' sequences in a row, equally many of each
    _axis_labels: AxisLabels = {}  # noqa: RUF012 - it is replaced, never changed

    @eager
    def __init__(
        self,
        states: ArrayLike,
        symbols: ArrayLike | Scores,
        *,
        shape: tuple[int, int] | None = None,
    ) -> None:
        if isinstance(symbols, Scores):
            states, scores, shape, self._axis_labels = numbered_scores(states, symbols, shape)
            symbols = symbols._symbols(scores)
        else:
            scores = None
            states, symbols, shape, self._axis_labels = numbered_labels(states, symbols, shape)
        is_listed = shape is not None or "states" in self._axis_labels
        labelled, batch, shape = checked_labelled(states, symbols, shape)
        self._labelled = labelled._replace(scores=scores)
        problems = _split(self._labelled, int(np.prod(batch)))
        counts = np.stack([labelled.counts(shape).sum(0) for labelled in problems])
        self._counts = torch.from_numpy(counts).reshape(*batch, *shape)
        if not is_listed:  # a skipped number is a slip, unless the symbols stand for the states
            is_symbol = np.isin(range(shape[0]), labelled.symbols)[:, None] & (shape[0] <= shape[1])
            _showing_every_state(self._counts + torch.from_numpy(is_symbol), {})
        if scores is not None:
            _doubt_columns(self._counts.reshape(-1, *shape).sum(0), self._axis_labels)

    @staticmethod
    @eager
    def from_counts(counts: ArrayLike) -> Calibration:
        """From a confusion matrix of counts, which says nothing of the errors' order in time.

        Args:
            counts: Shape (..., X, Y). Entry [i, k] is how often state i showed symbol k. A frame,
                such as `pandas.crosstab(truth, symbols)`, gives its labels too.

        Returns:
            A calibration without sequences.

        Examples:
            >>> import khmm_torch as khmm
            >>> khmm.Calibration.from_counts([[90, 10], [20, 80]]).stderr.round(decimals=2).tolist()
            [[0.03, 0.03], [0.04, 0.04]]
        """
        labels = labels_of(counts)
        rows = str(getattr(getattr(counts, "index", None), "name", ""))
        if rows.casefold().startswith(("pred", "symbol", "observ")):
            raise ValueError(
                f"counts has {rows!r} down its rows, and not the true states: pass counts.T"
            )
        table = constant(counts, "sensor" if hasattr(counts, "axes") else "counts").clone()
        if table.ndim < 2 or not table.numel():
            raise ValueError(
                f"counts must have a row per state, not the shape {tuple(table.shape)}"
            )
        if (wrong := ~(table.isfinite() & (table >= 0))).any():
            place = first_place(wrong)
            cause = "counts must be finite and not negative"
            raise ValueError(f"{indexed('counts', place)} is {table[place].item():g}: {cause}")
        if (table % 1).any() and (table.sum(-1) < 2).all():
            raise ValueError(
                "counts holds probabilities: multiply each row by the number of cases behind it, "
                "or pass the matrix itself as the sensor"
            )
        if hasattr(counts, "axes") and _ends_in_totals(table):
            raise ValueError("counts ends in a row and a column of totals: leave those out")
        return Calibration._of(_showing_every_state(table, labels), None, labels)

    @staticmethod
    def _of(counts: Tensor, labelled: Labelled | None, labels: AxisLabels) -> Calibration:
        calibration = Calibration.__new__(Calibration)
        vars(calibration).update(_counts=counts, _labelled=labelled, _axis_labels=labels)
        return calibration

    @property
    @eager
    def counts(self) -> Float[Tensor, "*batch X Y"]:
        """How often each state showed each symbol, of shape (..., X, Y)."""
        return self._counts.clone()

    @property
    @eager
    def matrix(self) -> Float[Tensor, "*batch X Y"]:
        """The sensor as counted, of shape (..., X, Y). Its rows sum to one.

        A state that is never labelled has a row of NaN.
        """
        return normalised(self._counts)

    @property
    @eager
    def stderr(self) -> Float[Tensor, "*batch X Y"]:
        """The standard errors of `matrix`, of shape (..., X, Y).

        They are binomial ones, or larger where sequences or stretches of time differ by more.
        """
        cases = self._counts.sum(-1, keepdim=True)
        shares = self.matrix.clamp(1 / (cases + 2), 1 - 1 / (cases + 2))
        variance = shares * (1 - shares) / cases
        for least, labelled in zip(variance.view(-1, *self._shape), self._problems(), strict=True):
            if labelled is not None:
                parts = torch.from_numpy(labelled.counts(self._shape))
                spread = normalised(parts.sum(0) - parts).var(0, correction=0) * (len(parts) - 1)
                least.copy_(least.fmax(spread))
        return variance.sqrt()

    @eager
    def save(self, path: PathLike) -> None:
        """Write the counts and any sequences to a NumPy archive, which holds no code.

        Args:
            path: The file, which is replaced only once the new one is whole.

        Examples:
            >>> import khmm_torch as khmm
            >>> khmm.Calibration([0, 0, 1], [0, 1, 1]).save("calibration.npz")
        """
        sequences = {} if self._labelled is None else self._labelled._asdict()
        fields = {name: torch.from_numpy(x) for name, x in sequences.items() if x is not None}
        whole = {"counts": self._counts, "labels": stored(self._axis_labels), **fields}
        save_archive(path, "Calibration", _FORMAT_VERSION, whole)

    @staticmethod
    @eager
    def load(path: PathLike) -> Calibration:
        """Read what `save` wrote, in this release or an earlier one.

        Args:
            path: The file.

        Returns:
            The calibration, with any sequences.

        Examples:
            >>> import khmm_torch as khmm
            >>> khmm.Calibration([0, 0, 1], [0, 1, 1]).save("calibration.npz")
            >>> khmm.Calibration.load("calibration.npz")
            Calibration(states=2, symbols=2, cases=3, sequences=1)
        """
        fields = load_archive(path, "Calibration", _FORMAT_VERSION, ("counts",))
        if arrays := {name: fields[name].numpy() for name in Labelled._fields if name in fields}:
            calibration = Calibration._of(fields["counts"], None, {})
            if not calibration._counted(arrays):
                raise ValueError(f"{path} is damaged: its sequences do not give its counts")
            calibration._labelled = Labelled(**arrays)
        else:
            calibration = Calibration.from_counts(fields["counts"])
        states, symbols = calibration._shape
        sizes = {"states": states, "symbols": symbols, "columns": states}
        calibration._axis_labels = restored(fields.get("labels"), path, sizes)
        return calibration

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        """The matrix, which is how everything that takes an array as its sensor reads this."""
        _showing_every_state(self._counts, self._axis_labels)
        return np.asarray(self.matrix.numpy(), dtype)

    def __repr__(self) -> str:
        (states, symbols), batch = self._shape, tuple(self._counts.shape[:-2])
        facts = f"states={states}, symbols={symbols}, cases={self._counts.sum():.12g}"
        facts += "" if self._labelled is None else f", sequences={len(self._labelled.lengths)}"
        facts += ", scores=True" * self._has_scores
        return f"Calibration({facts}{f', batch={batch}' * bool(batch)})"

    @eager
    def __str__(self) -> str:
        if self._counts.ndim > 2:
            return repr(self)
        sizes = zip(("states", "symbols"), self._shape, strict=True)
        axes = (self._axis_labels.get(axis) or range(size) for axis, size in sizes)
        states, symbols = ([printable(str(label)) for label in axis] for axis in axes)
        return "\n".join([repr(self), self._table(states, symbols), self._runs_in_words()])

    def _table(self, states: list[str], symbols: list[str]) -> str:
        rows = [["state \\ symbol", *symbols, "cases"]]
        for i, cells in enumerate(torch.stack([self.matrix, self.stderr], 2).tolist()):
            shares = (" ± ".join(figures(p, error, error, usual=3)) for p, error in cells)
            cases = self._counts[i].sum()
            rows.append([states[i], *(shares if cases else "-" * len(cells)), f"{cases:.12g}"])
        return aligned(rows)

    @property
    def _shape(self) -> tuple[int, int]:
        return self._counts.shape[-2], self._counts.shape[-1]

    @property
    def _has_scores(self) -> bool:
        return self._labelled is not None and self._labelled.scores is not None

    def _problems(self) -> list[Labelled | None]:
        count = self._counts.shape[:-2].numel()
        if self._labelled is None:
            return [None] * count
        return [x.only_labelled().in_standard_order() for x in _split(self._labelled, count)]

    def _counted(self, arrays: dict[str, Any]) -> bool:
        try:
            labelled = Labelled(**arrays)
            problems = _split(labelled, self._counts.shape[:-2].numel())
            counts = np.stack([problem.counts(self._shape).sum(0) for problem in problems])
            whole = len(labelled.states) == len(labelled.symbols) == labelled.lengths.sum()
            if labelled.scores is not None:
                whole &= labelled.scores.shape == (len(labelled.states), self._shape[0])
        except (ValueError, TypeError, IndexError):
            return False
        return whole and np.array_equal(counts.ravel(), self._counts.numpy().ravel())

    def _runs_in_words(self) -> str:
        if is_unrelated(self._counts[None]):
            return "The symbols show no relation to the states: are the two in step, and enough?"
        if self._labelled is None or not self._labelled.paired.any():
            return "Without adjacent labelled steps, it is unknown whether errors come in runs."
        runs = error_runs(self._labelled, self._counts.numpy())
        rates = (
            f"{runs.after_error:.0%} of errors are followed by another, against "
            f"{runs.by_chance:.0%} by chance"
        )
        if runs.in_runs:
            return f"Errors come in runs: {rates}. That needs fit_robust."
        if runs.near_changes:
            return (
                "Errors gather at changes of state, as when a sensor lags. That needs fit_robust."
            )
        if runs.errors < _FEW_ERRORS:
            return "There are too few errors to tell whether they come in runs."
        return f"No sign of runs: {rates}."


def is_unrelated(cases: Float[Tensor, "problems X Y"]) -> Bool[Tensor, " problems"]:
    """Whether the symbols may be independent of the states, by Pearson's test."""
    expected = cases.sum(2, keepdim=True) * normalised(cases.sum(1, keepdim=True))
    statistic = ((cases - expected).square() / expected).nansum((1, 2))
    rows, columns = (((cases.sum(axis) > 0).sum(1) - 1).clamp(min=1) for axis in (2, 1))
    freedom = (rows * columns).double()
    return torch.special.gammaincc(freedom / 2, statistic / 2) > _UNRELATED


def _ends_in_totals(table: Tensor) -> bool:
    """As a crosstab with margins does."""
    both = (table, table.mT) if table.ndim == 2 and min(table.shape) > 2 else ()
    return bool(both) and all(x[:-1].sum(0).allclose(x[-1]) for x in both)


def _split(labelled: Labelled, problems: int) -> list[Labelled]:
    lengths = labelled.lengths.reshape(problems, -1)
    return list(map(labelled.stretches, labelled.starts.reshape(problems, -1), lengths))


def _doubt_columns(counts: Float[Tensor, "X X"], labels: AxisLabels) -> None:
    """A classifier names a state more often where it is true than elsewhere."""
    expected = counts.sum(0) * counts.sum(1) / counts.sum()
    for place in (2 * counts.diagonal() + FEW_CASES < expected).nonzero()[:1, 0].tolist():
        states = labels.get("states", list(range(len(counts))))
        warn(
            f"the scores favour the state {states[place]!r} mostly where it is not true: give "
            f"their columns the order or the names of the states, {states}"
        )


def _showing_every_state(
    counts: Float[Tensor, "*batch X Y"], labels: AxisLabels
) -> Float[Tensor, "*batch X Y"]:
    if (unshown := counts.sum(-1) == 0).any():
        *problem, state = first_place(unshown)
        remedy = (
            "label some cases of it, or leave it out and number the others from 0. With sequences "
            "and shape=, fit_robust gives it a flagged row"
        )
        name = repr(labels["states"][state]) if "states" in labels else state
        if name == 0:
            remedy += "; if they are numbered from 1, subtract 1"
        raise InputError(
            f"{indexed('calibration', tuple(problem))} never shows state {name} with a symbol, so "
            f"its error rates are unknown: {remedy}"
        )
    return counts
