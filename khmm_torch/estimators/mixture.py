"""How often each state occurs, from single steps with time ignored."""

import torch
from jaxtyping import Float
from torch import Tensor

from khmm_torch.arguments import normalised

_EM_STEPS, _NEWTON_STEPS = 3, 50


def occupancy(
    table: Float[Tensor, "G rows X"], counts: Float[Tensor, "G rows"]
) -> Float[Tensor, "G X"]:
    """The mixture weights of greatest likelihood, after one pseudo-observation of each state."""
    counts = counts[..., None].to(table.dtype)
    total = counts.sum(1) + table.shape[2]
    identity = torch.eye(table.shape[2], dtype=table.dtype, device=table.device)

    def expected(weights: Tensor) -> tuple[Tensor, Tensor]:
        shares = posteriors(table, weights)
        return shares, (counts.mT @ shares)[:, 0] + 1

    def newton(weights: Tensor) -> Tensor:
        """The relative change; the objective's maximum sums to one without a constraint."""
        shares, visits = expected(weights)
        return torch.linalg.solve(
            (shares * counts).mT @ shares + identity, visits - total * weights
        )

    with torch.no_grad():
        weights = normalised(torch.ones_like(table[:, 0]))
        for _ in range(_EM_STEPS):
            weights = expected(weights)[1] / total
        for _ in range(_NEWTON_STEPS):
            change = newton(weights)
            weights = weights * (1 + change / (-change.amin(1, keepdim=True) / 0.7).clamp(min=1))
            if change.abs().max() < 1e-9:
                break
    # A Newton step from the maximum moves nothing, and carries the maximum's derivative.
    return normalised(weights * (1 + newton(weights)))


def posteriors(
    table: Float[Tensor, "G rows X"], weights: Float[Tensor, "G X"]
) -> Float[Tensor, "G rows X"]:
    density = table @ weights[..., None]
    return table * weights[:, None] / density.where(density > 0, 1)
