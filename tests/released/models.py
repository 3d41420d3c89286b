"""Fits with calibrations, structure, rates and labels, and all that a user can ask of a result."""

import contextlib
import warnings
from functools import cache, partial
from operator import attrgetter

import numpy as np
import pandas as pd
import torch

import khmm_torch as khmm

NAN = float("nan")
STATES, SYMBOLS = ["well", "ill", "gone"], ["clear", "faint", "none"]
CHAIN = [[0.8, 0.15, 0.05], [0.1, 0.7, 0.2], [0.2, 0.1, 0.7]]
SENSOR = [[0.85, 0.1, 0.05], [0.1, 0.8, 0.1], [0.05, 0.1, 0.85]]
RATES, ALLOWED = [[0, 0.4, 0.1], [0.3, 0, 0.3], [0, 0, 0]], [[0, NAN, NAN], [NAN, 0, NAN], [0] * 3]
SURE_OF_THE_END = [[0.9, 0.1, 0], [0.15, 0.85, 0], [0, 0, 1]]
SUBJECTS, VISITS = 400, 6
NESTED = [("tied", "labels"), ("labels", "classes"), ("rates_tied", "rates")]
_AGES = (torch.arange(SUBJECTS).double() % 5 / 2 - 1)[:, None, None]
_WARDS = np.resize(["east", "west"], SUBJECTS)
_WEIGHTS = 1 + torch.arange(SUBJECTS) % 3
_ATTRIBUTES = """method states symbols status iterations rows_without_evidence log_likelihood aic
stderr covariance coefficients coefficient_stderr parameters parameter_stderr parameter_covariance
model""".split()  # noqa: SIM905


def chain():
    return khmm.HMM(CHAIN, SENSOR, [0.5, 0.3, 0.2])


def rate_model(exact_entry=None):
    effects = [[[0, 0.5, 0], [-0.4, 0, 0.3], [0, 0, 0]]]
    parts = (RATES, SURE_OF_THE_END, [0.7, 0.3, 0], effects)
    return khmm.RateModel(*(torch.tensor(x, dtype=torch.float64) for x in parts), exact_entry)


def visits(exact_entry=None):
    gaps = 0.5 + (torch.arange(SUBJECTS)[:, None] + torch.arange(VISITS)) % 3 / 2
    times = gaps.double().cumsum(1)
    return khmm.sample_visits(rate_model(exact_entry), times, covariates=_AGES, seed=5)


def seeded():
    return plain([x[:20] for exact_entry in (None, [2]) for x in visits(exact_entry)])


def recording(steps, seed, in_runs=False):
    symbols, states = khmm.sample(chain(), steps, seed=seed, return_states=True)
    if in_runs:
        symbols[1::2] = symbols[::2]
    return states, symbols


def calibration():
    """It has labels and sequences."""
    named = zip(recording(600, 6), (STATES, SYMBOLS), strict=True)
    return khmm.Calibration(*(pd.Series(pd.Categorical.from_codes(*x)) for x in named))


def _long_frame(y, **columns):
    subject = np.arange(SUBJECTS).repeat(VISITS)
    fixed = {"age": _AGES.flatten().numpy()[subject], "ward": _WARDS[subject]}
    symbol = np.array(SYMBOLS)[y.flatten()]
    return pd.DataFrame({"sequence": subject, "symbol": symbol, **fixed, **columns})


def _sticky(theta):
    stay, right = theta.sigmoid()
    same = torch.eye(3, dtype=theta.dtype)
    matrices = (same * p + (1 - same) * (1 - p) / 2 for p in (stay, right))
    return khmm.HMM(*matrices, [0.5, 0.3, 0.2])


def _progressive(theta):
    worse, better, gone = theta.exp()
    rates = [[0, worse, gone], [better, 0, 2 * gone], [0, 0, 0]]
    return khmm.RateModel(rates, SURE_OF_THE_END, [0.7, 0.3, 0])


@cache
def fits():
    panel = recording(SUBJECTS * VISITS, 7)[1].reshape(SUBJECTS, VISITS)
    frame = _long_frame(panel, step=np.tile(np.arange(VISITS), SUBJECTS))
    named, sure = (pd.DataFrame(x, STATES, SYMBOLS) for x in (SENSOR, SURE_OF_THE_END))
    y, in_runs = recording(2000, 8)[1], recording(2000, 8, in_runs=True)[1]
    counts, sure_counts = (
        khmm.Calibration.from_counts(200 * np.array(x)) for x in (SENSOR, SURE_OF_THE_END)
    )
    seen, (exact, entered) = visits(), visits([2])
    dated = _long_frame(exact, years=entered.flatten().numpy())
    pooled, rates = (
        partial(khmm.fit, pooled=True),
        partial(khmm.fit_rates, pooled=True, known=ALLOWED),
    )
    pair = pd.DataFrame({"sequence": np.repeat(["day", "night"], 1000), "symbol": y.numpy()})
    return {
        "labels": lambda: pooled(frame, named),
        "named_batch": lambda: khmm.fit(pair, SENSOR),
        "calibrated": lambda: khmm.fit(y, calibration()),
        "counted": lambda: pooled(panel, counts),
        "tied": lambda: pooled(frame, named, tied=[[0, 1, 2], [1, 0, 0], [0, 2, 0]]),
        "covariates": lambda: pooled(panel, SENSOR, covariates=_AGES),
        "classes": lambda: pooled(frame, named, covariates=["age", "ward"]),
        "weights": lambda: pooled(panel, SENSOR, weights=_WEIGHTS),
        "clustered": lambda: pooled(panel, SENSOR, weights=_WEIGHTS, clustered=True),
        "rates": lambda: rates(*seen, SURE_OF_THE_END),
        "rates_exact": lambda: rates(exact, entered, SURE_OF_THE_END, exact_entry=[2]),
        "rates_covariates": lambda: rates(*seen, SURE_OF_THE_END, covariates=_AGES),
        "rates_classes": lambda: rates(
            dated, "years", sure, exact_entry=["gone"], covariates=["ward"]
        ),
        "rates_tied": lambda: rates(*seen, SURE_OF_THE_END, tied=[[0, 0, 1], [0, 0, 1], [0] * 3]),
        "rates_counted": lambda: rates(*seen, sure_counts),
        "rates_clustered": lambda: rates(*seen, SURE_OF_THE_END, weights=_WEIGHTS, clustered=True),
        "model": lambda: khmm.fit_model(y, _sticky, [1.0, 1.0]),
        "model_of_rates": lambda: khmm.fit_model(
            seen[0], _progressive, [-1.0, -1.0, -2.0], times=seen[1], pooled=True
        ),
        "robust_matrix": lambda: khmm.fit_robust(in_runs, SENSOR),
        "robust_counts": lambda: khmm.fit_robust(in_runs, counts),
        "robust_sequences": lambda: khmm.fit_robust(
            in_runs, khmm.Calibration(*recording(1000, 6, in_runs=True))
        ),
        "robust_independent": lambda: khmm.fit_robust(y, calibration()),
    }


