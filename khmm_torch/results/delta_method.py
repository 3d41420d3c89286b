"""The standard error of a function of a fitted model, from its slopes and their covariance."""

from collections.abc import Callable
from functools import partial

import torch
from jaxtyping import Bool, Float
from torch import Tensor

from khmm_torch.markov.parameterization import Parts
from khmm_torch.results.derived import Quantity
from khmm_torch.results.uncertainty import deviations
from khmm_torch.runtime.devices import CPU
from khmm_torch.runtime.transforms import active_transforms, inspect_values, is_tracked, recording

_OUTPUTS_AT_ONCE = 256  # each takes a copy of every intermediate gradient
# A user's function is compared with differences, in which no entry moves by more than this share.
_PROBE, _MISMATCH, _NO_CHANGE = 1e-4, 1e-2, 1e-12
_BY_TORCH = (
    "computed from the model by torch operations: join values with torch.stack, and use no "
    ".item(), math, NumPy or torch.tensor"
)
_NO_TENSOR = f"the function must return one tensor, {_BY_TORCH}"


def delta_method(
    quantity: Quantity,
    parts: Parts,
    covered: tuple[str, ...],
    covariance: Float[Tensor, "entries entries"],
    uncovered: tuple[str, ...],
) -> tuple[Tensor, Tensor]:
    """The value and its error. The `uncovered` parts were estimated, but have no errors."""
    if not isinstance(value := quantity.function(parts), Tensor):
        raise TypeError(_NO_TENSOR)
    slopes = _jacobian(quantity, parts, is_tracked(value, covariance))
    for name in uncovered:
        inspect_values(partial(_refuse_slopes, name), slopes[name])
    # An entry that is held has no effect on the error, even where the slope is infinite.
    jacobian = torch.cat([slopes[name] for name in covered], 1).where(covariance.diagonal() > 0, 0)
    if not quantity.is_ours and value.dtype == parts["matrix"].dtype == torch.float64:
        inspect_values(_refuse_mismatch, _mismatch(quantity, parts, covered, covariance, jacobian))
    stderr = deviations((jacobian @ covariance * jacobian).sum(1)).reshape(value.shape)
    return value, stderr.to(value).where(value.isfinite(), torch.nan)


def _refuse_slopes(name: str, slopes: Tensor) -> None:
    if slopes.any():
        raise ValueError(
            f"this function depends on the {name}, whose errors this estimate does not hold: use "
            "the result of fit"
        )


def _refuse_mismatch(is_wrong: Tensor) -> None:
    if is_wrong.any():
        raise ValueError(
            "the function's gradient does not match how it changes. It must be smooth, and "
            f"{_BY_TORCH}"
        )


@torch.no_grad()
def _mismatch(
    quantity: Quantity,
    parts: Parts,
    covered: tuple[str, ...],
    covariance: Float[Tensor, "entries entries"],
    jacobian: Float[Tensor, "outputs entries"],
) -> Bool[Tensor, " outputs"]:
    """A gradient that is lost in part gives a wrong error. The covariance keeps the model valid."""
    entries = torch.cat([parts[name].flatten() for name in covered]).to(CPU)
    uneven = torch.arange(1, len(entries) + 1, device=CPU).double().square().sin()
    direction = covariance @ (uneven / covariance.diagonal().sqrt()).nan_to_num(0.0, 0.0, 0.0)
    reach = (direction / entries).nan_to_num(0.0, 0.0, 0.0).abs().max()
    step = _PROBE * direction / reach.where(reach > 0, torch.inf) * (entries != 0)

    def at(point: Tensor) -> Tensor:
        pieces = zip(covered, point.split([parts[x].numel() for x in covered]), strict=True)
        moved = {name: x.reshape(parts[name].shape).to(parts[name]) for name, x in pieces}
        return quantity.function(parts | moved).flatten().to(CPU)

    ahead, behind = at(entries + step), at(entries - step)
    slack = _MISMATCH * jacobian.abs() @ step.abs() + _NO_CHANGE * (1 + ahead.abs())
    return ((ahead - behind) / 2 - jacobian @ step).abs() > slack


def _jacobian(quantity: Quantity, parts: Parts, again: bool) -> Parts:
    """For each part, a row for each output. It is differentiable if it is to be so `again`."""

    def outputs(leaves: Parts) -> Float[Tensor, " outputs"]:
        if not (value := quantity.function(leaves)).requires_grad:
            raise TypeError(_NO_TENSOR)
        return value.flatten()

    size = _OUTPUTS_AT_ONCE if quantity.is_ours else 1
    if active_transforms():  # which allow no other way, and would refuse some functions of users
        found = torch.func.jacrev(outputs, chunk_size=size)(parts)
    else:
        found = _by_autograd(outputs, parts, size, again)
    return {name: x.reshape(len(x), -1).to(CPU, torch.float64) for name, x in found.items()}


def _by_autograd(
    function: Callable[[Parts], Tensor], parts: Parts, size: int, again: bool
) -> Parts:
    with recording():
        inputs = [(x if again else x.detach()).clone().requires_grad_() for x in parts.values()]
        outputs, rows = function(dict(zip(parts, inputs, strict=True))), []
        options = {"allow_unused": True, "retain_graph": True, "is_grads_batched": size > 1}
        for chosen in torch.arange(len(outputs), device=outputs.device).split(size):
            units = torch.nn.functional.one_hot(chosen, len(outputs)).to(outputs)
            weights = units if size > 1 else units[0]
            found = torch.autograd.grad(outputs, inputs, weights, create_graph=again, **options)
            rows.append(
                [
                    x.new_zeros(len(chosen), x.numel()) if y is None else y.reshape(len(chosen), -1)
                    for x, y in zip(inputs, found, strict=True)
                ]
            )
    return dict(zip(parts, map(torch.cat, zip(*rows, strict=True)), strict=True))
