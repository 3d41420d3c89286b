"""The plain parallel scan in log space: exact over any range, and differentiable to any order.

A number is a mantissa times the exponential of a log-scale. The scale carries the magnitude and is
never differentiated; the mantissa carries the derivatives. Unlike a bare logarithm, that keeps the
derivatives right at an exact zero.
"""

import math

import torch
from jaxtyping import Float
from torch import Tensor

from khmm_torch.observations import Sequences
from khmm_torch.runtime.memory import blocks
from khmm_torch.runtime.prefix import Elements, join, take

# The scale of a zero. Paths through many zeros must not drown the derivative along those with few.
_ZERO_SCALE = -50.0
_LARGEST_LOG_RATIO = 300.0


def lift(values: Tensor) -> Elements:
    """Numbers as mantissas and log-scales."""
    size = values.detach().abs().where(values != 0, math.exp(_ZERO_SCALE))
    return values / size, size.log()


def times(first: Elements, second: Elements) -> Elements:
    return first[0] * second[0], first[1] + second[1]


def total(numbers: Elements, axis: int) -> Elements:
    mantissa, scale = numbers
    largest = scale.where(mantissa != 0, -torch.inf).amax(axis, keepdim=True)
    largest = largest.where(largest > -torch.inf, scale.amax(axis, keepdim=True))
    summed = (mantissa * (scale - largest).clamp(max=_LARGEST_LOG_RATIO).exp()).sum(axis)
    size = summed.detach().abs().where(summed != 0, 1)
    return summed / size, largest.squeeze(axis) + size.log()


def matmul(first: Elements, second: Elements) -> Elements:
    rows = tuple(part[..., :, :, None] for part in first)
    return total(times(rows, tuple(part[..., None, :, :] for part in second)), -2)


def log_likelihood(
    chain: Float[Tensor, "G origins X"],
    table: Float[Tensor, "G rows X"],
    sequences: Sequences,
    longest: int,
) -> Float[Tensor, " G"]:
    count, states, device = len(chain), chain.shape[-1], chain.device
    if not longest:
        return 0 * chain.sum((1, 2))
    starts, lengths, weights = (part.flatten().to(device) for part in sequences[1:])
    owners = torch.arange(count, device=device).repeat_interleave(len(starts) // count)
    stay = lift(torch.eye(states, dtype=chain.dtype, device=device))
    floats, values = 8 * states**3, []
    for part in blocks(len(starts), floats * longest, device):
        owner, start, length = owners[part], starts[part], lengths[part]
        moves = lift(chain[owner, :-1])
        prior = lift(chain[owner, -1:])
        for span in blocks(longest, floats * len(owner), device):
            time = torch.arange(span.start, span.stop, device=device)[:, None]
            places = (start + time).clamp(max=len(sequences.codes) - 1)
            emitted = lift(table[owner, (sequences.codes[places].long() + 1) * (time < length)])
            steps = times(
                tuple(x[..., None] for x in emitted), _moves(moves, stay, time + 1 < length)
            )
            prior = matmul(prior, _reduce(steps))
        mantissa, scale = total(tuple(x[:, 0] for x in prior), -1)
        value = (mantissa.where(mantissa > 0, 1).log() + scale).where(mantissa > 0, -torch.inf)
        values.append(value.where(length > 0, 0))
    return (torch.cat(values) * weights).reshape(count, -1).sum(1)


def _moves(moves: Elements, stay: Elements, moving: Tensor) -> Elements:
    """Nothing moves after a sequence's last symbol."""
    return tuple(a.where(moving[..., None, None], b) for a, b in zip(moves, stay, strict=True))


def _reduce(matrices: Elements) -> Elements:
    while (count := len(matrices[0])) > 1:
        paired = matmul(take(matrices, slice(0, count - 1, 2)), take(matrices, slice(1, count, 2)))
        matrices = join(paired, take(matrices, slice(-1, None))) if count % 2 else paired
    return tuple(part[0] for part in matrices)
