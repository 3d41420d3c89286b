"""Planning a pass for the kernels: which grammar, which chunks, and how much room."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from khmm_torch.data.sequences import Sequences
from khmm_torch.inference.backends.chunks import Chunks
from khmm_torch.inference.backends.numba import records as r
from khmm_torch.inference.backends.numba.parsing import Grammar, Parsed
from khmm_torch.runtime.compiled import Routine, routine
from khmm_torch.runtime.memory import fits
from khmm_torch.runtime.records import Packed, aligned_zeros, room
from khmm_torch.runtime.sharing import Halt
from khmm_torch.runtime.simd import LANES, WIDE

_UNROLLED_STATES = 20  # up to here X is a constant of the code; beyond, unrolling gains a tenth
# A score's pass keeps two vectors a step. Chunks keep those in the cache, but cost a further pass.
_UNCUT_DOUBLES, _CHUNK_DOUBLES, _LEAST_CHUNK_STEPS = 2**20, 2**14, 256
_HALTING_PRODUCTS = 2**28  # in a chunk at most, since a pass can halt only between chunks
_CACHED_DOUBLES = 2**16  # a larger table is slower to read than a shorter word is to pass over
_ENTRY_STEPS, _HESSIAN_ENTRY_STEPS = 2, 4  # what an entry costs, in steps for each state
_DERIVED_HESSIAN_STEP = 1.5  # against a step by P, whose tangents are nearly all zero
_MOST_POWERS = 40
_MARGIN = 16  # steps at each end of a gap whose terms of the Fisher diagonal stay exact
_TILE, _SORTED_TILE = 64, 256  # the second gives each entry of a table several steps
_PROBES = 2000  # steps that tell what share of all were observed
_PLACES = np.arange(_PROBES) * (5**0.5 - 1) / 2 % 1  # by the golden ratio, which suits no schedule
_UNUSED, _NEVER = room(0), room(1)
NO_SUMS = r.Sums(*[_UNUSED] * len(r.Sums._fields))
_NO_SECOND_ORDER = Packed(r.SecondOrder._make([0, *[_UNUSED] * (len(r.SecondOrder._fields) - 1)]))


class Shape(NamedTuple):
    """The sizes of a model."""

    states: int
    rows: int
    codes: int

    @property
    def width(self) -> int:
        return -(-self.states // LANES) * LANES

    @property
    def blocks(self) -> int:
        return -(-self.states * self.rows // WIDE)

    @property
    def hessian_cost(self) -> int:
        """In passes for the score."""
        return 1 + self.states * self.rows // 3

    @property
    def step_cost(self) -> int:
        """Of a step for the score, in steps of a small pass."""
        return -(-self.width * self.states // (8 * LANES))

    def entry_doubles(self, hessian: bool) -> int:
        """What an entry of the table takes."""
        return self.states * (3 * self.width + 2 * self.states * self.blocks * WIDE * hessian)

    def compiled(
        self, function: Callable[..., None], maximum: bool = False, unroll: bool = True
    ) -> Routine:
        sizes = {"states": self.states, "width": self.width}
        constants = sizes if unroll and self.states <= _UNROLLED_STATES else {}
        return routine(function, r.Job, maximum=maximum, **constants)


def grammar_for(shape: Shape, sequences: Sequences, task: r.Task) -> Grammar:
    """The one with which the pass costs least."""
    plain = Grammar(shape.codes - 1)
    if sequences.picks is not None or shape.rows > shape.states + 1:
        return plain
    doubles, powers = shape.entry_doubles(task.hessian), _MOST_POWERS
    while powers and not fits(powers * doubles):
        powers //= 2
    if task.fisher_diagonal:  # it needs the messages at every symbol
        return plain._replace(powers=powers, margin=_MARGIN)
    lengths = sequences.lengths.numpy()
    steps = (int(lengths.sum()) - np.count_nonzero(lengths)) / len(lengths)
    if steps > _PROBES:  # words save nothing in gaps
        codes = sequences.codes.numpy()
        steps *= np.mean(codes[(_PLACES * len(codes)).astype(np.int64)] >= 0)
    entry_steps = shape.states * (_HESSIAN_ENTRY_STEPS if task.hessian else _ENTRY_STEPS)
    best, least = plain._replace(powers=powers), steps
    while (longer := best._replace(word=best.word + 1)).words * doubles <= _CACHED_DOUBLES:
        cost = steps / longer.word * _DERIVED_HESSIAN_STEP**task.hessian
        if (cost := cost + longer.words * entry_steps) >= least:
            break
        best, least = longer, cost
    return best


def chunk_steps(shape: Shape, longest: int, keeps_messages: bool) -> int:
    if keeps_messages and longest * shape.width > _UNCUT_DOUBLES:
        return max(_CHUNK_DOUBLES // shape.width, _LEAST_CHUNK_STEPS)
    return max(min(longest, _HALTING_PRODUCTS // (shape.states + LANES) // shape.width), 1)


class Plan(NamedTuple):
    """Some problems' data, as all threads share it."""

    shape: Shape
    grammar: Grammar
    chunks: Chunks
    data: Packed

    def cost(self, task: r.Task, edges: Int[np.ndarray, " pieces+1"]) -> int:
        """Of some pieces with their tables, in steps of a small pass."""
        shape, derived = self.shape, self.grammar.words + self.grammar.powers
        steps = int(self.chunks.steps[edges[0] : edges[-1]].sum() + edges[-1] - edges[0])
        steps += (len(edges) - 1) * (shape.rows + derived * shape.states * _ENTRY_STEPS)
        return steps * shape.step_cost * (shape.hessian_cost if task.hessian else 1)

    def job(
        self,
        task: r.Task,
        distributions: Float[np.ndarray, "problems rows X"],
        edges: Int[np.ndarray, " pieces+1"],
        sums: r.Sums,
        halt: Halt = _NEVER,
        leak: float = 0.0,
        apart: bool = True,
    ) -> Packed:
        """With room of its own."""
        (states, rows, _), width, grammar = self.shape, self.shape.width, self.grammar
        size = rows // states + (states > 1) + grammar.words + grammar.powers
        matrices = room(size, states, width)
        table = r.Table(
            size=size,
            symbols=grammar.symbols,
            words=grammar.words,
            matrices=matrices,
            transposed=matrices,
            exponents=room(size),
            score=matrices,
            fisher_diagonal=matrices if task.fisher_diagonal else _UNUSED,
            vectors=room(width),
        )
        longest = int(self.chunks.steps.max(initial=0))
        sorts = task.hessian and size > rows // states + 1
        tile = min(_SORTED_TILE if sorts else _TILE, longest + 1)
        steps = longest + 2 if task.score or not task.value else 2
        messages, shifts = room(steps, width), room(steps)
        track = r.Track(tile, room(2, tile, width), messages, messages, shifts, shifts)
        second = self._second_order(size, tile) if task.hessian else _NO_SECOND_ORDER
        model = (states, width, False, rows, distributions, leak, apart)
        parts = (edges, task, self.data, table, track, second, sums, halt)
        return Packed(r.Job._make([*model, *parts]))

    def _second_order(self, size: int, tile: int) -> r.SecondOrder:
        states, width, blocks = self.shape.states, self.shape.width, self.shape.blocks
        derived = self.grammar.words + self.grammar.powers
        return r.SecondOrder(
            blocks=blocks,
            tangents=room(blocks, size * bool(derived), states, states, WIDE),
            pairs=room(blocks, size, states, states, WIDE),
            sensitivity=room(blocks, states, WIDE),
            history=room(tile + 1, states, WIDE),
            sources=room(tile + 1, WIDE + width),
            emitted=room(tile, width),
            beta=room(tile, width),
            places=room(tile + 1),
            edges=room(size + 1),
            score=room(blocks, WIDE),
        )


def padded(vectors: Float[np.ndarray, "problems rows X"], shape: Shape) -> np.ndarray:
    result = aligned_zeros(*vectors.shape[:2], shape.width)
    result[..., : shape.states] = vectors
    return result


def plan_of(
    shape: Shape,
    emissions: Float[np.ndarray, "problems codes width"],
    parsed: Parsed,
    chunks: Chunks,
) -> Plan:
    boundaries = room(len(chunks.start) * (not chunks.opens.all()), shape.width)
    parts = [parsed.rows, parsed.entries, *chunks, boundaries, boundaries, emissions, shape.codes]
    return Plan(shape, parsed.grammar, chunks, Packed(r.Data._make(parts)))