@cache
def fitted(case):
    with warnings.catch_warnings(action="ignore", category=khmm.EstimateWarning):
        return fits()[case]()


def instances():
    classes = fitted("classes")
    test = khmm.likelihood_ratio_test(fitted("labels"), classes)
    others = [fitted("rates_exact"), rate_model([2]), calibration()]
    return [*others, classes.derive("odds_ratios"), test]


def plain(value):
    """As JSON holds it, with the fields of records and the columns of frames by name."""
    if hasattr(value, "scale"):  # a `Derived`, which the first release lacks
        value = {name: getattr(value, name) for name in ("value", "stderr", "scale")}
    if isinstance(value, pd.DataFrame):
        value = value.to_dict("list")
    if hasattr(value, "_asdict"):
        value = value._asdict()
    if isinstance(value, dict):
        return {name: plain(x) for name, x in value.items()}
    if isinstance(value, list | tuple):
        return list(map(plain, value))
    return value.tolist() if hasattr(value, "tolist") else value


def _whole(derived):
    return plain(derived) | {"interval": derived.interval(0.9), "printed": str(derived)}


def _decoded(estimate, covariates):
    """The model that an estimate holds takes its labels."""
    y = [estimate.symbols[k] for k in (0, 1, 1, 0)]
    options = {}
    if isinstance(estimate, khmm.RateEstimate):
        each_step = [covariates] if isinstance(covariates, list) else covariates
        options = {"times": [0, 1, 1.5, 3], "covariates": each_step}
    return [f(y, estimate.model, **options) for f in (khmm.log_likelihood, khmm.viterbi)]


def _curves(estimate):
    from matplotlib.figure import Figure

    lines = estimate.plot(ax=Figure().add_subplot()).axes[0].lines
    return [line.get_xydata()[::50] for line in lines]


def questions(case, estimate):
    """As functions, so that only those are asked that a release answered."""
    derive, has_rates = estimate.derive, isinstance(estimate, khmm.RateEstimate)
    at = {"age": 0.5, "ward": "west"} if "classes" in case else [0.5]
    at = None if estimate.coefficients is None else at
    names = [*_ATTRIBUTES, *(["rates"] if has_rates else ["transition", "stationary"])]
    asked = {name: partial(attrgetter(name), estimate) for name in names}
    asked |= {
        "interval": lambda: estimate.interval(0.9),
        "to_frame": lambda: estimate.to_frame(0.9),
        "printed": lambda: str(estimate),
        "decoded": lambda: _decoded(estimate, at),
        "dwell": lambda: _whole(derive("dwell")),
        "probabilities": lambda: derive("probabilities", after=[1, 3]),
        "of_the_sensor": lambda: derive(lambda model: model.sensor[0, 0] * model[0][0, 1]),
    }
    if case in ("labels", "rates", "classes", "rates_classes"):
        asked["long_run"] = lambda: derive("stationary", covariates=at)
        asked["first_passage"] = lambda: derive("first_passage", covariates=at)
    if at is not None:
        asked["ratios"] = lambda: _whole(derive("hazard_ratios" if has_rates else "odds_ratios"))
        asked["at_covariates"] = lambda: derive("transition", after=2, covariates=at)
    if estimate.parameters is not None:
        asked["derived_parameters"] = lambda: _whole(derive("parameters"))
    if has_rates:
        asked["later"] = lambda: estimate.transition([0.5, 2], at)
    if case == "rates_classes":
        asked["plot"] = lambda: _curves(estimate)
    if case == "named_batch":
        asked["by_name"] = lambda: estimate["night"].to_frame()
    return asked


def answers(case, estimate):
    """What a release refuses, a later one may answer."""
    found = {}
    for name, ask in questions(case, estimate).items():
        with contextlib.suppress(ValueError):
            found[name] = plain(ask())
    return found


def of_objects(objects):
    """What the objects of `instances` answer."""
    model, made = objects["RateModel"], objects["Calibration"]
    return plain(
        {
            "RateModel": {"fields": model, "later": model.transition(2, [0.5])},
            "Calibration": of_calibration(made),
            "Derived": _whole(objects["Derived"]),
            "LikelihoodRatio": objects["LikelihoodRatio"],
            "RateEstimate": objects["RateEstimate"].to_frame(),
        }
    )


def of_calibration(made):
    found = {name: getattr(made, name) for name in ("counts", "matrix", "stderr")}
    return plain(found | {"array": np.asarray(made), "printed": str(made)})
