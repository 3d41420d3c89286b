"""The errors of the composite likelihood, whose overlapping windows are correlated."""

from typing import cast

import torch
from jaxtyping import Float
from torch import Tensor

from khmm_torch.data.arguments import normalised
from khmm_torch.data.sequences import Sequences, of_rows, spell
from khmm_torch.estimators.core.errors import errors_of_parts
from khmm_torch.estimators.core.problem import Problem
from khmm_torch.estimators.windows.objective import CompositeLikelihood
from khmm_torch.inference.backends import backend_for
from khmm_torch.inference.semiring import Semiring
from khmm_torch.inference.words import every_word, score_words
from khmm_torch.markov.parameters import STEEPEST_SCORE, Parameters
from khmm_torch.markov.stochastic import TINY
from khmm_torch.optimize.solution import Solution
from khmm_torch.results.uncertainty import Errors, positive_part
from khmm_torch.runtime.batches import each, take
from khmm_torch.runtime.devices import CPU

_HORIZON = 200  # the most lags that are summed; a chain slower than that is no case for windows
_FORGOTTEN = 1e-9  # a mean score this small ends the sum early


def sandwich_errors(_: slice, problem: Problem, solution: Solution) -> Errors:
    objective, theta = cast(CompositeLikelihood, problem.objective), solution.theta
    parameterization, groups = objective.parameterization, len(objective.lengths)
    models, variances = each(Tensor.cpu, parameterization.parameters(theta)), []
    frees = parameterization.rows(parameterization.free[:, parameterization.entries].flatten(0, 1))
    for index, free in enumerate(frees):
        model, length = take(models, slice(index, index + 1)), objective.lengths[index % groups]
        counts, scores = objective.words(length)[index // groups], _word_scores(model, free, length)
        variances.append((scores.mT * counts) @ scores)
        if length == objective.window and counts.any():
            runs = objective.words(length - 1)[index // groups].sum()
            survival = float((1 - runs / counts.sum()).clamp(0, 1))
            lagged = _lagged(model, scores, counts, length, survival)
            variances[-1] += lagged + lagged.mT
    variability = positive_part(torch.stack(variances)).unflatten(0, (-1, groups))
    return errors_of_parts(problem, solution, parameterization.add_matrices(variability))


def _word_scores(model: Parameters, free: Tensor, length: int) -> Float[Tensor, "words D"]:
    """The score of each word's three terms."""
    words, rows = every_word(model.emissions.shape[1] - 1, length), model.distributions
    layout = (words.lengths.new_tensor([length, length - 1, 1]), rows.new_tensor([1, -1, 1]))
    terms = (x.expand(len(words.starts), 3) for x in (words.starts, *layout))
    scores = score_words(model, Sequences(words.codes, *terms)).score
    scores = scores.where(free & (scores.abs() < STEEPEST_SCORE), 0)
    # Only differences between a row's free entries matter, and they have mean zero.
    scores = scores - (scores * normalised(rows * free + TINY)).sum(2, keepdim=True)
    return (scores * (free & (rows > 0))).flatten(1)


def _lagged(
    model: Parameters,
    scores: Float[Tensor, "words D"],
    counts: Tensor,
    length: int,
    survival: float,
) -> Float[Tensor, "D D"]:
    """Each window's score times the sum of the later ones', which the fitted model predicts.

    `survival` is the share of windows that another one follows.
    """
    emissions, transition = model.emissions[0, 1:], model.transitions[0, 0]
    symbols, states = emissions.shape
    words = of_rows(spell(symbols, length)[None])
    filtered = backend_for(CPU).posteriors(model, words, Semiring.SUM, False)
    last_states = filtered[length - 1 :: length]
    # expected[context, state]: the mean score `lag` windows after that context and state.
    expected, total = scores[:, None].expand(-1, states, -1), 0 * scores[0]
    for lag in range(_HORIZON):
        if len(expected) > 1:
            expected = (expected.unflatten(0, (-1, symbols)) * emissions[..., None]).sum(1)
        expected = survival * transition @ expected
        if lag >= length and not expected.abs().max() > _FORGOTTEN:
            break
        # Only the context's last symbols still reach that far.
        total = total + expected.repeat(symbols ** (length - 1) // len(expected), 1, 1)
    weights = last_states.nan_to_num(0.0) * counts[:, None]  # an impossible word has no state
    return scores.mT @ (weights[..., None] * total.repeat(symbols, 1, 1)).sum(1)
