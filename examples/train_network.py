"""Train a sensor model on unlabelled continuous signals, through the dynamics that it recovers.

Many runs share one detector, and each has a known transition matrix. A small network gives each
state's level of the signal. No state is ever labelled: on each minibatch of runs, the loss compares
the fitted matrices with the known ones, and asks that the signals be likely under them.
"""

import warnings
from pathlib import Path

import torch
from jaxtyping import Float
from matplotlib.figure import Figure
from torch import Tensor, nn

import khmm_torch as khmm

LEVELS, SPREAD = torch.tensor([-1.0, 0.2, 1.0]), 0.4
RUNS, HELD_OUT, MINIBATCH = 80, 16, 8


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
    steps: int = 1000, epochs: int = 60, out: Path = Path("outputs")
) -> dict[str, list[float]]:
    torch.manual_seed(0)
    truth = khmm.random_hmm(3, 3, batch=RUNS, seed=0)
    _, states = khmm.sample(truth, steps, seed=0, return_states=True)
    temperature = 2 * torch.rand(states.shape) - 1
    signal = true_levels(temperature).gather(-1, states[..., None])[..., 0]
    signal += SPREAD * torch.randn(states.shape)

    def fitted(evidence: khmm.Evidence, runs: Tensor) -> tuple[Tensor, Tensor]:
        """The squared error of these runs' matrices, and their log-likelihood per step."""
        with warnings.catch_warnings(action="ignore", category=khmm.EstimateWarning):
            estimate = khmm.fit(evidence, pseudocount=0.5)  # flagged until the network has learnt
        error = (estimate.transition - truth.transition[runs]).square().mean()
        return error, estimate.log_likelihood.mean() / steps

    detector, grid, held_out = Detector(), torch.linspace(-1, 1, 50), torch.arange(HELD_OUT)
    optimiser = torch.optim.Adam(detector.parameters(), lr=0.04)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, epochs)
    history: dict[str, list[float]] = {"dynamics": [], "levels": []}
    for _ in range(epochs):
        with torch.no_grad():
            error, _ = fitted(detector(signal[held_out], temperature[held_out]), held_out)
            miss = (detector.levels(grid) - true_levels(grid)).square().mean()
        history["dynamics"].append(error.sqrt().item())
        history["levels"].append(miss.sqrt().item())
        for runs in (HELD_OUT + torch.randperm(RUNS - HELD_OUT)).split(MINIBATCH):
            error, likelihood = fitted(detector(signal[runs], temperature[runs]), runs)
            optimiser.zero_grad()
            (9 * error - likelihood).backward()
            optimiser.step()
        schedule.step()
    exact = torch.distributions.Normal(true_levels(temperature[held_out]), SPREAD)
    floor, _ = fitted(khmm.Evidence(exact.log_prob(signal[held_out, :, None])), held_out)
    history["floor"] = [floor.sqrt().item()]
    dynamics, levels = history["dynamics"], history["levels"]
    print(f"the levels' RMSE fell from {levels[0]:.3f} to {levels[-1]:.3f}")
    print(
        f"that of P from {dynamics[0]:.4f} to {dynamics[-1]:.4f}, "
        f"and the true sensor gives {floor.sqrt():.4f}"
    )

    figure = Figure(figsize=(8, 3.2), layout="constrained")
    left, right = figure.subplots(1, 2)
    left.plot(history["dynamics"], label="with the network")
    left.axhline(history["floor"][0], color="black", ls="--", lw=0.8, label="with the true sensor")
    left.set(xlabel="epoch", ylabel="RMSE of P in held-out runs", ylim=(0, None))
    left.legend()
    right.plot(grid, detector.levels(grid).detach())
    right.plot(grid, true_levels(grid), "k--", lw=0.8)
    right.set(xlabel="temperature", ylabel="level: learnt, and true (dashed)")
    out.mkdir(parents=True, exist_ok=True)
    figure.savefig(out / "train_network.png", dpi=150)
    return history


if __name__ == "__main__":
    main()
