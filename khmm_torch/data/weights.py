"""Checking `weights`, which say how many times each sequence counts."""

from typing import Any

import torch
from jaxtyping import Float
from torch import Tensor

from khmm_torch.data.arguments import as_tensor, constant, first_place, indexed
from khmm_torch.data.arrays import is_pandas
from khmm_torch.data.ragged import Ragged
from khmm_torch.data.sequences import Sequences, sequence_name
from khmm_torch.runtime.memory import require_physical
from khmm_torch.status import warn

_LIKE_A_SURVEY = 50  # a mean of fractional weights, or its inverse, that is hardly meant as a count
_MANY_PATTERNS = 100  # among so many that are counted, some are rare


def in_the_order_of(y: Any, weights: Any) -> Any:
    """A Series of weights follows the labels of the sequences, where both have the same ones."""
    names = y.labels.get("problems") if isinstance(y, Ragged) else y.index if is_pandas(y) else None
    if names is None or not is_pandas(weights) or weights.ndim != 1:
        return weights
    has_them = len(weights) == len(names) == len(set(names) & set(weights.index))
    return weights.loc[names] if has_them else weights


def weighted(sequences: Sequences, weights: Any, pooled: bool, relative: bool) -> Sequences:
    """A sequence of no weight is left empty. `relative` weights are scaled to a mean of one.

    The weights may have further batch axes, as those of a bootstrap do.
    """
    try:
        given = as_tensor(weights, "weights")
    except ValueError as error:
        raise ValueError(f"{error}: give one weight per sequence") from None
    given, shape = constant(given, "weights"), sequences.starts.shape
    factors = given if pooled else given[..., None]
    if not _suits(factors.shape, shape):
        raise ValueError(
            f"weights has shape {tuple(given.shape)}, but y holds sequences in the shape "
            f"{tuple(shape if pooled else shape[:-1])}: give one weight per sequence"
        )
    if (wrong := ~(given.isfinite() & (given >= 0))).any():
        place = first_place(wrong)
        found = f"{given[place].item():g}".replace("nan", "NaN")
        raise ValueError(
            f"{indexed('weights', place)} is {found}, for {sequence_name(place)}: a weight says "
            "how many times its sequence counts, so give a finite one that is not negative, or 0 "
            "to leave the sequence out"
        )
    if not relative and _are_a_surveys(given):
        warn(
            "these weights count as numbers of sequences, and scale the errors accordingly: if "
            "they are survey weights, use fit, fit_rates or fit_model with clustered=True"
        )
    starts, lengths, factors = torch.broadcast_tensors(sequences.starts, sequences.lengths, factors)
    lengths = lengths * (factors > 0)
    if relative:
        total = (factors * (lengths > 0)).sum(-1, keepdim=True)
        factors = factors * (lengths > 0).sum(-1, keepdim=True) / total.where(total > 0, 1)
    return sequences._replace(starts=starts, lengths=lengths, weights=factors.clone())


def _are_a_surveys(weights: Float[Tensor, "*sequences"]) -> bool:
    if not len(used := weights[weights > 0]):
        return False
    if (used != used.round()).any():
        return not 1 / _LIKE_A_SURVEY <= float(used.mean()) <= _LIKE_A_SURVEY
    is_many = weights.ndim > 0 and weights.shape[-1] >= _MANY_PATTERNS
    return is_many and float(used.max()) > float(used.min()) > _LIKE_A_SURVEY


def _suits(given: torch.Size, shape: torch.Size) -> bool:
    """One sequence stays one, and one weight in a list is not taken for all."""
    pairs = zip(given[-2::-1], shape[-2::-1], strict=False)
    return given[-1:] in ((), shape[-1:]) and all(a == b or 1 in (a, b) for a, b in pairs)


def repeated(sequences: Sequences, estimator: str) -> Sequences:
    """Each sequence as many times as its weight, for an estimator that resamples sequences."""
    weights = sequences.weights
    if (fractional := weights != weights.round()).any():
        place = first_place(fractional)
        raise ValueError(
            f"{sequence_name(place[1:])} has the weight {weights[place].item():g}, but {estimator} "
            "resamples whole sequences: give whole weights, or use fit"
        )
    steps = float((weights * sequences.lengths).sum(1).max())
    require_physical(steps, "repeating the sequences", "give smaller weights, or use fit")

    def spread(values: Tensor) -> Float[Tensor, "problems copies"]:
        rows = [row.repeat_interleave(n.long()) for row, n in zip(values, weights, strict=True)]
        return torch.nn.utils.rnn.pad_sequence(rows, batch_first=True)

    copies = sequences.arranged(spread)
    return copies._replace(weights=torch.ones_like(copies.weights))
