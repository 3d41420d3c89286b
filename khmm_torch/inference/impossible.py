"""Finding the step at which data becomes impossible, and saying why."""

from typing import NamedTuple

from khmm_torch.data.arguments import first_place
from khmm_torch.data.errors import ImpossibleObservationError
from khmm_torch.data.per_step import Extent
from khmm_torch.data.sequences import Sequences, locate
from khmm_torch.inference.backends import backend_for
from khmm_torch.inference.semiring import Semiring
from khmm_torch.markov.parameters import Parameters
from khmm_torch.runtime.batches import each, take


class Impossible(NamedTuple):
    problem: int
    sequence: int
    step: int
    cause: str
    is_at_once: bool = False  # whether it has the time of the step before

    def error(self, extent: Extent, ending: str) -> ValueError:
        sequence = extent.name(self.problem * extent.lengths.shape[1] + self.sequence)
        message = f"the observation at {sequence}, step {self.step} is impossible{ending}"
        return ImpossibleObservationError(message, **self._asdict())


def first_impossible(parameters: Parameters, sequences: Sequences) -> Impossible | None:
    """With every probability rounded up to one, the best path into a state cannot underflow."""
    allowed = each(lambda x: (x > 0).double(), parameters)
    reached = backend_for(sequences.codes.device).posteriors(
        allowed, sequences, Semiring.MAX, False
    )
    if not (dead := ~(reached > 0).any(1)).any():
        return None
    (place,) = first_place(dead)
    index, step = locate(place, sequences.lengths.flatten())
    cause = "no allowed transition leads to a state that emits it"
    if not take(sequences.steps(), slice(place, place + 1)).emitted(allowed.emissions).any():
        cause = "the sensor cannot emit that symbol from any state"
    elif step == 0:
        cause = "initial rules out every state that emits it"
    return Impossible(*divmod(index, sequences.lengths.shape[1]), step, cause)
