"""What needs saying about an estimate."""

import enum
import os
import sys
import warnings
from types import FrameType
from typing import TypeVar

import numpy as np
import torch
from jaxtyping import Int
from torch import Tensor

Array = TypeVar("Array", Tensor, np.ndarray)


class Status(enum.IntFlag):
    """The flags of `Estimate.status`. Zero means that nothing needs saying.

    A problem's status is the sum of its flags. A call that sets any warns once, with an
    `EstimateWarning`.

    Attributes:
        OK: No flag.
        NOT_CONVERGED: The search hit its cap, or stalled.
        INDEFINITE_HESSIAN: The Hessian at the start of `two_step` was not negative definite.
        ROW_WITHOUT_EVIDENCE: The data shows no transition out of some state.
        UNIDENTIFIED: The data leaves open some entry of a visited row, or some parameter.
        REDUCIBLE: The chain has no unique stationary distribution.
        RANK_DEFICIENT_SENSOR: Pairs of observations cannot tell the states apart.
        NO_PAIRS: No two adjacent steps were observed.
        OFF_SIMPLEX: The bare Newton step gave negative entries.
        INEXACT_MOMENTS: The moment solution failed its check of optimality.
        HELD_ZEROS_CONTRADICTED: The data all but rules out a held zero, or a long stay.
        SEVERAL_MAXIMA: Searches from different starts disagree, so a higher maximum may exist.
        WEAKLY_IDENTIFIED: The sensor or the gaps hide so much that the intervals are unreliable.
        FAR_FROM_MAXIMUM: The one step of `two_step` ended well below the maximum.
        DEPENDENT_ERRORS: The data contradicts this sensor with independent errors.
        FEW_LABELS: The calibration has too few cases of some state, or too few sequences.
        CALIBRATION_MISMATCH: The calibration's symbols do not go with its states, or with `y`.
        GUARD_ONLY: `fit_robust` had no labelled sequences, which would do better.
        UNGUARDED: `fit_robust` could not guard against runs, and assumed independent errors.
        FEW_CLUSTERS: With `clustered`, too few sequences carry the weight or a covariate's effect.
        INITIAL_VARIES: The first state depends on the covariates, and the model says it does not.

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
    SEVERAL_MAXIMA = 1024
    WEAKLY_IDENTIFIED = 2048
    FAR_FROM_MAXIMUM = 4096
    DEPENDENT_ERRORS = 8192
    FEW_LABELS = 16384
    CALIBRATION_MISMATCH = 32768
    GUARD_ONLY = 65536
    UNGUARDED = 131072
    FEW_CLUSTERS = 262144
    INITIAL_VARIES = 524288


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
    Status.UNIDENTIFIED: (
        "the data cannot tell some transition probabilities apart, or leaves open a rate, "
        "coefficient or parameter; hold or tie those with the largest errors"
    ),
    Status.REDUCIBLE: "the chain has no unique stationary distribution",
    Status.RANK_DEFICIENT_SENSOR: (
        "the sensor is rank-deficient, as when it never reports some state, so a maximum may be "
        "local, and an estimate from labelled sequences leans on their own chain"
    ),
    Status.NO_PAIRS: "no two adjacent steps were observed, so several matrices may fit alike",
    Status.OFF_SIMPLEX: "the bare Newton step gave negative entries",
    Status.INEXACT_MOMENTS: "the moment problem's solution could not be verified as optimal",
    Status.HELD_ZEROS_CONTRADICTED: (
        "the data all but rules out the zeros of known= or initial, or a stay over a very long gap"
    ),
    Status.SEVERAL_MAXIMA: (
        "searches from different starts ended on different maxima; this is the highest found, and "
        "its intervals ignore the others"
    ),
    Status.WEAKLY_IDENTIFIED: (
        "very different matrices explain the data almost as well, so the intervals may be too "
        "narrow; merge states that look alike, hold entries, or get more data"
    ),
    Status.FAR_FROM_MAXIMUM: "one Newton step ended well below the maximum, so use fit",
    Status.DEPENDENT_ERRORS: (
        "the data contradicts a Markov chain seen through this sensor with independent errors, so "
        "the estimate may be far off and its intervals too narrow; real sensors often err in runs, "
        "for which there is fit_robust; it takes a classifier's probabilities as Scores"
    ),
    Status.FEW_LABELS: (
        "the calibration has too little labelled data for some state, or for fit_robust fewer than "
        "four sequences, so the estimate and its intervals are unreliable; label more, merge "
        "states, or correct a mistyped label"
    ),
    Status.CALIBRATION_MISMATCH: (
        "the calibration's symbols show no relation to its states, or the observations often have "
        "symbols that it never shows, or scores on another scale; check that both are in step, and "
        "use the same labels and the same kind of scores"
    ),
    Status.GUARD_ONLY: (
        "a matrix or counts allow only a rough guard against errors that come in runs; labelled "
        "sequences would do better, with true states at adjacent steps: "
        "Calibration(states, symbols)"
    ),
    Status.UNGUARDED: (
        "the guard against errors that come in runs cannot apply, since it needs adjacent observed "
        "steps, and a symbol for each state or else labelled sequences; the estimate and its "
        "intervals assume independent errors"
    ),
    Status.FEW_CLUSTERS: (
        "clustered errors need many sequences, but a few carry most of the weight, the steps or a "
        "covariate's effect, so the intervals may be far too narrow; trim the largest weights, or "
        "drop a covariate that few sequences have"
    ),
    Status.INITIAL_VARIES: (
        "the first state depends on the covariates, which through a sensor that errs passes for an "
        "effect on the moves; give fit or fit_rates initial_covariates=True, and no initial"
    ),
}


def flag(condition: Array, status: Status) -> Array:
    """The flag's number where the condition holds, and zero elsewhere."""
    return condition * int(status)


def warn(message: str) -> None:
    """Warn at the line that called into this package, past any wrapper of torch's."""
    level, folders = 1, tuple(os.path.dirname(x) + os.sep for x in (__file__, torch.__file__))
    frame: FrameType | None = sys._getframe()
    while frame is not None and frame.f_code.co_filename.startswith(folders):
        level, frame = level + 1, frame.f_back
    warnings.warn(message, EstimateWarning, stacklevel=level)


def warn_about(status: Int[Tensor, "*batch"], advice: str | None = None) -> None:
    notes, flags = [], status.numpy()
    for member, meaning in MEANINGS.items() if flags.any() else ():
        if count := np.count_nonzero(flags & member.value):
            share = f" in {count} of {status.numel()} problems" if status.ndim else ""
            notes.append(f"{member.name}{share}: {meaning}")
    if notes:
        warn("; ".join(filter(None, [*notes, advice])))
