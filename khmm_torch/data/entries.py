"""From the rows of a file or a frame, in any order and with gaps, to whole sequences."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from khmm_torch.data.clock import Clock
from khmm_torch.data.faults import Choice, Reporter, TableError
from khmm_torch.data.ragged import carried, followed, opening, with_gaps
from khmm_torch.data.spacing import DAY, MOST_SKIPPED
from khmm_torch.runtime.batches import Absent, each

_STRAY = 1 / 3  # of the gaps: half of them go backwards in a shuffled table


class Entries(NamedTuple):
    """Some rows of a table. Sequences and groups are numbered as they first appear.

    A row has one code, or else `lengths` of them. Without `step`, rows follow each other. `place`
    leads back to a row of the table.
    """

    sequence: Int[np.ndarray, " rows"]
    code: Int[np.ndarray, " entries"]
    lengths: Int[np.ndarray, " rows"] | Absent = None
    step: Float[np.ndarray, " rows"] | Absent = None
    place: Int[np.ndarray, " rows"] | Absent = None
    weight: Float[np.ndarray, " rows"] | Absent = None
    group: Int[np.ndarray, " rows"] | Absent = None
    covariates: Float[np.ndarray, "rows K"] | Absent = None

    def is_ordered(self) -> bool:
        """Whether each sequence's rows stand together, in the order of their steps."""
        before, after = self.sequence[:-1], self.sequence[1:]
        ascends = True if self.step is None else self.step[1:] >= self.step[:-1]
        return bool(((after > before) | ((after == before) & ascends)).all())


class Arranged(NamedTuple):
    """Sequences end to end. `starts` has each one's first step, as the table counts."""

    codes: Int[np.ndarray, " steps"]
    lengths: Int[np.ndarray, " sequences"]
    numbers: Int[np.ndarray, " sequences"]
    starts: Float[np.ndarray, " sequences"] | Absent
    weights: Float[np.ndarray, " sequences"] | Absent
    groups: Int[np.ndarray, " sequences"] | Absent
    times: Float[np.ndarray, " steps"] | Absent
    covariates: Float[np.ndarray, "steps K"] | Absent


def arranged(
    fields: list,
    clock: Clock | None,
    reporter: Reporter,
    covariates: Sequence[object],
    carry_forward: bool,
) -> Arranged:
    """`fields` are those of `Entries`, in a list that is used up to spare memory.

    Covariates keep the gaps that the estimator is to `carry_forward`.
    """
    if not Entries(*fields).is_ordered():
        _sort(fields, clock, reporter)
    entries = Entries(*fields)
    opens = opening(entries.sequence)
    _check_attributes(entries, opens, covariates, carry_forward)
    is_whole = bool(opens.all())  # as the rows of a wide table are, and there may be millions
    numbers, starts, weights, groups = (
        x if is_whole else each(lambda values: values[opens], x)
        for x in (entries.sequence, entries.step, entries.weight, entries.group)
    )
    codes, lengths, values, times = entries.code, entries.lengths, entries.covariates, None
    if lengths is None:
        lengths = np.diff(np.flatnonzero(opens), append=len(opens))
    elif values is not None:
        values = values.repeat(lengths, 0)
    steps, places = entries.step, entries.place
    del entries, fields[:]
    if clock:
        clock.settle(steps, opens)
        times = steps if clock.are_times else None
    if clock and not clock.are_times:
        strides = clock.strides(steps, opens, places)
        if (skipped := int(strides.sum()) - len(strides)) > MOST_SKIPPED:
            raise TableError(f"it skips {skipped} steps in all; the limit is {MOST_SKIPPED}")
        if skipped:
            filled = with_gaps(codes, strides, opens)
            codes, lengths = filled.values, filled.lengths
            values = each(lambda x: carried(x, strides), values)
    return Arranged(codes, lengths, numbers, starts, weights, groups, times, values)


def _sort(fields: list, clock: Clock | None, reporter: Reporter) -> None:
    """Only rows of one step each can be out of order."""

    def reorder(order: np.ndarray) -> None:
        for i, field in enumerate(fields):
            fields[i] = None if field is None else field[order]

    if clock is None or clock.are_times or clock.steps.are_times_of_day:
        reorder(Entries(*fields).sequence.argsort(stable=True))
    if clock is None:
        return
    if clock.steps.are_times_of_day:
        _pass_midnight(Entries(*fields))
    if clock.are_times:
        _note_stray_times(Entries(*fields), reporter)
    reorder(np.lexsort([Entries(*fields).step, Entries(*fields).sequence]))


def _pass_midnight(entries: Entries) -> None:
    """A time of day that falls by over half a day is the next day's."""
    gaps = np.diff(entries.step, prepend=0) * ~opening(entries.sequence)
    entries.step[:] += DAY * (wraps := gaps < -DAY / 2).cumsum()
    if wraps.any() and (backward := (gaps < 0) & ~wraps).any():
        cause = "times of day pass midnight, and are out of order: add their dates"
        raise TableError(cause, entries.place[backward.argmax()])


def _note_stray_times(entries: Entries, reporter: Reporter) -> None:
    """A mistyped step is repeated or leaves a gap, but a mistyped time shows only in the order."""
    follows = ~opening(entries.sequence)[1:]
    (back,) = (follows & (np.diff(entries.step) < 0)).nonzero()
    if len(back):
        cause = "the time goes backwards, so the rows were put in order: correct it if mistyped"
        remedy = "or sort the frame" if len(back) <= _STRAY * follows.sum() else ""
        reporter.note(TableError(cause, entries.place[back[0] + 1], remedy=remedy))


def _check_attributes(
    entries: Entries,
    opens: Bool[np.ndarray, " rows"],
    covariates: Sequence[object],
    carry_forward: bool,
) -> None:
    """A sequence has one weight, and needs its covariates wherever a symbol is still to come."""
    if entries.weight is not None and (changes := opening(entries.weight) & ~opens).any():
        cause = "the weight differs from that on the sequence's other rows: give each sequence one"
        raise TableError(cause, entries.place[changes.argmax()])
    if entries.covariates is None:
        return
    lacking = np.isnan(entries.covariates)
    if entries.lengths is None:
        lacking &= followed(entries.code >= 0, opens)[:, None]
    for row, column in np.argwhere(lacking & opens[:, None])[:1]:
        cause = f"the covariate {covariates[column]!r} is missing where its sequence begins"
        raise TableError(f"{cause}: fill it in, or leave that sequence out", entries.place[row])
    for row, column in np.argwhere(lacking & (not carry_forward))[:1]:
        raise TableError(
            f"the covariate {covariates[column]!r} is missing: fill it in",
            entries.place[row],
            [Choice("to take the last value before it", {"carry_forward": True})],
            "to take the last value before it, pass carry_forward=True",
            is_fault=True,
        )
