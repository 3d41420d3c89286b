"""Write the sample files: simulated machines, watched by imperfect classifiers."""

import csv
import sys
from collections import Counter
from pathlib import Path

import numpy as np
import torch

import khmm_torch as khmm

LABELS = ["idle", "running", "faulty"]
TRANSITION = [[0.85, 0.14, 0.01], [0.08, 0.88, 0.04], [0.20, 0.05, 0.75]]
CONFUSION = [[850, 110, 40], [100, 820, 80], [50, 200, 750]]
MACHINES, STEPS, SHARE_MISSING = 8, 300, 0.03
READ_MACHINES, LABELLED_MACHINES, SHARE_REPEATED = 12, 5, 0.4
SCORED_STEPS = 200
BREAKDOWNS = {"north": 1, "south": 3}  # how many times as often machines break at each site
SURVEYED, QUARTERS, VISITED, VISITS = 2000, 3, 60, 12
RATES = [[0, 0.04, 0], [0.03, 0, 0.01], [0.05, 0, 0]]  # per day


def panel(model: khmm.HMM) -> list[list]:
    """How many of each site's machines showed each pattern."""
    rows = []
    for seed, (site, factor) in enumerate(BREAKDOWNS.items()):
        odds = torch.tensor(TRANSITION) * torch.tensor([[1, 1, factor]] * 2 + [[1, 1, 1]])
        own = khmm.HMM(odds / odds.sum(1, True), model.sensor, torch.full((SURVEYED, 3), 1 / 3))
        counts = Counter(map(tuple, khmm.sample(own, QUARTERS, seed=seed).tolist()))
        rows += [[site, *(LABELS[k] for k in y), counts[y]] for y in sorted(counts)]
    return rows


def visits(model: khmm.HMM) -> list[list]:
    """Inspections at irregular dates."""
    days = np.random.default_rng(2).integers(3, 20, (VISITED, VISITS)).cumsum(1)
    effects, sites = torch.zeros(1, 3, 3), np.arange(VISITED) % 2
    effects[0, 1, 2] = np.log(BREAKDOWNS["south"])
    chain = khmm.RateModel(torch.tensor(RATES), model.sensor, model.initial[0], effects)
    y, _ = khmm.sample_visits(chain, days, covariates=sites[:, None, None], seed=2)
    dates = np.datetime64("2024-01-01") + days
    return [
        [f"m{m + 1}", list(BREAKDOWNS)[sites[m]], dates[m, t], LABELS[y[m][t]]]
        for m, t in np.ndindex(days.shape)
    ]


def readings(model: khmm.HMM) -> list[list]:
    """From a classifier that often repeats itself. Only some machines' true states are known."""
    model = model._replace(initial=model.initial[:1].expand(READ_MACHINES, -1))
    y, states = khmm.sample(model, STEPS, seed=1, return_states=True)
    repeats = torch.from_numpy(np.random.default_rng(1).random(y.shape) < SHARE_REPEATED)
    for t in range(1, STEPS):
        y[:, t] = y[:, t - 1].where(repeats[:, t], y[:, t])
    return [
        [f"m{m + 1}", t, LABELS[states[m, t]] if m < LABELLED_MACHINES else "", LABELS[y[m, t]]]
        for m, t in np.ndindex(y.shape)
    ]


def scores(model: khmm.HMM) -> list[list]:
    """From an overconfident classifier, whose noise lasts a few steps."""
    model = model._replace(initial=model.initial[:1].expand(READ_MACHINES, -1))
    _, states = khmm.sample(model, SCORED_STEPS, seed=3, return_states=True)
    noise = np.random.default_rng(3).normal(size=(READ_MACHINES, SCORED_STEPS + 2, 3))
    lasting = torch.from_numpy(noise[:, 2:] + noise[:, 1:-1] + noise[:, :-2])
    shares = (3 * torch.eye(3)[states] + lasting).softmax(2).tolist()
    return [
        [f"m{m + 1}", t, LABELS[states[m, t]] * (m < LABELLED_MACHINES)]
        + [f"{p:.3f}" for p in shares[m][t]]
        for m, t in np.ndindex(states.shape)
    ]


def main(folder: Path) -> None:
    sensor = torch.tensor(CONFUSION) / 1000
    model = khmm.HMM(torch.tensor(TRANSITION), sensor, torch.full((MACHINES, 3), 1 / 3))
    y = khmm.sample(model, STEPS, seed=0)
    unseen = np.random.default_rng(0).random(y.shape) < SHARE_MISSING
    tables: dict[str, list[list]] = {
        "sensor.csv": [
            ["state", *LABELS],
            *([x, *row] for x, row in zip(LABELS, CONFUSION, strict=True)),
        ],
        "observations.csv": [
            ["sequence", "step", "symbol"],
            *(
                [f"m{m + 1}", t, "" if unseen[m, t] else LABELS[y[m, t]]]
                for m, t in np.ndindex(y.shape)
            ),
        ],
        "readings.csv": [["sequence", "step", "truth", "symbol"], *readings(model)],
        "scores.csv": [["sequence", "step", "truth", *(f"p_{x}" for x in LABELS)], *scores(model)],
        "panel.csv": [["site", "q1", "q2", "q3", "count"], *panel(model)],
        "visits.csv": [["machine", "site", "date", "state"], *visits(model)],
    }
    for name, rows in tables.items():
        with open(folder / name, "w", newline="") as file:
            csv.writer(file, lineterminator="\n").writerows(rows)


if __name__ == "__main__":
    main(Path(sys.argv[1]) if len(sys.argv) > 1 else Path(__file__).parent)
