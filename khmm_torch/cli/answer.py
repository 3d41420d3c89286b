"""The answer of khmm-fit, as the data of its JSON. docs/formats.md lists the keys."""

import math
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

Answer = dict[str, Any]
_JSON_VERSION = 1
_SIGNIFICANT, _LEAST_PRINTED = 0.05, 0.001  # the usual level of a test, and three decimals
_SLIGHT = 0.05  # half of what Cohen calls a small effect


def answer(fits: Fits, sensor: Sensor, level: float, inputs: dict[str, list]) -> Answer:
    pooled = fits.pooled.estimate
    found = {
        "version": _JSON_VERSION,
        "method": pooled.method,
        "states": sensor.states,
        "symbols": sensor.symbols,
        "sensor": sensor.matrix.tolist(),
        "face_values": [sensor.states[i] if i >= 0 else None for i in face_values(sensor)],
        "level": level,
        **_of_fit(fits.pooled, level),
        "inputs": inputs,
    }
    if pooled.coefficients is not None:
        found["covariates"] = pooled._labels["covariates"]
    if fits.groups and fits.difference:
        names = enumerate(fits.groups.estimate._labels["problems"])
        found["groups"] = {name: _of_fit(_one(fits.groups, i), level) for i, name in names}
        found["group_test"] = _of_difference(fits.difference)
    return found


def _one(batch: Fit, index: int) -> Fit:
    return Fit(
        batch.estimate[index], batch.uncorrected[index], each(lambda x: x[index], batch.test)
    )


def _of_fit(fit: Fit, level: float) -> Answer:
    estimate, naive, test = fit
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
    found |= estimate._alternatives.in_words() if estimate._alternatives else {}
    shown, _ = estimate._for_display()
    if shown is not estimate:
        found["at_centre"] = {"covariates": estimate._effects.centre.tolist()} | _of_fit(
            fit._replace(estimate=shown), level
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
    return dict(zip(("value", "stderr", "lower", "upper"), map(_finite, numbers), strict=True))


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


def effects(answer: Answer, fit: Answer) -> list[tuple[str, str, str, list[float | None]]]:
    """Each covariate and move with an effect, and its ratio with the error and the limits."""
    ratios, states = fit.get(ratios_of(fit) or "", {}), answer["states"]
    places = np.ndindex(len(answer.get("covariates", ())), len(states), len(states))
    found = ((k, i, j, [x[k][i][j] for x in ratios.values()]) for k, i, j in places)
    shown = (row for row in found if row[3][:2] != [1, 0])
    return [(answer["covariates"][k], states[i], states[j], figures) for k, i, j, figures in shown]
