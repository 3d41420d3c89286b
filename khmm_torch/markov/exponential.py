"""exp(tQ) for one generator and many times, by uniformization and squaring.

With λ the fastest rate of leaving, I + Q/λ is stochastic, and exp(tQ) is a Poisson mixture of its
powers. Nothing is subtracted, so zeros stay exact, small entries keep their digits, and repeated
eigenvalues do not matter. Where there are many times, they share the powers.
"""

import numpy as np
import torch
from jaxtyping import Float, Int
from torch import Tensor

from khmm_torch.data.arguments import normalised
from khmm_torch.runtime.devices import CPU
from khmm_torch.runtime.transformable import transformable

# Terms of the series, and the largest λt that they serve to rounding. Many times repay more powers.
_FOR_FEW, _FOR_MANY, _MANY = (16, 0.5), (32, 3.0), 8
_SPARE_TERMS = 8  # beyond those of the longest path between two states
_SLOWEST = 1e-100  # stands in for λ where nothing moves
_RENORMALISE_EVERY = 8  # squarings, each of which doubles the error of a row's sum
_TINY = 6  # states
ItemsLast = Float[Tensor, "X X items"]


def generator(rates: Float[Tensor, "*batch X X"]) -> Float[Tensor, "*batch X X"]:
    """With the diagonal that makes each row sum to zero, whatever was there."""
    diagonal = torch.eye(rates.shape[-1], dtype=torch.bool, device=rates.device)
    off_diagonal = rates.masked_fill(diagonal, 0)
    return off_diagonal - torch.diag_embed(off_diagonal.sum(-1))


@transformable
def exponentials(
    matrix: Float[Tensor, "*batch X X"], times: Float[Tensor, "*batch times"]
) -> Float[Tensor, "*batch times X X"]:
    """Of a generator, differentiable in it and in the times."""
    states, is_many = matrix.shape[-1], times.shape[-1] >= _MANY
    terms, reach = _FOR_MANY if is_many else _FOR_FEW
    while terms < states + _SPARE_TERMS:
        terms *= 2
    # Any λ that is large enough gives the same function, so it need not be differentiated.
    fastest = (-matrix.detach().diagonal(dim1=-2, dim2=-1)).amax(-1, True).clamp(min=_SLOWEST)
    jumps = fastest * times
    halvings = (jumps.detach() / reach).log2().ceil().clamp(min=0).nan_to_num(0.0, 0.0)
    identity = torch.eye(states, dtype=matrix.dtype, device=matrix.device)
    factorials = torch.arange(terms, device=matrix.device).double().clamp(min=1).cumprod(0)
    mixture = _from_shared_powers if is_many else _by_horner
    mixed = mixture(identity + matrix / fastest[..., None], jumps / halvings.exp2(), 1 / factorials)
    squared = _squared(mixed.reshape(-1, states, states), halvings.flatten().long().to(CPU).numpy())
    return squared.reshape(*times.shape, states, states)


def _from_shared_powers(
    step: Float[Tensor, "*batch X X"],
    means: Float[Tensor, "*batch times"],
    coefficients: Float[Tensor, " terms"],
) -> Float[Tensor, "*batch times X*X"]:
    """The number of terms doubles in each round. The coefficients go with the few powers."""
    states, means = step.shape[-1], means[..., None, :]
    identity = torch.eye(states, dtype=step.dtype, device=step.device)
    weights, powers = (-means).exp(), identity.expand_as(step)
    while weights.shape[-2] < len(coefficients):
        weights, means = torch.cat([weights, weights * means], -2), means * means
        powers, step = torch.cat([powers, powers @ step], -2), step @ step
    return weights.mT @ (powers.unflatten(-2, (-1, states)).flatten(-2) * coefficients[:, None])


def _by_horner(
    step: Float[Tensor, "*batch X X"],
    means: Float[Tensor, "*batch times"],
    coefficients: Float[Tensor, " terms"],
) -> Float[Tensor, "items X X"]:
    """For each time alone, in the fourth power: Paterson and Stockmeyer's scheme."""
    first = (step[..., None, :, :] * means[..., None, None]).flatten(0, -3)
    first = first.permute(1, 2, 0).contiguous()
    identity = torch.eye(len(first), dtype=step.dtype, device=step.device)[..., None]
    second = _product(first, first)
    powers = torch.stack([identity.expand_as(first), first, second, _product(second, first)])
    *lower, total = torch.tensordot(coefficients.reshape(-1, len(powers)), powers, 1)
    fourth = _product(second, second)
    for cubic in reversed(lower):
        total = cubic + _product(total, fourth)
    return (total * (-means).exp().flatten()).permute(2, 0, 1).contiguous()


def _product(left: ItemsLast, right: ItemsLast) -> ItemsLast:
    """For tiny matrices, vectors across the items are several times faster than `matmul`."""
    if len(left) <= _TINY:
        return (left[:, :, None] * right).sum(1)
    return (left.permute(2, 0, 1) @ right.permute(2, 0, 1)).permute(1, 2, 0)


def _squared(
    matrices: Float[Tensor, "items X X"], repeats: Int[np.ndarray, " items"]
) -> Float[Tensor, "items X X"]:
    """Each as often as it needs, so that one very long gap costs the others nothing."""
    (order,) = repeats.nonzero()
    if not len(order):
        return matrices
    order = order[np.argsort(repeats[order], kind="stable")]
    places = torch.from_numpy(order).to(matrices.device)
    pending, done = matrices.index_select(0, places), []
    for level, finished in enumerate(np.bincount(repeats[order])[1:].tolist(), 1):
        pending = pending @ pending
        pending = pending if level % _RENORMALISE_EVERY else normalised(pending)
        ready, pending = pending.split([finished, len(pending) - finished])
        done.append(ready)
    return matrices.index_copy(0, places, torch.cat(done))
