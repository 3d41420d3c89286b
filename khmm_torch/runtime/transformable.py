"""Running code under `torch.func` although it branches on values, and calls NumPy and kernels.

The code runs once for each mapped item, on plain tensors, and records an ordinary graph. The
transforms see one `Rule`, whose derivatives come from that graph.
"""

from collections.abc import Callable
from dataclasses import is_dataclass
from functools import partial, wraps
from operator import methodcaller
from typing import Any

from torch import Tensor

from khmm_torch.runtime.gradients import Graph, Rule, as_leaves
from khmm_torch.runtime.transforms import (
    Arguments,
    RefusedError,
    Result,
    active_transforms,
    is_tracked,
)
from khmm_torch.runtime.trees import map_tensors, tensors_of, with_tensors

_TWICE_FORWARD = (
    "forward mode twice over is not supported: take torch.func.hessian, or jacrev twice"
)


def transformable(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """All its tensors must be among its arguments. A result may keep functions for lazy parts."""

    @wraps(function)
    def call(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        if not (transforms := active_transforms()):
            return function(*args, **kwargs)
        if transforms.count("Jvp") > 1:  # torch would give zeros
            raise RefusedError(_TWICE_FORWARD)
        arguments = _frozen((args, kwargs))
        inputs = tensors_of(arguments)
        tracked = list(map(is_tracked, inputs))

        @_once_for_each_item
        def run(*tensors: Tensor) -> tuple[list[Tensor], Any]:
            plain, named = with_tensors(arguments, leaves := as_leaves(tensors, tracked))
            return leaves, function(*plain, **named)

        lifted = partial(_lifted, run, inputs, tracked)
        result = lifted(lambda whole: whole)
        if is_dataclass(result):
            lazy = [name for name, value in vars(result).items() if callable(value)]
            vars(result).update({name: partial(lifted, methodcaller(name)) for name in lazy})
        return result

    return call


def _lifted(
    run: Callable[..., Any], inputs: list[Tensor], tracked: list[bool], part: Callable[[Any], Any]
) -> Any:
    """A part of the result, with tensors that belong to the transforms."""
    trees = []

    @_once_for_each_item
    def graph(*tensors: Tensor) -> Graph:
        leaves, result = run(*tensors)
        trees.append(_frozen(part(result)))
        return leaves, tensors_of(trees[-1])

    values = Rule(lambda _, *tensors: graph(*tensors), tracked)(*inputs)
    return with_tensors(trees[0], values)


def _frozen(tree: Any) -> Any:
    """Estimates and distributions gain tensors as they cache them, and a copy does not."""
    return map_tensors(lambda x: x, tree)


def _once_for_each_item(function: Callable[..., Result]) -> Callable[..., Result]:
    """Each backward pass brings the same views again. Keeping them keeps their addresses apart."""
    found: dict[Any, tuple[Result, Any]] = {}

    def call(*tensors: Tensor) -> Result:
        key = tuple((x.data_ptr(), x.shape, x.stride()) for x in tensors)
        if key not in found:
            found[key] = function(*tensors), tensors
        return found[key][0]

    return call
