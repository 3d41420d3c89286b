"""Censored codes, which say only that the state is one of some. Each is a row of emissions."""

from collections.abc import Iterable
from typing import Any

import torch
from jaxtyping import Float
from torch import Tensor

from khmm_torch.data.matching import Labels, is_absent, number
from khmm_torch.data.naming import AxisLabels, Label, by_label, plain_label
from khmm_torch.data.observations import MISSING
from khmm_torch.runtime.devices import CPU

NEEDS_A_MATRIX = (
    "censored= needs a sensor that is a matrix. With Evidence, give such a step the log density 0 "
    "in the states that it allows, and -inf in the others"
)
UNSEEN_OR_CENSORED = (
    "A step that passed unseen allows every state, even death. For a code that rules some out, as "
    "'alive, state unknown' does, pass censored={code: [states]}"
)
_STAND_IN = -(2**30)  # no symbol is so far out of range


def stand_ins(codes: list[Any], symbols: list[Label]) -> list[float]:
    """The numbers that take the place of such labels, until the symbols are packed."""
    _refuse_symbols(x for x in codes if Labels(symbols).find(str(x)) is not None or _is_empty(x))
    return [_STAND_IN - k for k in range(len(codes))]


def as_numbers(codes: list[Any], symbols: int) -> list[float]:
    """For data whose numbers count the sensor's columns. A word matches none of those."""
    numbers = [number(str(x)) for x in codes]
    _refuse_symbols(x for x, y in zip(codes, numbers, strict=True) if y in range(MISSING, symbols))
    _refuse_symbols(filter(_is_empty, codes))
    return [torch.nan if x is None else x for x in numbers]


def _is_empty(code: Any) -> bool:
    return not isinstance(code, str) and is_absent(str(code))


def _refuse_symbols(codes: Iterable[Any]) -> None:
    for code in codes:
        raise ValueError(
            f"censored has the code {code!r}, which already stands for a symbol of the sensor or "
            "for a missing step: give the censored steps a code of their own"
        )


def censored_rows(
    censored: dict[Any, Any], labels: AxisLabels, states: int
) -> tuple[Float[Tensor, "codes X"], dict[Label, list[Label]]]:
    """With the same mapping in plain labels."""
    rows, plain = torch.zeros(len(censored), states, dtype=torch.float64, device=CPU), {}
    names = labels.get("states") or range(states)
    for row, (code, given) in zip(rows, censored.items(), strict=True):
        given = given.tolist() if hasattr(given, "tolist") else given
        listed = list(given) if isinstance(given, Iterable) and type(given) is not str else [given]
        places = by_label(listed, labels, "censored")
        if not places or any(isinstance(x, bool) or x not in range(states) for x in places):
            raise ValueError(
                f"censored[{code!r}] is {listed}, but it lists the states that the code allows: by "
                f"label, or by number from 0 to {states - 1}"
            )
        row[places := sorted(set(map(int, places)))] = 1
        plain[plain_label(code)] = [names[x] for x in places]
    return rows, plain
