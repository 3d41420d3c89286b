"""What the kernels take, in the layout that their loops want.

Vectors over the states are padded with zeros to `width`, a multiple of the SIMD vector. The
Hessian's directions run over the transposed `Parameters.distributions`, so entry (r, j) is
direction j * rows + r. They are taken in `blocks` of one wide vector each.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float64, Int16, Int32, Int64

from khmm_torch.runtime.sharing import Halt

Doubles = Float64[np.ndarray, " _"]
ENDS_ONLY, EVERY_STEP = 1, -1
"""Masks on a step's place in the `Track`: two places in turn, or one each."""


class Data(NamedTuple):
    """The parsed steps, their `Chunks`, and the messages around chunks that are not at an end."""

    rows: Int32[np.ndarray, " steps"]
    entries: Int32[np.ndarray, " steps"]
    start: Int64[np.ndarray, " chunks"]
    steps: Int64[np.ndarray, " chunks"]
    problem: Int64[np.ndarray, " chunks"]
    opens: Bool[np.ndarray, " chunks"]
    closes: Bool[np.ndarray, " chunks"]
    weight: Float64[np.ndarray, " chunks"]
    alpha: Float64[np.ndarray, "chunks width"]
    beta: Float64[np.ndarray, "chunks width"]
    emissions: Float64[np.ndarray, "problems codes width"]
    codes: int


class Table(NamedTuple):
    """The matrices that steps move by, each divided by 2 ** `exponents`, and the score in them."""

    size: int
    symbols: int
    words: int
    matrices: Float64[np.ndarray, "size X width"]
    transposed: Float64[np.ndarray, "size X width"]
    exponents: Int64[np.ndarray, " size"]
    score: Float64[np.ndarray, "size X width"]
    fisher_diagonal: Float64[np.ndarray, "size X width"]
    vectors: Float64[np.ndarray, " width"]


class Track(NamedTuple):
    """The messages along a chunk, and the exponent that was scaled out at each.

    A filter is α times its step's emission.
    """

    tile: int  # steps whose sums are added together, while their messages are in the cache
    squares: Float64[np.ndarray, "2 tile width"]
    filters: Float64[np.ndarray, "steps width"]
    beta: Float64[np.ndarray, "steps width"]
    forward_shifts: Int16[np.ndarray, " steps"]
    backward_shifts: Int16[np.ndarray, " steps"]


class SecondOrder(NamedTuple):
    """The Hessian's sums, and room for one tile of steps, which lie in the order of their entry."""

    blocks: int
    tangents: Float64[np.ndarray, "blocks size X X wide"]
    pairs: Float64[np.ndarray, "blocks size X X wide"]
    sensitivity: Float64[np.ndarray, "blocks X wide"]
    history: Float64[np.ndarray, "tile+1 X wide"]
    sources: Float64[np.ndarray, "tile+1 wide+width"]
    emitted: Float64[np.ndarray, "tile width"]
    beta: Float64[np.ndarray, "tile width"]
    places: Int64[np.ndarray, " tile+1"]
    edges: Int64[np.ndarray, " size+1"]
    score: Float64[np.ndarray, "blocks wide"]


class Sums(NamedTuple):
    """The fields of `Pieces`."""

    value: Float64[np.ndarray, " pieces"]
    score: Float64[np.ndarray, "pieces rows X"]
    fisher_diagonal: Float64[np.ndarray, "pieces rows X"]
    half_hessian: Float64[np.ndarray, "pieces D D"]
    carry: Float64[np.ndarray, "pieces D X"]
    emission_score: Float64[np.ndarray, "pieces codes width"]


class Task(NamedTuple):
    """What a pass does. Unless it finds the `boundaries` between chunks, an earlier one has."""

    boundaries: bool = False
    value: bool = False
    score: bool = False
    fisher_diagonal: bool = False
    hessian: bool = False
    emission_score: bool = False


class Job(NamedTuple):
    """One thread's pass. Piece n runs from chunk `edges[n]` to `edges[n + 1]`.

    Without `apart`, all pieces take the first distributions, and write the first sums.
    """

    states: int
    width: int
    maximum: bool
    rows: int
    distributions: Float64[np.ndarray, "problems rows X"]
    leak: float
    apart: bool
    edges: Int64[np.ndarray, " pieces+1"]
    task: Task
    data: Data
    table: Table
    track: Track
    second: SecondOrder
    sums: Sums
    halt: Halt


class Chunk(NamedTuple):
    """One chunk's steps, the row of emissions after them, and the messages at its two ends."""

    rows: Int32[np.ndarray, " steps"]
    entries: Int32[np.ndarray, " steps"]
    steps: int
    last_row: int
    emissions: Float64[np.ndarray, "codes width"]
    alpha: Doubles
    beta: Doubles
