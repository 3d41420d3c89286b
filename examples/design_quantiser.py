"""Choose the thresholds of a two-bit converter, so that a chain's estimate has the least error.

A signal has a level and a noise for each of three states. The Cramér–Rao bound is a differentiable
function of the thresholds, so they are optimised with no data. Simulated fits then confirm it.
"""

import warnings
from pathlib import Path

import torch
from jaxtyping import Float
from matplotlib.figure import Figure
from torch import Tensor
from torch.distributions import Normal

import khmm_torch as khmm

CHAIN = torch.tensor([[0.8, 0.15, 0.05], [0.2, 0.7, 0.1], [0.1, 0.2, 0.7]], dtype=torch.float64)
SIGNAL = Normal(CHAIN.new_tensor([0.0, 0.6, 2.5]), CHAIN.new_tensor([0.15, 0.2, 0.7]))
EVEN = CHAIN.new_tensor([0.75, 2.0, 3.25])  # cuts the signal's range into equal parts
Thresholds = Float[Tensor, " 3"]


def model_with(thresholds: Thresholds) -> khmm.HMM:
    below = SIGNAL.cdf(thresholds[:, None]).mT
    sensor = below.diff(prepend=below.new_zeros(3, 1), append=below.new_ones(3, 1))
    return khmm.HMM(CHAIN, sensor, khmm.stationary_distribution(CHAIN))


def least_rmse(model: khmm.HMM, steps: int) -> Float[Tensor, ""]:
    return khmm.cramer_rao(model, steps).square().mean().sqrt()


def optimised(steps: int) -> tuple[Thresholds, list[float]]:
    """The gaps between the thresholds are kept positive by their logarithms."""
    free = torch.cat([EVEN[:1], EVEN.diff().log()]).requires_grad_()
    optimiser, history = torch.optim.Rprop([free], lr=0.05), []
    for _ in range(200):
        thresholds = torch.cat([free[:1], free[1:].exp()]).cumsum(0)
        bound = least_rmse(model_with(thresholds), steps)
        history.append(bound.item())
        (slope,) = torch.autograd.grad(bound.log(), free)
        free.grad = slope
        if slope.abs().max() < 1e-4:
            break
        optimiser.step()
    return thresholds.detach(), history


def simulated_rmse(thresholds: Thresholds, steps: int, trials: int) -> float:
    model = model_with(thresholds)
    many = khmm.HMM(CHAIN, SIGNAL, model.initial.expand(trials, -1))
    symbols = torch.bucketize(khmm.sample(many, steps, seed=0), thresholds)
    with warnings.catch_warnings(action="ignore", category=khmm.EstimateWarning):
        estimate = khmm.fit(symbols, model.sensor)  # of so many, a few are flagged by chance
    return (estimate.transition - CHAIN).square().mean().sqrt().item()


def main(steps: int = 20_000, trials: int = 400, out: Path = Path("outputs")) -> dict[str, list]:
    best, history = optimised(steps)
    simulated = [simulated_rmse(x, steps, trials) for x in (EVEN, best)]
    unquantised = least_rmse(khmm.HMM(CHAIN, SIGNAL, CHAIN[0]), steps).item()
    print(f"thresholds {best.round(decimals=3).tolist()}, after {len(history)} steps")
    print(
        f"RMSE by the bound: {history[0]:.5f} to {history[-1]:.5f}; unquantised {unquantised:.5f}"
    )
    print(f"RMSE of {trials} fits: {simulated[0]:.5f} to {simulated[1]:.5f}")

    figure = Figure(figsize=(8, 3.2), layout="constrained")
    left, right = figure.subplots(1, 2)
    grid = torch.linspace(-1, 4.5, 300)
    left.plot(grid, SIGNAL.log_prob(grid[:, None]).exp())
    left.vlines(EVEN, 0, 2, "grey", ":", label="even thresholds")
    left.vlines(best, 0, 2, "black", label="optimised")
    left.set(xlabel="signal", ylabel="density in each state")
    right.plot(history, label="bound")
    right.plot([0, len(history) - 1], simulated, "ko", label=f"{trials} simulated fits")
    right.axhline(unquantised, color="grey", ls="--", label="bound without a converter")
    right.set(xlabel="step of the optimiser", ylabel="RMSE of P", ylim=(0, None))
    left.legend(), right.legend()
    out.mkdir(parents=True, exist_ok=True)
    figure.savefig(out / "design_quantiser.png", dpi=150)
    return {"bound": history, "simulated": simulated, "unquantised": [unquantised]}


if __name__ == "__main__":
    main()
