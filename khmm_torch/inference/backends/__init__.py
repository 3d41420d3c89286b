"""The implementations of the forward-backward pass, and the choice among them."""

import torch

from khmm_torch.inference.backends import numba, tensor
from khmm_torch.inference.backends.protocol import Backend
from khmm_torch.inference.backends.triton import Triton
from khmm_torch.runtime import compiled
from khmm_torch.runtime.devices import is_gpu

BACKENDS: dict[str, Backend] = {"numba": numba, "tensor": tensor, "triton": Triton(by_name=True)}
ON_A_GPU: Backend = Triton(by_name=False)


def backend_for(device: torch.device) -> Backend:
    if is_gpu(device):
        return ON_A_GPU
    return BACKENDS["numba" if compiled.has_kernels(device) else "tensor"]
