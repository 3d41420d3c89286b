"""Sequences in which the true states are known beside the symbols: checking and packing them."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from khmm_torch.data.arguments import as_tensor, whole_number
from khmm_torch.data.arrays import is_pandas, items_of
from khmm_torch.data.frames import unframed
from khmm_torch.data.matching import Labels, like_states, natural
from khmm_torch.data.naming import AxisLabels, Label, plain_label, present
from khmm_torch.data.observations import MISSING, Evidence
from khmm_torch.data.orientation import check_tables
from khmm_torch.data.packing import is_list_of_sequences
from khmm_torch.data.parts import counts_by_part, part_edges
from khmm_torch.data.ragged import Ragged
from khmm_torch.data.scores import Scores, named_states
from khmm_torch.data.sequences import ragged_range
from khmm_torch.data.translation import factors, has_labels
from khmm_torch.runtime.memory import require

_LARGEST_LABEL = 2**31 - 2
_NO_LABEL = ("", "NA", "NaN", "nan", "-1")


class Labelled(NamedTuple):
    """Sequences end to end. Either of a step's state and symbol may be `MISSING`.

    With `scores`, a step's symbol is the likeliest of them, and they count only where it has one.
    """

    states: Int[np.ndarray, " steps"]
    symbols: Int[np.ndarray, " steps"]
    lengths: Int[np.ndarray, " sequences"]
    scores: Float[np.ndarray, "steps X"] | None = None

    @property
    def starts(self) -> Int[np.ndarray, " sequences"]:
        return np.cumsum(self.lengths) - self.lengths

    @property
    def complete(self) -> Bool[np.ndarray, " steps"]:
        return (self.states >= 0) & (self.symbols >= 0)

    @property
    def paired(self) -> Bool[np.ndarray, " steps"]:
        """Whether both a step and the next of its sequence are complete."""
        return self.complete & (self.later(self.complete.astype(np.int8), 1) > 0)

    def only_labelled(self) -> "Labelled":
        """Without the sequences that have no state at all, and without any padding at the end."""
        owner, time = ragged_range(self.lengths)
        kept = np.bincount(owner[self.states >= 0], minlength=len(self.lengths)) > 0
        lengths, is_real = np.zeros_like(self.lengths), (self.states >= 0) | (self.symbols >= 0)
        np.maximum.at(lengths, owner[is_real], time[is_real] + 1)
        return self.stretches(self.starts[kept], lengths[kept])

    def stretches(
        self, firsts: Int[np.ndarray, " sequences"], lengths: Int[np.ndarray, " sequences"]
    ) -> "Labelled":
        """Those that begin at these steps, as sequences of their own."""
        owner, time = ragged_range(lengths)
        places = firsts[owner] + time
        scores = None if self.scores is None else self.scores[places]
        return Labelled(self.states[places], self.symbols[places], lengths, scores)

    def divided(self, first: int, stop: int) -> tuple["Labelled", "Labelled"]:
        """The steps from `first` to before `stop`, and the others."""
        edges = np.union1d(self.starts, [first, stop, len(self.states)])
        firsts, lengths = edges[:-1], np.diff(edges)
        inside = (firsts >= first) & (firsts < stop)
        within, others = (self.stretches(firsts[x], lengths[x]) for x in (inside, ~inside))
        return within, others

    def in_standard_order(self) -> "Labelled":
        """The sequences that are not empty, in an order that depends on nothing but what they hold.

        It is a shuffled one, so that the parts of a jackknife differ by chance alone.
        """
        _, time = ragged_range(lengths := self.lengths[self.lengths > 0])
        starts, rng = np.cumsum(lengths) - lengths, np.random.default_rng(0)
        multipliers = rng.integers(2**63, size=lengths.max(initial=0))[time]
        changes = (self.states != np.roll(self.states, 1)) & (time > 0)
        hashes = [np.add.reduceat((x + 2) * multipliers, starts) for x in (changes, self.symbols)]
        if self.scores is not None:
            hashes.insert(0, np.add.reduceat(np.nan_to_num(self.scores).max(1), starts))
        order = np.lexsort(hashes)[np.random.default_rng(0).permutation(len(lengths))]
        return self.stretches(starts[order], lengths[order])

    def later(self, values: Int[np.ndarray, " steps"], lag: int) -> Int[np.ndarray, " steps"]:
        """What comes `lag` steps after each step, or `MISSING` beyond its sequence."""
        owner = np.repeat(np.arange(len(self.lengths)), self.lengths)
        places = np.arange(lag, len(values) + lag)
        inside = (np.roll(owner, -lag) == owner) & (places >= 0) & (places < len(values))
        return np.where(inside, np.roll(values, -lag), MISSING)

    def counts(self, shape: tuple[int, int]) -> Float[np.ndarray, "parts X Y"]:
        """Of each state with each symbol, in the parts that a jackknife leaves out."""
        cells = np.where(self.complete, self.states * shape[1] + self.symbols, MISSING)
        edges = part_edges(self.complete, self.starts)
        return counts_by_part(cells, edges, shape[0] * shape[1]).reshape(-1, *shape)

    def unseen(self, size: int) -> Float[np.ndarray, " X"]:
        """How often each state had no symbol."""
        return np.bincount(self.states[self.symbols < 0] + 1, minlength=size + 1)[1:].astype(float)

    def transitions(self, size: int) -> Float[np.ndarray, "X X"]:
        """Between adjacent states, whatever symbols they have."""
        following = self.later(self.states, 1)
        cells = (self.states * size + following)[(self.states >= 0) & (following >= 0)]
        return np.bincount(cells, minlength=size**2).reshape(size, size).astype(float)


def numbered_labels(states: Any, symbols: Any, shape: Any) -> tuple[Any, Any, Any, AxisLabels]:
    """Labels as numbers, with the shape and the labels that those then have."""
    _require_one_order(states, symbols.index if is_pandas(symbols) else None)
    rows, states = _numbered(states, None, "truth")
    columns, symbols = _numbered(symbols, rows or [], "symbol")
    if shape is None and rows and columns:
        shape = len(rows), len(columns)
    sizes = zip((rows, columns), np.ravel(shape), strict=False)
    if shape is not None and any(labels and len(labels) != size for labels, size in sizes):
        raise ValueError(f"shape is {shape}, but the labels give it: list them in a Categorical")
    return states, symbols, shape, present(states=rows, symbols=columns)


def numbered_scores(
    states: Any, scores: Scores, shape: Any
) -> tuple[Any, Float[np.ndarray, "steps X"], Any, AxisLabels]:
    """The same, with the scores' columns in the order of the states, which are the symbols too."""
    _require_one_order(states, scores._index)
    is_column = is_pandas(states) and states.ndim == 1 and states.index.equals(scores._index)
    is_column = is_column and scores._places is not None
    labels, states = _numbered(
        states.reset_index(drop=True) if is_column else states, None, "truth"
    )
    if is_column:  # it takes the order of the frame's rows, and its skipped steps
        states = Ragged(np.append(states, MISSING)[scores._places], scores._lengths)
    size, columns = scores._rows.shape[1], scores._labels.get("columns")
    if labels:  # a column may name a state that is never labelled
        labels += [x for x in named_states(columns, labels) or () if Labels(labels).find(x) is None]
    if shape is not None and np.ravel(shape).tolist() != [size, size]:
        raise ValueError(f"shape is {shape}, but scores of {size} states have {(size, size)}")
    rows = scores._in_order(labels or range(size), None)
    return states, rows, (size, size), present(states=labels, symbols=labels, columns=columns)


