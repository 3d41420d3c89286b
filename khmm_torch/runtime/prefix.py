"""The one parallel prefix scan: it serves likelihoods, Hessians, decoding and sampling."""

from collections.abc import Callable
from typing import Generic

import torch
from jaxtyping import Bool, Int
from torch import Tensor

from khmm_torch.runtime.batches import Record, choose, concatenate, take


def prefixes(
    combine: Callable[[Record, Record], Record], elements: Record, opens: Bool[Tensor, " items"]
) -> Record:
    """Running products along the first axis, in logarithmic depth, restarting at `opens`."""
    count = len(opens)
    if count < 2:
        return elements

    def extend(before: Record, index: slice) -> Record:
        current = take(elements, index)
        return choose(opens[index], current, combine(before, current))

    even, odd = slice(0, count - 1, 2), slice(1, count, 2)
    at_odd = prefixes(combine, extend(take(elements, even), odd), opens[even] | opens[odd])
    at_even = [take(elements, slice(1))]
    if count > 2:
        at_even.append(extend(take(at_odd, slice((count - 1) // 2)), slice(2, count, 2)))
    position = torch.arange(count, device=opens.device)
    return take(concatenate([*at_even, at_odd]), position // 2 + position % 2 * ((count + 1) // 2))


class RunningProduct(Generic[Record]):
    """`prefixes` over consecutive blocks of one long run."""

    def __init__(self, combine: Callable[[Record, Record], Record]) -> None:
        self._combine = combine
        self.last: Record | None = None

    def feed(self, elements: Record, opens: Bool[Tensor, " items"]) -> Record:
        if self.last is not None:
            head = take(elements, slice(1))
            head = choose(opens[:1], head, self._combine(self.last, head))
            elements = concatenate([head, take(elements, slice(1, None))])
        products = prefixes(self._combine, elements, opens)
        self.last = take(products, slice(-1, None))
        return products


def compose(first: Int[Tensor, "*items n"], second: Int[Tensor, "*items n"]) -> Tensor:
    """One map after another, each stored as the list of its values."""
    return second.gather(-1, first)
