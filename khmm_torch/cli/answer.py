"""The answer of khmm-fit, as the data of its JSON. docs/formats.md lists the keys."""

import itertools
import math
from argparse import Namespace
from typing import Any

import numpy as np

from khmm_torch.cli.fitting import Fit, Fits
from khmm_torch.cli.uncorrected import face_values
from khmm_torch.estimators.groups import Difference
from khmm_torch.io.sensor import Sensor
from khmm_torch.results import display
from khmm_torch.results.derived import Derived
from khmm_torch.results.goodness import GoodnessOfFit
from khmm_torch.runtime.batches import each
from khmm_torch.status import Status

Answer = dict[str, Any]
Listed = list[tuple[tuple[str, ...], list[float | None]]]
_FIGURES = ("value", "stderr", "lower", "upper")
_JSON_VERSION = 1
_SIGNIFICANT, _LEAST_PRINTED = 0.05, 0.001  # the usual level of a test, and three decimals
_SLIGHT = 0.05  # half of what Cohen calls a small effect
_BLUNTED = " A group is UNIDENTIFIED, so the test may have left out effects that do differ."


def answer(fits: Fits, sensor: Sensor, options: Namespace, inputs: dict[str, list]) -> Answer:
    pooled, design = fits.pooled.estimate, fits.pooled.estimate._design
    found = {
        "version": _JSON_VERSION,
        "method": pooled.method,
        "states": sensor.states,
        "symbols": sensor.symbols,
        "sensor": sensor.matrix.tolist(),
        "face_values": [sensor.states[i] if i >= 0 else None for i in face_values(sensor)],
        "level": options.level,
        **_of_fit(fits.pooled, options),
        "inputs": inputs,
    }
    found |= {x: pooled._labels[x] for x in ("covariates", "periods") if x in pooled._labels}
    found |= {"censored": design.censored} if design.censored else {}
    found |= {"exact_times": design.exact_times} if pooled._has_rates else {}
    if fits.groups and fits.difference:
        names = enumerate(fits.groups.estimate._labels["problems"])
        found["groups"] = {name: _of_fit(_one(fits.groups, i), options) for i, name in names}
        found["group_test"] = _of_difference(fits.difference)
        if (
            fits.difference.kind == "Wald"
            and (fits.groups.estimate.status & Status.UNIDENTIFIED).any()
        ):
            found["group_test"]["verdict"] += _BLUNTED
    return found


def _one(batch: Fit, index: int) -> Fit:
    estimate, naive, test, table = batch
    return Fit(
        estimate[index], naive[index], each(lambda x: x[index], test), table and table[index]
    )


def _of_fit(fit: Fit, options: Namespace) -> Answer:
    (estimate, naive, test, table), level = fit, options.level
    lower, upper = estimate.interval(level)
    found = {
        "rates" if estimate._has_rates else "transition": estimate.model[0],
        "stderr": estimate.stderr,
        "lower": lower,
        "upper": upper,
        "uncorrected": naive,
        "initial": estimate.model.initial,
        "log_likelihood": estimate.log_likelihood,
    }
    found = {name: _finite(value) for name, value in found.items()}
    if estimate._has_rates:
        found["mean_times"] = _of_derived(estimate.derive("dwell"), level)
    else:
        found["stationary"] = _finite(estimate.stationary)
    if estimate.coefficients is not None:
        ratios = "hazard_ratios" if estimate._has_rates else "odds_ratios"
        found |= {x: _of_derived(estimate.derive(x), level) for x in ("coefficients", ratios)}
    if estimate.initial_coefficients is not None:
        names = ("initial_coefficients", "initial_odds_ratios")
        found |= {x: _of_derived(estimate.derive(x), level) for x in names}
    if estimate._design.cuts:
        found["period_rates"] = _of_derived(estimate.derive("rates"), level)
    if (after := options.time_in_state) is not None:
        spent = _of_derived(estimate.derive("time_in_state", after=after), level)
        found["time_in_state"] = spent | {"after": after}
    if table is not None:
        found["prevalence"] = {
            x: _finite(getattr(table, x)) for x in ("at", "observed", "expected")
        }
    found |= estimate._alternatives.in_words() if estimate._alternatives else {}
    shown, _ = estimate._for_display()
    if shown is not estimate:
        found["at_centre"] = {"covariates": estimate._centre} | _of_fit(
            fit._replace(estimate=shown), options
        )
    is_tested = not isinstance(test, str)
    figures = {
        x: _finite(getattr(test, x)) if is_tested else None for x in ("p_value", "effect_size")
    }
    return found | {
        "iterations": int(estimate.iterations),
        "status": int(estimate.status),
        "flags": display.notes(estimate, estimate.states),
        "goodness_of_fit": figures | {"verdict": _verdict(test)},
    }