def _require_one_order(states: Any, index: Any) -> None:
    """`index` is that of the symbols, if they have one."""
    is_apart = is_pandas(states) and index is not None and not states.index.equals(index)
    is_apart = is_apart and states.index.names == index.names
    if is_apart and len(states) == len(index) and states.index.isin(index).all():
        raise ValueError(
            "states and symbols have one index in two orders: align them, as by "
            "symbols.loc[states.index], or pass .to_numpy() if they are in step as they stand"
        )


def _numbered(
    value: Any, states: list[Label] | None, heading: str
) -> tuple[list[Label] | None, Any]:
    """Numbers in pandas are labels if none is 0, and the states have labels or are yet to come."""
    if not has_labels(value):
        return None, value
    column = value[0] if isinstance(value, list | tuple) else value
    if is_pandas(value) and value.ndim == 2 and heading in value.columns:
        column, value = value[heading], value.drop(columns=["truth", "symbol"], errors="ignore")
        value = value.assign(symbol=column)
    categories = list(map(plain_label, getattr(getattr(column, "dtype", None), "categories", ())))
    found = factors(list(value) if isinstance(value, str) else unframed(value).y)
    shown = [x for x in found.labels if x not in categories and str(x).strip() not in _NO_LABEL]
    labels = categories + sorted(shown, key=lambda label: natural(str(label)))
    if not any(isinstance(x, str) for x in labels) and (0 in labels or states == [] or not labels):
        return None, _listed(found.recoded(found.labels))
    labels = [int(x) if isinstance(x, float) and x.is_integer() else x for x in labels]
    if states and not categories:
        spelled = {str(x): x for x in (*states, *labels)}
        labels = [spelled[x] for x in like_states(list(map(str, states)), list(map(str, labels)))]
    places = map(Labels(labels).find, map(str, found.labels))
    return labels, _listed(found.recoded([MISSING if x is None else x for x in places]))


