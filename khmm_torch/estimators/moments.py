"""Step one: the joint distribution A of consecutive states that best explains the pair moments."""

import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor

from khmm_torch.arguments import CPU
from khmm_torch.estimators import convex
from khmm_torch.estimators.bounds import Polytope
from khmm_torch.estimators.implicit import implicit
from khmm_torch.estimators.objective import Chain, Objective
from khmm_torch.estimators.pairs import Pairs
from khmm_torch.estimators.problem import neutral
from khmm_torch.estimators.qp import (
    Answer,
    Constraints,
    Curvature,
    Dense,
    Products,
    Program,
    minimise,
)
from khmm_torch.status import Status, flag

_SOLVER_STATES = 12  # beyond this the layer's input, and a dense X²×X² curvature, stop paying
_SLACK = 1e-13


def moment_chain(
    objective: Objective,
    pairs: Pairs,
    bound: Polytope,
    stationary: Bool[Tensor, " G"],
    initial: Float[Tensor, "G more X"],
) -> tuple[Chain, Float[Tensor, "G X"], Int[Tensor, " G"]]:
    """The chain, the number of moves out of each state, and the status."""
    states = pairs.response.shape[1]
    usable = pairs.full_rank & (pairs.number > 0)
    joint, inexact = torch.zeros_like(pairs.moments), torch.zeros_like(usable)
    if usable.any():
        held = objective.held[usable, :states].detach()
        constraints = _constraints(held, bound.take(usable), stationary[usable])
        solution, optimal = _solve(
            pairs.response[usable], pairs.moments[usable], held != 0, constraints
        )
        joint, inexact[usable] = joint.index_put((usable,), solution), ~optimal
    counts = joint * pairs.number[:, None, None]
    counts = counts.where(joint > 1e-13, 0)
    chain = objective.fill(torch.cat([counts + objective.pseudocount, initial], 1))
    guess = torch.cat([neutral(objective)[:, :states], chain[:, states:]], 1)
    status = flag(~pairs.full_rank, Status.RANK_DEFICIENT_SENSOR) | flag(
        inexact, Status.INEXACT_MOMENTS
    )
    status |= flag(pairs.number == 0, Status.NO_PAIRS)
    return chain.where(usable[:, None, None], guess), counts.detach().sum(2), status


def _constraints(
    held: Float[Tensor, "G X X"], bound: Polytope, stationary: Bool[Tensor, " G"]
) -> Constraints:
    count, states = held.shape[:2]
    identity = torch.eye(states, dtype=held.dtype, device=CPU)
    leaving, entering = identity.repeat_interleave(states, 1), identity.repeat(1, states)
    rows = [held.new_ones(count, 1, states**2)]
    if stationary.any():
        rows.append((leaving - entering)[1:] * stationary[:, None, None])
    # A held entry is a fixed share of its row. Held zeros are simply not variables.
    shares = held.nan_to_num(0.0).flatten(1)
    entries = (shares > 0).any(0).nonzero()[:, 0]
    picked = leaving[entries // states] * entering[entries % states]
    own = shares[:, entries, None]
    rows.append((picked - own * leaving[entries // states]) * (own > 0))
    equalities = sum(part.shape[1] for part in rows)
    target = torch.cat(
        [held.new_ones(count, 1), held.new_zeros(count, equalities - 1), bound.lower], 1
    )
    inequality = (torch.arange(target.shape[1], device=CPU) >= equalities).expand(count, -1)
    return Constraints(torch.cat([*rows, bound.matrix @ leaving], 1), target, inequality)


def _force(response: Tensor, moments: Tensor, x: Float[Tensor, "G n"]) -> Float[Tensor, "G n"]:
    """Minus the gradient of half the squared misfit."""
    misfit = moments - response.mT @ x.reshape(moments.shape) @ response
    return (response @ misfit @ response.mT).flatten(1)


def _solve(
    response: Float[Tensor, "G X X"],
    moments: Float[Tensor, "G X X"],
    allowed: Bool[Tensor, "G X X"],
    constraints: Constraints,
) -> tuple[Float[Tensor, "G X X"], Bool[Tensor, " G"]]:
    data = (response.detach(), moments.detach())
    unconstrained = torch.linalg.solve(data[0], torch.linalg.solve(data[0].mT, data[1]), left=False)
    program = _program(*data, unconstrained.flatten(1), allowed.flatten(1), constraints)
    pinned = torch.cat([program.movable, constraints.inequality], 1) & False
    answer = minimise(program, pinned, 1, _SLACK)
    # Where no inequality binds, that linear solve is already the minimum.
    if (hard := ~answer.optimal).any():
        latest = _solve_bounded(data[0][hard], data[1][hard], answer.x[hard], program.take(hard))
        for whole, part in zip(answer, latest, strict=True):
            whole[hard] = part

    def pullback(cotangent: Tensor) -> tuple[Tensor, ...]:
        adjoint = program.curvature.solve(program.face(answer.pinned), cotangent)[0]
        return torch.func.vjp(lambda r, m: _force(r, m, answer.x), *data)[1](adjoint)

    solution = implicit(answer.x.clamp(min=0), pullback, response, moments)
    return solution.reshape(moments.shape), answer.optimal


def _solve_bounded(response: Tensor, moments: Tensor, near: Tensor, program: Program) -> Answer:
    """The solver's answer names a face; the exact minimum on it is then checked for optimality."""
    allowed, constraints = program.movable, program.constraints
    if response.shape[1] <= _SOLVER_STATES:
        solved = convex.solve(response, moments, allowed, constraints)
        near = solved.where(solved.isfinite(), near)
    program = _program(response, moments, near, allowed, constraints)
    pinned = torch.cat(
        [
            near < convex.PRECISION,
            constraints.inequality & (constraints.surplus(near) < convex.PRECISION),
        ],
        1,
    )
    answer = minimise(program, pinned, 200, _SLACK)
    for index in (~answer.optimal).nonzero()[:, 0]:
        if not convex.is_feasible(allowed[index], constraints.take(index)):
            raise ValueError("bound is infeasible: no chain with the held entries satisfies it")
    kept = answer.optimal[:, None]
    return answer._replace(
        x=answer.x.where(kept, program.origin), pinned=answer.pinned.where(kept, pinned)
    )


def _program(
    response: Tensor, moments: Tensor, near: Tensor, allowed: Tensor, constraints: Constraints
) -> Program:
    gram, origin = response @ response.mT, near * allowed
    norms = gram.diagonal(dim1=1, dim2=2)
    diagonal = (norms[:, :, None] * norms[:, None]).flatten(1)

    def product(problems: Tensor, x: Tensor) -> Tensor:
        return (gram[problems] @ x.reshape(-1, *gram.shape[1:]) @ gram[problems]).flatten(1)

    curvature: Curvature = Products(product, torch.arange(len(gram), device=CPU), 0 * origin, 1e-12)
    if gram.shape[1] <= _SOLVER_STATES:
        curvature = Dense(torch.einsum("gik,gjl->gijkl", gram, gram).flatten(3).flatten(1, 2))
    force = _force(response, moments, origin)
    return Program(
        curvature.plus(1e-15 * diagonal), force, origin, diagonal.rsqrt(), allowed, constraints
    )
