"""Checking the log-densities of `Evidence`."""

import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor

from khmm_torch.data.arguments import first_place, indexed
from khmm_torch.runtime.transforms import inspect_values
from khmm_torch.status import warn

_LEAST_STEPS = 3  # fewer logits may all lie between 0 and 1 by chance
_CHANCE = 1e-4  # that a batch of logarithms has a sequence that looks otherwise
_ONE = 1.01  # a probability, after rounding to half precision
# Densities crowd just above zero. Logarithms that came so close so often would also cross it.
_NEAR_ZERO, _LEAST_NEAR = 0.05, 5  # a value, and the steps that must have one below it
_SMALL_RATIO, _LEAST_SHARE = 0.1, 0.02  # to the step's largest value, and the share of such steps
_TAIL_RATIO = 1e-4  # replaces both tests where logarithms may have been shifted or clipped to zero


def check_densities(values: Float[Tensor, "*batch steps X"], joined: Tensor | None) -> None:
    """`joined` has the lengths of a list's sequences, which `values` holds end to end."""
    unlogged = []

    def check(seen: Tensor) -> None:
        if (wrong := ~(seen < torch.inf)).any():
            place = first_place(wrong)
            raise ValueError(
                f"{indexed('log_densities', place)} is {seen[place].item()}: NaN and +inf are not "
                "allowed; write a row of zeros for a step that passed unseen"
            )
        if seen.numel():
            sizes = torch.tensor(seen.shape[-2:-1], device="cpu") if joined is None else joined
            lengths = sizes.repeat(seen.shape[:-2].numel()).to(seen.device)
            unlogged.append(_lacks_logarithm(seen.flatten(0, -2), lengths))

    inspect_values(check, values)
    if unlogged and (count := int(unlogged[0].sum())):
        share = f" in {count} of {len(unlogged[0])} sequences" if len(unlogged[0]) > 1 else ""
        warn(
            f"Evidence takes log-densities, but{share} these are never negative and look like "
            "probabilities or densities: pass their logarithm. If they are logarithms already, "
            "subtract each step's largest, which changes only the value of the likelihood"
        )


def _lacks_logarithm(
    values: Float[Tensor, "steps X"], lengths: Int[Tensor, " sequences"]
) -> Bool[Tensor, " sequences"]:
    def count(flags: Bool[Tensor, " steps"]) -> Int[Tensor, " sequences"]:
        totals = torch.nn.functional.pad(flags.cumsum(0), (1, 0))[lengths.cumsum(0)]
        return totals.diff(prepend=totals.new_zeros(1))

    def throughout(flags: Bool[Tensor, " steps"]) -> Bool[Tensor, " sequences"]:
        """At every step, and not by chance, which the other sequences show."""
        hits = count(telling & flags)
        others = hits < steps
        chance = (hits[others].sum() + others.any()) / (steps[others].sum() + 1)
        return ~others & (chance**steps * len(lengths) < _CHANCE)

    low = values.amin(1)
    if (signed := count(low < 0) > 0).all():
        return ~signed
    high = values.amax(1)
    telling = high > low  # a flat row, such as an unseen step's, reads the same either way
    steps = count(telling)
    if steps[bounded := throughout((low >= 0) & (high <= _ONE))].sum() >= _LEAST_STEPS:
        return bounded
    telling &= throughout(low >= 0).repeat_interleave(lengths)
    least, total = values.where(values > 0, torch.inf).amin(1), int(telling.sum())
    shifted = bool((telling & (low == 0)).any())
    small = count(telling & (least < high * (_TAIL_RATIO if shifted else _SMALL_RATIO)))
    if small.sum() >= max(_LEAST_NEAR, _LEAST_SHARE * total):
        return small > 0
    near = count(telling & (least < _NEAR_ZERO) & (not shifted))
    return (near > 0) & (near.sum() >= _LEAST_NEAR)
