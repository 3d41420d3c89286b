"""The gradient of the filtered and smoothed probabilities, by recursions as cheap as their own.

docs/method.md derives it. Both results are ratios, so any scale of a message may be held fixed.
"""

import torch
from torch import Tensor

from khmm_torch.data.sequences import Sequences, Steps
from khmm_torch.inference.backends import backend_for
from khmm_torch.inference.scan import in_groups
from khmm_torch.inference.semiring import Semiring
from khmm_torch.markov.parameters import Parameters
from khmm_torch.markov.recurrences import Links, Vectors, arriving, pair_sums

_VECTORS = 24  # that are held for each step at once


def posterior_gradient(
    parameters: Parameters, sequences: Sequences, smooth: bool, found: Vectors, cotangent: Vectors
) -> Parameters:
    """Of the probabilities that were `found`, wherever a forward-backward pass is reliable."""
    backend, first = backend_for(sequences.codes.device), 0
    filters = backend.posteriors(parameters, sequences, Semiring.SUM, False) if smooth else found
    centred = cotangent - torch.linalg.vecdot(cotangent, found)[:, None]
    total = Parameters(*(x.new_zeros(x.shape) for x in parameters))
    for steps in in_groups(sequences, _VECTORS * parameters.states):
        part = slice(first, first := first + len(steps.codes))
        _add(total, parameters, steps, filters[part], centred[part], smooth)
    return total


def _add(
    total: Parameters,
    parameters: Parameters,
    steps: Steps,
    filters: Vectors,
    centred: Vectors,
    smooth: bool,
) -> None:
    links, opens = Links.of(parameters, steps), steps.opens[:, None]
    backward, picks = links.reversed(), links.picks.where(~steps.opens, len(links.table))

    def leaving(scales: Vectors, sources: Vectors) -> Vectors:
        return arriving(backward, scales.flip(0), sources.flip(0)).flip(0)

    def add_pairs(before: Vectors, after: Vectors) -> None:
        """The pairs that span two sequences go to a spare matrix."""
        sums = pair_sums(picks[1:], len(links.table) + 1, before[:-1], after[1:])
        total.transitions.add_(sums[:-1].view_as(total.transitions))

    emitted, initial = steps.emitted(parameters.emissions), parameters.initial[steps.problem]
    alpha = initial.where(opens, arriving(links, torch.zeros_like(filters), filters))
    inverse = 1 / torch.linalg.vecdot(alpha, emitted)[:, None]
    scales, closes = emitted * inverse, steps.closes[:, None]
    # Of the observations after a step. Its inner product with the filter is one.
    ahead: Tensor = leaving(scales, scales * closes) + closes if smooth else torch.ones_like(closes)

    of_filter = centred * ahead
    of_filter += leaving(scales, scales * of_filter)
    add_pairs(filters, of_alpha := scales * of_filter)
    total.initial.index_add_(0, steps.problem[steps.opens], of_alpha[steps.opens])
    of_emitted = alpha * of_filter
    if smooth:
        of_ahead = centred * filters
        of_beta = arriving(links, scales, of_ahead)
        add_pairs(of_ahead.addcmul_(scales, of_beta), scales * ahead)
        of_emitted.addcmul_(of_beta, ahead)
    rows = steps.problem * parameters.emissions.shape[1] + steps.codes + 1
    total.emissions.flatten(0, 1).index_add_(0, rows, of_emitted.mul_(inverse))
