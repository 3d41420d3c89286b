"""A device that computes on the CPU, is as strict as a GPU, and counts what a GPU would wait for.

The package takes it for a GPU, and so runs its Triton driver. The launches are only counted, since
the interpreter would take hours over a study: the CPU's kernels fill in their results, off the
books. The driver reads no value, so it makes the same calls either way.
"""

import math
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from typing import Any
from unittest.mock import patch

import torch
from torch import Tensor
from torch.utils._python_dispatch import (
    TorchDispatchMode,
    _disable_current_modes,
    return_and_correct_aliasing,
)
from torch.utils._pytree import tree_leaves, tree_map, tree_map_only

from khmm_torch.inference.backends import numba
from khmm_torch.inference.backends.totals import add_up
from khmm_torch.markov import walks
from khmm_torch.markov.parameters import Order
from khmm_torch.runtime import devices, gpu
from khmm_torch.runtime.devices import CPU

aten = torch.ops.aten
DEVICE = torch.device("lazy", 0)  # a type that every build of torch knows, and none uses unasked
_FREE_BYTES = 16e9
_INDEXING = (aten.index, aten.index_put, aten.index_put_, aten._index_put_impl_)
# These read a value on a GPU, besides those whose tags say so.
_WAITING = (aten._linalg_check_errors, aten._linalg_svd, aten._linalg_eigh, aten.is_nonzero)
_READING_TAGS = {torch.Tag.data_dependent_output, torch.Tag.dynamic_output_shape}


@dataclass
class Tally:
    """`operators` counts every call that torch dispatches, with views and those on the host."""

    launches: int = 0
    operators: int = 0
    uploads: int = 0
    copied: list[int] = field(default_factory=list)  # the entries in each copy to the host

    @property
    def calls(self) -> int:
        return self.launches + self.operators

    @property
    def copies(self) -> int:
        return len(self.copied)


