"""The estimator that needs only window counts."""

import torch
from jaxtyping import Float
from torch import Tensor

from khmm_torch import arguments
from khmm_torch.estimators import climb
from khmm_torch.estimators.bounds import checked_bound
from khmm_torch.estimators.climb import Solution
from khmm_torch.estimators.composite import Composite, composite, variability
from khmm_torch.estimators.conclude import conclude
from khmm_torch.estimators.estimate import Estimate
from khmm_torch.estimators.moments import moment_chain
from khmm_torch.estimators.objective import Chain
from khmm_torch.estimators.pairs import pairs_of_counts
from khmm_torch.estimators.problem import Problem, checked_sensor, held_moves, neutral
from khmm_torch.estimators.starts import off_zeros
from khmm_torch.estimators.uncertainty import Errors, from_curvature
from khmm_torch.estimators.window_counts import WindowCounts
from khmm_torch.likelihood.chunks import SCORE
from khmm_torch.likelihood.decode import explain_impossible
from khmm_torch.model import ArrayLike
from khmm_torch.observations import Sequences, emission_table, flat
from khmm_torch.runtime.memory import require
from khmm_torch.status import Status

_TOLERANCE, _MOST_STEPS = 1e-3, 200


def fit_counts(
    counts: WindowCounts,
    sensor: ArrayLike,
    *,
    known: ArrayLike | None = None,
    pseudocount: float = 0.0,
) -> Estimate:
    """Maximise the likelihood of each symbol given the rest of its window. Not differentiable.

    The estimate's `log_likelihood` is that composite likelihood, and its `model.initial` the mean
    distribution of a window's first state.
    """
    if not isinstance(counts, WindowCounts):
        raise TypeError(f"counts must be WindowCounts, not {type(counts).__name__}")
    table, dtype = counts._counts(), arguments.float_type(sensor)
    matrix = checked_sensor(
        sensor, arguments.device_of(sensor=sensor if isinstance(sensor, Tensor) else table)
    )
    states, symbols = matrix.shape[-2:]
    if symbols != counts.symbols:
        raise ValueError(f"sensor has {symbols} symbols, but counts has {counts.symbols}")
    if not table[..., symbols:].any():
        raise ValueError("counts has too few observations: it holds no two adjacent symbols")
    purpose = f"fitting windows of {counts.window} from {symbols} symbols"
    require(table.shape[-1] * (counts.window + 24), purpose, "choose a shorter window")
    moves = held_moves(known, states)
    batch = arguments.common_batch(
        counts=table.shape[:-1], sensor=matrix.shape[:-2], known=moves.shape[:-2]
    )
    matrix, pairs = flat(matrix, batch, 2), flat(counts.words(2), batch, 2).to(matrix)
    pseudocount = arguments.non_negative(pseudocount, "pseudocount")
    objective = composite(
        flat(table, batch, 1),
        counts.window,
        emission_table(matrix),
        flat(moves, batch, 2),
        pseudocount,
    )
    problem = Problem(objective, matrix, matrix.new_zeros(len(matrix)), batch, False, dtype)
    _refuse_impossible(objective)
    bound = checked_bound(None, problem)

    @torch.no_grad()
    def solve(part: slice, block: Problem) -> Solution:
        own = block.objective
        assert isinstance(own, Composite)
        moments = pairs_of_counts(pairs[part], matrix[part])
        chain, _, status = moment_chain(
            own, moments, bound.take(part), moments.number < 0, own.initial
        )
        solution = climb.by_newton(
            own, off_zeros(own, chain), _TOLERANCE, _MOST_STEPS, lambda finished: None
        )
        value = solution.value - _first_symbols(own, solution.chain)
        return solution._replace(
            value=value, status=solution.status | status & ~Status.INEXACT_MOMENTS
        )

    return conclude(problem, "fit_counts", solve, _sandwich, differentiable=False)


def _first_symbols(objective: Composite, chain: Chain) -> Float[Tensor, " G"]:
    """The part of the objective that only serves to pin down the first states."""
    predicted = chain[:, chain.shape[2] :] @ objective.table[:, 1:].cpu().mT
    return torch.xlogy(objective.firsts, predicted).sum((1, 2))


def _sandwich(problem: Problem, chain: Chain) -> Errors:
    assert isinstance(problem.objective, Composite)
    return from_curvature(problem.objective, chain, variability(problem.objective, chain))


def _refuse_impossible(objective: Composite) -> None:
    table = objective.table.detach()
    if not (table == 0).any():
        return
    chain = neutral(objective)
    for g in (~objective.sweep(chain, SCORE).reliable).nonzero()[:, 0].tolist():
        words = Sequences(
            objective.sequences.codes, *(x[g].reshape(1, -1) for x in objective.sequences[1:])
        )
        if found := explain_impossible(
            chain[g, : table.shape[2] + 1].to(table.device), table[g], words
        ):
            start = int(words.starts[0, found[0]])
            word = words.codes[start : start + found[1] + 1].tolist()
            raise ValueError(
                f"counts holds the symbols {word} in a row, and the last is impossible: "
                f"{found[2]}. Check the zeros in sensor and known"
            )
