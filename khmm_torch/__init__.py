"""Recover a Markov chain's transition matrix through a sensor with known error rates.

The names listed here are the public interface. They are imported on first use, so that the
commands can answer `--help` without waiting for torch.
"""

from typing import TYPE_CHECKING, Any

from khmm_torch._moved import keep_former_modules, load
from khmm_torch.runtime.lazy import late_import
from khmm_torch.runtime.version import __version__ as __version__

if TYPE_CHECKING:
    from khmm_torch.data.calibration import Calibration as Calibration
    from khmm_torch.data.observations import MISSING as MISSING
    from khmm_torch.data.observations import Evidence as Evidence
    from khmm_torch.data.scores import Scores as Scores
    from khmm_torch.data.window_counts import WindowCounts as WindowCounts
    from khmm_torch.estimators.baum_welch import baum_welch as baum_welch
    from khmm_torch.estimators.fit import fit as fit
    from khmm_torch.estimators.fit_model import fit_model as fit_model
    from khmm_torch.estimators.fit_rates import fit_rates as fit_rates
    from khmm_torch.estimators.layer import TransitionEstimator as TransitionEstimator
    from khmm_torch.estimators.moments.bounds import Polytope as Polytope
    from khmm_torch.estimators.moments.estimator import method_of_moments as method_of_moments
    from khmm_torch.estimators.robust.estimator import fit_robust as fit_robust
    from khmm_torch.estimators.two_step import two_step as two_step
    from khmm_torch.estimators.windows.estimator import fit_counts as fit_counts
    from khmm_torch.inference.decode import filtered as filtered
    from khmm_torch.inference.decode import sample_paths as sample_paths
    from khmm_torch.inference.decode import smoothed as smoothed
    from khmm_torch.inference.decode import viterbi as viterbi
    from khmm_torch.inference.likelihood import log_likelihood as log_likelihood
    from khmm_torch.io.observations import read_observations as read_observations
    from khmm_torch.io.sensor import read_sensor as read_sensor
    from khmm_torch.markov.model import HMM as HMM
    from khmm_torch.markov.rate_model import RateModel as RateModel
    from khmm_torch.markov.simulate import random_hmm as random_hmm
    from khmm_torch.markov.simulate import sample as sample
    from khmm_torch.markov.stationary import stationary_distribution as stationary_distribution
    from khmm_torch.markov.visits import sample_visits as sample_visits
    from khmm_torch.results.bound import cramer_rao as cramer_rao
    from khmm_torch.results.census import prevalence as prevalence
    from khmm_torch.results.comparison import likelihood_ratio_test as likelihood_ratio_test
    from khmm_torch.results.derived import Derived as Derived
    from khmm_torch.results.estimate import Estimate as Estimate
    from khmm_torch.results.goodness import goodness_of_fit as goodness_of_fit
    from khmm_torch.results.rate_estimate import RateEstimate as RateEstimate
    from khmm_torch.runtime.memory import memory_budget as memory_budget
    from khmm_torch.status import EstimateWarning as EstimateWarning
    from khmm_torch.status import Status as Status
    from khmm_torch.study.tables import read_study as read_study

_MODULES = {
    "status": ["Status", "EstimateWarning"],
    "runtime.memory": ["memory_budget"],
    "data.observations": ["MISSING", "Evidence"],
    "data.window_counts": ["WindowCounts"],
    "data.scores": ["Scores"],
    "data.calibration": ["Calibration"],
    "markov.model": ["HMM"],
    "markov.simulate": ["random_hmm", "sample"],
    "markov.rate_model": ["RateModel"],
    "markov.visits": ["sample_visits"],
    "markov.stationary": ["stationary_distribution"],
    "inference.likelihood": ["log_likelihood"],
    "inference.decode": ["filtered", "smoothed", "viterbi", "sample_paths"],
    "results.estimate": ["Estimate"],
    "results.rate_estimate": ["RateEstimate"],
    "results.derived": ["Derived"],
    "results.bound": ["cramer_rao"],
    "results.comparison": ["likelihood_ratio_test"],
    "results.goodness": ["goodness_of_fit"],
    "results.census": ["prevalence"],
    "estimators.fit": ["fit"],
    "estimators.fit_rates": ["fit_rates"],
    "estimators.fit_model": ["fit_model"],
    "estimators.robust.estimator": ["fit_robust"],
    "estimators.two_step": ["two_step"],
    "estimators.baum_welch": ["baum_welch"],
    "estimators.moments.estimator": ["method_of_moments"],
    "estimators.moments.bounds": ["Polytope"],
    "estimators.windows.estimator": ["fit_counts"],
    "estimators.layer": ["TransitionEstimator"],
    "io.observations": ["read_observations"],
    "io.sensor": ["read_sensor"],
    "study.tables": ["read_study"],
}
_HOMES = {name: module for module, names in _MODULES.items() for name in names}
__all__ = list(_HOMES)
keep_former_modules()


@late_import
def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    globals()[name] = load(_HOMES[name], name)
    return globals()[name]


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
