"""Counts of short windows of symbols: all that the one-pass estimator keeps of the data."""

import math
from typing import Any

import numpy as np
import torch
from jaxtyping import Int
from torch import Tensor

from khmm_torch.arguments import CPU, as_tensor, device_of, usable, whole_number
from khmm_torch.estimators.counting import by_length, count_windows, table_size
from khmm_torch.model import MISSING, ArrayLike, Evidence
from khmm_torch.observations import Sequences, is_list_of_sequences, pack_symbols, unweighted
from khmm_torch.runtime.memory import blocks, require
from khmm_torch.storage import PathLike, load_archive, save_archive

_FORMAT_VERSION = 1
_DEFAULT_WORDS, _LONGEST_DEFAULT, _LONGEST = 4096, 10, 40


class WindowCounts:
    """How often each window of up to `window` symbols occurs, from an alphabet of `symbols`.

    The default window is the longest with at most 4,096 words, from 2 to 10 steps. The first
    `update` sets the batch shape and the device. `a + b` merges the counts of separate streams.
    """

    def __init__(self, symbols: int, window: int | None = None) -> None:
        self.symbols = whole_number(symbols, "symbols", 1)
        if window is None:
            suited = (
                w for w in range(2, _LONGEST_DEFAULT + 1) if self.symbols**w <= _DEFAULT_WORDS
            )
            window = max(suited, default=2)
        self.window = whole_number(window, "window", 2)
        if self.window > _LONGEST:
            raise ValueError(f"window must be at most {_LONGEST}, not {self.window}")
        self._require_room(())
        self._table: Int[Tensor, "*batch words"] | None = None
        # The last symbols of each stream that the next chunk continues.
        self._tail: Int[Tensor, "G window-1"] | None = None

    @property
    def observed(self) -> Int[Tensor, "*batch"]:
        """The number of symbols counted."""
        return self._counts().sum(-1)

    def words(self, length: int | None = None) -> Int[Tensor, "*batch_and_word"]:
        """How often each word occurs: the last `length` axes are its symbols, in order of time."""
        length = self.window if length is None else whole_number(length, "length", 1)
        if length > self.window:
            raise ValueError(f"length must be at most the window, {self.window}, not {length}")
        parts = by_length(self._counts(), self.symbols, self.window)[length - 1 :]
        total = torch.stack([x.unflatten(-1, (-1, self.symbols**length)).sum(-2) for x in parts])
        return total.sum(0).unflatten(-1, (self.symbols,) * length)

    def update(
        self,
        chunk: ArrayLike,
        *,
        new_sequence: bool = False,
        lengths: ArrayLike | None = None,
        pooled: bool = False,
    ) -> "WindowCounts":
        """Count a chunk, which continues the last one unless `new_sequence`. Returns the counts.

        With `pooled`, the chunk holds whole sequences, which neither continue nor are continued.
        After an error nothing of the chunk is counted.
        """
        if isinstance(chunk, Evidence):
            raise TypeError("WindowCounts counts symbols; with Evidence use two_step or fit")
        device = device_of(chunk=chunk, counts=self._table)
        table, tail = self._table, None if new_sequence or pooled else self._tail
        for piece, first_step in _pieces(chunk, lengths is None and not pooled, device):
            sequences, _ = pack_symbols(piece, self.symbols, lengths, pooled, device, first_step)
            batch = tuple(sequences.starts.shape[:-1])
            if table is not None and batch != table.shape[:-1]:
                raise ValueError(
                    f"chunk has the batch shape {batch}, but the counts have "
                    f"{tuple(table.shape[:-1])}; pooled=True adds several sequences to one problem"
                )
            self._require_room(batch)
            sequences = sequences.flatten(batch)
            added = count_windows(sequences, self.symbols, self.window)
            if not pooled:
                seam, tail = self._join(tail, sequences)
                added += seam
            added = added.reshape(*batch, -1)
            table = added if table is None else table + added
        self._table, self._tail = table, tail
        return self

    def __add__(self, other: "WindowCounts") -> "WindowCounts":
        """The sum's next chunk starts a new sequence."""
        if not isinstance(other, WindowCounts):
            return NotImplemented
        if (self.symbols, self.window) != (other.symbols, other.window):
            raise ValueError(f"cannot add {other!r} to {self!r}: symbols and window must agree")
        total, tables = WindowCounts(self.symbols, self.window), [self._table, other._table]
        if present := [table for table in tables if table is not None]:
            if present[0].shape != present[-1].shape:
                raise ValueError(f"cannot add {other!r} to {self!r}: their batch shapes differ")
            total._table = torch.stack([table.to(present[0].device) for table in present]).sum(0)
        return total

    def __radd__(self, other: int) -> "WindowCounts":
        """So that `sum` works."""
        return self + WindowCounts(self.symbols, self.window) if other == 0 else NotImplemented

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, WindowCounts):
            return NotImplemented
        same_kind = (self.symbols, self.window) == (other.symbols, other.window)
        return same_kind and torch.equal(self._counts().cpu(), other._counts().cpu())

    def __repr__(self) -> str:
        batch = f", batch={tuple(self.observed.shape)}" if self.observed.ndim else ""
        seen = int(self.observed.sum())
        return f"WindowCounts(symbols={self.symbols}, window={self.window}{batch}, observed={seen})"

    def save(self, path: PathLike) -> None:
        """Write a NumPy archive, from which a stream can go on where it stopped."""
        fields = {
            "symbols": self.symbols,
            "window": self.window,
            "table": self._table,
            "tail": self._tail,
        }
        save_archive(path, "WindowCounts", _FORMAT_VERSION, fields)

    @staticmethod
    def load(path: PathLike, device: torch.device | str = "cpu") -> "WindowCounts":
        fields = load_archive(path, "WindowCounts", _FORMAT_VERSION, ("symbols", "window"))
        counts, target = (
            WindowCounts(int(fields["symbols"]), int(fields["window"])),
            usable(torch.device(device)),
        )
        counts._table, counts._tail = (
            fields[x].to(target) if x in fields else None for x in ("table", "tail")
        )
        table = counts._counts()
        if table.shape[-1:] != (table_size(counts.symbols, counts.window),) or (table < 0).any():
            raise ValueError(f"{path} is damaged: its table does not suit its symbols and window")
        return counts

    def _counts(self) -> Int[Tensor, "*batch words"]:
        if self._table is None:
            return torch.zeros(table_size(self.symbols, self.window), dtype=torch.int64, device=CPU)
        return self._table

    def _require_room(self, batch: tuple[int, ...]) -> None:
        purpose = f"counting windows of {self.window} from {self.symbols} symbols"
        cells = math.prod(batch) * table_size(self.symbols, self.window)
        require(4 * cells, purpose, "choose a shorter window")

    def _join(
        self, tail: Tensor | None, sequences: Sequences
    ) -> tuple[Int[Tensor, "G words"], Tensor]:
        """What the last chunk's tail changes in the counts of this one's head, and the new tail."""
        codes, context = sequences.codes, self.window - 1
        starts, lengths = (x.to(codes.device) for x in sequences[1:3])
        time = torch.arange(context, device=codes.device)
        blank = codes.new_full((len(starts), context), MISSING)
        tail = blank if tail is None else tail
        head = end = blank
        if len(codes):
            head = codes[(starts + time).clamp(max=len(codes) - 1)].where(time < lengths, MISSING)
            end = codes[(starts + lengths - context + time).clamp(min=0)]
        kept = tail.gather(1, (time + lengths).clamp(max=context - 1))

        def count(before: Tensor) -> Tensor:
            rows = torch.arange(len(starts), device=CPU)[:, None]
            seam = unweighted(
                torch.cat([before, head], 1).flatten(), rows * 2 * context, rows * 0 + 2 * context
            )
            return count_windows(seam, self.symbols, self.window, skip=context)

        return count(tail) - count(blank), end.where(time + lengths >= context, kept)


def _pieces(chunk: Any, divisible: bool, device: torch.device) -> Any:
    """Slices of time small enough to copy, so that a memory-mapped array is never read whole."""
    if not divisible or is_list_of_sequences(chunk):
        return [(chunk, 0)]
    array = chunk if isinstance(chunk, np.ndarray) else as_tensor(chunk, "chunk")
    if not array.ndim or not array.shape[-1]:
        return [(array, 0)]
    spans = blocks(array.shape[-1], 2 * math.prod(array.shape[:-1]), device)
    return ((array[..., span], span.start) for span in spans)
