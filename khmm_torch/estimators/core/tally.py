"""What comparing two maxima of the likelihood takes."""

import torch
from jaxtyping import Float
from torch import Tensor

from khmm_torch.estimators.core.problem import Problem
from khmm_torch.inference.autograd import SharedPass, closed_form
from khmm_torch.markov.parameterization import Theta
from khmm_torch.markov.parameters import Order, Parameters
from khmm_torch.results.fitted import Tally
from khmm_torch.runtime.batches import each
from khmm_torch.runtime.devices import CPU


@torch.no_grad()
def tally(problem: Problem, theta: Theta) -> Tally | None:
    """A prior leaves no maximum of the likelihood, and survey weights no likelihood."""
    objective, model, panel = problem.objective, problem.model, problem.panel
    if problem.pseudocount or panel.clustered:
        return None
    maximum = (objective.log_likelihood(theta) + panel.offset).to(CPU) + objective.prior(theta)
    bound = torch.linalg.matrix_rank(model.equalities * model.free[:, None])
    free = model.free.sum(1) - bound
    if panel.design.initial_covariates:  # a first state that none shows counts, as it does without
        free += (model.initial(theta)[:, 0] == 0).sum(1)
    found = Tally(maximum, free, _checksums(problem))
    return each(lambda x: x.reshape((*panel.batch, *x.shape[1:])), found)


def _checksums(problem: Problem) -> Float[Tensor, "problems 4"]:
    """Of the steps, their symbols, a calibration's cases, and the time where its unit matters."""
    panel, steps = problem.panel, problem.objective.steps
    cases, time = 0 * steps if panel.cases is None else panel.cases.sum((1, 2)), 0 * steps
    if panel.is_density_in_time:
        time = (panel.schedule.counts * panel.schedule.gaps.to(CPU)).sum((1, 2))
    # The same observations give other `Evidence` under another sensor.
    symbols = time * torch.nan if panel.sensor is None else _of_symbols(problem)
    return torch.stack([steps, symbols, cases, time], 1)


def _of_symbols(problem: Problem) -> Float[Tensor, " problems"]:
    """The log-likelihood where each symbol has a chance of its own, in whichever state."""
    like = problem.panel.emissions.detach()
    count, codes, states = like.shape
    chances = torch.arange(1, codes + 1, dtype=like.dtype, device=like.device).rsqrt()
    uniform = like.new_full((count, states + 1, states), 1 / states)
    parameters = Parameters(uniform, chances[:, None].repeat(count, 1, states))
    return closed_form(SharedPass(Order.VALUE), parameters, problem.panel.sequences).to(CPU)
