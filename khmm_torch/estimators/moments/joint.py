"""The joint distribution A of consecutive states that best explains the pair moments."""

from functools import partial

import numpy as np
import torch
from jaxtyping import Bool, Float
from torch import Tensor

from khmm_torch.estimators.core.problem import Problem
from khmm_torch.estimators.moments import convex
from khmm_torch.estimators.moments.bounds import Polytope
from khmm_torch.estimators.moments.convex import MomentProblem
from khmm_torch.markov.stochastic import neutral
from khmm_torch.optimize.curvature import Dense, MatrixFree, Vector
from khmm_torch.optimize.qp import Answer, Constraints, Program, minimise
from khmm_torch.optimize.rules import FEASIBLE
from khmm_torch.optimize.solution import Solution
from khmm_torch.runtime.batches import choose, each, put, take
from khmm_torch.runtime.devices import CPU
from khmm_torch.runtime.gradients import implicit
from khmm_torch.status import Status, flag

_SOLVER_STATES = 12  # beyond this the layer's input, and a dense X²×X² curvature, stop paying
_MULTIPLIER_TOLERANCE = 1e-13  # the misfit's gradient is of order one, so this is its rounding
_ROUNDS = 200  # of pivoting, should the layer's active set be wrong or absent
_PRECISION = 1e-12  # of conjugate gradients, whose products are exact here
_RIDGE = 1e-15  # of the diagonal: keeps a nearly singular sensor solvable, and moves no digit


def match_pairs(
    problem: Problem, bound: Polytope, stationary: bool | None = None, by_layer: bool = True
) -> Solution:
    """Where the pairs say nothing, the solution is a neutral guess.

    Unless it is `by_layer`, pivoting alone finds the constraints that bind.
    """
    model, pairs = problem.model, problem.pairs
    usable = pairs.full_rank & (pairs.number > 0)
    joint, inexact = torch.zeros_like(pairs.moments), torch.zeros_like(usable)
    if usable.any():
        held = model.transition(model.held)[usable].detach()
        balanced = _are_balanced(problem) if stationary is None else usable & bool(stationary)
        constraints = _constraints(held, bound.take(usable), balanced[usable])
        data = (pairs.response[usable], pairs.moments[usable])
        solved, optimal = _solve(MomentProblem(*data, held.flatten(1) != 0, constraints), by_layer)
        joint, inexact[usable] = joint.index_put((usable,), solved), ~optimal
    counts = (joint * pairs.number[:, None, None]).where(joint > FEASIBLE, 0)
    weights = choose(usable, counts + problem.pseudocount, neutral(model.states))
    status = flag(inexact, Status.INEXACT_MOMENTS) | flag(pairs.number == 0, Status.NO_PAIRS)
    visits = counts.detach().sum(2).repeat_interleave(model.states, 1)
    theta, unknown = model.of(weights, problem.first_states), pairs.number * torch.nan
    return Solution(theta, unknown, visits, torch.zeros_like(status), status)


def _are_balanced(problem: Problem) -> Bool[Tensor, " problems"]:
    """One unbroken sequence enters each state as often as it leaves it, give or take one step."""
    is_one = torch.from_numpy(np.count_nonzero(problem.panel.sequences.lengths.numpy(), 1) == 1)
    is_unbroken = problem.pairs.number == problem.objective.steps - 1
    return is_one & is_unbroken & problem.model.free_entries.all((1, 2))


def _constraints(
    held: Float[Tensor, "problems X X"], bound: Polytope, stationary: Bool[Tensor, " problems"]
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
    share = shares[:, entries, None]
    rows.append((picked - share * leaving[entries // states]) * (share > 0))
    equalities = sum(part.shape[1] for part in rows)
    targets = [held.new_ones(count, 1), held.new_zeros(count, equalities - 1), bound.lower]
    matrix = torch.cat([*rows, bound.matrix @ leaving], 1)
    inequality = (torch.arange(matrix.shape[1], device=CPU) >= equalities).expand(count, -1)
    return Constraints(matrix, torch.cat(targets, 1), inequality)


def _gradient(response: Tensor, moments: Tensor, x: Vector) -> Vector:
    """Of half the squared misfit."""
    misfit = response.mT @ x.reshape(moments.shape) @ response - moments
    return (response @ misfit @ response.mT).flatten(1)


def _solve(
    tracked: MomentProblem, by_layer: bool
) -> tuple[Float[Tensor, "problems X X"], Bool[Tensor, " problems"]]:
    """The minimum, with its gradient, and whether it passed the check of optimality."""
    response, moments, *_ = problem = each(Tensor.detach, tracked)
    half = torch.linalg.solve(response.mT, moments)
    unconstrained = torch.linalg.solve(response, half, left=False)
    program = _program(problem, unconstrained.flatten(1))
    answer = minimise(program, program.active(), 1, _MULTIPLIER_TOLERANCE)
    # Where no inequality binds, that linear solve is already the minimum.
    if (hard := ~answer.optimal).any():
        put(answer, hard, _solve_bounded(take(problem, hard), answer.x[hard], by_layer))

    def pullback(cotangent: Vector) -> tuple[Tensor, ...]:
        vjp = torch.func.vjp(partial(_gradient, x=answer.x), response, moments)[1]
        return vjp(-program.solve(answer.active, cotangent))

    solution = implicit(answer.x.clamp(min=0), pullback, tracked.response, tracked.moments)
    return solution.reshape(moments.shape), answer.optimal


def _solve_bounded(problem: MomentProblem, near: Vector, by_layer: bool) -> Answer:
    """The layer's answer names an active set, on which the exact minimum is found and checked."""
    if by_layer and problem.response.shape[1] <= _SOLVER_STATES:
        solved = convex.solve(problem)
        near = solved.where(solved.isfinite(), near)
    program, constraints = _program(problem, near), problem.constraints
    tight = constraints.inequality & (constraints.residual(near) < convex.PRECISION)
    active = torch.cat([near < convex.PRECISION, tight], 1)
    answer = minimise(program, active, _ROUNDS, _MULTIPLIER_TOLERANCE)
    if not all(convex.is_feasible(take(problem, i)) for i in (~answer.optimal).nonzero()[:, 0]):
        raise ValueError("bound is infeasible: no chain with the held entries satisfies it")
    return choose(answer.optimal, answer, answer._replace(x=program.origin, active=active))


def _program(problem: MomentProblem, near: Vector) -> Program:
    response, moments, allowed, constraints = problem
    gram, origin = response @ response.mT, near * allowed
    norms = gram.diagonal(dim1=1, dim2=2)
    diagonal = (norms[:, :, None] * norms[:, None]).flatten(1)

    def product(problems: Tensor, x: Vector) -> Vector:
        return (gram[problems] @ x.reshape(-1, *gram.shape[1:]) @ gram[problems]).flatten(1)

    curvature: Dense | MatrixFree
    if gram.shape[1] <= _SOLVER_STATES:
        curvature = Dense(torch.einsum("gik,gjl->gijkl", gram, gram).flatten(3).flatten(1, 2))
    else:
        curvature = MatrixFree(product, torch.arange(len(gram), device=CPU), 0 * origin, _PRECISION)
    curvature, gradient = curvature.plus(_RIDGE * diagonal), _gradient(response, moments, origin)
    return Program(curvature, gradient, origin, diagonal.rsqrt(), allowed, constraints)
