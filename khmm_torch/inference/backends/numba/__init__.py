"""The backend of compiled kernels, with explicit SIMD: the CPU path."""

from khmm_torch.inference.backends.numba.driver import messages, pieces

__all__ = ["messages", "pieces"]
