"""Train a sensor model on unlabelled continuous signals, through the dynamics that it recovers.

Several runs share one detector, and each has a known transition matrix. A small network gives each
state's mean and spread of the signal. No state is ever labelled: the loss compares the recovered
matrices with the known ones, and asks that the signals be likely under them.
"""

from pathlib import Path

import torch
from jaxtyping import Float
from matplotlib.figure import Figure
from torch import Tensor, nn

import khmm_torch as khmm

LEVELS, SPREAD, RUNS = torch.tensor([-1.0, 0.2, 1.0]), 0.4, 4


class Detector(nn.Module):
    """The signal's density in each state. The levels drift with a recorded temperature."""

    def __init__(self) -> None:
        super().__init__()
        self.drift = nn.Sequential(nn.Linear(1, 16), nn.Tanh(), nn.Linear(16, 1, bias=False))
        self.offsets = nn.Parameter(torch.tensor([-0.5, 0.0, 0.5]))
        self.log_spread = nn.Parameter(torch.tensor(-0.6))

    def levels(self, temperature: Float[Tensor, "*steps"]) -> Float[Tensor, "*steps 3"]:
        return self.offsets + self.drift(temperature[..., None])

    def forward(
        self, signal: Float[Tensor, "*steps"], temperature: Float[Tensor, "*steps"]
    ) -> khmm.Evidence:
        density = torch.distributions.Normal(self.levels(temperature), self.log_spread.exp())
        return khmm.Evidence(density.log_prob(signal[..., None]))


def true_levels(temperature: Float[Tensor, "*steps"]) -> Float[Tensor, "*steps 3"]:
    return LEVELS + 0.6 * torch.sin(2.5 * temperature)[..., None]


def main(
    steps: int = 10_000, rounds: int = 150, out: Path = Path("outputs")
) -> dict[str, list[float]]:
    torch.manual_seed(0)
    truth = khmm.random_hmm(3, 3, batch=RUNS, seed=0)
    _, states = khmm.sample(truth, steps, seed=0, return_states=True)
    temperature = 2 * torch.rand(states.shape) - 1
    signal = true_levels(temperature).gather(-1, states[..., None])[..., 0]
    signal += SPREAD * torch.randn(states.shape)

    detector, estimator = Detector(), khmm.TransitionEstimator(pseudocount=1.0)
    optimiser = torch.optim.Adam(detector.parameters(), lr=0.04)
    grid = torch.linspace(-1, 1, 50)
    history: dict[str, list[float]] = {"dynamics": [], "levels": []}
    for _ in range(rounds):
        estimate = estimator(detector(signal, temperature))
        dynamics = (estimate.transition - truth.transition).square().sum((1, 2)).mean()
        loss = dynamics - estimate.log_likelihood.mean() / steps
        history["dynamics"].append(dynamics.item())
        history["levels"].append(
            (detector.levels(grid) - true_levels(grid)).square().mean().sqrt().item()
        )
        optimiser.zero_grad()
        loss.backward()
        optimiser.step()
    print(f"the levels' RMSE fell from {history['levels'][0]:.3f} to {history['levels'][-1]:.3f}")

    figure = Figure(figsize=(8, 3.2), layout="constrained")
    left, right = figure.subplots(1, 2)
    left.semilogy(history["dynamics"])
    left.set(xlabel="round", ylabel="squared error of the recovered P")
    right.plot(grid, detector.levels(grid).detach())
    right.plot(grid, true_levels(grid), "k--", lw=0.8)
    right.set(xlabel="temperature", ylabel="level: learnt, and true (dashed)")
    out.mkdir(parents=True, exist_ok=True)
    figure.savefig(out / "train_network.png", dpi=150)
    return history


if __name__ == "__main__":
    main()
