"""Teaching autograd and `torch.func` the closed-form derivatives.

`_Gradient` is the gradient of a mixed directional derivative. Its own derivatives are of the same
kind with one more direction, so every order is covered. Autograd takes only bare tensors, so the
rules' inputs are the fields of `Sequences`, of the `Parameters`, and of each direction, in a row.
All have equally many batch axes.
"""

from typing import Any

import torch
from jaxtyping import Float
from torch import Tensor

from khmm_torch.data.sequences import Sequences
from khmm_torch.inference import scan
from khmm_torch.inference.backends.protocol import Backend
from khmm_torch.inference.forward_backward import directional, forward_backward
from khmm_torch.markov.parameters import SAFE_ENTRY, Derivatives, Order, Parameters
from khmm_torch.runtime.batches import each, flat, take
from khmm_torch.runtime.eager import eager
from khmm_torch.runtime.forward_mode import forward_mode
from khmm_torch.runtime.memory import budget_in_backward, current_budget
from khmm_torch.runtime.transforms import active_transforms, mapped_axis_first

DENSE_STATES = 8  # up to here a whole Hessian costs less than a few products with it
_DATA = len(Sequences._fields)


class SharedPass:
    """Lets the value, score and Hessian of one call come from a single pass.

    If `exact`, whatever that pass cannot compute reliably is left to the reference scan.
    """

    def __init__(
        self,
        expected: Order,
        with_emissions: bool = False,
        exact: bool = True,
        backend: Backend | None = None,
    ) -> None:
        self.with_emissions, self.exact, self._backend = with_emissions, exact, backend
        self.budget = current_budget()
        self.in_forward_mode = "Jvp" in active_transforms()  # the caller then keeps that level open
        self.expected, self._order = expected, -1
        self.latest: Derivatives

    def up_to(self, order: Order, parameters: Parameters, sequences: Sequences) -> Derivatives:
        if order > self._order:
            order = max(order, self.expected)
            with_emissions = self.with_emissions and order >= Order.SCORE
            self.latest = forward_backward(
                parameters, sequences, order, with_emissions, self._backend
            )
            self._order = order
        return self.latest


def closed_form(
    shared: SharedPass, parameters: Parameters, sequences: Sequences
) -> Float[Tensor, "*batch"]:
    """The log-likelihood, differentiable in the parameters to any order."""
    shape = (*[1] * (parameters.emissions.ndim - 2), -1)
    codes, picks = sequences.codes.reshape(shape), each(lambda x: x.reshape(shape), sequences.picks)
    return _Value.apply(shared, *sequences._replace(codes=codes, picks=picks), *parameters)


def _pairs(inputs: Any) -> list[Parameters]:
    """The point, and then the directions."""
    return [Parameters(*inputs[i : i + 2]) for i in range(_DATA, len(inputs), 2)]


def _batch(inputs: tuple[Any, ...]) -> tuple[int, ...]:
    axes = inputs[0].ndim - 1
    return tuple(torch.broadcast_shapes(*(x.shape[:axes] for x in inputs if x is not None)))


def _flatten(inputs: Any, batch: tuple[int, ...]) -> tuple[Sequences, list[Parameters]]:
    codes, starts, lengths, weights, picks = inputs[:_DATA]
    # `vmap` over the symbols gives several runs of codes, which are laid end to end.
    runs = torch.arange(codes.shape[:-1].numel(), device=starts.device)
    starts = starts + runs.reshape(*codes.shape[:-1], 1) * codes.shape[-1]
    picks = each(lambda x: x.expand_as(codes).reshape(-1), picks)
    sequences = Sequences(codes.reshape(-1), starts, lengths, weights, picks).flatten(batch)
    return sequences, [each(lambda x: flat(x.detach(), batch, 2), x) for x in _pairs(inputs)]


def _by_scan(point: Parameters, sequences: Sequences, directions: list[Parameters]) -> Parameters:
    """`directional`, where the rescaled recursion is out of range or forward mode is taken."""
    with torch.enable_grad():
        point = each(lambda x: x.clone().requires_grad_(), point)
        output = scan.log_likelihood(point, sequences, int(sequences.lengths.max())).sum()
        for direction in directions:
            output = _inner(torch.autograd.grad(output, point, create_graph=True), direction).sum()
        return Parameters(*torch.autograd.grad(output, point))


def _inner(gradient: Any, direction: Any) -> Any:
    pairs = zip(gradient, direction, strict=True)
    return sum((g * d).sum((-2, -1)) for g, d in pairs if d is not None and g.numel())


class _Rule(torch.autograd.Function):
    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Any) -> None:
        ctx.shared = inputs[0]
        ctx.set_materialize_grads(False)
        ctx.save_for_backward(*inputs[1:])
        ctx.save_for_forward(*inputs[1:])


