"""The one parallel scan: it serves likelihoods, Hessians, decoding and sampling."""

from collections.abc import Callable

import torch
from jaxtyping import Bool
from torch import Tensor

Elements = tuple[Tensor, ...]
Combine = Callable[[Elements, Elements], Elements]


def take(elements: Elements, index: slice | Tensor) -> Elements:
    return tuple(part[index] for part in elements)


def join(*runs: Elements) -> Elements:
    return tuple(torch.cat(parts) for parts in zip(*runs, strict=True))


def choose(condition: Bool[Tensor, " items"], yes: Elements, no: Elements) -> Elements:
    return tuple(
        torch.where(condition.reshape(-1, *[1] * (b.ndim - 1)), a, b)
        for a, b in zip(yes, no, strict=True)
    )


def prefixes(combine: Combine, elements: Elements, opens: Bool[Tensor, " items"]) -> Elements:
    """Running products along the first axis, in logarithmic depth, restarting at `opens`."""
    count = len(opens)
    if count < 2:
        return elements

    def extend(before: Elements, index: slice) -> Elements:
        own = take(elements, index)
        return choose(opens[index], own, combine(before, own))

    even, odd = slice(0, count - 1, 2), slice(1, count, 2)
    at_odd = prefixes(combine, extend(take(elements, even), odd), opens[even] | opens[odd])
    at_even = take(elements, slice(1))
    if count > 2:
        at_even = join(at_even, extend(take(at_odd, slice((count - 1) // 2)), slice(2, count, 2)))
    position = torch.arange(count, device=opens.device)
    return take(join(at_even, at_odd), position // 2 + position % 2 * ((count + 1) // 2))


class RunningProduct:
    """`prefixes` over consecutive blocks of one long run."""

    def __init__(self, combine: Combine) -> None:
        self._combine = combine
        self._last: Elements | None = None

    def feed(self, elements: Elements, opens: Bool[Tensor, " items"]) -> Elements:
        if self._last is not None:
            head = take(elements, slice(1))
            head = choose(opens[:1], head, self._combine(self._last, head))
            elements = join(head, take(elements, slice(1, None)))
        products = prefixes(self._combine, elements, opens)
        self._last = take(products, slice(-1, None))
        return products


def compose(first: Elements, second: Elements) -> Elements:
    """Combine maps of states to states, each stored as the list of its values."""
    return (second[0].gather(-1, first[0]),)
