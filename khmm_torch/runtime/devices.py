"""Choosing devices, and timing work on them."""

import time
from typing import Any

import torch

CPU = torch.device("cpu")


def usable(device: torch.device | str) -> torch.device:
    if (device := torch.device(device)).type == "mps":
        raise ValueError("Apple's mps device has no float64, which this method needs: use the CPU")
    return device


def named_device(name: Any, turn: int = 0) -> torch.device:
    """A device as a command names it. `auto` takes the GPUs in turn, or else the CPU."""
    gpus = torch.cuda.device_count()
    if name == "auto":
        return torch.device("cuda", turn % gpus) if gpus else CPU
    try:
        device = usable(str(name))
    except RuntimeError:
        device = torch.device("meta")
    if device.type not in ("cpu", "cuda"):
        raise ValueError(f"device must be auto, cpu, cuda or cuda:INDEX, not {name!r}")
    if device.type == "cuda" and (device.index or 0) >= gpus:
        raise ValueError(f"device={name} is not available: torch finds {gpus} CUDA devices here")
    return torch.device("cuda", turn % gpus) if name == "cuda" else device


def clock(device: torch.device) -> float:
    if device.type == "cuda":
        torch.cuda.synchronize(device)
    return time.perf_counter()
