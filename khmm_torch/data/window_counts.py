"""Counts of short windows of symbols: all that the one-pass estimator keeps of the data."""

import math
from typing import Any

import numpy as np
import torch
from jaxtyping import Int
from torch import Tensor

from khmm_torch.data.arguments import as_tensor, device_of, whole_number
from khmm_torch.data.counting import count_windows, table_size, whole_words
from khmm_torch.data.observations import MISSING, ArrayLike, Evidence
from khmm_torch.data.orientation import COLUMN, check_tables, doubt_streams
from khmm_torch.data.packing import is_list_of_sequences, pack_symbols, refuse_listed_columns
from khmm_torch.data.sequences import Sequences, of_rows
from khmm_torch.runtime.batches import each
from khmm_torch.runtime.devices import CPU, usable
from khmm_torch.runtime.eager import eager
from khmm_torch.runtime.memory import blocks, require
from khmm_torch.runtime.storage import PathLike, load_archive, save_archive

_FORMAT_VERSION = 1
_DEFAULT_WORDS = 4096  # a pass over this many words takes about a millisecond
_DEFAULT_WINDOWS = range(2, 11)  # a symbol ten steps back seldom says more about the state
_LONGEST = 40  # beyond this even two symbols give a table of terabytes


class WindowCounts:
    """How often each short window of symbols occurs: all that `fit_counts` needs of the data.

    The first `update` sets the batch shape and the device. `a + b` merges the counts of separate
    streams, and `a == b` compares them.

    Args:
        symbols: Y, the size of the alphabet.
        window: The most symbols in a window, from 2 to 40. The default is the longest with at
            most 4,096 words, from 2 to 10 steps.

    Attributes:
        symbols (int): As given.
        window (int): As given, or the default.

    Examples:
        >>> import khmm_torch as khmm
        >>> counts = khmm.WindowCounts(2, window=2).update([0, 0, 1]).update([1, 0])
        >>> counts
        WindowCounts(symbols=2, window=2, observed=5)
        >>> (counts + counts).words().tolist()
        [[2, 2], [2, 2]]
    """

    @eager
    def __init__(self, symbols: int, window: int | None = None) -> None:
        self.symbols = whole_number(symbols, "symbols", 1)
        if window is None:
            suited = (w for w in _DEFAULT_WINDOWS if self.symbols**w <= _DEFAULT_WORDS)
            window = max(suited, default=2)
        self.window = whole_number(window, "window", 2)
        if self.window > _LONGEST:
            raise ValueError(f"window must be at most {_LONGEST}, not {self.window}")
        self._require_room(())
        self._table: Int[Tensor, "*batch words"] | None = None
        # The last symbols of each stream that the next chunk continues.
        self._tail: Int[Tensor, "problems window-1"] | None = None

    @property
    @eager
    def observed(self) -> Int[Tensor, "*batch"]:
        """The number of symbols counted, with the batch shape (...)."""
        return self._counts().sum(-1)

    @eager
    def words(self, length: int | None = None) -> Int[Tensor, "*batch_and_word"]:
        """How often each word of one length occurs.

        Args:
            length: The symbols in a word, up to the window, which is the default.

        Returns:
            Counts of shape (..., Y, ..., Y). The last `length` axes are the word's symbols, in
                order of time.

        Examples:
            >>> import khmm_torch as khmm
            >>> khmm.WindowCounts(2).update([0, 0, 0, 1]).words(2).tolist()
            [[2, 1], [0, 0]]
        """
        length = self.window if length is None else whole_number(length, "length", 1)
        if length > self.window:
            raise ValueError(f"length must be at most the window, {self.window}, not {length}")
        counts = whole_words(self._counts(), self.symbols, self.window, length)
        return counts.unflatten(-1, (self.symbols,) * length)

    @eager
    def update(
        self,
        chunk: ArrayLike,
        *,
        new_sequence: bool = False,
        lengths: ArrayLike | None = None,
        pooled: bool = False,
    ) -> "WindowCounts":
        """Count a chunk of symbols. After an error nothing of the chunk is counted.

        Args:
            chunk: Symbols of shape (..., steps), or a list of sequences. Leading axes are separate
                streams. A memory-mapped array is read in pieces.
            new_sequence: Whether the chunk starts a sequence, instead of continuing the last one.
            lengths: Each row's length, of shape (...), where `chunk` is padded.
            pooled: Whether the axis before time, or the list, holds whole sequences of one
                problem. Those neither continue a stream nor are continued.

        Returns:
            These same counts, so that calls can be chained.

        Examples:
            >>> import khmm_torch as khmm
            >>> counts = khmm.WindowCounts(2).update([0, 0]).update([1, 1], new_sequence=True)
            >>> counts == khmm.WindowCounts(2).update([[0, 0], [1, 1]], pooled=True)
            True
        """
        if isinstance(chunk, Evidence):
            raise TypeError("WindowCounts counts symbols; with Evidence use two_step or fit")
        device = device_of(chunk=chunk, counts=self._table)
        table, tail = self._table, None if new_sequence or pooled else self._tail
        check_tables(chunk, is_list_of_sequences(chunk))
        for piece, first_step, whole in _pieces(chunk, lengths is None and not pooled, device):
            sequences, steps, _ = pack_symbols(
                piece, self.symbols, lengths, pooled, device, first_step
            )
            is_column = whole and steps == 1 and lengths is None
            batch = tuple(sequences.starts.shape[:-1])
            if table is not None and batch != table.shape[:-1]:
                raise ValueError(
                    f"chunk has the batch shape {batch}, but the counts have "
                    f"{tuple(table.shape[:-1])}; pooled=True adds several sequences to one problem"
                    + f". {COLUMN}"
                    * is_column
                )
            if is_column and (pooled or table is None):
                doubt_streams(sequences, pooled)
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

    @eager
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

    @eager
    def __eq__(self, other: object) -> bool:
        if not isinstance(other, WindowCounts):
            return NotImplemented
        same_kind = (self.symbols, self.window) == (other.symbols, other.window)
        return same_kind and torch.equal(self._counts().cpu(), other._counts().cpu())

    @eager
    def __repr__(self) -> str:
        batch = f", batch={tuple(self.observed.shape)}" if self.observed.ndim else ""
        seen = int(self.observed.sum())
        return f"WindowCounts(symbols={self.symbols}, window={self.window}{batch}, observed={seen})"

    @eager
    def save(self, path: PathLike) -> None:
        """Write a NumPy archive, from which a stream can go on where it stopped.

        Args:
            path: The file, which is replaced only once the new one is whole.

        Examples:
            >>> import khmm_torch as khmm
            >>> khmm.WindowCounts(2).update([0, 1, 1]).save("counts.npz")
        """
        sizes = {"symbols": self.symbols, "window": self.window}
        arrays = {"table": self._table, "tail": self._tail}
        save_archive(path, "WindowCounts", _FORMAT_VERSION, sizes | arrays)

    @staticmethod
    @eager
    def load(path: PathLike, device: torch.device | str = "cpu") -> "WindowCounts":
        """Read what `save` wrote, in this release or an earlier one.

        Args:
            path: The file.
            device: Where the counts go.

        Returns:
            Counts whose next chunk continues the saved stream.

        Examples:
            >>> import khmm_torch as khmm
            >>> khmm.WindowCounts(2, 3).update([0, 1]).save("counts.npz")
            >>> int(khmm.WindowCounts.load("counts.npz").update([1]).words()[0, 1, 1])
            1
        """
        fields = load_archive(path, "WindowCounts", _FORMAT_VERSION, ("symbols", "window"))
        counts, target = WindowCounts(int(fields["symbols"]), int(fields["window"])), usable(device)
        counts._table = each(lambda x: x.to(target), fields.get("table"))
        counts._tail = each(lambda x: x.to(target), fields.get("tail"))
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
    ) -> tuple[Int[Tensor, "problems words"], Tensor]:
        """What the last chunk's tail changes in the counts of this one's head, and the new tail."""
        codes, context = sequences.codes, self.window - 1
        starts, lengths = (x.to(codes.device) for x in (sequences.starts, sequences.lengths))
        time = torch.arange(context, device=codes.device)
        blank = codes.new_full((len(starts), context), MISSING)
        tail = blank if tail is None else tail
        head = end = blank
        if len(codes):
            head = codes[(starts + time).clamp(max=len(codes) - 1)].where(time < lengths, MISSING)
            end = codes[(starts + lengths - context + time).clamp(min=0)]
        kept = tail.gather(1, (time + lengths).clamp(max=context - 1))

        def count(before: Tensor) -> Tensor:
            seam = of_rows(torch.cat([before, head], 1)[:, None])
            return count_windows(seam, self.symbols, self.window, skip=context)

        return count(tail) - count(blank), end.where(time + lengths >= context, kept)


def _pieces(chunk: Any, divisible: bool, device: torch.device) -> Any:
    """Slices of time small enough to copy, so that a memory-mapped array is never read whole.

    Each comes with its first step, and with whether it is the chunk undivided.
    """
    if not divisible or is_list_of_sequences(chunk):
        return [(chunk, 0, True)]
    refuse_listed_columns(chunk)
    is_plain = isinstance(chunk, np.ndarray) and chunk.dtype != object
    array = chunk if is_plain else as_tensor(chunk, "y")
    if not array.ndim or array.shape[-1] < 2:
        return [(array, 0, True)]
    spans = blocks(array.shape[-1], 2 * math.prod(array.shape[:-1]), device)
    return ((array[..., span], span.start, False) for span in spans)
