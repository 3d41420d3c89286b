"""What the kernels take, in the layout that their loops want.

Vectors over the states are padded with zeros to `width`, a multiple of the narrow SIMD vector. The
Hessian's directions run over the transposed `Parameters.distributions`, so entry (r, j) is
direction j * rows + r; they are padded to `span`, a multiple of the wide SIMD vector.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from khmm_torch.inference.backends.chunks import Chunks

Flat = Float[np.ndarray, " doubles"]
LATEST, ENDS_ONLY, EVERY_STEP = 0, 1, -1
"""Masks on a step's place in a `Track`: one place for all steps, two in turn, or one each."""


class Sizes(NamedTuple):
    states: int
    rows: int
    width: int
    span: int


class Inputs(NamedTuple):
    """`matrices` has the rows of `Parameters.distributions`, and then each matrix transposed.

    A tuple's length is part of its type, so X + 1 items in `unroll` make X a constant of the
    compiled code, and unroll the loops over states. One item gives code for any X.
    """

    unroll: tuple[int, ...]
    states: int
    codes: Int[np.ndarray, " steps"]
    picks: Any
    matrices: Float[np.ndarray, "problems 2*rows-1 width"]
    emissions: Float[np.ndarray, "problems codes width"]
    chunks: Chunks


class Model(NamedTuple):
    """`Inputs` for one problem."""

    sizes: Sizes
    problem: int
    codes: Int[np.ndarray, " steps"]
    picks: Any
    matrices: Float[np.ndarray, "2*rows-1 width"]
    emissions: Float[np.ndarray, "codes width"]


class Stretch(NamedTuple):
    """Consecutive steps of the codes."""

    start: int
    steps: int


class Tile(NamedTuple):
    """A few steps of a chunk, from `first` on, which all use the matrix that begins at `row`."""

    first: int
    steps: int
    row: int


class Plan(NamedTuple):
    """Each piece's chunks, and the messages around it unless a sequence opens or closes there."""

    first: Int[np.ndarray, " pieces"]
    stop: Int[np.ndarray, " pieces"]
    alpha: Float[np.ndarray, "pieces width"]
    beta: Float[np.ndarray, "pieces width"]


class Track(NamedTuple):
    """The messages along a chunk. A filter is α times its step's emission.

    `scales` has two factors a step: of the α after it, and of its β. `alpha_mask` places α, and
    `mask` the others.
    """

    alpha: Flat
    filters: Flat
    beta: Flat
    scales: Flat
    alpha_mask: int
    mask: int


class Scratch(NamedTuple):
    """Room for one tile, which stays in the first-level cache, and for one chunk's score."""

    first_alpha: Flat
    beta: Flat  # over the likelihood, so that a filter times this is a term of the score
    squared: Flat
    sensitivities: Flat
    sources: Flat
    emitted: Flat
    score: Flat
    transposed_score: Flat


class Sums(NamedTuple):
    """The fields of `Pieces`, padded. Those that are not asked for are empty."""

    value: Float[np.ndarray, " pieces"]
    score: Float[np.ndarray, "pieces rows width"]
    fisher_diagonal: Float[np.ndarray, "pieces rows width"]
    half_hessian: Float[np.ndarray, "pieces D span"]
    carry: Float[np.ndarray, "pieces X span"]
    emission_rows: Int[np.ndarray, " steps"]
    emission_score: Float[np.ndarray, "steps width"]
