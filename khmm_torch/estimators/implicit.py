"""Gradients of a solution, taken from the equations it satisfies."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from khmm_torch.runtime.transforms import is_tracked

Pullback = Callable[[Tensor], Sequence[Tensor | None]]


class _Implicit(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, pullback: Pullback, solution: Tensor, *inputs: Tensor) -> Tensor:
        ctx.pullback = pullback
        return solution.clone()

    @staticmethod
    def backward(ctx: Any, cotangent: Tensor) -> tuple[Tensor | None, ...]:
        if torch.is_grad_enabled():
            raise RuntimeError("estimates are differentiable once only: drop create_graph=True")
        return None, None, *ctx.pullback(cotangent)


def implicit(solution: Tensor, pullback: Pullback, *inputs: Tensor) -> Tensor:
    """`solution`, whose cotangent `pullback` turns into those of `inputs`."""
    return _Implicit.apply(pullback, solution, *inputs) if is_tracked(*inputs) else solution
