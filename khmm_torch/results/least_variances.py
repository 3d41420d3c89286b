"""The variances that one step's Fisher information leaves in a transition matrix.

Its context grows until a longer one adds nothing. docs/method.md has the rules.
"""

import itertools
import math
from typing import NamedTuple

import torch
from jaxtyping import Bool, Float
from torch import Tensor

from khmm_torch.inference.information import (
    Moves,
    corrected_mean,
    mean_of,
    of_drawn_windows,
    of_every_word,
)
from khmm_torch.inference.windows import System
from khmm_torch.runtime.memory import require

_MOST_WORDS, _MOST_TANGENTS = 2**17, 2**23  # beyond either, drawing costs less than listing
_SLOWEST = 0.8  # the share of its last change that a further symbol may bring, to be extrapolated
_EXACT = 1e-9  # a change that is rounding
_CONTEXTS = [2**k for k in range(3, 14)]
_PILOT, _PILOT_FOR_EACH = 2048, 8  # windows that try a context, and at least so many for each move
_GROUPS = 8  # of windows, whose spread shows the noise
_MOST_PRODUCTS = 2**33  # steps times X² that are drawn in all: about half a minute
_RIDGE, _UNVISITED = 1e-12, 1e-30
_FLAT = 1e-2  # the share of a variance that the ridge alone may be holding down

Square = Float[Tensor, "X X"]
Watched = Float[Tensor, " X*X+n"]


class Precision(NamedTuple):
    """As shares of a standard error. What is left of a bias is far less than its last `change`."""

    change: float
    noise: float


class Variances(NamedTuple):
    """Infinite where the data says nothing. `doubt` is the share by which errors may be off."""

    values: Square
    doubt: float = 0.0


def least_variances(system: System, free: Bool[Tensor, "X X"], precision: Precision) -> Variances:
    moves = Moves.of(system, free)
    if not (size := len(moves.rows)):
        return Variances(0 * system.distributions[:-1])
    require((_GROUPS + 6) * size**2, f"the information on {size} entries")
    listed = _by_listing(system, moves, precision.change) if system.family is None else None
    if listed is None:
        return _by_drawing(system, moves, precision)
    return Variances(listed[:-size].view(free.shape))


def _inverse(system: System, moves: Moves, information: Float[Tensor, "n n"]) -> Square:
    visits, states = system.distributions[-1, moves.rows], len(system.sensor)
    scale = (information.diagonal() + visits + _UNVISITED).detach().rsqrt()
    along, ridge = moves.matrix * scale[:, None], torch.diag(torch.full_like(scale, _RIDGE))
    solved = torch.linalg.solve(information * scale.outer(scale) + ridge, along)
    variances = (along * solved).sum(0)
    is_flat = _RIDGE * solved.square().sum(0) > _FLAT * variances
    return variances.masked_fill(is_flat, torch.inf).view(states, states)


def _watched(system: System, moves: Moves, information: Float[Tensor, "n n"]) -> Watched:
    """The variances can pause while the information still grows, so its diagonal follows them."""
    diagonal = information.diagonal() + _EXACT * system.distributions[-1, moves.rows]
    return torch.cat([_inverse(system, moves, information).flatten(), diagonal])


def _mean(system: System, moves: Moves, sums: Tensor) -> Float[Tensor, "n n"]:
    """The correction would tilt a flat direction into entries that it leaves alone."""
    is_determined = _inverse(system, moves, mean_of(sums.detach())).isfinite().all()
    return corrected_mean(sums) if is_determined else mean_of(sums)


def _change(before: Watched, after: Watched) -> float:
    """The largest in their square roots, as a share."""
    logs = (after / before).detach().log().nan_to_num(0.0, torch.inf, torch.inf)
    return float(logs.abs().max()) / 2


def _by_listing(system: System, moves: Moves, tolerance: float) -> Watched | None:
    """Each further symbol of context changes them by about a fixed share of what the last did."""
    shorter, found, limits = 0 * moves.rows[:, None], list[Watched](), list[Watched]()
    for length in range(2, _MOST_WORDS.bit_length()):
        words = system.sensor.shape[1] ** (length - 1)
        if words > _MOST_WORDS or words * moves.changes.numel() > _MOST_TANGENTS:
            break
        whole = of_every_word(system, moves, length)
        found.append(_watched(system, moves, whole - shorter))
        shorter = whole
        if len(found) < 3 or not all(x.isfinite().all() for x in found[-3:]):
            continue
        if _change(found[-3], found[-1]) < _EXACT:
            return found[-1]
        earlier, latest = torch.stack([x.where(x > 0, 1) for x in found[-3:]]).log().diff(dim=0)
        share = (earlier * latest).sum() / earlier.square().sum()
        limits.append(found[-1] * (latest * share / (1 - share.clamp(max=_SLOWEST))).exp())
        change = _change(*limits[-2:]) if len(limits) > 1 and share < _SLOWEST else math.inf
        if change < tolerance * (1 - share.clamp(min=0)):
            return limits[-1]
    return None


def _by_drawing(system: System, moves: Moves, precision: Precision) -> Variances:
    count = max(_PILOT, _PILOT_FOR_EACH * len(moves.rows))
    context, bias = _context(system, moves, count, precision.change)
    most = _MOST_PRODUCTS // (2 * _GROUPS * context * (len(system.sensor) + 2) ** 2)
    groups, drawn, seeds = system.sensor.new_zeros(_GROUPS, 1, 1), 0, itertools.count(1)
    while True:
        more = (of_drawn_windows(system, moves, context, count, next(seeds)) for _ in groups)
        groups, drawn = groups + torch.stack(list(more)), drawn + count
        whole = groups.sum(0)
        with torch.no_grad():  # by the jackknife
            logs = torch.stack(
                [_inverse(system, moves, _mean(system, moves, whole - x)) for x in groups]
            ).log()
            noise = (
                float(logs.std(0).nan_to_num(0.0).max()) / 2 * (_GROUPS - 1) / math.sqrt(_GROUPS)
            )
        if noise < precision.noise or 2 * drawn > most:
            values = _inverse(system, moves, _mean(system, moves, whole))
            return Variances(values, 2 * noise + bias)
        count = drawn


@torch.no_grad()
def _context(system: System, moves: Moves, count: int, tolerance: float) -> tuple[int, float]:
    """The first whose earlier half changes little, in the same windows. Or else that change too."""
    for context in _CONTEXTS:
        both = (of_drawn_windows(system, moves, context, count, 0, x) for x in (context // 2, 0))
        shorter, longer = (_watched(system, moves, _mean(system, moves, x)) for x in both)
        # Words of 2X symbols determine all that any words do.
        may_be_flat = context >= 2 * len(system.sensor) or longer.isfinite().all()
        if (change := _change(shorter, longer)) < tolerance and may_be_flat:
            return context, 0.0
    return context, min(change, 1.0)
