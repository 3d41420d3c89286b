"""What needs saying about an estimate."""

import enum
import os
import sys
import warnings
from types import FrameType

from jaxtyping import Bool, Int
from torch import Tensor


class Status(enum.IntFlag):
    """Flags, one value per problem. Zero means that nothing needs saying."""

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
    """A result is doubtful."""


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
