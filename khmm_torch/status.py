"""What needs saying about an estimate."""

import enum
import os
import sys
import warnings
from types import FrameType

from jaxtyping import Bool, Int
from torch import Tensor


class Status(enum.IntFlag):
    """The flags of `Estimate.status`. Zero means that nothing needs saying.

    A problem's status is the sum of its flags. A call that sets any warns once, with an
    `EstimateWarning`.

    Attributes:
        OK: No flag.
        NOT_CONVERGED: The search hit its cap, or stalled.
        INDEFINITE_HESSIAN: The Hessian at the start of `two_step` was not negative definite.
        ROW_WITHOUT_EVIDENCE: The data shows no transition out of some state.
        UNIDENTIFIED: Some entry of a visited row has a standard error above one.
        REDUCIBLE: The chain has no unique stationary distribution.
        RANK_DEFICIENT_SENSOR: Pairs of observations cannot tell the states apart.
        NO_PAIRS: No two adjacent steps were observed.
        OFF_SIMPLEX: The bare Newton step gave negative entries.
        INEXACT_MOMENTS: The moment solution failed its check of optimality.
        HELD_ZEROS_CONTRADICTED: The data all but rules out a held zero.

    Examples:
        >>> import khmm_torch as khmm
        >>> status = khmm.Status(17)
        >>> [flag.name for flag in status]
        ['NOT_CONVERGED', 'REDUCIBLE']
        >>> bool(status & khmm.Status.REDUCIBLE)
        True
    """

    OK = 0
    NOT_CONVERGED = 1
    INDEFINITE_HESSIAN = 2
    ROW_WITHOUT_EVIDENCE = 4
    UNIDENTIFIED = 8
    REDUCIBLE = 16
    RANK_DEFICIENT_SENSOR = 32
    NO_PAIRS = 64
    OFF_SIMPLEX = 128
    INEXACT_MOMENTS = 256
    HELD_ZEROS_CONTRADICTED = 512


class EstimateWarning(UserWarning):
    """A result is doubtful. The message names each `Status` flag, with its meaning.

    Examples:
        >>> import warnings
        >>> import khmm_torch as khmm
        >>> with warnings.catch_warnings(action="ignore", category=khmm.EstimateWarning):
        ...     estimate = khmm.fit([0, 0, 0, 1], [[1, 0], [0, 1]])
        >>> khmm.Status(int(estimate.status)).name
        'ROW_WITHOUT_EVIDENCE'
    """


MEANINGS = {
    Status.NOT_CONVERGED: "the search stopped at its cap, or stalled, before it converged",
    Status.INDEFINITE_HESSIAN: "the Hessian was not negative definite, so the maximum may be far",
    Status.ROW_WITHOUT_EVIDENCE: "the data shows no move out of some state, whose row is a guess",
    Status.UNIDENTIFIED: "the data cannot tell some transition probabilities apart",
    Status.REDUCIBLE: "the chain has no unique stationary distribution",
    Status.RANK_DEFICIENT_SENSOR: (
        "the sensor is rank-deficient, so the search had another start and its maximum may be local"
    ),
    Status.NO_PAIRS: "no two adjacent steps were observed, so the moment estimate is a guess",
    Status.OFF_SIMPLEX: "the bare Newton step gave negative entries",
    Status.INEXACT_MOMENTS: "the moment problem's solution could not be verified as optimal",
    Status.HELD_ZEROS_CONTRADICTED: "the data all but rules out the zeros of known= or initial",
}


def flag(condition: Bool[Tensor, "*batch"], status: Status) -> Int[Tensor, "*batch"]:
    return condition.long() * int(status)


def warn(message: str) -> None:
    """Warn at the line that called into this package."""
    level, folder = 1, os.path.dirname(__file__)
    frame: FrameType | None = sys._getframe()
    while frame is not None and frame.f_code.co_filename.startswith(folder):
        level, frame = level + 1, frame.f_back
    warnings.warn(message, EstimateWarning, stacklevel=level)


def warn_about(status: Int[Tensor, "*batch"]) -> None:
    notes = []
    for member, meaning in MEANINGS.items():
        if count := int((status & member).count_nonzero()):
            share = f" in {count} of {status.numel()} problems" if status.ndim else ""
            notes.append(f"{member.name}{share}: {meaning}")
    if notes:
        warn("; ".join(notes))
