"""The Newton search as one kernel, where tensor calls would cost more than the arithmetic."""

from khmm_torch.optimize.compiled.driver import by_newton, search_costs

__all__ = ["by_newton", "search_costs"]
