"""Telling devices apart, fetching from them, and timing work on them."""

import time
from typing import Any

import torch
from torch import Tensor

CPU = torch.device("cpu")
GPU_TYPES = ("cuda",)


def is_gpu(device: torch.device) -> bool:
    return device.type in GPU_TYPES


def free_bytes(device: torch.device) -> int:
    """Of a GPU, with what torch's allocator holds but does not use."""
    cached = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
    return torch.cuda.mem_get_info(device)[0] + cached


def is_away(value: Any) -> bool:
    """Whether it is a tensor that is not on the CPU."""
    return isinstance(value, Tensor) and not value.is_cpu


def on_host(*values: Any) -> list[Any]:
    """The tensors among these on the CPU, in one copy: each copy waits for all work on the device.

    They keep their gradients. Whole numbers must be below 2**53.
    """
    away = {i: x for i, x in enumerate(values) if is_away(x)}
    if not away:
        return list(values)
    if len({x.device for x in away.values()}) != 1 or len(away) == 1:
        return [x.to(CPU) if i in away else x for i, x in enumerate(values)]
    joined = torch.cat([x.flatten().double() for x in away.values()]).to(CPU)
    results, first = list(values), 0
    for i, x in away.items():
        part = (joined if x.requires_grad else joined.detach())[first : first + x.numel()]
        results[i], first = part.reshape(x.shape).to(x.dtype), first + x.numel()
    return results


def index_on_host(index: Any) -> Any:
    """What stands between a subscript's brackets, with its tensors on the CPU."""
    if isinstance(index, tuple | list):
        parts = map(index_on_host, index)
        return tuple(parts) if isinstance(index, tuple) else list(parts)
    return index.cpu() if isinstance(index, Tensor) else index


def usable(device: torch.device | str) -> torch.device:
    if (device := torch.device(device)).type == "mps":
        raise ValueError("Apple's mps device has no float64, which this method needs: use the CPU")
    return device


def clock(device: torch.device) -> float:
    if device.type == "cuda":
        torch.cuda.synchronize(device)
    return time.perf_counter()