def _listed(value: Any) -> Any:
    return value.split() if isinstance(value, Ragged) else value


def checked_labelled(
    states: Any, symbols: Any, shape: Any
) -> tuple[Labelled, tuple[int, ...], tuple[int, int]]:
    """All problems' sequences in a row, the shape of the batch, and (X, Y)."""
    (states, lengths), (symbols, others) = _joined(states, "states"), _joined(symbols, "symbols")
    _require_in_step(lengths, others)
    labelled = Labelled(states, symbols, lengths.ravel())
    if not labelled.complete.any():
        raise ValueError("no step has both a state and a symbol, so there is nothing to count")
    found = int(states.max()) + 1, int(symbols.max()) + 1
    if shape is not None:
        if np.ndim(shape) != 1 or len(shape) != 2:
            raise ValueError(f"shape must be the pair (states, symbols), not {shape!r}")
        shape = tuple(whole_number(size, "shape", 1) for size in shape)
        for name, needed, size in zip(("states", "symbols"), found, shape, strict=True):
            if needed > size:
                raise ValueError(
                    f"{name} has the label {needed - 1}, but for a sensor of shape {shape} they "
                    f"run from 0 to {size - 1}"
                )
    shape = shape or found
    require(shape[0] * shape[1] * 64, f"a sensor of shape {shape}", "number the labels from 0")
    return labelled, lengths.shape[:-1], shape


def _joined(
    value: Any, name: str
) -> tuple[Int[np.ndarray, " steps"], Int[np.ndarray, "*batch sequences"]]:
    if isinstance(value, Evidence):
        raise TypeError(
            f"{name} must hold whole numbers: Evidence needs no calibration, and a classifier's "
            "probabilities go in Scores"
        )
    if isinstance(value, Scores):
        raise TypeError("the true states come first, and then the Scores")
    if isinstance(value, Ragged):
        return _labels(value.values, name), np.atleast_1d(value.lengths)
    listed = is_list_of_sequences(value, name)
    check_tables(value, listed)
    parts = [(x, f"{name}[{i}]") for i, x in enumerate(items_of(value))] if listed else None
    arrays = [_labels(*part) for part in parts or [(value, name)]]
    if listed and any(x.ndim != 1 for x in arrays):
        raise ValueError(f"every item of {name} must be one sequence, of shape (steps,)")
    if listed:
        return np.concatenate(arrays), np.array([len(x) for x in arrays])
    *sequences, steps = np.atleast_2d(arrays[0]).shape
    if steps == 1 < sequences[-1]:
        raise ValueError(
            f"{name} is a column, but time is its last axis: pass {name}[..., 0], or one column of "
            "a frame. For cases that have no order in time, use Calibration.from_counts"
        )
    return arrays[0].ravel(), np.full(sequences, steps)


def _labels(value: Any, name: str) -> Int[np.ndarray, "*shape"]:
    values = as_tensor(value, name).detach().cpu().double().numpy()
    if not values.ndim:
        raise ValueError(f"{name} must have time as its last axis, but is a single number")
    right = (values >= MISSING) & (values <= _LARGEST_LABEL) & (values == values.round())
    if not right.all():
        place = np.argwhere(~right)[0]
        raise ValueError(
            f"{name}{place.tolist()} is {values[tuple(place)]:g}: labels are whole numbers from 0, "
            "with khmm.MISSING (-1) at a step that has none. Probabilities go in khmm.Scores"
        )
    return values.astype(np.int64)


def _require_in_step(
    states: Int[np.ndarray, "*batch sequences"], symbols: Int[np.ndarray, "*other"]
) -> None:
    remedy = "they must match step by step, with khmm.MISSING (-1) where one is unknown"
    if states.shape != symbols.shape:
        counts = [" × ".join(map(str, x.shape)) for x in (states, symbols)]
        raise ValueError(f"states has {counts[0]} sequences and symbols has {counts[1]}: {remedy}")
    if len(uneven := np.flatnonzero(states != symbols)):
        first = uneven[0]
        raise ValueError(
            f"sequence {first} has the length {states.flat[first]} in states and "
            f"{symbols.flat[first]} in symbols: {remedy}"
        )
