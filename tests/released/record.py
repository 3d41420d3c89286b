"""Record what a release offers and writes, for the tests in this folder to hold later code to.

    PYTHONPATH=CHECKOUT:tests python tests/released/record.py tests/stored/COMMIT

CHECKOUT is a clone at the released commit. A recorded folder is never written again.
"""

import argparse
import contextlib
import gzip
import inspect
import io
import json
import pickle
import pkgutil
import shutil
import sys
import tomllib
import warnings
from pathlib import Path
from unittest.mock import patch

import torch
import yaml
from released import models

import khmm_torch as khmm

CHECKOUT = Path(khmm.__file__).parents[1]
NAN = float("nan")
STUDY = ["X=2", "Y=3", "N=400", "trials=2", "methods=[MM,2S,EM,fit]", "seed=3"]
FIT_COMMANDS = {
    "default": [],
    "two-step": ["--method", "two-step", "--initial", "uniform", "--level", "0.9"],
    "held": ["--method", "em", "--hold", "idle", "faulty", "0", "--pseudocount", "0.5"],
    "windows": ["--method", "windows", "--window", "3"],
}
HAS_MODELS = "fit_rates" in khmm.__all__  # and all else that `models` uses
_VISITS = """visits.csv --sensor sensor.csv --time-column date --step-size 1week
--allow idle running --allow running idle --allow running faulty --allow faulty idle"""
MODEL_COMMANDS = {
    "robust": "readings.csv --calibration readings.csv",
    "uncertain": "observations.csv --sensor sensor.csv --uncertain-sensor --clustered",
    "groups": "panel.csv --sensor sensor.csv --weight-column count --group-column site",
    "classes": "panel.csv --sensor sensor.csv --weight-column count --covariate site",
    "rates": f"{_VISITS} --covariate site",
}
_DIGITS = 11  # of a float among the answers: more than any test compares, and half the size


def commands():
    scripts = tomllib.loads((CHECKOUT / "pyproject.toml").read_text())["project"]["scripts"]
    return {name: pkgutil.resolve_name(target) for name, target in scripts.items()}


def run(command, *arguments):
    """What a command prints."""
    with patch("sys.argv", [command, *map(str, arguments)]):
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            commands()[command]()
        return printed.getvalue()


def fit_command(name):
    with contextlib.chdir(CHECKOUT / "examples"):
        if name in MODEL_COMMANDS:
            return json.loads(run("khmm-fit", *MODEL_COMMANDS[name].split(), "--json"))
        files = ("observations.csv", "--sensor", "sensor.csv")
        return json.loads(run("khmm-fit", *files, "--json", *FIT_COMMANDS[name]))


def signature(function):
    parameters = inspect.signature(function).parameters.values()
    return [
        [p.name, p.kind.name, None if p.default is p.empty else repr(p.default)]
        for p in parameters
        if not p.name.startswith("_")
    ]


def flags(command):
    """The options of a command's parser, caught as it is about to parse."""
    with patch.object(argparse.ArgumentParser, "parse_args", autospec=True) as parse:
        parse.side_effect = SystemExit
        with contextlib.suppress(SystemExit):
            run(command)
    return {
        (action.option_strings or [action.dest])[-1]: {
            "nargs": action.nargs,
            "default": action.default,
            "required": action.required,
            "choices": list(action.choices or ()),
        }
        for action in parse.call_args.args[0]._actions
    }


def interface():
    objects = instances()
    signatures = {
        name: signature(value)
        for name in khmm.__all__
        if callable(value := getattr(khmm, name)) and name not in ("Status", "EstimateWarning")
    }
    members = {}
    for name, value in objects.items():
        ours = [x for x in type(value).__mro__ if x.__module__.startswith("khmm_torch")]
        own = set(getattr(type(value), "__dataclass_fields__", ())).union(*map(vars, ours))
        members[name] = sorted(member for member in own if not member.startswith("_"))
        signatures |= {
            f"{name}.{member}": signature(getattr(value, member))
            for member in members[name]
            if inspect.isfunction(getattr(type(value), member, None))
        }
    configs = sorted((CHECKOUT / "conf").rglob("*.yaml"))
    return {
        "signatures": signatures,
        "members": members,
        "constants": {name: int(x) for name, x in khmm.Status.__members__.items()}
        | {"MISSING": khmm.MISSING},
        "flags": {command: flags(command) for command in ("khmm-fit", "khmm-report")},
        "configs": {
            file.relative_to(CHECKOUT).as_posix(): {
                key: value
                for key, value in yaml.safe_load(file.read_text()).items()
                if key not in ("defaults", "hydra")
            }
            for file in configs
        },
    }


def seeded():
    model, noisy = (
        khmm.random_hmm(3, 4, seed=0),
        khmm.random_hmm(2, 2, batch=2, seed=[1, 2], system="noisy"),
    )
    symbols, states = khmm.sample(noisy, 30, seed=[3, 4], return_states=True)
    drawn = [*model, *noisy, khmm.sample(model, 60, seed=1), symbols, states]
    return [tensor.tolist() for tensor in drawn]


def data():
    model = khmm.random_hmm(3, 4, seed=0)
    y = khmm.sample(model, 900, seed=1)
    y[::11] = khmm.MISSING
    return model, y