class _Value(_Rule):
    @staticmethod
    def forward(shared: SharedPass, *inputs: Tensor) -> Tensor:
        sequences, [point] = _flatten(inputs, batch := _batch(inputs))
        # Only the score shows whether the leak mattered. Looking for small entries would wait.
        safe = shared.expected > Order.VALUE or point.distributions.min() >= SAFE_ENTRY
        result = shared.up_to(Order.VALUE if safe else Order.SCORE, point, sequences)
        value = result.value.clone()
        if shared.exact and not result.reliable.all():
            hard = (~result.reliable).nonzero()[:, 0]
            data = sequences.take(hard.cpu())
            value[hard] = scan.log_likelihood(take(point, hard), data, int(data.lengths.max()))
        return value.reshape(batch)

    @staticmethod
    def vmap(info: Any, in_dims: Any, *inputs: Any) -> tuple[Tensor, int]:
        return _Value.apply(*map(mapped_axis_first, inputs, in_dims)), 0

    @staticmethod
    @eager
    def backward(ctx: Any, weight: Tensor | None) -> tuple[Tensor | None, ...]:
        gradient: Any = (None, None)
        if weight is not None:
            with budget_in_backward(ctx.shared.budget):
                parts = _Gradient.apply(ctx.shared, *ctx.saved_tensors)
            gradient = [weight[..., None, None] * x if x.numel() else None for x in parts]
        return None, *[None] * _DATA, *gradient

    @staticmethod
    def jvp(ctx: Any, _: None, *tangents: Tensor | None) -> Tensor:
        return _inner(_Gradient.apply(ctx.shared, *ctx.saved_tensors), tangents[_DATA:])


class _Gradient(_Rule):
    """Its part for the emissions is empty unless those are tracked."""

    @staticmethod
    def forward(shared: SharedPass, *inputs: Tensor) -> tuple[Tensor, ...]:
        base, batch, along = _batch(inputs[: _DATA + 2]), _batch(inputs), _pairs(inputs)[1:]
        sequences, [point] = _flatten(inputs[: _DATA + 2], base)
        states, repeats = point.states, torch.Size(batch).numel() // len(point.emissions)
        dense = len(along) == 1 and not shared.with_emissions
        rows = point.distributions.shape[1] - 1
        dense &= rows <= DENSE_STATES or repeats >= rows
        result = shared.up_to(Order.HESSIAN if dense else Order.SCORE, point, sequences)
        reliable = not shared.exact or bool(result.reliable.all())
        if reliable and not along:
            slope = Parameters(result.score, result.emission_score)
        elif reliable and dense:
            hessian = result.hessian.reshape(*base, *result.hessian.shape[1:])
            product = torch.einsum("...pq,...q->...p", hessian, along[0].distributions.flatten(-2))
            slope = Parameters(product, product[..., :0])
        else:
            sequences, [point, *directions] = _flatten(inputs, batch)
            directions = [each(Tensor.contiguous, x) for x in directions]
            with forward_mode() as available:
                forward = reliable and (available or shared.in_forward_mode)
                slope = (directional if forward else _by_scan)(point, sequences, directions)
        distributions = slope.distributions.reshape(*batch, -1, states).clone()
        if not shared.with_emissions:
            return distributions, distributions.new_zeros(*batch, 0, states)
        return distributions, slope.emissions.reshape(*batch, -1, states).clone()

    @staticmethod
    def vmap(info: Any, in_dims: Any, *inputs: Any) -> tuple[Any, tuple[int, int]]:
        return _Gradient.apply(*map(mapped_axis_first, inputs, in_dims)), (0, 0)

    @staticmethod
    @eager
    def backward(ctx: Any, *cotangent: Tensor | None) -> tuple[Tensor | None, ...]:
        results: list[Tensor | None] = [None] * (1 + _DATA)
        for slot, needed in enumerate(_pairs(ctx.needs_input_grad[1:])):
            with budget_in_backward(ctx.shared.budget):
                parts: Any = _along(ctx, slot, *cotangent) if any(needed) else (None, None)
            pairs = zip(parts, needed, strict=True)
            results += [x if need and x.numel() else None for x, need in pairs]
        return tuple(results)

    @staticmethod
    def jvp(ctx: Any, _: None, *tangents: Tensor | None) -> tuple[Tensor, ...]:
        pairs = enumerate(_pairs(tangents))
        terms = [_along(ctx, slot, *x) for slot, x in pairs if any(y is not None for y in x)]
        return tuple(sum(parts[1:], parts[0]) for parts in zip(*terms, strict=True))


def _along(ctx: Any, slot: int, distributions: Tensor | None, emissions: Tensor | None) -> Any:
    """Differentiate in the point (slot 0), or in a direction, in which the result is linear."""
    inputs, at = ctx.saved_tensors, _DATA + 2 * slot
    others = inputs[:at] + inputs[at + 2 :] if slot else inputs
    distributions = torch.zeros_like(inputs[_DATA]) if distributions is None else distributions
    emissions = emissions if ctx.shared.with_emissions else None
    return _Gradient.apply(ctx.shared, *others, distributions, emissions)
