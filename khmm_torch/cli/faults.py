"""An estimator's errors, in the terms of the files and options of khmm-fit."""

from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from khmm_torch.cli.data import Data
from khmm_torch.data import errors
from khmm_torch.data.matching import shortened
from khmm_torch.data.periods import period_names


@contextmanager
def in_the_files_terms(options: Namespace, data: Data, by_group: bool) -> Iterator[None]:
    panel = data.panel

    def in_group(problem: int) -> str:
        return f" in the group {data.groups[problem]!r}" if by_group else ""

    def sequence_of(error: Any) -> int:
        return error.sequence + ((panel.groups < error.problem).sum() if by_group else 0)

    try:
        yield
    except errors.TooFewObservationsError as error:
        remedy = ". Each sequence has one row: name their column with --sequence-column"
        remedy *= len(panel) == len(panel.codes) > 1
        raise ValueError(f"the file has too few observations: {error.cause}{remedy}") from None
    except errors.CollinearError as error:
        names = shortened(error.names)
        cause = (
            f"covariates {names} are collinear"
            if error.names[1:]
            else f"covariate {names} never changes"
        )
        cause += in_group(error.problem)
        raise ValueError(f"the {cause}, so no effect can be told: drop one") from None
    except errors.EmptyPeriodError as error:
        raise ValueError(
            f"no sequence{in_group(error.problem)} is followed in the period "
            f"{period_names(options.cuts)[error.period]!r}: put --cuts between the first "
            "and the last time"
        ) from None
    except errors.UnclearEndError as error:
        origin, name = panel.origin(sequence_of(error))
        raise ValueError(
            f"{origin.file}: the last row of sequence {name!r} may be a move or the end of "
            "follow-up, and this sensor cannot tell which. With --exact-times, end each "
            "sequence in a row with an empty symbol, at the time when its follow-up ends"
        ) from None
    except errors.ImpossibleObservationError as error:
        origin, name = panel.origin(sequence := sequence_of(error))
        steps, offset = range(error.step, error.step + 1), int(panel.lengths[:sequence].sum())
        when = "time" if options.time_column else "step"
        (step,) = panel.step_names(sequence, steps, offset)
        if error.is_at_once:
            raise ValueError(
                f"{origin.file}: sequence {name!r} has two states at one time, {step}, since "
                "no state shows both of its symbols there. Correct one of the two rows, or "
                "allow for errors in the sensor"
            ) from None
        raise ValueError(
            f"{origin.file}: the symbol at {when} {step} of sequence {name!r} is impossible: "
            f"{error.cause}. Check the zeros in the sensor, --initial, and the held or allowed "
            "entries"
        ) from None
