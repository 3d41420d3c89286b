"""The estimator that needs only window counts."""

from __future__ import annotations  # help() then shows the short names of the types

from khmm_torch.data.arguments import non_negative
from khmm_torch.data.observations import ArrayLike
from khmm_torch.data.preparation import prepare
from khmm_torch.data.window_counts import WindowCounts
from khmm_torch.estimators.core.maximum_likelihood import maximum_likelihood
from khmm_torch.estimators.core.options import explains_options
from khmm_torch.estimators.core.problem import possible
from khmm_torch.estimators.core.report import report
from khmm_torch.estimators.windows.objective import WindowProblem, composite_likelihood
from khmm_torch.estimators.windows.sandwich import sandwich_errors
from khmm_torch.optimize.solution import Stopping
from khmm_torch.results.estimate import Estimate
from khmm_torch.runtime.eager import eager
from khmm_torch.runtime.memory import require

# The terms of a composite likelihood cancel, so its value is too rough for the tolerance of `fit`.
_STOPPING = Stopping(tolerance=1e-3, max_iterations=200)


@eager
@explains_options
def fit_counts(
    counts: WindowCounts,
    sensor: ArrayLike,
    *,
    known: ArrayLike | None = None,
    pseudocount: float = 0.0,
) -> Estimate:
    """Maximise the likelihood of each symbol given the rest of its window.

    Its cost does not depend on the amount of data. Gaps must be unrelated to the states.

    Args:
        counts: The counted windows, with the batch shape (...).
        sensor: Shape (..., X, Y). Entry [i, k] is the probability of seeing symbol k in state i.
        known: Shape (..., X, X): NaN where the transition matrix is free, and a probability where
            it is held.
        pseudocount: Added to the count of every free entry, which keeps them all positive.

    Returns:
        An `Estimate` whose `transition` has shape (..., X, X). It is not differentiable. Its
            `log_likelihood` is the composite likelihood, and its `model.initial` the mean
            distribution of a window's first state.

    Raises:
        ValueError: If the input is wrong, or no chain with the held entries can produce a word.

    Examples:
        >>> import khmm_torch as khmm
        >>> model = khmm.HMM([[0.9, 0.1], [0.2, 0.8]], [[0.8, 0.2], [0.3, 0.7]], [0.5, 0.5])
        >>> counts = khmm.WindowCounts(2, window=6).update(khmm.sample(model, 100_000, seed=0))
        >>> khmm.fit_counts(counts, model.sensor).transition.round(decimals=1).tolist()
        [[0.9, 0.1], [0.2, 0.8]]
    """
    if not isinstance(counts, WindowCounts):
        raise TypeError(f"counts must be WindowCounts, not {type(counts).__name__}")
    panel = prepare(None, sensor, {"known": known}, counts=counts)
    purpose = f"fitting windows of {counts.window} from {counts.symbols} symbols"
    require(panel.words.shape[1] * (counts.window + 24), purpose, "choose a shorter window")
    pseudocount = non_negative(pseudocount, "pseudocount")
    problem = WindowProblem(panel, composite_likelihood(panel, pseudocount), pseudocount)
    maximum = maximum_likelihood(
        possible(problem, "Check the zeros in sensor and known"), _STOPPING, differentiable=False
    )
    return report(problem, maximum, "fit_counts", sandwich_errors, differentiable=False)
