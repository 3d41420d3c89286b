"""Recover a Markov chain's transition matrix through a sensor with known error rates.

The names listed here are the public interface. They are imported on first use, so that the
commands can answer `--help` without waiting for torch.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from khmm_torch.estimators.bounds import Polytope as Polytope
    from khmm_torch.estimators.estimate import Estimate as Estimate
    from khmm_torch.estimators.goodness import goodness_of_fit as goodness_of_fit
    from khmm_torch.estimators.layer import TransitionEstimator as TransitionEstimator
    from khmm_torch.estimators.methods import baum_welch as baum_welch
    from khmm_torch.estimators.methods import fit as fit
    from khmm_torch.estimators.methods import method_of_moments as method_of_moments
    from khmm_torch.estimators.methods import two_step as two_step
    from khmm_torch.estimators.one_pass import fit_counts as fit_counts
    from khmm_torch.estimators.window_counts import WindowCounts as WindowCounts
    from khmm_torch.files.observations import read_observations as read_observations
    from khmm_torch.files.sensor import read_sensor as read_sensor
    from khmm_torch.likelihood.decode import filtered as filtered
    from khmm_torch.likelihood.decode import smoothed as smoothed
    from khmm_torch.likelihood.decode import viterbi as viterbi
    from khmm_torch.likelihood.value import log_likelihood as log_likelihood
    from khmm_torch.model import HMM as HMM
    from khmm_torch.model import MISSING as MISSING
    from khmm_torch.model import Evidence as Evidence
    from khmm_torch.runtime.memory import memory_budget as memory_budget
    from khmm_torch.simulate import random_hmm as random_hmm
    from khmm_torch.simulate import sample as sample
    from khmm_torch.stationary import stationary_distribution as stationary_distribution
    from khmm_torch.status import EstimateWarning as EstimateWarning
    from khmm_torch.status import Status as Status

__version__ = "0.1.0"

_MODULES = {
    "model": ["HMM", "MISSING", "Evidence"],
    "status": ["Status", "EstimateWarning"],
    "simulate": ["random_hmm", "sample"],
    "stationary": ["stationary_distribution"],
    "runtime.memory": ["memory_budget"],
    "likelihood.value": ["log_likelihood"],
    "likelihood.decode": ["filtered", "smoothed", "viterbi"],
    "estimators.methods": ["method_of_moments", "two_step", "fit", "baum_welch"],
    "estimators.estimate": ["Estimate"],
    "estimators.bounds": ["Polytope"],
    "estimators.goodness": ["goodness_of_fit"],
    "estimators.layer": ["TransitionEstimator"],
    "estimators.window_counts": ["WindowCounts"],
    "estimators.one_pass": ["fit_counts"],
    "files.observations": ["read_observations"],
    "files.sensor": ["read_sensor"],
}
_HOMES = {name: module for module, names in _MODULES.items() for name in names}
__all__ = list(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    globals()[name] = getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
    return globals()[name]


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
