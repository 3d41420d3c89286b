"""The share of a fit test's residuals that a change of the parameters could explain."""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Float64

from khmm_torch.runtime.algebra import Vector, add_multiple, dot
from khmm_torch.runtime.compiled import routine
from khmm_torch.runtime.records import Packed, room

_ROUNDING = 1e-9  # a direction with only this share of it new is not new


class _Span(NamedTuple):
    size: int
    words: int
    expected: Float64[np.ndarray, "problems words"]
    basis: Float64[np.ndarray, "problems size words"]
    factors: Vector


def fitted_directions(
    expected: Float[np.ndarray, "problems words"], score: Float[np.ndarray, "problems n words"]
) -> Float[np.ndarray, "problems n words"]:
    """How the parameters can move residuals that are divided by the root of `expected` plus one.

    The rows are orthonormal, or zero. They are written over `score`.
    """
    count, size, words = score.shape
    routine(_orthonormalise, _Span)(
        Packed(_Span(size, words, expected, score, room(words))), 0, count
    )
    return score


def _orthonormalise(span: _Span, first: int, stop: int) -> None:
    """Modified Gram-Schmidt. The rows that it keeps move to the front."""
    words = span.words
    for problem in range(first, stop):
        basis, expected = span.basis + problem * span.size * words, span.expected + problem * words
        rank = 0
        for k in range(words):
            span.factors[k] = expected[k] / math.sqrt(expected[k] + 1)
        for n in range(span.size):
            row, given = basis + rank * words, basis + n * words
            for k in range(words):
                slope, given[k] = given[k] * span.factors[k], 0.0
                row[k] = slope
            length = math.sqrt(dot(row, row, words))
            for earlier in range(0, rank * words if length else 0, words):
                add_multiple(row, -dot(row, basis + earlier, words), basis + earlier, words)
            left = math.sqrt(dot(row, row, words))
            is_new = left > _ROUNDING * (length + 1)
            for k in range(words):
                row[k] = row[k] / left if is_new else 0.0
            rank += is_new
