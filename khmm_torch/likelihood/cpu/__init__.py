"""Compiled kernels, which stand in for the tensor path on a CPU."""
