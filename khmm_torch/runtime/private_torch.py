"""All that the package uses of torch's private or undocumented parts.

Nothing here is read on import, and a fit and its backward pass need none of it. A rename in torch
can therefore break only the feature that is named beside each item.

- `COMPILER_MODULE`, a name that is only looked up, for compiled callers. The public way is to apply
  `torch.compiler.disable` on import. That adds 50% to the CPU time of the imports and a first small
  fit with cached kernels: 4.1 seconds against 2.7.

The others have no public equivalent at any cost.

- `transform_names` and `holds_at_any_level`, for calls under `torch.func`. Forward mode twice over
  a custom rule silently gives zeros, so `log_likelihood` must know which transforms are active.
- `jvp_nesting` and `set_jvp_nesting`, for `two_step` and second derivatives. Without them a `jvp`
  that ends on one thread zeroes the tangents of all others. The program's would not take our lock.
- `without_function_modes`, for `two_step`. torch 2.7 fails in `torch.func.hessian` under a default
  device, and nothing else suspends a `with torch.device(...)` block.
- `backward_callers_context`, for a `memory_budget` around a backward pass on a GPU, which autograd
  runs on another thread.
- `is_vectorised_by_autograd`, for `is_grads_batched=True`, whose batches no `vmap` rule sees.
- `add_hparams_session`, for a study's table in TensorBoard. `SummaryWriter.add_hparams` also
  declares the columns' values, which hides the rows of every other run.
"""

from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager, ExitStack, suppress
from contextvars import ContextVar
from typing import Any

import torch
from torch import Tensor

TESTED_WITH = {"torch": "2.14.1"}
"""The newest version that has passed the tests. `pyproject.toml` stops at its minor release."""
COMPILER_MODULE = "torch._dynamo"
_CONTEXT_KEY = "context"  # under which autograd hands its threads the caller's variables


def transform_names() -> list[str]:
    """The `torch.func` transforms around this call: "Grad", "Jvp" or "Vmap" each."""
    return [level.key().name for level in torch._C._functorch.get_interpreter_stack() or []]


def holds_at_any_level(test: Callable[[Tensor], bool], tensor: Tensor) -> bool:
    """Whether `test(tensor)` holds inside any of the transforms, or outside them all."""
    from torch._functorch.pyfunctorch import coerce_cinterpreter

    functorch = torch._C._functorch
    with ExitStack() as outer:
        # Each transform shows its own tangents only, so step outward through them.
        for level in reversed(functorch.get_interpreter_stack() or []):
            if functorch.maybe_get_level(tensor) == level.level():
                if not functorch.is_batchedtensor(tensor) and test(tensor):
                    return True
                tensor = functorch.get_unwrapped(tensor)
            outer.enter_context(coerce_cinterpreter(level).lower())
        return test(tensor)


def jvp_nesting() -> int:
    """The `torch.func.jvp` calls in progress, on all threads. The first opens the dual level."""
    return torch._functorch.eager_transforms.JVP_NESTING


def set_jvp_nesting(count: int) -> None:
    torch._functorch.eager_transforms.JVP_NESTING = count


def without_function_modes() -> AbstractContextManager[Any]:
    return torch._C.DisableTorchFunction()


def backward_callers_context() -> Mapping[ContextVar[Any], Any]:
    """Inside a backward rule: the variables of whoever started the pass, if torch hands them on."""
    with suppress(AttributeError):  # every backward pass asks, and can do without
        if torch._C._is_key_in_tls(_CONTEXT_KEY):
            return torch._C._get_obj_in_tls(_CONTEXT_KEY) or {}
    return {}


def is_vectorised_by_autograd(cotangent: Tensor) -> bool:
    with suppress(AttributeError):  # as above
        return torch._C._functorch.is_legacy_batchedtensor(cotangent)
    return False


def add_hparams_session(writer: Any, settings: dict[str, Any], metrics: dict[str, float]) -> None:
    from torch.utils.tensorboard.summary import hparams

    _experiment, *session = hparams(settings, metrics)
    for summary in session:
        writer.file_writer.add_summary(summary)
