"""Living with autograd and `torch.func`: what is active or tracked, and checks under `vmap`."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import wraps
from typing import Any, ParamSpec, TypeVar

import torch
from torch import Tensor
from torch.autograd import forward_ad

from khmm_torch.runtime import private_torch

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


class RefusedError(RuntimeError):
    """A derivative or a transform that is not offered."""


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
    if _is_transformed():
        _Inspect.apply(check, *(tensor.detach() for tensor in tensors))
    else:
        check(*(tensor.detach() for tensor in tensors))


@contextmanager
def recording() -> Iterator[None]:
    """For derivatives of our own, whatever the caller has turned off."""
    with torch.inference_mode(False), torch.enable_grad():
        yield


def with_ordinary_tensors(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Inference mode is taken as `no_grad`, since `recording` cannot use the tensors it makes."""

    @wraps(function)
    def call(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        if not torch.is_inference_mode_enabled():
            return function(*args, **kwargs)
        with torch.inference_mode(False), torch.no_grad():
            return function(*args, **kwargs)

    return call


class _Probe(torch.autograd.Function):
    """`torch.func` refuses a function that has no `setup_context`."""

    @staticmethod
    def forward(ctx: Any) -> None:
        pass


def _is_transformed() -> bool:
    """Asked first, so that an ordinary call depends on nothing private of torch."""
    try:
        _Probe.apply()
    except RuntimeError:
        return True
    return False


def active_transforms() -> list[str]:
    """The `torch.func` transforms around this call: "Grad", "Jvp" or "Vmap" each."""
    return private_torch.transform_names() if _is_transformed() else []


def is_tracked(*values: Any) -> bool:
    """Whether a derivative may be asked for with respect to any of these, at any level."""
    tensors = [x for x in values if isinstance(x, Tensor)]
    if _is_transformed():
        return any(private_torch.holds_at_any_level(_has_derivative, x) for x in tensors)
    return any(map(_has_derivative, tensors))


def _has_derivative(tensor: Tensor) -> bool:
    if tensor.requires_grad and torch.is_grad_enabled():
        return True
    return forward_ad.unpack_dual(tensor).tangent is not None
