"""Giving derivatives to values that autograd did not see being computed.

A `Rule` can build an ordinary graph for such values, on demand and right to a given order. Its
vector-Jacobian product is again a rule. So one autograd function serves every order, forward mode
and `vmap`, and a rule only ever meets plain tensors.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import torch
from torch import Tensor

from khmm_torch.runtime.eager import eager
from khmm_torch.runtime.memory import Budget, budget_in_backward, current_budget, halving_blocks
from khmm_torch.runtime.private_torch import is_vectorised_by_autograd
from khmm_torch.runtime.transforms import RefusedError, active_transforms, is_tracked, recording
from khmm_torch.runtime.trees import Tree, tensors_of, with_tensors

Graph = tuple[Sequence[Tensor], Sequence[Tensor]]
"""Some leaves, and the values that were computed from them."""
Gradients = Sequence[Tensor | None]
_ONCE = (
    "this result is differentiable once only, and in reverse mode. Second derivatives and forward "
    "mode serve the estimates of fit and fit_rates, log_likelihood, filtered and smoothed"
)
_VECTORISED = (
    "a backward pass through an estimate takes no batch of gradients: use torch.func.jacrev"
)


@dataclass(frozen=True)
class Rule:
    """`graph(order, *inputs)` is right up to that order of derivative, with a leaf for each input.

    `pullback` is a short cut for a plain backward pass. Unless the graph `is_exact`, it rests on
    that short cut too.
    """

    graph: Callable[..., Graph]
    tracked: Sequence[bool]
    pullback: Callable[[Gradients], Gradients] | None = None
    is_exact: bool = True
    budget: Budget = field(default_factory=current_budget)

    def __call__(self, *inputs: Tensor) -> tuple[Tensor, ...]:
        return _ByRule.apply(self, *inputs)

    def backward(self, inputs: Sequence[Tensor], cotangents: Gradients) -> Gradients:
        given = {k: x for k, x in enumerate(cotangents) if x is not None}

        def graph(order: int, *tensors: Tensor) -> Graph:
            leaves, values = self.graph(order + 1, *tensors[: len(inputs)])
            weights = as_leaves(tensors[len(inputs) :], [order > 0] * len(given))
            chosen = [values[k] for k in given]
            return [*leaves, *weights], pulled_back(chosen, leaves, weights, order > 0)

        product = Rule(graph, [*self.tracked, *[True] * len(given)])
        found = product(*inputs, *given.values())
        return [x if wanted else None for x, wanted in zip(found, self.tracked, strict=True)]

    def vectorised(self, inputs: Sequence[Tensor], cotangents: Gradients) -> Gradients:
        """For `is_grads_batched`, which only a graph of torch's own operations can serve."""
        if torch.is_grad_enabled() or not self.is_exact:
            raise RefusedError(_VECTORISED)
        with recording():
            leaves, values = self.graph(1, *inputs)
        given = {k: x for k, x in enumerate(cotangents) if x is not None}
        return pulled_back([values[k] for k in given], leaves, list(given.values()), False)

    def forward(self, inputs: Sequence[Tensor], tangents: Gradients) -> Gradients:
        """A pullback is linear in its cotangent, and its own pullback there pushes forward."""
        given = {k: x for k, x in enumerate(tangents) if x is not None}

        def graph(order: int, *tensors: Tensor) -> Graph:
            leaves, values = self.graph(order + 1, *tensors[: len(inputs)])
            along = as_leaves(tensors[len(inputs) :], [order > 0] * len(given))
            weights = as_leaves(list(map(torch.zeros_like, values)), [True] * len(values))
            slopes = pulled_back(values, [leaves[k] for k in given], weights, True)
            return [*leaves, *along], pulled_back(slopes, weights, along, order > 0)

        found = Rule(graph, [*self.tracked, *[True] * len(given)])(*inputs, *given.values())
        return [x if x.is_floating_point() else None for x in found]


class _ByRule(torch.autograd.Function):
    @staticmethod
    def forward(rule: Rule, *inputs: Tensor) -> tuple[Tensor, ...]:
        with recording():
            return tuple(x.detach().clone() for x in rule.graph(0, *inputs)[1])

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Any) -> None:
        ctx.rule = inputs[0]
        ctx.set_materialize_grads(False)
        ctx.save_for_backward(*inputs[1:])
        ctx.save_for_forward(*inputs[1:])

    @staticmethod
    def vmap(info: Any, in_dims: Any, rule: Rule, *inputs: Tensor) -> tuple[Any, int]:
        if not info.batch_size:
            raise RefusedError("vmap has nothing to map over: the mapped axis is empty")
        pairs = list(zip(inputs, in_dims[1:], strict=True))
        items = (
            [x if axis is None else x.select(axis, k) for x, axis in pairs]
            for k in range(info.batch_size)
        )
        return tuple(map(torch.stack, zip(*(rule(*x) for x in items), strict=True))), 0

    @staticmethod
    @eager
    def backward(ctx: Any, *cotangents: Tensor | None) -> tuple[Tensor | None, ...]:
        rule, given = ctx.rule, [x for x in cotangents if x is not None]
        if not given:
            return (None,) * (1 + len(rule.tracked))
        with budget_in_backward(rule.budget):
            if any(map(is_vectorised_by_autograd, given)):
                return None, *rule.vectorised(ctx.saved_tensors, cotangents)
            if rule.pullback and not (torch.is_grad_enabled() or active_transforms()):
                return None, *halving_blocks(rule.pullback)(cotangents)
            return None, *rule.backward(ctx.saved_tensors, cotangents)

    @staticmethod
    def jvp(ctx: Any, _: None, *tangents: Tensor | None) -> tuple[Tensor | None, ...]:
        return tuple(ctx.rule.forward(ctx.saved_tensors, tangents))