def _of_derived(derived: Derived, level: float) -> Answer:
    numbers = (derived.value, derived.stderr, *derived.interval(level))
    return dict(zip(_FIGURES, map(_finite, numbers), strict=True))


def _of_difference(test: Difference) -> Answer:
    figures = f"({_p(test.p_value)}; {test.kind} test, chi-squared {test.statistic:.1f} on "
    figures += f"{test.degrees_of_freedom} degree{'s' * (test.degrees_of_freedom != 1)} of freedom)"
    verdict = f"No sign that the groups' transitions differ {figures}."
    if test.p_value < _SIGNIFICANT:
        verdict = f"The groups' transitions differ {figures}."
    elif math.isnan(test.p_value):
        verdict = "Not tested: no free entry has evidence in two groups."
    return test._asdict() | {"p_value": _finite(test.p_value), "verdict": verdict}


def _finite(value: Any) -> Any:
    """As nested lists, with None for what JSON cannot hold."""
    numbers = np.array(value.tolist() if hasattr(value, "tolist") else value, float)
    return np.where(np.isfinite(numbers), numbers.astype(object), np.array(None)).tolist()


def _p(p_value: float) -> str:
    return f"p < {_LEAST_PRINTED}" if p_value < _LEAST_PRINTED else f"p = {p_value:.3f}"


def _verdict(test: GoodnessOfFit | str) -> str:
    if isinstance(test, str):
        return f"Not tested: {test}."
    p_value, effect = float(test.p_value), float(test.effect_size)
    if math.isnan(p_value):
        return "Not tested: the data has too few adjacent symbols."
    figures = f"({_p(p_value)}, effect size {effect:.2f})"
    if p_value >= _SIGNIFICANT:
        return f"No sign of misfit {figures}: this sensor and a Markov chain can explain the data."
    if effect < _SLIGHT:
        advice = "The intervals may be somewhat narrow."
        return f"The model is rejected, but the misfit is slight {figures}. {advice}"
    return (
        f"The model does not fit {figures}. The sensor's errors may come in runs, its rates may be "
        "wrong, or the chain may have a longer memory. The intervals assume the model, so do not "
        "rely on them."
    )


def where_shown(fit: Answer) -> str:
    values = fit["at_centre"]["covariates"] if "at_centre" in fit else [0]
    return f"covariates of {', '.join(f'{x:.6g}' for x in values)}"


def ratios_of(fit: Answer) -> str | None:
    """The key of the covariates' effects."""
    return next((key for key in ("hazard_ratios", "odds_ratios") if key in fit), None)


def listed(derived: Answer, *axes: list[str]) -> Listed:
    """The labels of each entry of a derived value, and that with its error and its limits."""
    found = np.array([derived[x] for x in _FIGURES], object).reshape(len(_FIGURES), -1)
    return list(zip(itertools.product(*axes), found.T.tolist(), strict=True))


def effects(answer: Answer, fit: Answer) -> Listed:
    """Each covariate or period, and move, with an effect."""
    names = [*answer.get("covariates", ()), *answer.get("periods", ())[1:]]
    found = listed(fit[ratios_of(fit) or ""], names, answer["states"], answer["states"])
    return [row for row in found if row[1][:2] != [1, 0]]


def initial_effects(answer: Answer, fit: Answer) -> Listed:
    found = listed(fit["initial_odds_ratios"], answer["covariates"], answer["states"])
    return [row for row in found if row[1][:2] != [1, 0]]


def period_rates(answer: Answer, fit: Answer) -> Listed:
    """Of the moves that are allowed."""
    found = listed(fit["period_rates"], answer["periods"], answer["states"], answer["states"])
    return [row for row in found if row[1][:2] != [0, 0]]


def times_in_states(answer: Answer, fit: Answer) -> Listed:
    return listed(fit["time_in_state"], answer["states"], answer["states"])
