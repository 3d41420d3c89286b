"""What `fit_robust` sets beside its estimate, so that its user can judge it."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from jaxtyping import Float, Int
from torch import Tensor

from khmm_torch.runtime.devices import CPU
from khmm_torch.runtime.text import aligned, distribution

_ESTIMATES = {
    "fit_robust": "fit_robust",
    "symbols": "counting the symbols",
    "labelled": "counting the labelled sequences",
}
_NO_GAIN = 0.995  # a ratio of errors that rounds to one
_ENDS = {"independent": "if errors are independent", "symbols": "if the symbols are true"}


class Alternatives(NamedTuple):
    """On the CPU, and NaN where a problem has none.

    From labelled sequences, `errors` has the RMSE of each of the `_ESTIMATES` by cross-validation.
    From a matrix alone, `ends` has the matrix at each of the guard's `_ENDS`.
    """

    errors: Float[Tensor, "*batch 3"]
    folds: Int[Tensor, "*batch"]
    ends: Float[Tensor, "*batch 2 X X"]

    @classmethod
    def none(cls, states: int) -> "Alternatives":
        """Of one problem."""
        errors = torch.full((1, len(_ESTIMATES)), torch.nan, dtype=torch.float64, device=CPU)
        ends = errors.new_full((1, len(_ENDS), states, states), torch.nan)
        return cls(errors, torch.zeros(1, dtype=torch.int64, device=CPU), ends)

    def in_words(self) -> dict[str, Any]:
        """One problem's, as plain data under "validation" or "ends". It may have neither."""
        if not self.folds:
            ends = dict(zip(_ENDS, self.ends.tolist(), strict=True))
            return {"ends": ends} if self.ends.isfinite().all() else {}
        errors = {x: y for x, y in zip(_ESTIMATES, self.errors.tolist(), strict=True) if y >= 0}
        own, plain = errors["fit_robust"], min(list(errors)[1:], key=errors.__getitem__)
        verdict = f"fit_robust gained nothing: {_ESTIMATES[plain]} did as well or better."
        if own < _NO_GAIN * errors[plain]:
            gain = 1 - own / errors[plain]
            verdict = f"fit_robust had {gain:.0%} less error than {_ESTIMATES[plain]}."
        return {"validation": {"folds": int(self.folds), "rmse": errors, "verdict": verdict}}


def as_tables(found: dict[str, Any], states: Sequence[str]) -> list[str]:
    """Of what `Alternatives.in_words` gave, each under its title."""
    if check := found.get("validation"):
        title = f"On the labelled data, with each of {check['folds']} parts left out in turn:"
        rows = [[_ESTIMATES[name], f"{error:.3g}"] for name, error in check["rmse"].items()]
        return ["\n".join([title, aligned([["estimate", "RMSE"], *rows]), check["verdict"]])]
    tables = []
    for name, matrix in found.get("ends", {}).items():
        rows = [[x, *distribution(row)] for x, row in zip(states, matrix, strict=True)]
        tables.append(f"The matrix {_ENDS[name]}:\n" + aligned([["from \\ to", *states], *rows]))
    return tables
