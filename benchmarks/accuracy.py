"""How near the estimators come to the truth where a sensor is not what `fit` assumes."""

import json
import time
import warnings
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any, NamedTuple
from unittest.mock import patch

import numpy as np
import pandas as pd

import khmm_torch as khmm
from benchmarks import imperfect
from benchmarks.imperfect import Matrix, Nights
from benchmarks.meter import Figures, in_turns, measured
from khmm_torch.estimators.core import diagnose
from khmm_torch.runtime.devices import CPU

_FLAG_SECONDS = 3
SCORED = 0.005  # intervals are judged on the entries above this
_LABELLED, _OBSERVED, _STEPS = 6, 19, 1000  # simulated nights are like the scorers'


class Task(NamedTuple):
    labelled: Nights
    observed: Nights
    truth: Matrix

    @property
    def calibration(self) -> khmm.Calibration:
        return khmm.Calibration(*self.labelled, shape=(len(self.truth), len(self.truth)))

    def by(self, estimator: Callable[..., khmm.Estimate], sensor: Any) -> khmm.Estimate:
        return estimator(self.observed.symbols, sensor, pooled=True)


METHODS: dict[str, Callable[[Task], khmm.Estimate]] = {
    "ignoring the sensor": lambda task: task.by(khmm.fit, np.eye(len(task.truth))),
    "counting the labelled": lambda task: khmm.fit(
        task.labelled.states, np.eye(len(task.truth)), pooled=True
    ),
    "fit, matrix": lambda task: task.by(khmm.fit, task.calibration.matrix),
    "fit_robust, matrix": lambda task: task.by(khmm.fit_robust, task.calibration.matrix),
    "fit_robust, sequences": lambda task: task.by(khmm.fit_robust, task.calibration),
}


def pair_counts(paths: Iterable[imperfect.Path], states: int) -> Matrix:
    cells = np.concatenate([(x[:-1] * states + x[1:])[(x[:-1] >= 0) & (x[1:] >= 0)] for x in paths])
    return np.bincount(cells, minlength=states**2).reshape(states, states)


def counted(paths: Iterable[imperfect.Path], states: int) -> Matrix:
    counts = pair_counts(paths, states)
    return counts / counts.sum(1, keepdims=True)


def scorer_tasks(folder: Path, kind: str, scale: float = 1) -> Iterator[Task]:
    """The truth is the matrix counted from the observed nights' true states."""
    for name, splits in json.loads((folder / "splits.json").read_text()).items():
        table = pd.read_csv(folder / f"{name}.csv").sort_values(["night", "epoch"])
        nights = dict(list(table.groupby("night")))
        for split in splits[kind][: max(1, round(scale * len(splits[kind])))]:
            labelled, observed = (
                Nights(
                    *([nights[n][x].to_numpy() for n in split[own]] for x in ("truth", "device"))
                )
                for own in ("labelled", "target")
            )
            yield Task(labelled, observed, counted(observed.states, table.truth.max() + 1))


def simulated_task(kind: str, trial: int, shifted: bool) -> Task:
    """A shifted chain changes state twice as often as the labelled one, or half as often."""
    generator = np.random.default_rng([list(imperfect.SENSORS).index(kind), trial])
    transition, sensor = imperfect.system(generator, 2 + trial % 5)
    truth = imperfect.paced(transition, (2, 0.5)[trial % 2] if shifted else 1)
    labelled = imperfect.draw(generator, kind, (transition, sensor), _LABELLED, _STEPS)
    return Task(
        labelled, imperfect.draw(generator, kind, (truth, sensor), _OBSERVED, _STEPS), truth
    )


def score(estimate: khmm.Estimate, truth: Matrix) -> Figures:
    (lower, upper), scored = (x.numpy() for x in estimate.interval()), truth > SCORED
    errors = np.square(estimate.transition.numpy() - truth).mean((-2, -1)) ** 0.5
    return {
        "rmse": float(errors.mean()),
        "coverage": float(((lower <= truth) & (truth <= upper))[scored].mean()),
        "width": float(np.median((upper - lower)[scored])),
        "dependent": float(((estimate.status & khmm.Status.DEPENDENT_ERRORS) > 0).double().mean()),
    }


def mean_score(method: str, tasks: list[Task]) -> Figures:
    """With the time of one call and its intervals."""
    with warnings.catch_warnings(action="ignore", category=khmm.EstimateWarning):
        score(METHODS[method](tasks[0]), tasks[0].truth)
        began = time.perf_counter()
        scores = pd.DataFrame([score(METHODS[method](task), task.truth) for task in tasks])
    return scores.mean().to_dict() | {"seconds": (time.perf_counter() - began) / len(tasks)}


