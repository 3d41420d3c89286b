"""Calibrate a qubit's readout by gradient descent through the fit.

In a reference run the qubit's transition matrix is known, and its two readout error rates are not.
The loss is the relative distance of the recovered matrix from the known one.
"""

import warnings
from pathlib import Path

import torch
from jaxtyping import Float
from matplotlib.figure import Figure
from torch import Tensor

import khmm_torch as khmm

TRANSITION = torch.tensor([[0.95, 0.05], [0.10, 0.90]], dtype=torch.float64)
ERROR_RATES = torch.tensor([0.08, 0.20], dtype=torch.float64)


def readout(rates: Float[Tensor, "2"]) -> Float[Tensor, "2 2"]:
    """`rates` are the probabilities of misreading a 0 and a 1."""
    return torch.stack([1 - rates[0], rates[0], rates[1], 1 - rates[1]]).reshape(2, 2)


def main(steps: int = 200_000, rounds: int = 100, out: Path = Path("outputs")) -> dict[str, list]:
    truth = khmm.HMM(TRANSITION, readout(ERROR_RATES), khmm.stationary_distribution(TRANSITION))
    y = khmm.sample(truth, steps, seed=0)

    warnings.filterwarnings(
        "ignore", "DEPENDENT_ERRORS"
    )  # the rates are wrong until they are learnt
    logits = torch.full((2,), -3.5, dtype=torch.float64, requires_grad=True)
    optimiser = torch.optim.Adam([logits], lr=0.2, betas=(0.8, 0.9))
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, rounds)
    history: dict[str, list] = {"loss": [], "rates": []}
    for _ in range(rounds):
        estimate = khmm.fit(y, readout(logits.sigmoid()))
        loss = (estimate.transition / TRANSITION).log().square().sum()
        history["loss"].append(loss.item())
        history["rates"].append(logits.sigmoid().tolist())
        optimiser.zero_grad()
        loss.backward()
        optimiser.step()
        schedule.step()
    print(
        "error rates: {:.3f} and {:.3f}; the truth is".format(*history["rates"][-1]),
        ERROR_RATES.tolist(),
    )

    figure = Figure(figsize=(8, 3.2), layout="constrained")
    left, right = figure.subplots(1, 2)
    left.semilogy(history["loss"])
    left.set(xlabel="round", ylabel="loss")
    right.plot(history["rates"], label=["misreads a 0", "misreads a 1"])
    right.hlines(ERROR_RATES, 0, rounds, "black", "dashed", lw=0.8, label="truth")
    right.set(xlabel="round", ylabel="error rate")
    right.legend(frameon=False)
    out.mkdir(parents=True, exist_ok=True)
    figure.savefig(out / "calibrate_sensor.png", dpi=150)
    return history


if __name__ == "__main__":
    main()
