"""The Cramér–Rao bound of a trial's system."""

import math

from khmm_torch.markov.model import HMM
from khmm_torch.markov.stationary import is_reducible
from khmm_torch.results.bound import least_errors
from khmm_torch.results.least_variances import Precision

# Of the worst entry's error. Their root mean square is right to about a percent.
_PRECISION = Precision(change=0.03, noise=0.12)
_found: dict[int, float] = {}


def least_rmse(truth: HMM) -> float:
    """Of an unbiased estimate, times the square root of N. NaN where there is no finite one."""
    key = hash(tuple(x.numpy().tobytes() for x in truth))
    if key not in _found and not is_reducible(truth.transition):
        _found[key] = float(least_errors(truth, None, _PRECISION).square().mean().sqrt())
    return bound if math.isfinite(bound := _found.get(key, math.nan)) else math.nan