def on_scorers(folder: Path, scale: float) -> list[Figures]:
    tasks = {kind: list(scorer_tasks(folder, kind, scale)) for kind in ("random", "shifted")}
    return [
        {"work": f"{kind} splits: {method}", **mean_score(method, own)}
        for kind, own in tasks.items()
        for method in METHODS
    ]


def on_simulated(trials: int) -> list[Figures]:
    """The RMSE of `fit_robust` from sequences, beside that of the others."""
    rows = []
    for shifted in (False, True):
        for kind in imperfect.SENSORS:
            tasks = [simulated_task(kind, trial, shifted) for trial in range(trials)]
            *others, own = (mean_score(method, tasks) for method in METHODS)
            names = ("ignoring", "labelled", "fit", "guard")
            rows.append(
                {"work": kind + ", shifted" * shifted, **{x: own[x] for x in ("rmse", "coverage")}}
                | {name: figures["rmse"] for name, figures in zip(names, others, strict=True)}
            )
    return rows


def with_independent_errors(trials: int, steps: int) -> list[Figures]:
    """On the paper's systems. `ratio` is the RMSE over that of `fit` with the true sensor."""
    model = khmm.random_hmm(5, 5, batch=trials, seed=0)
    y = khmm.sample(model, steps + 1, seed=1)
    symbols, states = khmm.sample(model, 5000, seed=2, return_states=True)
    counts = khmm.Calibration.from_counts(np.random.default_rng(0).multinomial(100, model.sensor))
    calls: dict[str, tuple[Any, Any]] = {
        "fit, true sensor": (khmm.fit, model.sensor),
        "fit, 100 cases a state as exact": (khmm.fit, counts.matrix),
        "fit, 100 cases a state": (khmm.fit, counts),
        "fit_robust, true sensor": (khmm.fit_robust, model.sensor),
        "fit_robust, 5,000 labelled": (
            khmm.fit_robust,
            khmm.Calibration(states.view(trials, 5, -1), symbols.view(trials, 5, -1)),
        ),
    }
    rows: list[Figures] = []
    with warnings.catch_warnings(action="ignore", category=khmm.EstimateWarning):
        for name, (estimator, sensor) in calls.items():
            began = time.perf_counter()
            figures = score(estimator(y, sensor), model.transition.numpy())
            figures["seconds"] = (time.perf_counter() - began) / trials
            rows.append({"work": f"independent: {name}", **figures})
    return [row | {"ratio": row["rmse"] / rows[0]["rmse"]} for row in rows]


def with_many_states(states: int, steps: int) -> Figures:
    """A fifth of the steps are labelled. The peer is `fit` from the matrix, without its errors."""
    generator = np.random.default_rng(0)
    model = imperfect.system(generator, states)
    sets = [imperfect.draw(generator, "errs in runs", model, n, steps // 150) for n in (30, 120)]
    task = Task(sets[0], sets[1], model[0])

    def ours() -> Figures:
        return score(METHODS["fit_robust, sequences"](task), task.truth)

    figures, memory = measured(ours, CPU, 1)
    _, times = in_turns(ours, lambda: task.by(khmm.fit, model[1]))
    return figures | memory | times


def flag(states: int, trials: int, steps: int) -> Figures:
    """What the test of independence adds to `fit`, and how many sound fits it flags."""
    model = khmm.random_hmm(states, states, batch=trials, seed=0)
    y, test, spent = khmm.sample(model, steps + 1, seed=1), diagnose.contradicts_independence, []

    def timed(*arguments: Any) -> Any:
        began, result = time.perf_counter(), test(*arguments)
        spent.append(time.perf_counter() - began)
        return result

    with warnings.catch_warnings(action="ignore", category=khmm.EstimateWarning):
        khmm.fit(y, model.sensor)
        with patch.object(diagnose, "contradicts_independence", timed):
            began = time.perf_counter()
            while (seconds := time.perf_counter() - began) < _FLAG_SECONDS:
                estimate = khmm.fit(y, model.sensor)
        dependent = score(estimate, model.transition.numpy())["dependent"]
    return {
        "dependent": dependent,
        "seconds": seconds / trials / len(spent),
        "ratio": seconds / (seconds - sum(spent)),
    }
