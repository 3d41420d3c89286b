"""What `fit_robust` sets beside its estimate, so that its user can judge it."""

from typing import NamedTuple

import torch
from jaxtyping import Float, Int
from torch import Tensor

from khmm_torch.runtime.devices import CPU

ESTIMATES = {
    "fit_robust": "fit_robust",
    "symbols": "counting the symbols",
    "labelled": "counting the labelled sequences",
}
ENDS = {"independent": "if errors are independent", "symbols": "if the symbols are true"}


class Alternatives(NamedTuple):
    """On the CPU, and NaN where a problem has none.

    From labelled sequences, `errors` has the RMSE of each of the `ESTIMATES` by cross-validation.
    From a matrix alone, `ends` has the matrix at each of the guard's `ENDS`.
    """

    errors: Float[Tensor, "*batch 3"]
    folds: Int[Tensor, "*batch"]
    ends: Float[Tensor, "*batch 2 X X"]

    @classmethod
    def none(cls, states: int) -> "Alternatives":
        """Of one problem."""
        errors = torch.full((1, len(ESTIMATES)), torch.nan, dtype=torch.float64, device=CPU)
        ends = errors.new_full((1, len(ENDS), states, states), torch.nan)
        return cls(errors, torch.zeros(1, dtype=torch.int64, device=CPU), ends)

    def verdict(self) -> str:
        """On one problem's `errors`."""
        own, *plain = self.errors.nan_to_num(torch.inf).tolist()
        name = list(ESTIMATES.values())[1 + plain.index(least := min(plain))]
        if own < least:
            return f"fit_robust had {1 - own / least:.0%} less error than {name}."
        return f"fit_robust gained nothing: {name} did as well or better."

    def heading(self) -> str:
        return f"Error on the labelled data, with each of {int(self.folds)} parts left out in turn:"

    def rows(self) -> list[list[str]]:
        """One problem's `errors`, as a table."""
        pairs = zip(ESTIMATES.values(), self.errors.tolist(), strict=True)
        return [["estimate", "RMSE"], *([name, f"{x:.3g}"] for name, x in pairs if x >= 0)]
