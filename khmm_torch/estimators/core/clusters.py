"""How the score varies between sequences, for errors that hold under survey weights."""

from dataclasses import replace
from typing import Any

import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor
from torch.nn.functional import one_hot, pad

from khmm_torch.data.panel import Panel
from khmm_torch.data.sequences import Sequences
from khmm_torch.estimators.core.likelihood import Likelihood
from khmm_torch.inference.forward_backward import forward_backward
from khmm_torch.markov.parameterization import Theta
from khmm_torch.markov.parameters import Order, Parameters
from khmm_torch.optimize.implicit import Slopes, differences, summed
from khmm_torch.optimize.model import expand
from khmm_torch.runtime.batches import each
from khmm_torch.runtime.devices import CPU
from khmm_torch.runtime.gradients import implicit
from khmm_torch.runtime.memory import blocks

# With fewer effective sequences, intervals from their spread are noticeably too narrow. A covariate
# that is normal has a third as many as there are.
_FEW, _FEW_FOR_AN_EFFECT = 30, 15
_ROUNDING = 1e-9
_STEP = 2**-23  # of the differences that give the model's tangents: they are right to about as much


def have_few_clusters(panel: Panel) -> Bool[Tensor, " problems"]:
    """By Kish's effective number, of the weighted steps, and of each control and covariate."""
    sequences, schedule = panel.for_a_pass, panel.schedule

    def is_below(shares: Float[Tensor, "problems sequences K"], least: int) -> Tensor:
        return (shares.sum(1).square() < (least - _ROUNDING) * shares.square().sum(1)).any(1)

    sizes = (sequences.weights * (sequences.lengths - 1).clamp(min=0))[..., None]
    is_few = is_below(sizes, _FEW)
    if panel.controls:
        steps, owner = sequences.steps(), torch.repeat_interleave(sequences.lengths.flatten())
        cells = (owner * panel.controls + steps.picks.to(CPU))[~steps.closes.to(CPU)]
        uses = cells.bincount(minlength=sizes.numel() * panel.controls).view(*sizes.shape[:2], -1)
        is_few |= is_below(uses * sequences.weights[..., None], _FEW_FOR_AN_EFFECT)
    if panel.has_covariates:
        steps, lengths = sequences.steps(), sequences.lengths.flatten()
        rows = schedule.covariates[steps.problem, steps.picks // schedule.counts.shape[2]]
        rows, owner = (rows * ~steps.closes[:, None]).to(CPU), torch.repeat_interleave(lengths)
        first, second = (
            x.new_zeros(len(lengths), x.shape[1]).index_add(0, owner, x).view(*sizes.shape[:2], -1)
            * sequences.weights[..., None]
            for x in (rows, rows.square())
        )
        mean = first.sum(1, keepdim=True) / sizes.sum(1, keepdim=True)
        is_few |= is_below(second - 2 * mean * first + mean.square() * sizes, _FEW_FOR_AN_EFFECT)
    return is_few


def between_sequences(objective: Likelihood, theta: Theta) -> Float[Tensor, "problems n n"]:
    """The variance of the objective's gradient. A calibration's cases are independent."""
    model, sequences, point = objective.parameterization, objective.sequences, theta.detach()

    def pullback(cotangent: Float[Tensor, "problems sequences n"]) -> Slopes:
        """For each entry, the cotangent weighs the sequences of one likelihood."""
        here, found = expand(objective, point, objective.has_cheap_hessian), Slopes()
        for entry in model.free.any(0).nonzero()[:, 0].tolist():
            weighed = sequences._replace(weights=sequences.weights * cotangent[..., entry])
            unit = model.free * one_hot(torch.tensor(entry, device=CPU), point.shape[1]).double()
            slopes, _ = differences(replace(objective, sequences=weighed), point, here, [unit])
            found = summed(found, slopes) if found else slopes
        return found or [torch.zeros_like(x) for x in (point, *model.inputs)]

    with torch.no_grad():
        scores = sequence_scores(objective, point)
    scores = implicit(scores, pullback, theta, *model.inputs)
    used = sequences.lengths[..., None] > 0
    count = used.sum(1, keepdim=True).double()
    centred = (scores - scores.sum(1, keepdim=True) / count) * used
    of_prior = -objective.prior_derivative(theta, 2)
    return centred.mT @ centred * count / (count - 1) + torch.diag_embed(of_prior)


def sequence_scores(objective: Likelihood, theta: Theta) -> Float[Tensor, "problems sequences n"]:
    """Each sequence's weighted share of the score, from a pass in which it is a problem."""
    model, sequences = objective.parameterization, objective.sequences
    here, entries = model.parameters(theta), model.free.any(0).nonzero()[:, 0].tolist()
    tangents = [_tangent(model, theta, here, entry) for entry in entries]
    lengths = sequences.lengths.flatten()
    scores = theta.new_zeros(len(lengths), theta.shape[1])
    # Sequences of about one length go together, so that padding at most doubles the work.
    classes = lengths.double().log2().ceil()
    for power in classes[lengths > 0].unique():
        members = (classes == power).nonzero()[:, 0]
        floats = 8 * here.states * (here.states + int(2**power) * (1 + here.states))
        for part in blocks(len(members), floats, sequences.codes.device):
            alone = _Alone(sequences, members[part], here.states)
            found = forward_backward(alone.gathered(here), alone.sequences, Order.SCORE, True)
            slope = Parameters(found.score, found.emission_score)
            for entry, tangent in zip(entries, tangents, strict=True):
                pairs = zip(slope, alone.gathered(tangent), strict=True)
                terms = [(x * y).sum((1, 2)) for x, y in pairs if y is not None]
                scores[members[part], entry] = torch.stack(terms).sum(0).to(CPU)
    return scores.unflatten(0, sequences.lengths.shape) * model.free[:, None]


def _tangent(model: Any, theta: Theta, here: Parameters, entry: int) -> Parameters:
    """Emissions that do not move have none, since those of `Evidence` are as large as the data."""
    moved = theta.clone()
    moved[:, entry] += _STEP
    there: Any = model.parameters(moved)
    if there.emissions is here.emissions:
        there = there._replace(emissions=None)
    elif (scales := model.log_scales(moved)) is not None:
        factors = (scales - model.log_scales(theta)).exp()
        there = there._replace(emissions=there.emissions * factors[..., None])
    return each(lambda ahead, behind: (ahead - behind) / _STEP, there, here)


class _Alone:
    """Some sequences as problems, with a row of emissions for each step, and perhaps a matrix."""

    def __init__(self, whole: Sequences, members: Int[Tensor, " members"], states: int) -> None:
        chosen, device = whole.arranged(lambda x: x.flatten()[members, None]), whole.codes.device
        time = torch.arange(int(chosen.lengths.max()), device=device)
        places = (chosen.starts.to(device) + time).clamp(max=len(whole.codes) - 1)
        self.owners = (members // whole.starts.shape[1])[:, None].to(device)
        self.codes = pad(whole.codes[places].long() + 1, (1, 0))
        picks = 0 * places[:, :1] if whole.picks is None else whole.picks[places]
        rows = picks[..., None] * states + torch.arange(states, device=device)
        self.rows = pad(rows.flatten(1), (0, 1), value=-1)
        layout = (0 * chosen.starts, chosen.lengths, chosen.weights)
        self.sequences = Sequences(time.int(), *layout, None if whole.picks is None else time)

    def gathered(self, parameters: Parameters) -> Parameters:
        emissions = each(lambda x: x[self.owners, self.codes], parameters.emissions)
        return Parameters(parameters.distributions[self.owners, self.rows], emissions)
