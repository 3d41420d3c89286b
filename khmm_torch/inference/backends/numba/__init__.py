"""The backend of compiled kernels, with explicit SIMD: the CPU path."""

from khmm_torch.inference.backends.numba.adjoint import posterior_gradient
from khmm_torch.inference.backends.numba.driver import best_path, pieces, posteriors

__all__ = ["best_path", "pieces", "posterior_gradient", "posteriors"]
