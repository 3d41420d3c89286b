"""A user's frame in long form, which is read as a file's rows are."""

from typing import Any, Self

import numpy as np
import pandas as pd
from torch import Tensor

from khmm_torch.data.arrays import is_pandas
from khmm_torch.data.bouts import check_for_bouts
from khmm_torch.data.cells import text_of
from khmm_torch.data.classes import coded
from khmm_torch.data.clock import Clock
from khmm_torch.data.columns import Roles, find_roles, has_waves, is_named, suggests, unclear_role
from khmm_torch.data.entries import Entries, arranged
from khmm_torch.data.faults import TableError
from khmm_torch.data.matching import tidy_names
from khmm_torch.data.naming import AxisLabels, plain_label, present
from khmm_torch.data.numbers import weights_of
from khmm_torch.data.periods import AS_DATES
from khmm_torch.data.ragged import Ragged
from khmm_torch.data.sequences import sequence_name
from khmm_torch.runtime.transforms import is_tracked
from khmm_torch.status import warn

_FIRST_ROWS = 200  # which show what a column holds, as those of a file do


class LongFrame:
    """It is the `Reporter` of its own faults. `spare` are the headings that have no role."""

    def __init__(self, frame: pd.DataFrame, roles: dict[str, str], spare: list[str]) -> None:
        self._frame, self._roles, self._spare = frame, roles, spare
        self._sequence, self._names = np.zeros(len(frame), np.int64), list[Any]()

    @classmethod
    def of(cls, y: Any, named: list[str], times: Any) -> Self | None:
        """With any named levels of its index as columns. The `named` ones have other roles."""
        if y.shape[1:] in ((), (1,)):
            if _is_indexed_by_sequence(y.index):
                y = y.to_frame("symbol") if y.ndim == 1 else y.set_axis(["symbol"], axis=1)
            else:
                return None
        if not y.columns.is_unique:
            return None
        levels = [x for x in y.index.names if isinstance(x, str) and x not in y.columns]
        headings = [x if isinstance(x, str) else "" for x in (*y.columns, *levels)]
        time = getattr(times, "name", times)
        time = time if isinstance(time, str) and time in headings else None
        free = ["" if x in (*named, time) else x for x in headings]
        places: Roles = find_roles(free, {})
        roles = {role: headings[i] for role, i in places.items() if i is not None}
        spare = [x for x in free if x and x not in roles.values()]
        is_wide = has_waves(spare) and not is_named(roles.get("step", ""), "step")
        if "symbol" not in roles or not (len(roles) > 1 or time) or is_wide:
            return None
        if "step" not in roles and not time and y.index.nlevels > len(levels) > 0:
            return None  # a level without a name may hold the steps
        return cls(y.assign(**{x: y.index.get_level_values(x) for x in levels}), roles, spare)

    def read(self, *arguments: Any) -> tuple:
        """`y`, `times`, `covariates`, `weights` and `controls` as sequences."""
        if not len(self._frame):
            raise ValueError("y has no rows")
        try:
            return self._read(*arguments)
        except TableError as fault:
            if fault.earlier is not None and "sequence" not in self._roles:
                fault.remedy = self._to_name("sequence")
            raise ValueError(self._worded(fault)) from None

    def doubt(self, fault: TableError) -> None:
        if fault.remedy:
            warn(self._worded(fault))

    note = doubt

    def decimal_mark(self, beside: str, counts: bool) -> str:
        return beside

    def _read(
        self,
        times: Any,
        covariates: Any,
        weights: Any,
        controls: Any,
        fitted: AxisLabels,
        carry_forward: bool,
    ) -> tuple:
        self._number_sequences()
        when = self._column(self._roles.get("step") if times is None else times, "times")
        clock = None if when is None else Clock([when], str(when.name), self, times is not None)
        self._check_roles(clock)
        codes, symbols = self._frame[self._roles["symbol"]].factorize()
        values, headings = None, AxisLabels()
        if covariates is not None:
            values, headings = coded(self._covariates(covariates), fitted)
        if is_traced := controls is not None or is_tracked(covariates):  # to the row of each step
            places = np.arange(len(codes), dtype=float)[:, None]
            values = places if values is None else np.hstack([values, places])
        weights, column = self._weights(weights)
        entries = Entries(
            self._sequence,
            codes,
            step=clock.steps.of(when) if clock else None,
            place=np.arange(len(codes)),
            weight=None if column is None else weights_of(column, self),
            covariates=values,
        )
        names, dropped = headings.get("covariates", ()), headings.get("dropped")
        try:
            found = arranged(list(entries), clock, self, names, carry_forward)
        except TableError as fault:
            if dropped and fault.cause.startswith("the covariate"):
                fault.remedy = f"a class that the fit dropped counts as missing, as {dropped} do"
            raise
        shape = (-1,) if self._names else ()
        lengths = found.lengths.reshape(shape)
        if clock and clock.are_times:
            is_single = when.dtype == np.float32  # whose rounding is still to be judged
            elapsed = (found.times / clock.unit).astype("f4" if is_single else float)
            times = Ragged(elapsed, lengths, AS_DATES if clock.steps.has_days else {})
        rows = found.covariates[:, -1].astype(np.int64) if is_traced else None
        if is_tracked(covariates):
            covariates = Ragged(covariates.reshape(len(codes), -1)[rows], lengths, headings)
        elif covariates is not None:
            covariates = Ragged(found.covariates[:, : -1 if is_traced else None], lengths, headings)
        if controls is not None:
            controls = Ragged(self._controls(controls, rows), lengths)
        labels = present(symbols=list(map(plain_label, symbols)), problems=self._names or None)
        weights = weights if column is None else found.weights.reshape(shape)
        return Ragged(found.codes, lengths, labels), times, covariates, weights, controls

    def _number_sequences(self) -> None:
        if (column := self._column(self._roles.get("sequence"), "y")) is None:
            return
        if (empty := column.isna().to_numpy()).any():
            raise TableError("the sequence's name is empty: fill it in", int(empty.argmax()))
        numbers, labels = column.factorize()
        names = list(map(plain_label, labels))
        if isinstance(names[0], str):
            same, _ = pd.factorize(np.array(tidy_names(list(map(str, names))), object))
            numbers, names = same[numbers], [names[i] for i in np.unique(same, True)[1]]
        self._sequence, self._names = numbers, names

    def _check_roles(self, clock: Clock | None) -> None:
        def first(heading: str) -> list[str]:
            return list(map(text_of, self._frame[heading].iloc[:_FIRST_ROWS]))

        step = self._roles.get("step") if clock and not clock.are_times else None
        is_sure = is_named(step or "", "step")
        lacking = ["sequence"] * ("sequence" not in self._roles) + ["step"] * (clock is None)
        do_count = bool(clock and is_sure and not clock.are_dates)
        if role := unclear_role(lacking, {x: first(x) for x in self._spare}, do_count):
            raise ValueError(f"y is in long form, but {self._to_name(role)}")
        if "duration" in self._spare:
            names, steps = (first(x) if x else None for x in (self._roles.get("sequence"), step))
            symbols = first(self._roles["symbol"])
            check_for_bouts(first("duration"), names, steps, symbols, is_sure, self)

    def _to_name(self, role: str) -> str:
        if not self._spare:
            return f"give it a column {role!r}"
        return (
            f"it has no column {role!r}: if one of {self._spare} holds that, rename it; if not, "
            "leave those columns out"
        )

    def _column(self, given: Any, argument: str) -> Any:
        """A column by its name, or values that stand beside the rows, indexed by their places."""
        frame = self._frame
        if given is None:
            return None
        if isinstance(given, str):
            if given not in frame.columns:
                cause = f"names the column {given!r}, but y has {list(frame.columns)}"
                raise ValueError(f"{argument} {cause}")
            given = frame[given]
        if is_pandas(given) and not given.index.equals(frame.index):
            is_same = frame.index.is_unique and frame.index.isin(given.index).all()
            given = given.loc[frame.index] if is_same else ()
        if len(given) != len(frame):
            cause = f"y is in long form, so {argument} must name a column or match its rows"
            raise ValueError(cause)
        if is_pandas(given):
            return given.reset_index(drop=True)
        table = pd.DataFrame(
            given.numpy(force=True) if isinstance(given, Tensor) else np.asarray(given)
        )
        return table if argument == "covariates" else table[0].rename(argument)

    def _covariates(self, given: Any) -> list[pd.Series]:
        is_listed = isinstance(given, list | tuple) and given and isinstance(given[0], str)
        tables = (self._column(x, "covariates") for x in (given if is_listed else [given]))
        return [column for table in tables for _, column in pd.DataFrame(table).items()]

    def _controls(self, given: Any, rows: Any) -> np.ndarray:
        if (skips := np.diff(rows) == 0).any():
            cause = "steps are skipped after it, so their controls are unknown"
            remedy = "give each of them a row, with its control and no symbol"
            raise TableError(cause, int(rows[skips.argmax()]), remedy=remedy)
        column = self._column(given, "controls").infer_objects()
        if column.dtype == "category":
            column = column.astype(object).infer_objects()
        if column.dtype.kind not in "biuf":
            raise TypeError(
                "controls must be numbers: number them from 0, as pandas.factorize does"
            )
        return column.to_numpy(float, na_value=np.nan)[rows]

    def _weights(self, given: Any) -> tuple[Any, pd.Series | None]:
        """One for each sequence, or else a column of them."""
        frame, names = self._frame, self._names
        if not (isinstance(given, str) or is_pandas(given)):
            return given, None
        has_repeats = max(len(names), 1) < len(frame)
        if not isinstance(given, str) and not (given.index.equals(frame.index) and has_repeats):
            if names and given.index.is_unique and set(names) <= set(given.index):
                return given.loc[names].to_numpy(float), None
            if len(given) != len(frame):
                cause = "must have the sequences' names as its index, or be a column"
                raise ValueError(f"weights {cause}")
        return None, self._column(given, "weights")

    def _worded(self, fault: TableError) -> str:
        where, cause = "y", fault.cause
        if fault.place is not None:
            where = f"row {plain_label(self._frame.index[fault.place])!r} of y"
            if self._names:
                where += f", in {sequence_name([self._sequence[fault.place]], self._names)}"
        if fault.earlier is not None:
            cause += f" from row {plain_label(self._frame.index[fault.earlier])!r}"
        return "; ".join(filter(None, [f"{where}: {cause}", fault.remedy]))


def _is_indexed_by_sequence(index: pd.Index) -> bool:
    """Whether a level has several names, and some of them on several rows."""
    levels = [
        i for i, x in enumerate(index.names) if isinstance(x, str) and suggests(x, "sequence")
    ]
    return any(1 < index.get_level_values(i).nunique() < len(index) for i in levels)
