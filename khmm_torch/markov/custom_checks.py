"""Comparing the gradient of a user's model with how it changes, which also gives θ its scale."""

from collections.abc import Iterator

import torch
from jaxtyping import Bool, Float
from torch import Tensor

from khmm_torch.data.arguments import first_place
from khmm_torch.markov.custom import Custom, uneven
from khmm_torch.markov.parameterization import Theta
from khmm_torch.markov.tables import Chain
from khmm_torch.runtime.batches import each
from khmm_torch.runtime.devices import CPU
from khmm_torch.runtime.transforms import recording

_PROBE = 1e-6  # the share of its size by which each parameter is moved, to see what it does
_NO_CHANGE = 1e-11  # a relative change of the model that is rounding, or of third order
_MISMATCH = 1e-3  # the share by which such a change may differ from what the gradient says
_LINEAR = 1e-4  # the most that a step may change the model
_EDGE = 1e-3  # below this, one minus a probability has too few digits to be its own measure
SMOOTH = (
    "use smooth torch operations in float64 and nested lists or torch.stack, and no "
    "torch.tensor(...), .item(), math or NumPy"
)


@torch.no_grad()
def checked_units(model: Custom) -> Theta:
    """How far each parameter must move to change some entry of the model by its own size."""
    start = torch.zeros_like(model.origin)
    if not (valid := model.is_valid(model.chain(start))).all():
        raise ValueError(f"build(start) is no valid model for problem {first_place(~valid)[0]}")
    steps = _PROBE * model.origin.abs().where(model.origin != 0, 1)
    # A parameter on a tiny scale is moved too far at first.
    steps = steps * (_LINEAR / _largest_changes(model, steps)).nan_to_num(1.0).clamp(max=1)
    _check_changes(model, start, steps)
    largest = _largest_changes(model, steps)
    if model.family is not None:
        of_densities = _density_changes(model, steps)
        largest = of_densities.where(of_densities > _NO_CHANGE, largest)
    return (steps / largest).where(largest > _NO_CHANGE, model.origin.abs().clamp(min=1))


@torch.no_grad()
def check_at_the_end(model: Custom, theta: Theta, converged: Bool[Tensor, " problems"]) -> None:
    """A gradient that is lost may be zero at the start, as in a product of two zeros."""
    if converged.any():
        ends = theta[converged]
        _check_changes(model.take(converged), ends, torch.full_like(ends, _PROBE))


def _largest_changes(model: Custom, steps: Theta) -> Theta:
    """Of an entry at the start, relative to its size, by each step."""
    sizes = _sizes(model, model.chain(0 * steps))
    changes = [(_entries(x) / sizes).abs().amax(1) for x in _halves(model, 0 * steps, steps)]
    return torch.stack(changes, 1)


def _density_changes(model: Custom, steps: Theta) -> Theta:
    """A mean matters in standard deviations, whatever its own size. So does any such parameter."""
    table = model.chain(0 * steps).sensor
    shares = model.log_densities(table).softmax(2) * ~model.readings[..., :1].isnan()
    shares, changes = shares / shares.sum(1, keepdim=True), []
    for half in _halves(model, 0 * steps, steps):
        change = model.log_densities(table + half.sensor) - model.log_densities(table)
        changes.append((shares * change.square()).nan_to_num(0.0, 0.0).sum(1).amax(1).sqrt())
    return torch.stack(changes, 1).to(CPU)


def _halves(model: Custom, theta: Theta, steps: Theta) -> Iterator[Chain]:
    for step in torch.diag_embed(steps).unbind(1):
        yield each(lambda a, b: (a - b) / 2, model.chain(theta + step), model.chain(theta - step))


def _check_changes(model: Custom, theta: Theta, steps: Theta) -> None:
    sizes = torch.maximum(*(_sizes(model, model.chain(x), _EDGE) for x in (theta, 0 * theta)))
    weights = uneven(sizes.shape[1])
    with recording():
        leaf = theta.clone().requires_grad_()
        total = (_entries(model.chain(leaf)) / sizes * weights).sum() + 0 * leaf.sum()
        (gradient,) = torch.autograd.grad(total, leaf)
    for k, half in enumerate(_halves(model, theta, steps)):
        changes = _entries(half) / sizes
        slack = _MISMATCH * changes.abs().amax(1) + _NO_CHANGE
        if not ((changes @ weights - gradient[:, k] * steps[:, k]).abs() <= slack).all():
            raise ValueError(
                f"the gradient of build in theta[{k}] does not match how the model changes: "
                f"{SMOOTH}"
            )
        sums = [x.sum(-1, keepdim=True).flatten(1) for x in model.distributions(half).values()]
        if (torch.cat(sums, 1).abs() > slack[:, None]).any():
            raise ValueError(
                f"theta[{k}] changes the sum of a row of probabilities, which must stay one: write "
                "one entry of the row as one minus the others, or use softmax"
            )


def _entries(chain: Chain) -> Float[Tensor, "problems entries"]:
    return torch.cat([x.flatten(1) for x in chain if x is not None], 1)


def _sizes(model: Custom, chain: Chain, least: float = 0) -> Float[Tensor, "problems entries"]:
    """An entry at zero is measured against the largest, and a coefficient by its covariate."""

    def size_of(part: Tensor) -> Tensor:
        size = part.abs().flatten(1)
        largest = size.amax(1, keepdim=True)
        return size.maximum(least * largest).where(size > 0, largest.where(largest > 0, 1))

    sizes = each(size_of, chain)
    if model.schedule is not None and chain.coefficients is not None:
        inverse = torch.ones_like(chain.coefficients[..., :1, :1])  # which suits a period
        if (rows := model.schedule.covariates) is not None:
            counts = model.schedule.counts.sum(2, keepdim=True)
            squares = (counts * rows.to(CPU).square()).sum(1) / counts.sum(1)
            inverse[:, : rows.shape[2], 0, 0] = squares.rsqrt().where(squares > 0, 1)
        sizes = sizes._replace(coefficients=inverse.expand_as(chain.coefficients))
    return _entries(sizes)
