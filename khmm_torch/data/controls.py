"""Checking `controls`, which pick the matrix of the transition that follows each step."""

from dataclasses import replace
from typing import Any

import numpy as np
import torch
from jaxtyping import Int
from torch import Tensor

from khmm_torch.data.panel import Panel
from khmm_torch.data.per_step import Extent, beside_steps, closing
from khmm_torch.runtime.memory import require

_LARGEST = 2**31  # no table is so long, and any smaller number is exact in every type


def with_controls(panel: Panel, controls: Any) -> Panel:
    """There are as many matrices as the chain's arguments have, or else as the controls use."""
    extent, sequences = panel.extent, panel.sequences
    picks = _checked(controls, extent, extent.lengths)
    count = int(picks.max(initial=0)) + 1
    if "transition" in panel.chain and panel.chain["transition"].ndim < 3:
        raise ValueError(
            "with controls, transition has a matrix for each of them, in the shape (..., K, X, X); "
            f"it has the shape {tuple(panel.chain['transition'].shape)}"
        )
    for name, given in panel.chain.items():
        if name == "transition" or (
            name == "known" and given.shape[-3:-2] > (1,) and given.ndim > 2
        ):
            if count > given.shape[-3]:
                where = extent.where(int(picks.argmax()), extent.lengths)
                raise ValueError(
                    f"controls is {count - 1} at {where}, but {name} has {given.shape[-3]} "
                    "matrices, which are numbered from 0"
                )
            count = given.shape[-3]
    if "transition" not in panel.chain:
        remedy = "number the controls from 0, without gaps"
        require(12 * count**2 * panel.states**3, f"a fit of {count} matrices", remedy)
    if not torch.equal(sequences.lengths, extent.lengths):
        picks = _checked(controls, extent, sequences.lengths)
    return replace(panel, scheduled=sequences.picking(picks), controls=count)


def _checked(
    controls: Any, extent: Extent, lengths: Int[Tensor, "problems sequences"]
) -> Int[np.ndarray, " steps"]:
    """No transition follows a sequence's last step, so its control may be anything."""
    values = beside_steps(controls, "controls", extent, lengths).numpy()
    values[closing(lengths)] = 0
    if (wrong := ~((values >= 0) & (values < _LARGEST) & (values == values.round()))).any():
        found = f"{values[wrong][0]:g}".replace("nan", "NaN")
        raise ValueError(
            f"controls is {found} at {extent.where(wrong.argmax(), lengths)}: a control is a whole "
            "number from 0, also at a step that passed unseen. A dose or any other amount is a "
            "covariate"
        )
    return values.astype(np.int64)
