"""A test of any fitted model, from one forward pass: it needs no grid, symbols or simulation.

A step's innovation is its filter less its prediction. Under the model that has mean zero given the
past, whatever the emissions are and however the matrix varies. So each state's innovation is
multiplied by what the step before knew of that state. The sums of these terms are compared with
their variance.
"""

from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np
import torch
from jaxtyping import Bool, Float
from torch import Tensor

from khmm_torch.data.exact_entry import is_exact
from khmm_torch.data.panel import Panel
from khmm_torch.data.sequences import Sequences, Steps
from khmm_torch.inference.backends import backend_for
from khmm_torch.inference.forward_backward import leaking
from khmm_torch.inference.semiring import Semiring
from khmm_torch.markov.parameters import Parameters
from khmm_torch.markov.stochastic import TINY
from khmm_torch.runtime.batches import each, take
from khmm_torch.runtime.devices import CPU, on_host
from khmm_torch.runtime.memory import blocks, uneven_blocks

_TERMS = 3  # for each state: its innovation times one, the last filter, and the last innovation
_DEPENDENT = 1e-9  # an eigenvalue of the terms' correlations that is rounding
ByState = Float[Tensor, "X steps"]


class InnovationTest(NamedTuple):
    """`statistic` is at most chi-squared if the model is right, since it was fitted to the data."""

    statistic: Float[Tensor, " problems"]
    degrees_of_freedom: Float[Tensor, " problems"]
    steps: Float[Tensor, " problems"]

    @property
    def p_value(self) -> Float[Tensor, " problems"]:
        return tail(self.statistic, self.degrees_of_freedom)


def tail(statistic: Tensor, degrees_of_freedom: Tensor) -> Tensor:
    chance = torch.special.gammaincc(degrees_of_freedom / 2, statistic / 2)
    return chance.where(degrees_of_freedom > 0, 1)


class _Sums(NamedTuple):
    """Of the terms, after one that is 1 at every tested step."""

    totals: Float[Tensor, "problems terms"]
    squares: Float[Tensor, "problems terms terms"]
    largest: Float[Tensor, "problems 2"]  # the greatest size of an innovation, and of its square


@torch.no_grad()
def innovation_test(
    panel: Panel,
    shards: Iterable[tuple[Parameters, Sequences]],
    serial_only: Bool[Tensor, " problems"] | None = None,
) -> InnovationTest:
    """`shards` has the models of the panel's problems, each time with some of their sequences.

    A wrong matrix shows mostly in the first two kinds of term. The `serial_only` test allows for
    those, and asks whether successive innovations are correlated beyond that.
    """
    size = 1 + _TERMS * panel.states
    shapes = ((size,), (size, size), (2,))
    sums = _Sums._make(panel.offset.new_zeros(len(panel), *shape) for shape in shapes)
    for parameters, sequences in shards:
        for problems, run in _runs(sequences, panel.states):
            model = leaking(take(each(Tensor.detach, parameters), problems))
            _add(take(sums, problems), model, run, panel)
    totals, squares, largest = on_host(*sums)
    bounds = largest[:, [0, 0, 1]].repeat_interleave(panel.states, 1)
    statistic, freedom = chi_squared(totals[:, 1:], squares[:, 1:, 1:], bounds)
    if serial_only is not None and serial_only.any():
        first = slice(1, size - panel.states)
        of_matrix = chi_squared(
            totals[:, first], squares[:, first, first], bounds[:, : -panel.states]
        )
        statistic = (statistic - of_matrix[0] * serial_only).clamp(min=0)
        freedom = freedom - of_matrix[1] * serial_only
    return InnovationTest(statistic, freedom, totals[:, 0].square() / (squares[:, 0, 0] + TINY))


