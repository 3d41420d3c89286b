"""Why an estimator lacks an option that others have. docs/interface.md has the same table."""

import inspect
from collections.abc import Callable
from functools import wraps

from khmm_torch.runtime.transforms import Arguments, Result

_ONE_FREE_MATRIX = "it estimates one free matrix. Use fit"
_NO_SEQUENCES = "window counts keep no sequences. Use fit"
_IN_BUILD = "the model is what build returns, so write it there"
_OWN_START = "it finds its own start"
_NO_TIMES = "it moves once at every step. Use fit_rates"
# By option, and then by estimator. None stands for all the others.
_REASONS: dict[str, dict[str | None, str]] = {
    "weights": {None: _NO_SEQUENCES},
    "clustered": {
        None: "its errors do not come from the scores of sequences. Use fit",
        "fit_robust": "its errors already come from the spread between parts of the data",
        "baum_welch": "it is the baseline for the plain maximum. Use fit",
        "fit_counts": _NO_SEQUENCES,
    },
    "tied": {None: _ONE_FREE_MATRIX, "fit_model": _IN_BUILD},
    "covariates": {None: _ONE_FREE_MATRIX, "fit_counts": _NO_SEQUENCES},
    "initial_covariates": {
        None: _ONE_FREE_MATRIX,
        "fit_model": "build returns one initial distribution. Use fit or fit_rates",
    },
    "known_coefficients": {None: _ONE_FREE_MATRIX, "fit_model": _IN_BUILD},
    "carry_forward": {None: "it takes no covariates. Use fit"},
    "censored": {
        None: "it counts pairs or windows of symbols, and a censored step shows none. Use fit",
        "baum_welch": "it is the baseline for the plain maximum. Use fit",
        "fit_robust": "it learns what each code means from labelled data, like any other symbol",
    },
    "exact_times": {None: _NO_TIMES},
    "cuts": {None: _NO_TIMES, "fit": "it moves once at every step. Give each period a control"},
    "controls": {
        None: _ONE_FREE_MATRIX,
        "fit_rates": "rates differ between steps by covariates, such as a column for each action",
        "fit_model": "build returns one matrix. Use fit, or maximise log_likelihood with controls",
        "fit_counts": _NO_SEQUENCES,
    },
    "start": {None: _OWN_START, "method_of_moments": "its convex problem needs none"},
    "pseudocount": {
        None: "a rate has no count to add it to. Hold or tie rates instead",
        "fit_model": "its parameters have no counts to add it to",
        "fit_robust": "it adds its own to the labelled counts",
    },
}


def explains_options(estimator: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    name, lacking = estimator.__name__, _REASONS.keys() - inspect.signature(estimator).parameters

    @wraps(estimator)
    def call(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        for option in lacking & kwargs.keys():
            reasons = _REASONS[option]
            raise TypeError(f"{name} takes no {option}=, since {reasons.get(name, reasons[None])}")
        return estimator(*args, **kwargs)

    return call