class Resident(Tensor):
    """A tensor on the stand-in."""

    held: Tensor
    __torch_function__: Any = torch._C._disabled_torch_function_impl

    def __new__(cls, held: Tensor, device: torch.device) -> "Resident":
        layout = (held.shape, held.stride(), held.storage_offset())
        self: Any = Tensor._make_wrapper_subclass(cls, *layout, dtype=held.dtype, device=device)
        self.held = held
        return self

    @classmethod
    def __torch_dispatch__(  # type: ignore[override]
        cls, operator: Any, types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        """Reached from threads that torch did not start, which see no mode."""
        return StandIn().__torch_dispatch__(operator, types, args, kwargs)

    def __repr__(self) -> str:  # type: ignore[override]
        return f"Resident({self.held})"

    def tolist(self) -> Any:
        return self.cpu().tolist()

    def numpy(self, *, force: bool = False) -> Any:
        if not force:
            raise TypeError(f"can't convert {self.device} device type tensor to numpy")
        return self.detach().cpu().numpy()


def _held(value: Any) -> Any:
    return value.held if isinstance(value, Resident) else value


class StandIn(TorchDispatchMode):
    """It runs out of memory for any tensor of more than `largest` bytes."""

    def __init__(self, device: torch.device = DEVICE, largest: float = math.inf) -> None:
        super().__init__()
        self.device, self.largest, self.tally = device, largest, Tally()

    def counted(self, work: Callable[[], Any]) -> Tally:
        self.tally = tally = Tally()
        work()
        self.tally = Tally()
        return tally

    def __torch_dispatch__(
        self, operator: Any, types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        kwargs = kwargs or {}
        with self:  # where autograd is skipped, a composite operator arrives whole
            if (result := operator.decompose(*args, **kwargs)) is not NotImplemented:
                return result
        self.tally.operators += 1
        tensors = [x for x in tree_leaves((args, kwargs)) if isinstance(x, Tensor)]
        from_here = any(isinstance(x, Resident) for x in tensors)
        named = kwargs.get("device")
        to_here = from_here if named is None else named.type == self.device.type
        if not (from_here or to_here):
            return operator(*args, **kwargs)
        if operator is aten.copy_.default:
            to_here = isinstance(args[0], Resident)
        self._account(operator, args, tensors, to_here)
        own_args, own = tree_map(_held, (args, kwargs | ({"device": CPU} if named else {})))
        # Forward mode's zeros have no memory, and a wrapper would hide that from torch.
        is_lazy_zero = operator is aten._efficientzerotensor.default
        result = (aten.zeros.default if is_lazy_zero else operator)(*own_args, **own)
        if not to_here:
            return result
        if not any(x.alias_info for x in operator._schema.returns):
            self._allocate(result)
        result = tree_map_only(Tensor, lambda x: Resident(x, self.device), result)
        return return_and_correct_aliasing(operator, args, kwargs, result)

    def _account(self, operator: Any, args: Any, tensors: list[Tensor], to_here: bool) -> None:
        kind = operator.overloadpacket
        if kind in (aten.copy_, aten._to_copy):
            if to_here != isinstance(source := tensors[-1], Resident):
                self.tally.uploads += to_here
                self.tally.copied += [] if to_here else [source.numel()]
            return
        waits = kind in _WAITING or not _READING_TAGS.isdisjoint(operator.tags)
        if kind in _INDEXING:
            indices = [x for x in args[1] if x is not None]
            self.tally.uploads += sum(not isinstance(x, Resident) for x in indices)
            waits = any(isinstance(x, Resident) and x.dtype == torch.bool for x in indices)
            tensors = [x for x in tensors if not any(x is y for y in indices)]
        elif kind.__name__.startswith("new_") or kind.__name__.endswith("_like"):
            return
        if any(x.ndim and not isinstance(x, Resident) for x in tensors):
            raise RuntimeError(f"{operator} expected all tensors to be on the same device")
        self.tally.copied += [1] * waits

    def _allocate(self, result: Any) -> None:
        for tensor in tree_leaves(result):
            if isinstance(tensor, Tensor) and tensor.nbytes > self.largest:
                raise torch.OutOfMemoryError(f"tried to allocate {tensor.nbytes} bytes")


@contextmanager
def stand_in(
    device: torch.device = DEVICE,
    *,
    free: float = _FREE_BYTES,
    largest: float = math.inf,
    interpreted: bool = False,
) -> Iterator[StandIn]:
    """It says that `free` bytes are free. If `interpreted`, the kernels themselves run."""
    from khmm_torch.inference.backends.triton import driver

    mode, launch, summed, in_triton = (
        StandIn(device, largest),
        gpu.launch,
        driver.summed,
        walks._in_triton,
    )

    def counted_launch(kernel: Any, _: Any, *arguments: Any, **constants: Any) -> None:
        mode.tally.launches += 1
        if interpreted:
            with _disable_current_modes():
                launch(kernel, CPU, *tree_map(_held, arguments), **constants)

    def summed_on_cpu(parameters: Any, sequences: Any, plan: Any, *task: Any) -> Any:
        pieces = summed(parameters, sequences, plan, *task)
        with _disable_current_modes():
            _fill(*tree_map(_held, (pieces, parameters, sequences)), *task)
        return pieces

    def walked_on_cpu(*arguments: Any) -> None:
        in_triton(*arguments)
        with _disable_current_modes():
            walks.walk(*tree_map(_held, arguments))

    with ExitStack() as stack:
        replaced: list[tuple[Any, str, Any]] = [
            (devices, "GPU_TYPES", (*devices.GPU_TYPES, device.type)),
            (torch.cuda, "mem_get_info", lambda _: (free, free)),
            (torch.cuda, "memory_reserved", lambda _: 0),
            (torch.cuda, "memory_allocated", lambda _: 0),
            (gpu, "launch", counted_launch),
        ]
        if not interpreted:
            replaced += [(driver, "summed", summed_on_cpu), (walks, "_in_triton", walked_on_cpu)]
        for target in replaced:
            stack.enter_context(patch.object(*target))
        # Otherwise `torch.tensor(..., device=)` would go around the mode.
        stack.callback(torch._C._set_only_lift_cpu_tensors, torch._C._only_lift_cpu_tensors())
        torch._C._set_only_lift_cpu_tensors(True)
        yield stack.enter_context(mode)


def _fill(pieces: Any, parameters: Any, sequences: Any, order: Any, with_emissions: bool) -> None:
    def totals(order: Any) -> Any:
        found = numba.pieces(parameters, sequences, order, with_emissions)
        return add_up(found, parameters, order, with_emissions)

    result = totals(order)
    if pieces.fisher_diagonal is not None and result.fisher_diagonal is None:
        result = result._replace(fisher_diagonal=totals(Order.FISHER_DIAGONAL).fisher_diagonal)
    for name in ("value", "score", "fisher_diagonal", "emission_score"):
        if (own := getattr(pieces, name)) is not None:
            own.copy_(getattr(result, name))
    if pieces.half_hessian is not None:
        pieces.half_hessian.copy_(result.hessian / 2)
