"""Teaching autograd and `torch.func` the closed-form derivatives.

`_Gradient` is the gradient of a mixed directional derivative. Its own derivatives are of the same
kind with one more direction, so every order is covered. All tensors have equally many batch axes.
"""

from typing import Any

import torch
from jaxtyping import Float
from torch import Tensor

from khmm_torch.likelihood import scan
from khmm_torch.likelihood.chunks import HESSIAN, SCORE, VALUE
from khmm_torch.likelihood.sweep import SAFE_ENTRY, Sweep, directional, sweep
from khmm_torch.observations import Sequences, flat
from khmm_torch.runtime.transforms import mapped_axis_first

DENSE_STATES = 8
"""Up to here a whole Hessian costs less than a few products with it."""


class Passes:
    """The passes of one call, so that its value, score and Hessian share a single one."""

    def __init__(self, expected_order: int, with_table: bool = False, exact: bool = True) -> None:
        self.with_table = with_table
        self.exact = exact
        self._expected, self._order = expected_order, -1
        self.latest: Sweep

    def up_to(self, order: int, chain: Tensor, table: Tensor, sequences: Sequences) -> Sweep:
        if order > self._order:
            self._order = max(order, self._expected)
            with_table = self.with_table and self._order >= SCORE
            self.latest = sweep(chain, table, sequences, self._order, with_table)
        return self.latest


def closed_form(
    passes: Passes,
    chain: Float[Tensor, "*batch origins X"],
    table: Float[Tensor, "*batch rows X"],
    sequences: Sequences,
) -> Float[Tensor, "*batch"]:
    codes = sequences.codes.reshape(*[1] * (chain.ndim - 2), -1)
    return _Value.apply(passes, codes, *sequences[1:], chain, table)


def _batch(inputs: tuple[Any, ...]) -> tuple[int, ...]:
    axes = inputs[0].ndim - 1
    return tuple(torch.broadcast_shapes(*(x.shape[:axes] for x in inputs if x is not None)))


def _flatten(inputs: tuple[Any, ...], batch: tuple[int, ...]) -> tuple[Tensor, Tensor, Sequences]:
    codes, starts, lengths, weights, chain, table = inputs[:6]
    # `vmap` over the symbols gives several runs of codes, which are laid end to end.
    runs = torch.arange(codes.shape[:-1].numel(), device=starts.device)
    starts = starts + runs.reshape(*codes.shape[:-1], 1) * codes.shape[-1]
    sequences = Sequences(codes.reshape(-1), starts, lengths, weights).flatten(batch)
    return flat(chain.detach(), batch, 2), flat(table.detach(), batch, 2), sequences


def _by_scan(chain: Tensor, table: Tensor, sequences: Sequences, directions: list) -> tuple:
    """The gradient of a directional derivative, where the rescaled recursion is out of range."""
    with torch.enable_grad():
        point = (chain.clone().requires_grad_(), table.clone().requires_grad_())
        output = scan.log_likelihood(*point, sequences, int(sequences.lengths.max())).sum()
        for direction in directions:
            gradient = torch.autograd.grad(output, point, create_graph=True)
            output = _inner(gradient, direction).sum()
        return torch.autograd.grad(output, point)


def _inner(gradient: Any, direction: Any) -> Tensor:
    pairs = zip(gradient, direction, strict=True)
    return sum((g * d).sum((-2, -1)) for g, d in pairs if d is not None and g.numel())  # type: ignore[return-value]


class _Rule(torch.autograd.Function):
    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Any) -> None:
        ctx.passes = inputs[0]
        ctx.set_materialize_grads(False)
        ctx.save_for_backward(*inputs[1:])
        ctx.save_for_forward(*inputs[1:])


