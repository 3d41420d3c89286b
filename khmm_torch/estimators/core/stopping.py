"""When an estimator's search stops, and its progress bar."""

from collections.abc import Iterator, Sized
from contextlib import contextmanager

from tqdm.auto import tqdm

from khmm_torch.data.arguments import non_negative, whole_number
from khmm_torch.optimize.solution import Stopping

USUAL = Stopping(tolerance=1e-8, max_iterations=200)
"""The defaults of `fit`, for the searches that users do not set."""


@contextmanager
def stopping_rule(
    problems: Sized, title: str, tolerance: float, max_iterations: int, progress: bool
) -> Iterator[Stopping]:
    """The checked limits, with a bar that has this title if it is to show `progress`."""
    tolerance = non_negative(tolerance, "tolerance")
    stopping = Stopping(tolerance, whole_number(max_iterations, "max_iterations", 1))
    if not progress:
        yield stopping
        return
    with tqdm(total=len(problems), desc=title, unit="problem", miniters=0) as bar:

        def report(finished: int, iteration: int) -> None:
            bar.set_postfix(iteration=iteration, refresh=False)
            bar.update(finished)

        yield stopping._replace(progress=report)
