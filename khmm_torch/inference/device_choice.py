"""The device of a command: a GPU that can do the work well, or else the CPU and the reason."""

import re
import shutil
import warnings
from typing import Any

import torch

from khmm_torch.inference.backends.triton import why_unusable
from khmm_torch.runtime.devices import CPU, usable
from khmm_torch.runtime.notes import note_once

_ANOTHER_BUILD = 'as by make install TORCH="torch --index-url URL", with a URL from pytorch.org'


def named_device(name: Any, states: int, turn: int = 0) -> torch.device:
    """`auto` and `cuda` take the GPUs in turn. Only `auto` passes over one, and then says why."""
    gpus, absence = _gpus()
    if name == "auto":
        for index in range(turn, turn + gpus):
            device = torch.device("cuda", index % gpus)
            # Without the kernels a GPU gets millions of small calls, and the CPU is faster.
            if not (reason := _unsupported(device) or _without_kernels(device, states)):
                return device
            note_once(f"passing over {device}, since {reason}")
        if absence:
            note_once(f"passing over the GPU, since {absence}")
        return CPU
    try:
        device = usable(str(name))
    except RuntimeError:
        device = torch.device("meta")
    if device.type not in ("cpu", "cuda"):
        raise ValueError(f"device must be auto, cpu, cuda or cuda:INDEX, not {name!r}")
    if device.type == "cpu":
        return device
    if (device.index or 0) >= gpus:
        reason = absence or f"torch finds {gpus} CUDA devices here"
        raise ValueError(f"device={name} is not available: {reason}")
    device = torch.device("cuda", turn % gpus) if name == "cuda" else device
    if reason := _unsupported(device):
        raise ValueError(f"device={name} is not available: {reason}")
    return device


def _gpus() -> tuple[int, str | None]:
    """How many torch can reach. If there are cards that it cannot, also why."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        if torch.cuda.is_available():
            return torch.cuda.device_count(), None
        # This count comes from the driver's own list, even where torch cannot use the driver.
        listed = torch.cuda.device_count()
    if not (caught or listed):
        if torch.backends.cuda.is_built() or not shutil.which("nvidia-smi"):
            return 0, None
        return 0, f"this torch is built for CPUs only. Install a CUDA build, {_ANOTHER_BUILD}"
    # torch warns only the first time, and goes on to advice that fills a paragraph.
    said = f" ({str(caught[0].message).split('. ')[0]})" if caught else ""
    return 0, (
        f"this torch, for CUDA {torch.version.cuda}, cannot use the driver{said}. If nvidia-smi "
        "shows an earlier CUDA version, the driver is too old: update it, or install a torch for "
        f"that version, {_ANOTHER_BUILD}"
    )


def _unsupported(device: torch.device) -> str | None:
    """A binary serves later cards of its major version, and PTX serves all later ones."""
    with warnings.catch_warnings(action="ignore"):  # torch's own, at length
        major, minor = torch.cuda.get_device_capability(device)
    builds = re.findall(r"(sm|compute)_(\d+)(\d)", " ".join(torch.cuda.get_arch_list()))
    if not builds or any(
        (int(x), int(y)) <= (major, minor) and (kind == "compute" or int(x) == major)
        for kind, x, y in builds
    ):
        return None
    return (
        f"its architecture is sm_{major}{minor}, and this torch is built for "
        f"{', '.join(torch.cuda.get_arch_list())}. Install a build that has it, {_ANOTHER_BUILD}"
    )


def _without_kernels(device: torch.device, states: int) -> str | None:
    try:
        return why_unusable(device, states)
    except torch.OutOfMemoryError:
        return "its memory is full. nvidia-smi lists the programs that hold it"
