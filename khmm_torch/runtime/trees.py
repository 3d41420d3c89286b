"""The tensors inside any argument or result, wherever they are nested."""

import dataclasses
import weakref
from collections import deque
from collections.abc import Callable, Iterable
from typing import Any, TypeVar

from torch import Tensor, nn
from torch.distributions import Distribution, Transform

Tree = TypeVar("Tree")
LABELS = "_axis_labels"
"""The attribute under which labels ride on a tensor."""


def map_tensors(function: Callable[[Tensor], Tensor], tree: Tree) -> Tree:
    """A copy with `function` applied to each tensor, which keeps its labels."""
    copies: dict[int, Any] = {}  # a transform and its inverse refer to each other

    def mapped(node: Any) -> Any:
        if isinstance(node, Tensor):
            result = function(node)
            if hasattr(node, LABELS):
                setattr(result, LABELS, getattr(node, LABELS))
            return result
        if isinstance(node, list | tuple | deque):
            return getattr(node, "_make", type(node))(list(map(mapped, node)))
        if type(node) is dict:
            return {key: mapped(value) for key, value in node.items()}
        if isinstance(node, weakref.ref):  # a transform's inverse, which it makes again
            return None
        if not _has_attributes(node):
            return node
        if id(node) not in copies:
            copies[id(node)] = object.__new__(type(node))
            vars(copies[id(node)]).update(mapped(vars(node)))
        return copies[id(node)]

    return mapped(tree)


def _has_attributes(node: Any) -> bool:
    is_record = dataclasses.is_dataclass(node) and not isinstance(node, type)
    return is_record or isinstance(node, Distribution | Transform | nn.Module)


def tensors_of(tree: Any) -> list[Tensor]:
    found: list[Tensor] = []

    def note(tensor: Tensor) -> Tensor:
        found.append(tensor)
        return tensor

    map_tensors(note, tree)
    return found


def with_tensors(tree: Tree, tensors: Iterable[Any]) -> Tree:
    """A copy with these in place of `tensors_of(tree)`."""
    supply = iter(tensors)
    return map_tensors(lambda _: next(supply), tree)