class _Value(_Rule):
    @staticmethod
    def forward(passes: Passes, *inputs: Tensor) -> Tensor:
        batch = _batch(inputs)
        chain, table, sequences = _flatten(inputs, batch)
        order = VALUE if chain.min() >= SAFE_ENTRY else SCORE
        result = passes.up_to(order, chain, table, sequences)
        value = result.value.clone()
        if passes.exact and not result.reliable.all():
            hard = (~result.reliable).nonzero()[:, 0]
            own = sequences.take(hard.cpu())
            value[hard] = scan.log_likelihood(chain[hard], table[hard], own, int(own.lengths.max()))
        return value.reshape(batch)

    @staticmethod
    def vmap(info: Any, in_dims: Any, *inputs: Any) -> tuple[Tensor, int]:
        return _Value.apply(*map(mapped_axis_first, inputs, in_dims)), 0

    @staticmethod
    def backward(ctx: Any, weight: Tensor | None) -> tuple[Tensor | None, ...]:
        if weight is None:
            return (None,) * 7
        parts = _Gradient.apply(ctx.passes, *ctx.saved_tensors)
        return (None,) * 5 + tuple(
            weight[..., None, None] * x if x.numel() else None for x in parts
        )

    @staticmethod
    def jvp(ctx: Any, *tangents: Tensor | None) -> Tensor:
        return _inner(_Gradient.apply(ctx.passes, *ctx.saved_tensors), tangents[5:])


class _Gradient(_Rule):
    """Takes each direction as two more inputs. The table's part is empty unless it is tracked."""

    @staticmethod
    def forward(passes: Passes, *inputs: Tensor) -> tuple[Tensor, ...]:
        base, batch = _batch(inputs[:6]), _batch(inputs)
        point = _flatten(inputs, base)
        chain, depth = point[0], len(inputs) // 2 - 3
        states, repeats = chain.shape[-1], torch.Size(batch).numel() // len(chain)
        dense = (
            depth == 1 and not passes.with_table and (states <= DENSE_STATES or repeats >= states)
        )
        result = passes.up_to(HESSIAN if dense else SCORE, *point)
        easy = not passes.exact or bool(result.reliable.all())
        if easy and not depth:
            parts = (result.score, result.table_score)
            return tuple(x.reshape(*base, *x.shape[1:]).clone() for x in parts)
        if easy and dense:
            hessian = result.hessian.reshape(*base, *result.hessian.shape[1:])
            slope = torch.einsum("...pq,...q->...p", hessian, inputs[6].flatten(-2))
            return slope.reshape(*batch, -1, states).clone(), slope.new_zeros(*batch, 0, states)

        chain, table, sequences = _flatten(inputs, batch)
        along = [x if x is None else flat(x.detach(), batch, 2).contiguous() for x in inputs[6:]]
        directions = list(zip(along[::2], along[1::2], strict=True))
        if easy:
            slope, table_slope = directional(chain, table, sequences, directions)[-1]
        else:
            slope, table_slope = _by_scan(chain, table, sequences, directions)
        rows = table.shape[1] * passes.with_table
        return slope.reshape(*batch, -1, states), table_slope[:, :rows].reshape(
            *batch, rows, states
        )

    @staticmethod
    def vmap(
        info: Any, in_dims: Any, *inputs: Any
    ) -> tuple[tuple[Tensor, Tensor], tuple[int, int]]:
        return _Gradient.apply(*map(mapped_axis_first, inputs, in_dims)), (0, 0)

    @staticmethod
    def backward(ctx: Any, *cotangent: Tensor | None) -> tuple[Tensor | None, ...]:
        inputs = ctx.saved_tensors
        results: list[Tensor | None] = [None] * 5
        for slot in range(4, len(inputs), 2):
            needed = ctx.needs_input_grad[slot + 1 : slot + 3]
            parts: Any = _along(ctx, slot, cotangent) if any(needed) else (None, None)
            results += [
                x if need and x.numel() else None for x, need in zip(parts, needed, strict=True)
            ]
        return tuple(results)

    @staticmethod
    def jvp(ctx: Any, _: None, *tangents: Tensor | None) -> tuple[Tensor, ...]:
        pairs = {slot: tangents[slot : slot + 2] for slot in range(4, len(tangents), 2)}
        terms = [
            _along(ctx, slot, pair)
            for slot, pair in pairs.items()
            if any(x is not None for x in pair)
        ]
        return tuple(sum(parts[1:], parts[0]) for parts in zip(*terms, strict=True))


def _along(ctx: Any, slot: int, direction: tuple[Tensor | None, ...]) -> Any:
    """Differentiate in the point (slot 4) or in a direction, in which the result is linear."""
    inputs = ctx.saved_tensors
    along_chain = torch.zeros_like(inputs[4]) if direction[0] is None else direction[0]
    others = inputs if slot == 4 else inputs[:slot] + inputs[slot + 2 :]
    along_table = direction[1] if ctx.passes.with_table else None
    return _Gradient.apply(ctx.passes, *others, along_chain, along_table)