def as_leaves(tensors: Sequence[Tensor], tracked: Sequence[bool]) -> list[Tensor]:
    pairs = zip(tensors, tracked, strict=True)
    return [x.detach().requires_grad_(wanted and x.is_floating_point()) for x, wanted in pairs]


def pulled_back(
    values: Sequence[Tensor], inputs: Sequence[Tensor], cotangents: Sequence[Any], again: bool
) -> list[Tensor]:
    """The gradient of each input, which is zero if no value depends on it. The graph is kept."""
    pairs = [(x, y) for x, y in zip(values, cotangents, strict=True) if x.requires_grad]
    wanted = [k for k, x in enumerate(inputs) if x.requires_grad]
    found: dict[int, Tensor | None] = {}
    if pairs and wanted:
        outputs, weights = zip(*pairs, strict=True)
        options: Any = {"retain_graph": True, "create_graph": again, "allow_unused": True}
        slopes = torch.autograd.grad(outputs, [inputs[k] for k in wanted], weights, **options)
        found = dict(zip(wanted, slopes, strict=True))
    zeros = (x.new_zeros(()).expand(x.shape) for x in inputs)
    return [zero if (x := found.get(k)) is None else x for k, zero in enumerate(zeros)]


def implicit(
    solution: Tree,
    pullback: Callable[[Tree], Gradients] | None,
    *inputs: Tensor,
    exact: Callable[..., Tree] | None = None,
) -> Tree:
    """`solution`, whose cotangent `pullback` turns into those of `inputs`.

    `exact(order, *inputs)` gives it again, with a graph that is right up to that order. Without
    that, it is differentiable once. With it, the `pullback` is only a short cut.
    """
    if not is_tracked(*inputs):
        return solution
    values, tracked = [x.detach() for x in tensors_of(solution)], list(map(is_tracked, inputs))
    solution = with_tensors(solution, values)

    def graph(order: int, *tensors: Tensor) -> Graph:
        if not order:
            return tensors, values
        leaves = as_leaves(tensors, tracked)
        if exact is not None:
            return leaves, tensors_of(exact(order, *leaves))
        if order > 1:
            raise RefusedError(_ONCE)
        return leaves, rule(*leaves)

    def in_full(cotangents: Gradients) -> Gradients:
        assert pullback is not None
        pairs = zip(values, cotangents, strict=True)
        return pullback(
            with_tensors(solution, (x.new_zeros(x.shape) if y is None else y for x, y in pairs))
        )

    rule = Rule(graph, tracked, pullback and in_full, exact is not None)
    return with_tensors(solution, rule(*inputs))


def recomputed(function: Callable[..., Tensor], *inputs: Tensor) -> Tensor:
    """`function(*inputs)`, whose graph is built only for as long as a backward pass needs it."""
    tracked = list(map(is_tracked, inputs))

    def graph(order: int, *tensors: Tensor) -> Graph:
        leaves = as_leaves(tensors, tracked) if order else [x.detach() for x in tensors]
        return leaves, [function(*leaves)]

    return Rule(graph, tracked)(*inputs)[0] if any(tracked) else function(*inputs)


def not_differentiable(value: Tensor, message: str, *sources: Tensor) -> Tensor:
    """`value`, tied to `sources` so that a backward pass raises rather than skips it."""

    def graph(order: int, *tensors: Tensor) -> Graph:
        if order:
            raise RefusedError(message)
        return tensors, tensors[:1]

    if not is_tracked(*sources):
        return value
    return Rule(graph, [True] * (1 + len(sources)))(value.detach(), *sources)[0]


class _SelfAdjoint(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, linear: Callable[[Tensor], Tensor], vector: Tensor) -> Tensor:
        ctx.linear = linear
        return linear(vector.detach())

    @staticmethod
    def backward(ctx: Any, cotangent: Tensor) -> tuple[None, Tensor]:
        if is_vectorised_by_autograd(cotangent):
            raise RefusedError(_VECTORISED)
        return None, _SelfAdjoint.apply(ctx.linear, cotangent)


def self_adjoint(linear: Callable[[Tensor], Tensor]) -> Callable[[Tensor], Tensor]:
    """A symmetric linear map, made differentiable to any order."""
    return partial(_SelfAdjoint.apply, linear)
