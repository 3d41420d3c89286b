"""The gradient of the filtered and smoothed probabilities, in tensor operations.

docs/method.md derives it. Both results are ratios, so any scale of a message may be held fixed.
"""

from typing import NamedTuple

import torch
from jaxtyping import Float
from torch import Tensor

from khmm_torch.data.sequences import Sequences, Steps
from khmm_torch.inference.scan import in_groups, posteriors
from khmm_torch.inference.semiring import Semiring
from khmm_torch.markov.links import Links, Vectors, pair_sums
from khmm_torch.markov.parameters import Parameters
from khmm_torch.runtime.memory import blocks
from khmm_torch.runtime.prefix import RunningProduct

_VECTORS = 24  # that are held for each step at once


def posterior_gradient(
    parameters: Parameters, sequences: Sequences, smooth: bool, cotangent: Vectors
) -> Parameters:
    filters, first = posteriors(parameters, sequences, Semiring.SUM, False), 0
    total = Parameters(*(x.new_zeros(x.shape) for x in parameters))
    for steps in in_groups(sequences, _VECTORS * parameters.states):
        part = slice(first, first := first + len(steps.codes))
        _add(total, parameters, steps, filters[part], cotangent[part], smooth)
    return total


def _add(
    total: Parameters,
    parameters: Parameters,
    steps: Steps,
    filters: Vectors,
    cotangent: Vectors,
    smooth: bool,
) -> None:
    links, opens = Links.of(parameters, steps), steps.opens[:, None]
    backward, picks = links.reversed(), links.picks.where(~steps.opens, len(links.table))

    def leaving(scales: Vectors, sources: Vectors) -> Vectors:
        return _arriving(backward, scales.flip(0), sources.flip(0)).flip(0)

    def add_pairs(before: Vectors, after: Vectors) -> None:
        """The pairs that span two sequences go to a spare matrix."""
        sums = pair_sums(picks[1:], len(links.table) + 1, before[:-1], after[1:])
        total.transitions.add_(sums[:-1].view_as(total.transitions))

    emitted, initial = steps.emitted(parameters.emissions), parameters.initial[steps.problem]
    alpha = initial.where(opens, _arriving(links, torch.zeros_like(filters), filters))
    inverse = 1 / torch.linalg.vecdot(alpha, emitted)[:, None]
    scales, closes = emitted * inverse, steps.closes[:, None]
    # Of the observations after a step. Its inner product with the filter is one.
    ahead: Tensor = leaving(scales, scales * closes) + closes if smooth else torch.ones_like(closes)
    centred = cotangent - (cotangent * filters * ahead).sum(1, keepdim=True)

    of_filter = centred * ahead
    of_filter += leaving(scales, scales * of_filter)
    add_pairs(filters, of_alpha := scales * of_filter)
    total.initial.index_add_(0, steps.problem[steps.opens], of_alpha[steps.opens])
    of_emitted = alpha * of_filter
    if smooth:
        of_ahead = centred * filters
        of_beta = _arriving(links, scales, of_ahead)
        add_pairs(of_ahead.addcmul_(scales, of_beta), scales * ahead)
        of_emitted.addcmul_(of_beta, ahead)
    rows = steps.problem * parameters.emissions.shape[1] + steps.codes + 1
    total.emissions.flatten(0, 1).index_add_(0, rows, of_emitted.mul_(inverse))


def _arriving(links: Links, scales: Vectors, sources: Vectors) -> Vectors:
    """x[t] = (x[t - 1] * scales[t - 1] + sources[t - 1]) @ matrix, and zero where a run opens."""
    running, parts = RunningProduct(_then), [sources[:0]]
    scales, sources = scales.roll(1, 0), sources.roll(1, 0)
    for part in blocks(len(sources), 8 * sources.shape[1] ** 2, sources.device):
        matrices = links.table[links.picks[part]] * ~links.opens[part, None, None]
        maps = _Affine(scales[part, :, None] * matrices, sources[part, None] @ matrices)
        parts.append(running.feed(maps, links.opens[part]).offset[:, 0])
    return torch.cat(parts)


class _Affine(NamedTuple):
    matrix: Float[Tensor, "steps X X"]
    offset: Float[Tensor, "steps 1 X"]


def _then(first: _Affine, second: _Affine) -> _Affine:
    return _Affine(first.matrix @ second.matrix, first.offset @ second.matrix + second.offset)