def _runs(sequences: Sequences, states: int) -> Iterator[tuple[slice, Sequences]]:
    """Runs of sequences whose filters fit the memory budget, with the problems that they are of."""
    lengths, width = sequences.lengths.flatten(), sequences.lengths.shape[1]
    before = np.concatenate([[0], lengths.numpy().cumsum()])
    for run in uneven_blocks(before, 2 * states + 8, sequences.codes.device):
        problems = slice(run.start // width, (run.stop - 1) // width + 1)
        places = torch.arange(problems.start * width, problems.stop * width, device=CPU)
        inside = ((places >= run.start) & (places < run.stop)).view(-1, width)
        taken = sequences.take(problems)
        yield problems, taken._replace(lengths=taken.lengths * inside)


def _add(sums: _Sums, model: Parameters, sequences: Sequences, panel: Panel) -> None:
    """Steps run along the last axis here, where sums over a few states are fast."""
    steps, device = sequences.steps(), sequences.codes.device
    filtered = backend_for(device).posteriors(model, sequences, Semiring.SUM, False)
    is_seen = steps.emitted(model.emissions.amin(2, keepdim=True) < 1)[:, 0]
    weights, ends = sequences.weights_of_steps(), sequences.lengths.numpy().sum(1).cumsum()
    # A count of copies scales a term's variance, and any other weight the term itself.
    are_counts = panel.weights_are_counts
    scales = weights.sqrt() if are_counts else weights
    for part in blocks(len(filtered), model.states * (model.states + 8 * _TERMS), device):
        context = min(part.start, 2)  # a term looks two steps back
        span = slice(part.start - context, part.stop)
        shares, some = filtered[span].mT.contiguous().nan_to_num_(0.0), take(steps, span)
        innovations = _innovations(model, some, shares, panel.exact_entry).mul_(is_seen[span])
        terms = _terms(innovations, shares, scales[span] * (is_seen[span] & ~some.opens))
        size = innovations.abs_().amax(0)
        sizes = torch.stack([size, size.square()]) * (1 if are_counts else scales[span])
        columns = (terms[:, context:], weights[part] / scales[part], sizes[:, context:])
        counts = np.diff(ends.clip(part.start, part.stop), prepend=part.start)
        pieces = zip(*(x.split(counts[counts > 0].tolist(), -1) for x in columns), strict=True)
        for problem, (rows, rest, bounds) in zip(counts.nonzero()[0], pieces, strict=True):
            sums.totals[problem].addmv_(rows, rest)
            sums.squares[problem].addmm_(rows, rows.mT)
            sums.largest[problem].clamp_(min=bounds.amax(1))


def _innovations(
    model: Parameters, steps: Steps, filtered: ByState, exact_entry: list[int]
) -> ByState:
    """Each step's filter less its prediction. Working in place spares passes over memory."""
    table, predicted = model.transitions.flatten(0, 1), torch.zeros_like(filtered)
    before, after = filtered[:, :-1], predicted[:, 1:]
    if len(table) == 1:
        after.addmm_(table[0].mT, before)
    else:
        picks = (steps.problem * model.transitions.shape[1] + steps.picks)[:-1]
        for rows, shares in zip(table.unbind(1), before, strict=True):
            after.addcmul_(rows.index_select(0, picks).mT, shares)
    firsts = steps.opens.nonzero()[:, 0]
    predicted[:, firsts] = model.initial[steps.problem[firsts]].mT
    if exact_entry:  # the chain sets such a time, so a step is predicted given whether it is one
        exact = is_exact(exact_entry, model.states).to(filtered.device)
        predicted *= exact[:, None] == (exact.double() @ filtered > 0.5)
    return predicted.div_(-predicted.sum(0) - TINY).add_(filtered)


def _terms(
    innovations: ByState, filtered: ByState, scales: Float[Tensor, " steps"]
) -> Float[Tensor, "terms steps"]:
    """Those of the first step lack a step before, so it must have no scale or be left out."""
    terms = filtered.new_empty(1 + _TERMS * len(filtered), len(scales))
    plain, by_filter, by_innovation = terms[1:].chunk(_TERMS)
    terms[0], terms[1:, 0] = scales, 0
    torch.mul(innovations, scales, out=plain)
    torch.mul(plain[:, 1:], filtered[:, :-1], out=by_filter[:, 1:])
    torch.mul(plain[:, 1:], innovations[:, :-1], out=by_innovation[:, 1:])
    return terms


def chi_squared(
    totals: Float[Tensor, "problems terms"],
    variance: Float[Tensor, "problems terms terms"],
    bounds: Float[Tensor, "problems terms"],
) -> tuple[Tensor, Tensor]:
    """The statistic and its degrees of freedom. No term is larger than its bound."""
    diagonal = variance.diagonal(dim1=1, dim2=2)
    varies = diagonal > _DEPENDENT**2 * diagonal.amax(1, keepdim=True)
    options: dict[str, Any] = {"rtol": _DEPENDENT, "hermitian": True}
    scale = diagonal.rsqrt().where(varies, 0)[..., None]
    freedom = torch.linalg.matrix_rank(scale * variance * scale.mT, **options)
    # Where a rare event never came, the squares miss its variance. As in Bernstein's inequality, a
    # share of the sum itself makes up for that, and gives the tail of a Poisson count.
    unseen = bounds * totals.abs() / 2
    scale = (diagonal + unseen).rsqrt().where(varies, 0)[..., None]
    inverse = torch.linalg.pinv(scale * (variance + torch.diag_embed(unseen)) * scale.mT, **options)
    scaled = scale * totals[..., None]
    return (scaled.mT @ inverse @ scaled)[:, 0, 0], freedom.double()
