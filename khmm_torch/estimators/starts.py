"""Where a search begins."""

import numpy as np
import torch
from jaxtyping import Float, Int
from torch import Tensor

from khmm_torch.arguments import indexed
from khmm_torch.estimators.bounds import Polytope
from khmm_torch.estimators.moments import moment_chain
from khmm_torch.estimators.objective import Chain, Objective
from khmm_torch.estimators.pairs import first_states, has_full_rank, pairs_of
from khmm_torch.estimators.problem import Problem, pulled_inside
from khmm_torch.status import Status, flag


def from_moments(
    problem: Problem, bound: Polytope, stationary: bool | None
) -> tuple[Chain, Float[Tensor, "G X"], Int[Tensor, " G"]]:
    objective, pairs = problem.objective, pairs_of(problem)
    # One unbroken sequence enters each state as often as it leaves it, give or take one move.
    balanced = pairs.number == objective.sequences.lengths.sum(1) - 1
    balanced &= objective.free[:, : problem.states].all((1, 2))
    if stationary is not None:
        balanced.fill_(bool(stationary))
    return moment_chain(objective, pairs, bound, balanced, _initial(objective))


def from_matrix(problem: Problem, moves: Float[Tensor, "G X X"]) -> tuple[Chain, Int[Tensor, " G"]]:
    chain = problem.objective.fill(torch.cat([moves, _initial(problem.objective)], 1))
    full_rank = has_full_rank(problem.objective.table.mT).cpu()
    return chain, flag(~full_rank, Status.RANK_DEFICIENT_SENSOR)


def off_zeros(objective: Objective, chain: Chain) -> Chain:
    return pulled_inside(objective, chain, (objective.free & (chain < 1e-9)).any((1, 2)))


def require_full_rank(problem: Problem, part: slice, status: Int[Tensor, " G"]) -> None:
    if (deficient := (status & Status.RANK_DEFICIENT_SENSOR).nonzero()).numel():
        place = np.unravel_index(part.start + int(deficient[0]), problem.batch)
        name = indexed("evidence" if problem.sensor is None else "sensor", tuple(map(int, place)))
        raise ValueError(
            f"{name} is rank-deficient: its rank is below the {problem.states} states, so pairs of "
            "observations cannot tell them apart. Merge the states that look alike, or use fit"
        )


def _initial(objective: Objective) -> Float[Tensor, "G 1 X"]:
    if objective.free[:, -1].any():
        return first_states(objective)[:, None]
    return objective.held[:, -1:].detach()
