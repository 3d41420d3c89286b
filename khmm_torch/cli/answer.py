"""The answer of khmm-fit, as data and as text."""

import math
import textwrap
from typing import Any

from torch import Tensor

from khmm_torch.io.sensor import Sensor
from khmm_torch.results import display
from khmm_torch.results.estimate import Estimate
from khmm_torch.results.goodness import GoodnessOfFit
from khmm_torch.runtime.text import aligned, distribution, figures
from khmm_torch.status import Status

Answer = dict[str, Any]
_JSON_VERSION = 1
_WIDEST = 8  # states whose intervals fit across a terminal
_SIGNIFICANT, _LEAST_PRINTED = 0.05, 0.001  # the usual level of a test, and three decimals
_SLIGHT = 0.05  # half of what Cohen calls a small effect
_ADVICE = {  # the flags speak of Python
    Status.DEPENDENT_ERRORS: "For fit_robust, give --method robust, best with --calibration FILE.",
    Status.GUARD_ONLY: "For labelled sequences, give --calibration FILE in place of --sensor.",
}


def answer(
    estimate: Estimate,
    test: GoodnessOfFit | None,
    sensor: Sensor,
    level: float,
    inputs: dict[str, list],
) -> Answer:
    """There is no `test` of an estimate that does not assume the model."""
    lower, upper = estimate.interval(level)
    return {
        "version": _JSON_VERSION,
        "method": estimate.method,
        "states": sensor.states,
        "symbols": sensor.symbols,
        "transition": estimate.transition.tolist(),
        "stderr": estimate.stderr.tolist(),
        "level": level,
        "lower": lower.tolist(),
        "upper": upper.tolist(),
        "stationary": estimate.stationary.tolist(),
        "initial": estimate.model.initial.tolist(),
        "log_likelihood": _finite(estimate.log_likelihood),
        "iterations": int(estimate.iterations),
        "status": int(estimate.status),
        "flags": display.notes(estimate, sensor.states),
        "goodness_of_fit": {
            "p_value": test and _finite(test.p_value),
            "effect_size": test and _finite(test.effect_size),
            "verdict": _verdict(test),
        },
        "inputs": inputs,
    }


def _finite(value: Tensor) -> float | None:
    return float(value) if math.isfinite(value) else None


def _verdict(test: GoodnessOfFit | None) -> str:
    if test is None:
        return "Not tested: this method does not assume independent errors."
    p_value, effect = float(test.p_value), float(test.effect_size)
    if math.isnan(p_value):
        return "Not tested: the data has too few adjacent symbols."
    shown = f"p < {_LEAST_PRINTED}" if p_value < _LEAST_PRINTED else f"p = {p_value:.3f}"
    figures = f"({shown}, effect size {effect:.2f})"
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


def as_text(answer: Answer) -> str:
    lines, windows = [], answer["method"] == "fit_counts"
    for file, notes in answer["inputs"].items():
        lines += [f"Read {'standard input' if file == '-' else file}:", *(f"  {x}" for x in notes)]
    names = ["stationary"] if windows else ["stationary", "initial"]
    shares = [[name, *distribution(answer[name])] for name in names]
    value = -math.inf if answer["log_likelihood"] is None else answer["log_likelihood"]
    lines += [
        f"\nTransition matrix by {answer['method']}, with {100 * answer['level']:g}% intervals:",
        aligned(_matrix_rows(answer)) + "\n",
        aligned([["distribution", *answer["states"]], *shares]),
        f"\n{'Composite log' if windows else 'Log'}-likelihood: {value:.5f}",
        *textwrap.wrap(f"Fit test: {answer['goodness_of_fit']['verdict']}", 100),
    ]
    lines += [f"Flag {flag}" for flag in answer["flags"]] or ["Flags: none"]
    return "\n".join(lines + [text for flag, text in _ADVICE.items() if answer["status"] & flag])


def _matrix_rows(answer: Answer) -> list[list[str]]:
    states, rows = answer["states"], []
    for i, state in enumerate(states):
        entries = zip(*(answer[name][i] for name in ("transition", "lower", "upper")), strict=True)
        texts = [figures(p, (high - low) / 2, low, high) for p, low, high in entries]
        values = [value for value, _, _ in texts]
        intervals = [f"[{low}, {high}]" for _, low, high in texts]
        if len(states) > _WIDEST:
            rows += [[state, *cells] for cells in zip(states, values, intervals, strict=True)]
        else:
            rows += [[state, *values], ["", *intervals]]
    long_form = ["from", "to", "probability", "interval"]
    return [long_form if len(states) > _WIDEST else ["from \\ to", *states], *rows]
