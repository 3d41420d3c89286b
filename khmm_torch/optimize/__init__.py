"""Maximising an `Objective`: the quadratic program, the Newton step, implicit gradients."""
