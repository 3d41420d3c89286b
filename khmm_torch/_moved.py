"""Where each released name now lives. A pickle names the module that held it at the time."""

import sys
from importlib import import_module
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

MOVED = {
    "model.HMM": "markov.model",
    "model.Evidence": "data.observations",
    "simulate.random_hmm": "markov.simulate",
    "simulate.sample": "markov.simulate",
    "stationary.stationary_distribution": "markov.stationary",
    "likelihood.value.log_likelihood": "inference.likelihood",
    "likelihood.decode.filtered": "inference.decode",
    "likelihood.decode.smoothed": "inference.decode",
    "likelihood.decode.viterbi": "inference.decode",
    "estimators.bounds.Polytope": "estimators.moments.bounds",
    "estimators.estimate.Estimate": "results.estimate",
    "estimators.goodness.GoodnessOfFit": "results.goodness",
    "estimators.goodness.goodness_of_fit": "results.goodness",
    "estimators.methods.baum_welch": "estimators.baum_welch",
    "estimators.methods.fit": "estimators.fit",
    "estimators.methods.method_of_moments": "estimators.moments.estimator",
    "estimators.methods.two_step": "estimators.two_step",
    "estimators.one_pass.fit_counts": "estimators.windows.estimator",
    "estimators.structured.custom.fit_model": "estimators.fit_model",
    "estimators.structured.rates.fit_rates": "estimators.fit_rates",
    "estimators.uncertainty.Errors": "results.uncertainty",
    "estimators.window_counts.WindowCounts": "data.window_counts",
    "files.command.main": "cli.command",
    "files.observations.Recording": "io.observations",
    "files.observations.read_observations": "io.observations",
    "files.sensor.Sensor": "io.sensor",
    "files.sensor.read_sensor": "io.sensor",
}


class _FormerModule(ModuleType):
    def __getattr__(self, name: str) -> Any:
        home = MOVED.get(f"{self.__name__}.{name}".removeprefix(f"{__package__}."))
        if home is None:
            raise AttributeError(f"module {self.__name__!r} has no attribute {name!r}")
        return load(home, name)


def keep_former_modules() -> None:
    """Let every former module be imported. Nothing loads until one of its names is asked for."""
    packages = {"files", "likelihood", "estimators.structured"}
    for former in sorted({path.rpartition(".")[0] for path in MOVED} | packages):
        parent, _, name = (path := f"{__package__}.{former}").rpartition(".")
        module = sys.modules[path] = _FormerModule(path)
        module.__spec__ = ModuleSpec(path, None)
        setattr(import_module(parent), name, module)


def load(home: str, name: str) -> Any:
    value = getattr(import_module(f"{__package__}.{home}"), name)
    if isinstance(value, type):
        # `torch.load` allows a class by its path, and a program can name only the present one.
        paths = [f"{__package__}.{path}" for path in MOVED if path.endswith(f".{name}")]
        import_module("torch.serialization").add_safe_globals([(value, path) for path in paths])
    return value
