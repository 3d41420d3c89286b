"""How far does an error in the sensor's calibration move the estimate?

One backward pass predicts the effect of any small error. Refitting checks the prediction.
"""

import warnings
from pathlib import Path

import torch
from matplotlib.figure import Figure

import khmm_torch as khmm


def main(steps: int = 100_000, out: Path = Path("outputs")) -> dict[str, list[float]]:
    truth = khmm.random_hmm(3, 3, seed=1)
    y = khmm.sample(truth, steps, seed=0)

    # A positive error believes the sensor more accurate than it is.
    overconfidence = torch.eye(3) - truth.sensor
    sensor = truth.sensor.clone().requires_grad_()
    estimate = khmm.fit(y, sensor)
    stay = estimate.transition[0, 0]
    (gradient,) = torch.autograd.grad(stay, sensor)
    slope = (gradient * overconfidence).sum()

    warnings.filterwarnings("ignore", "DEPENDENT_ERRORS")  # these sensors are wrong on purpose
    errors = torch.linspace(-0.2, 0.2, 9, dtype=torch.float64)
    refitted = khmm.fit(y, truth.sensor + errors[:, None, None] * overconfidence).transition[
        :, 0, 0
    ]
    predicted = stay.detach() + errors * slope
    print(f"P[0, 0] = {stay:.4f} ± {estimate.stderr[0, 0]:.4f}, with slope {slope:.3f}")

    figure = Figure(figsize=(5, 3.4), layout="constrained")
    axes = figure.subplots()
    lower, upper = (limit[0, 0].item() for limit in estimate.interval())
    axes.axhspan(lower, upper, color="0.85", label="95% interval, right sensor")
    axes.axhline(truth.transition[0, 0].item(), color="black", lw=0.8, label="truth")
    axes.plot(errors, predicted, label="predicted by the gradient")
    axes.plot(errors, refitted, "o", label="refitted")
    axes.set(
        xlabel="share of the sensor's mistakes that is overlooked", ylabel="estimate of P[0, 0]"
    )
    axes.legend(frameon=False)
    out.mkdir(parents=True, exist_ok=True)
    figure.savefig(out / "sensor_error.png", dpi=150)
    return {
        "errors": errors.tolist(),
        "predicted": predicted.tolist(),
        "refitted": refitted.tolist(),
        "truth": [truth.transition[0, 0].item()],
    }


if __name__ == "__main__":
    main()