def estimates():
    """One estimate by each estimator, and some with each kind of argument."""
    model, y = data()
    known = torch.tensor([[NAN, 0.1, NAN], [0, NAN, NAN], [NAN] * 3], dtype=torch.float64)
    evidence = khmm.Evidence(model.sensor.mT[y].log() * (y >= 0)[:, None])
    with warnings.catch_warnings(action="ignore", category=khmm.EstimateWarning):
        return {
            "method_of_moments": khmm.method_of_moments(y, model.sensor, bound=0.2),
            "two_step": khmm.two_step(y, model.sensor, model.initial),
            "fit": khmm.fit(y, model.sensor),
            "baum_welch": khmm.baum_welch(y, model.sensor),
            "fit_counts": khmm.fit_counts(khmm.WindowCounts(4, 3).update(y), model.sensor),
            "bare": khmm.two_step(y, model.sensor, constrained=False),
            "batch": khmm.fit(y.reshape(3, -1), model.sensor.float()),
            "pooled": khmm.fit(y.reshape(90, -1), model.sensor, pooled=True, known=known),
            "evidence": khmm.two_step(evidence, pseudocount=0.5),
        }


def summary(estimate):
    names = ("transition", "stationary", "stderr", "covariance", "log_likelihood", "iterations")
    values = {name: getattr(estimate, name) for name in (*names, "status", "rows_without_evidence")}
    values |= dict(zip(("lower", "upper"), estimate.interval(0.9), strict=True))
    return {name: x.tolist() for name, x in (values | {"initial": estimate.model.initial}).items()}


def layer():
    model, _ = data()
    known = [[NAN, NAN, 0.05], [NAN] * 3, [NAN] * 3]
    options = {"method": "two_step", "known": known, "learn_sensor": True, "pseudocount": 0.5}
    return khmm.TransitionEstimator(model.sensor, model.initial, **options)


def instances():
    """An object of every public class, and of every class that a public function returns."""
    model, y = data()
    estimate = khmm.fit(y, model.sensor)
    sensor = khmm.read_sensor(CHECKOUT / "examples/sensor.csv")
    recording = khmm.read_observations(CHECKOUT / "examples/observations.csv", sensor.symbols)
    objects = [
        model,
        estimate,
        sensor,
        recording,
        layer(),
        khmm.Evidence(model.sensor.mT[y[:5]].log()),
        khmm.Polytope.from_transition_floor(model.transition / 2),
        khmm.WindowCounts(4, 3).update(y),
        khmm.goodness_of_fit(y, estimate, simulations=20),
        khmm.Status.REDUCIBLE | khmm.Status.NO_PAIRS,
        khmm.EstimateWarning("doubtful"),
        *(models.instances() if HAS_MODELS else ()),
    ]
    return {type(value).__name__: value for value in objects}


def record_models(folder, objects):
    fitted = {case: models.fitted(case) for case in models.fits()}
    (folder / "models.pickle.gz").write_bytes(gzip.compress(pickle.dumps(fitted), mtime=0))
    (folder / "models").mkdir()
    for case, estimate in fitted.items():
        estimate.save(folder / "models" / f"{case}.npz")
    objects["Calibration"].save(folder / "Calibration.npz")
    tests = [khmm.likelihood_ratio_test(*map(fitted.get, pair)) for pair in models.NESTED]
    found = {
        "answers": {case: models.answers(case, estimate) for case, estimate in fitted.items()},
        "objects": models.of_objects(objects),
        "tests": models.plain(tests),
        "visits": models.seeded(),
        "khmm-fit": {name: fit_command(name) for name in MODEL_COMMANDS},
    }
    rounded = json.loads(json.dumps(found), parse_float=lambda x: float(f"{float(x):.{_DIGITS}g}"))
    (folder / "models.json").write_text(json.dumps(rounded, separators=(",", ":")) + "\n")


def record(folder):
    folder.mkdir(parents=True)
    objects, fitted = instances(), estimates()
    functions = {name: x for name in khmm.__all__ if inspect.isfunction(x := getattr(khmm, name))}
    for name, value in {
        "interface": interface(),
        "seeded": seeded(),
        "estimates": {name: summary(estimate) for name, estimate in fitted.items()},
        "khmm-fit": {name: fit_command(name) for name in FIT_COMMANDS},
    }.items():
        (folder / f"{name}.json").write_text(json.dumps(value) + "\n")
    for name, estimate in fitted.items():
        estimate.save(folder / f"{name}.npz")
    for name, value in (objects | {"functions": functions}).items():
        (folder / f"{name}.pickle").write_bytes(pickle.dumps(value))
    objects["WindowCounts"].save(folder / "WindowCounts.npz")
    torch.save(objects["TransitionEstimator"].state_dict(), folder / "state_dict.pt")
    torch.save([objects[name] for name in ("HMM", "Evidence", "Polytope")], folder / "records.pt")
    if HAS_MODELS:
        record_models(folder, objects)
    with contextlib.chdir(folder):
        run("khmm-sweep", *STUDY, "out=study")
    for rebuilt in ("figures", "tensorboard"):
        shutil.rmtree(folder / "study" / rebuilt)
    (folder / "study/.lock").unlink(missing_ok=True)


if __name__ == "__main__":
    torch.set_num_threads(1)  # as in the tests
    record(Path(sys.argv[1]).resolve())
