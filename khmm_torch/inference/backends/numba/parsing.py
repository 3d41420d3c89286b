"""Rewriting sequences in fewer steps, each of which takes its matrix from a table.

A word of several symbols becomes one step, and a gap a few, whose matrices are powers of P. The
table holds the model's K matrices, then its initial distribution, then the words by length, and
then P², P⁴ and so on. docs/method.md describes the pass over it.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Int32, Int64

from khmm_torch.data.counting import next_seen, table_size
from khmm_torch.data.sequences import Sequences
from khmm_torch.runtime.compiled import kernel

FIRST_DERIVED = 2  # words and powers need K = 1, and so follow P and the initial distribution
_AMPLE = 2**16  # room for so many steps costs less than parsing twice


class Grammar(NamedTuple):
    """A word has up to `word` transitions, and a gap's step up to 2 ** `powers`.

    The `margin` steps at either end of a gap stay as they are.
    """

    symbols: int
    word: int = 1
    powers: int = 0
    margin: int = 0

    @property
    def words(self) -> int:
        return table_size(self.symbols, self.word - 1)


class Parsed(NamedTuple):
    """Each step emits by a row of the emissions, and then moves by an entry of the table.

    The sequences lie end to end, and the grammar has only as many powers as they use.
    """

    grammar: Grammar
    rows: Int32[np.ndarray, " steps"]
    entries: Int32[np.ndarray, " steps"]
    lengths: Int64[np.ndarray, "problems sequences"]

    @property
    def starts(self) -> Int64[np.ndarray, "problems sequences"]:
        return self.lengths.cumsum().reshape(self.lengths.shape) - self.lengths


def parse(sequences: Sequences, grammar: Grammar) -> Parsed:
    starts, lengths = (x.numpy().flatten() for x in (sequences.starts, sequences.lengths))
    codes, total = sequences.codes.contiguous().numpy(), int(lengths.sum())
    picks = None if sequences.picks is None else sequences.picks.contiguous().numpy()
    needed, sizes = min(total, total // grammar.word + len(lengths) * 2 + _AMPLE), lengths.copy()
    while True:
        rows, entries = np.empty(needed, np.int32), np.zeros(needed, np.int32)
        layout = (codes, picks, starts, lengths, grammar.words, *grammar)
        needed, highest = _parse(*layout, rows, entries, sizes)
        if needed <= len(rows):
            used = grammar._replace(powers=highest)
            return Parsed(used, rows, entries, sizes.reshape(sequences.lengths.shape))


@kernel
def _parse(
    codes: Any,
    picks: Any,
    starts: Any,
    lengths: Any,
    words: int,
    symbols: int,
    word: int,
    powers: int,
    margin: int,
    rows: Any,
    entries: Any,
    sizes: Any,
) -> tuple[int, int]:
    """Writes as many steps as there is room for. Returns their number, and the highest power."""
    count = highest = 0
    for sequence in range(len(starts)):
        t, before, gap_start, gap_end = starts[sequence], count, 0, -1
        last = t + lengths[sequence] - 1
        while t <= last:
            code, entry, span = codes[np.uintp(t)], 0, 1
            while span < word and t + span < last:
                inner = codes[np.uintp(t + span)]
                if inner < 0 or inner >= symbols:
                    break
                entry, span = entry * symbols + inner + 1, span + 1
            if span == 1 and powers and t < last and codes[np.uintp(t + 1)] < 0:
                if t >= gap_end:
                    gap_start, gap_end = t, next_seen(codes, t + 1, last)
                power = 0
                while (
                    t >= gap_start + margin and t + 2 * span + margin <= gap_end and power < powers
                ):
                    power, span = power + 1, 2 * span
                entry = words + power if power else 0
                highest = power if power > highest else highest
            if count < len(rows):
                # A code out of range is clamped, because the passes check no index.
                rows[np.uintp(count)] = 0 if code < 0 else code + 1 if code < symbols else symbols
                if picks is not None:
                    entries[np.uintp(count)] = picks[np.uintp(t)]
                elif entry:
                    entries[np.uintp(count)] = entry + FIRST_DERIVED - 1
            t, count = t + span, count + 1
        sizes[sequence] = count - before
    return count, highest
