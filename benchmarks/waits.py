"""What a GPU would be asked to do, and how often it would be waited for: counts on the stand-in."""

import tempfile
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from omegaconf import OmegaConf

import khmm_torch as khmm
from benchmarks.meter import Figures
from benchmarks.stand_in import DEVICE, StandIn, Tally, stand_in
from benchmarks.tools import paper_trials
from khmm_torch.inference.forward_backward import forward_backward
from khmm_torch.markov.parameters import Order
from khmm_torch.markov.query import build_query
from khmm_torch.study import runner, store
from khmm_torch.study.settings import checked_settings

_STATES, _EM_ITERATIONS, _WARM_UP_TRIALS = 5, 100, 3
_STUDY = Path(__file__).parents[1] / "conf/sweep.yaml"


def counts(trials: int, steps: int) -> list[Figures]:
    with stand_in() as device:
        # The study comes first, so that it pays for the kernels' checks as a user's would.
        study = _row("default study", of_study(device, trials, steps))
        return [*(_row(name, tally) for name, tally in of_calls(device, trials, steps)), study]


def of_calls(device: StandIn, trials: int, steps: int) -> Iterator[tuple[str, Tally]]:
    """On the default study's trials, under its budget. Each pass meets new data."""
    # A few trials come first, and pay for the kernels' checks and for loading the solver.
    few, whole = (_work(count, steps) for count in (_WARM_UP_TRIALS, trials))
    for (name, warm_up), (_, work) in zip(few, whole, strict=True):
        with khmm.memory_budget(1):
            warm_up()
            tally = device.counted(work)
        yield name, tally


def _work(trials: int, steps: int) -> Iterator[tuple[str, Callable[[], Any]]]:
    batch = paper_trials(_STATES, trials, steps, DEVICE)
    data: Any = (batch.y, *batch.truth[1:])
    for order in (Order.VALUE, Order.SCORE, Order.HESSIAN):
        parameters, sequences, *_ = build_query(batch.y, batch.truth, None, False)
        name = f"pass for the {order.name.lower()}"
        yield name, partial(forward_backward, parameters, sequences, order)
    yield "sample", partial(khmm.sample, batch.truth, steps)
    yield "two_step", partial(khmm.two_step, *data)
    yield "fit", partial(khmm.fit, *data)
    em = partial(khmm.baum_welch, *data, tolerance=0, max_iterations=_EM_ITERATIONS)
    yield f"baum_welch, {_EM_ITERATIONS} iterations", em


def of_study(device: StandIn, trials: int, steps: int) -> Tally:
    """All that it computes, with the warm-up."""
    config: Any = OmegaConf.to_container(OmegaConf.load(_STUDY))
    del config["defaults"], config["hydra"]
    with tempfile.TemporaryDirectory() as folder:
        settings = checked_settings(
            config | {"trials": trials, "N": steps, "out": folder, "device": "cpu"}
        )
        settings = replace(settings, device=DEVICE)
        store.register(settings.out, settings.request, [])

        def run() -> None:
            if errors := runner.run(settings):
                raise RuntimeError(f"trials failed with {errors.most_common(1)[0][0]}")

        return device.counted(run)


def _row(work: str, tally: Tally) -> Figures:
    names = ("calls", "launches", "copies", "uploads")
    return {"work": work} | {name: getattr(tally, name) for name in names}
