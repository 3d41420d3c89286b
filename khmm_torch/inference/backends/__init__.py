"""The implementations of the forward-backward pass, and the choice among them."""

import torch

from khmm_torch.inference.backends import numba, tensor
from khmm_torch.inference.backends.protocol import Backend
from khmm_torch.runtime import compiled

BACKENDS: dict[str, Backend] = {"numba": numba, "tensor": tensor}


def backend_for(device: torch.device) -> Backend:
    return BACKENDS["numba" if compiled.has_kernels(device) else "tensor"]
