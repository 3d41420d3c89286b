"""Living with `torch.func`: checks under `vmap`, and limits on differentiation."""

from collections.abc import Callable
from contextlib import ExitStack
from typing import Any

import torch
from torch import Tensor
from torch._functorch.pyfunctorch import coerce_cinterpreter
from torch.autograd import forward_ad


def mapped_axis_first(tensor: Any, axis: int | None) -> Any:
    """Inside a `vmap` rule: give a tensor a leading axis, of size one if it is not mapped."""
    if not isinstance(tensor, Tensor):
        return tensor
    return tensor.unsqueeze(0) if axis is None else tensor.movedim(axis, 0)


class _Inspect(torch.autograd.Function):
    @staticmethod
    def forward(check: Callable[..., None], *tensors: Tensor) -> Tensor:
        check(*tensors)
        return torch.zeros((), dtype=torch.bool, device="cpu")

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Any) -> None:
        pass

    @staticmethod
    def vmap(info: Any, in_dims: Any, *inputs: Any) -> tuple[Tensor, None]:
        return _Inspect.apply(*map(mapped_axis_first, inputs, in_dims)), None


def inspect_values(check: Callable[..., None], *tensors: Tensor) -> None:
    """Run a check that branches on values, which `vmap` forbids. Mapped axes come first."""
    _Inspect.apply(check, *(tensor.detach() for tensor in tensors))


def active_transforms() -> list[str]:
    """The `torch.func` transforms around this call: "Grad", "Jvp" or "Vmap" each."""
    return [level.key().name for level in torch._C._functorch.get_interpreter_stack() or []]


def is_tracked(*tensors: Any) -> bool:
    """Whether a derivative may be asked for with respect to any of these, at any level."""
    return any(_is_tracked(tensor) for tensor in tensors if isinstance(tensor, Tensor))


def _is_tracked(tensor: Tensor) -> bool:
    functorch = torch._C._functorch
    levels = {level.level(): level for level in functorch.get_interpreter_stack() or []}
    with ExitStack() as outer:
        # Each transform shows its own tangents only, so step outward through them.
        for number in sorted(levels, reverse=True):
            interpreter = coerce_cinterpreter(levels[number])
            if functorch.maybe_get_level(tensor) == number:
                if not functorch.is_batchedtensor(tensor) and _has_derivative(tensor):
                    return True
                tensor = functorch.get_unwrapped(tensor)
            outer.enter_context(interpreter.lower())
        return _has_derivative(tensor)


def _has_derivative(tensor: Tensor) -> bool:
    if tensor.requires_grad and torch.is_grad_enabled():
        return True
    return forward_ad.unpack_dual(tensor).tangent is not None


class _Barrier(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, message: str, value: Tensor, *sources: Tensor) -> Tensor:
        ctx.message = message
        return value.clone()

    @staticmethod
    def backward(ctx: Any, *_: Tensor) -> None:
        raise RuntimeError(ctx.message)


def not_differentiable(value: Tensor, message: str, *sources: Tensor) -> Tensor:
    """`value`, tied to `sources` so that a backward pass raises rather than skips it."""
    return _Barrier.apply(message, value.detach(), *sources) if is_tracked(*sources) else value
