"""The built-in methods: `(y, sensor, initial, **options)` of a batch gives an `Estimate`.

`data` stands for those three. An option replaces what the study would otherwise pass.
"""

import inspect
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import torch
from jaxtyping import Float, Int
from torch import Tensor
from torch.nn.functional import pad

from khmm_torch.data.arguments import normalised
from khmm_torch.data.calibration import Calibration
from khmm_torch.data.observations import MISSING
from khmm_torch.data.window_counts import WindowCounts
from khmm_torch.estimators.baum_welch import baum_welch
from khmm_torch.estimators.fit import fit
from khmm_torch.estimators.moments.estimator import method_of_moments
from khmm_torch.estimators.robust.estimator import fit_robust
from khmm_torch.estimators.robust.pointing import pointed_states
from khmm_torch.estimators.two_step import two_step
from khmm_torch.estimators.windows.estimator import fit_counts
from khmm_torch.results.estimate import Estimate
from khmm_torch.study.calls import Call, name_of, options_of
from khmm_torch.study.functions import Function, Role
from khmm_torch.study.identity import Identity

Floors = Float[Tensor, "trials 1"]

_STRETCHES = 8  # of the labelled steps, since a single sequence would be flagged


def moments(*data: Any, floor: Floors, **options: Any) -> Estimate:
    return partial(method_of_moments, bound=floor)(*data, **options)


def stepped(*data: Any, floor: Floors, **options: Any) -> Estimate:
    return partial(two_step, bound=None if "start" in options else floor)(*data, **options)


def bare(*data: Any, floor: Floors, **options: Any) -> Estimate:
    return partial(stepped, floor=floor, constrained=False)(*data, **options)


def windows(*data: Any, identity: Identity, **options: Any) -> Estimate:
    return fit_counts(WindowCounts(identity.Y, identity.window).update(data[0]), data[1], **options)


def em(*data: Any, seeds: list[list[int]], identity: Identity, **options: Any) -> Estimate:
    weights = np.stack([np.random.default_rng(x).random((identity.X, identity.X)) for x in seeds])
    return _em_from(normalised(torch.from_numpy(weights)), data, identity, options)


def em_from_moments(*data: Any, floor: Floors, identity: Identity, **options: Any) -> Estimate:
    return _em_from(moments(*data, floor=floor).transition, data, identity, options)


def em_from_truth(
    *data: Any, truth: Float[Tensor, "trials X X"], identity: Identity, **options: Any
) -> Estimate:
    return _em_from(truth, data, identity, options)


def _em_from(
    start: Float[Tensor, "trials X X"], data: Any, identity: Identity, options: dict[str, Any]
) -> Estimate:
    limits: Any = {"tolerance": identity.em_tolerance, "max_iterations": identity.em_max_iterations}
    return partial(baum_welch, start=start, **limits)(*data, **options)


def robust(*data: Any, labelled: Int[Tensor, "trials 2 steps"], **options: Any) -> Estimate:
    """Without labelled steps, it gets the sensor's matrix alone."""
    y, sensor, initial = data
    if labelled.numel():
        padded = pad(labelled, (0, -labelled.shape[2] % _STRETCHES), value=MISSING)
        states, symbols = padded.unflatten(2, (_STRETCHES, -1)).unbind(1)
        sensor = Calibration(states, symbols, shape=(sensor.shape[1], sensor.shape[2]))
    return fit_robust(y, sensor, initial, **options)


def ignoring(*data: Any, **options: Any) -> Estimate:
    """Each symbol is counted as the state that it points to."""
    y, sensors, _ = data
    for row, sensor in enumerate(sensors.numpy(force=True)):
        y[row] = torch.from_numpy(pointed_states(sensor)).to(y)[y[row]]
    return fit(y, np.eye(sensors.shape[1]), **options)


# With the estimator that gets its options.
_BUILT_IN: dict[str, tuple[Callable[..., Estimate], Callable[..., Estimate]]] = {
    "MM": (moments, method_of_moments),
    "2S": (stepped, two_step),
    "2S-bare": (bare, two_step),
    "Windows": (windows, fit_counts),
    "fit": (fit, fit),
    "EM": (em, baum_welch),
    "EM-MM": (em_from_moments, baum_welch),
    "EM-True": (em_from_truth, baum_welch),
    "fit_robust": (robust, fit_robust),
    "ignore": (ignoring, fit),
}
ROLE = Role(
    "method",
    ("y", "sensor", "initial"),
    {name: function for name, (function, _) in _BUILT_IN.items()},
    ("seeds", "truth", "floor", "labelled", "identity"),
)


def load(method: Call) -> Function:
    if (name := name_of(method)) in _BUILT_IN:
        parameters = inspect.signature(_BUILT_IN[name][1]).parameters.values()
        known = [x.name for x in parameters if x.kind is x.KEYWORD_ONLY and x.name != "pooled"]
        if strange := [key for key in options_of(method) if key not in known]:
            raise ValueError(
                f"the method {name} has no option {strange[0]!r}: it has {', '.join(known)}"
            )
    return Function(ROLE, method)
