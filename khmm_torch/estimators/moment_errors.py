"""Standard errors of the moment estimate, from the influence of each pair of steps."""

import torch
from jaxtyping import Float
from torch import Tensor

from khmm_torch.arguments import CPU
from khmm_torch.estimators.newton import shares
from khmm_torch.estimators.objective import Chain
from khmm_torch.estimators.pairs import pairs_of
from khmm_torch.estimators.problem import Problem
from khmm_torch.estimators.uncertainty import LEAST_VISITS, Errors, capped
from khmm_torch.likelihood.messages import lay_out
from khmm_torch.runtime.memory import blocks


def moment_errors(problem: Problem, chain: Chain) -> Errors:
    """The errors of the unconstrained solution; constraints that bind make them cautious."""
    objective, states, pairs = problem.objective, problem.states, pairs_of(problem)
    # With these features the mean in state i is the i-th unit vector.
    duals = pairs.features @ pairs.response.inverse().to(pairs.features.device)
    free, own = objective.free[:, :states], shares(objective, chain)[:, :states]
    covariances = []
    for g in range(len(chain)):
        steps = lay_out(duals[g, None], objective.sequences.take(slice(g, g + 1)))
        before = steps.emitted[:-1] * ~steps.opens[1:, None]
        visits = (before * steps.emitted[1:].sum(1, keepdim=True)).sum(0).to(CPU)
        spread = _spread(before, steps.emitted[1:], chain[g, :states].to(before.device)).to(CPU)
        # One stray move's worth keeps an entry that was never seen from looking certain.
        stray = (chain[g, :states] == 0).flatten().double()
        unknown = (visits < LEAST_VISITS) | ~pairs.full_rank[g]
        spread += torch.diag(stray + 1e6 * unknown.repeat_interleave(states) * len(before) ** 2)
        rows = (torch.diag_embed(free[g].double()) - own[g, :, :, None] * free[g, :, None]).unbind()
        keep = torch.block_diag(*rows) / visits.clamp(min=LEAST_VISITS).repeat_interleave(states)
        covariances.append(keep @ spread @ keep.mT)
    zeros = torch.zeros_like(own)
    return capped(Errors(torch.stack(covariances), zeros, zeros))


def _spread(
    before: Float[Tensor, "steps X"], after: Float[Tensor, "steps X"], moves: Float[Tensor, "X X"]
) -> Float[Tensor, "X*X X*X"]:
    """A pair's influence has mean zero given the past, so only neighbours are correlated."""
    size = moves.numel()
    total = moves.new_zeros(size, size)
    for part in blocks(len(before), 4 * size, before.device):
        first, second = (x[part.start : part.stop + 1] for x in (before, after))
        surprise = second[:, None] - moves * second.sum(1)[:, None, None]
        influence = (first[..., None] * surprise).flatten(1)
        own, lagged = influence[: part.stop - part.start], influence[:-1].mT @ influence[1:]
        total += own.mT @ own + lagged + lagged.mT
    values, vectors = torch.linalg.eigh(total.to(CPU))
    return vectors * values.clamp(min=0) @ vectors.mT
