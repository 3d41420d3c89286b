"""What comparing two maxima of the likelihood takes."""

import torch
from jaxtyping import Float
from torch import Tensor

from khmm_torch.estimators.common.problem import Problem
from khmm_torch.inference.autograd import SharedPass, closed_form
from khmm_torch.markov.parameterization import Theta
from khmm_torch.markov.parameters import Order, Parameters
from khmm_torch.results.fitted import Tally
from khmm_torch.runtime.batches import each
from khmm_torch.runtime.devices import CPU


@torch.no_grad()
def tally(problem: Problem, theta: Theta) -> Tally | None:
    """A prior leaves no maximum of the likelihood, and survey weights no likelihood."""
    objective, model = problem.objective, problem.objective.parameterization
    if objective.pseudocount or problem.clustered:
        return None
    value = closed_form(SharedPass(Order.VALUE), model.parameters(theta), objective.sequences)
    maximum = (value + problem.offset).to(CPU) + objective.prior(theta)
    bound = torch.linalg.matrix_rank(model.equalities * model.free[:, None])
    found = Tally(maximum, model.free.sum(1) - bound, _checksums(problem))
    return each(lambda x: x.reshape((*problem.batch, *x.shape[1:])), found)


def _checksums(problem: Problem) -> Float[Tensor, "problems 4"]:
    """Of the steps, their symbols, a calibration's cases, and the time where its unit matters."""
    objective, model = problem.objective, problem.objective.parameterization
    cases = (objective.prior_counts * torch.ones_like(model.held)).sum(1)
    time = torch.zeros_like(cases)
    if getattr(model, "exact_entry", None):  # the likelihood is then a density in time
        time = (model.schedule.counts * model.schedule.gaps.to(CPU)).sum((1, 2))
    # The same observations give other `Evidence` under another sensor.
    symbols = time * torch.nan if problem.sensor is None else _of_symbols(problem)
    return torch.stack([objective.steps, symbols, cases, time], 1)


def _of_symbols(problem: Problem) -> Float[Tensor, " problems"]:
    """The log-likelihood where each symbol has a chance of its own, in whichever state."""
    like = problem.objective.parameterization.emissions.detach()
    count, codes, states = like.shape
    chances = torch.arange(1, codes + 1, dtype=like.dtype, device=like.device).rsqrt()
    uniform = like.new_full((count, states + 1, states), 1 / states)
    parameters = Parameters(uniform, chances[:, None].repeat(count, 1, states))
    sequences = problem.objective.sequences._replace(picks=None)
    return closed_form(SharedPass(Order.VALUE), parameters, sequences).to(CPU)
