"""How often each state occurs, from single steps with time ignored."""

import torch
from jaxtyping import Float
from torch import Tensor

from khmm_torch.data.arguments import normalised

_EM_STEPS = 3  # bring the weights near enough for Newton's method
_NEWTON_STEPS = 50  # a cap; a handful is usual
_LARGEST_FALL = 0.7  # of a weight in one step, so that it stays positive
_CONVERGED = 1e-9  # a relative change whose square, the next one, is below rounding


def occupancy(
    emissions: Float[Tensor, "problems codes X"], counts: Float[Tensor, "problems codes"]
) -> Float[Tensor, "problems X"]:
    """The mixture weights of greatest likelihood, after one pseudo-observation of each state."""
    counts = counts[..., None].to(emissions.dtype)
    total = counts.sum(1) + emissions.shape[2]
    identity = torch.eye(emissions.shape[2], dtype=emissions.dtype, device=emissions.device)

    def expected(weights: Tensor) -> tuple[Tensor, Tensor]:
        shares = responsibilities(emissions, weights)
        return shares, (counts.mT @ shares)[:, 0] + 1

    def newton(weights: Tensor) -> Tensor:
        """The relative change; the objective's maximum sums to one without a constraint."""
        shares, visits = expected(weights)
        curvature = (shares * counts).mT @ shares + identity
        return torch.linalg.solve(curvature, visits - total * weights)

    with torch.no_grad():
        weights = normalised(torch.ones_like(emissions[:, 0]))
        for _ in range(_EM_STEPS):
            weights = expected(weights)[1] / total
        for _ in range(_NEWTON_STEPS):
            change = newton(weights)
            excess = -change.amin(1, keepdim=True) / _LARGEST_FALL
            weights = weights * (1 + change / excess.clamp(min=1))
            if change.abs().max() < _CONVERGED:
                break
    # A Newton step from the maximum moves nothing, and carries the maximum's derivative.
    return normalised(weights * (1 + newton(weights)))


def responsibilities(
    emissions: Float[Tensor, "problems codes X"], weights: Float[Tensor, "problems X"]
) -> Float[Tensor, "problems codes X"]:
    density = emissions @ weights[..., None]
    return emissions * weights[:, None] / density.where(density > 0, 1)
