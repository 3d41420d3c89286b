"""The answer of khmm-fit, as text."""

import itertools
import math
import textwrap

from khmm_torch.cli.answer import (
    Answer,
    Listed,
    effects,
    initial_effects,
    listed,
    period_rates,
    ratios_of,
    times_in_states,
    where_shown,
)
from khmm_torch.results.alternatives import as_tables
from khmm_torch.results.prevalence import as_table
from khmm_torch.results.rate_display import rows_taken_as
from khmm_torch.runtime.text import aligned, distribution, figures, significant
from khmm_torch.status import Status

_WIDEST = 8  # states whose intervals fit across a terminal
_MOST_SHOWN = 12  # states or symbols of the sensor
_LINE = 100
_ADVICE = {  # the flags speak of Python
    Status.DEPENDENT_ERRORS: "For fit_robust, give --method robust, best with --calibration FILE.",
    Status.GUARD_ONLY: "For labelled sequences, give --calibration FILE in place of --sensor.",
    Status.INITIAL_VARIES: "For initial_covariates, give --initial-covariates, and no --initial.",
}


def as_text(answer: Answer) -> str:
    lines, groups = [], answer.get("groups", {})
    for file, notes in answer["inputs"].items():
        lines += [f"Read {'standard input' if file == '-' else file}:", *(f"  {x}" for x in notes)]
    if "exact_times" in answer:
        lines.append(rows_taken_as(answer["exact_times"], "give --exact-times"))
    for code, states in answer.get("censored", {}).items():
        lines.append(f"The code {code} says that the state is {' or '.join(states)}.")
    lines += ["", *_sensor(answer)]
    for name, fit in groups.items():
        lines += ["", _heading(f"Group {name}"), *_of_fit(answer, fit)]
    lines += ["", *[_heading("All groups as one")] * bool(groups), *_of_fit(answer, answer)]
    if groups:
        lines += ["", *textwrap.wrap(f"Groups: {answer['group_test']['verdict']}", _LINE)]
    statuses = [fit["status"] for fit in (answer, *groups.values())]
    advice = [text for flag, text in _ADVICE.items() if any(x & flag for x in statuses)]
    return "\n".join(lines + advice)


def _heading(title: str) -> str:
    return f"== {title} =="


def _sensor(answer: Answer) -> list[str]:
    states, symbols = answer["states"][:_MOST_SHOWN], answer["symbols"][:_MOST_SHOWN]
    shares = (distribution(row[:_MOST_SHOWN]) for row in answer["sensor"])
    rows = [[state, *row] for state, row in zip(states, shares, strict=False)]
    if answer["face_values"] != answer["symbols"]:
        rows.append(
            ["(uncorrected, read as)", *(x or "-" for x in answer["face_values"][:_MOST_SHOWN])]
        )
    is_cut = (states, symbols) != (answer["states"], answer["symbols"])
    title = f"Sensor as read{f', up to {_MOST_SHOWN} states and symbols' * is_cut}:"
    return [title, aligned([["true state \\ symbol", *symbols], *rows])]


def _of_fit(answer: Answer, fit: Answer) -> list[str]:
    has_rates, windows = "rates" in fit, answer["method"] == "fit_counts"
    what = "Rates" if has_rates else "Transition matrix"
    where, fit = f" at {where_shown(fit)}" * ("covariates" in answer), fit.get("at_centre", fit)
    tables = [_rate_rows(answer, fit) if has_rates else _matrix_rows(answer, fit)]
    if "periods" in answer:
        titles = ("period: from → to", "rate")
        tables = [_listed_rows(titles, "{}: {} → {}", period_rates(answer, fit))]
    if key := ratios_of(fit):
        titles = ("covariate: from → to", key[:-1].replace("_", " "))
        tables.append(_listed_rows(titles, "{}: {} → {}", effects(answer, fit)))
    if "initial_odds_ratios" in fit:
        titles = ("covariate: first state", "odds ratio")
        tables.append(_listed_rows(titles, "{}: {}", initial_effects(answer, fit)))
    if has_rates:
        periods = [answer["periods"]] if "periods" in answer else []
        stays = listed(fit["mean_times"], *periods, answer["states"])
        titles = ("period: " * len(periods) + "state", f"mean time{where}")
        finite = [row for row in stays if row[1][0] is not None]
        tables.append(_listed_rows(titles, "{}: " * len(periods) + "{}", finite))
    if "time_in_state" in fit:
        since = " after the earliest time" * ("periods" in answer)
        titles = ("from: in", f"time up to {fit['time_in_state']['after']:g}{since}{where}")
        spent = [row for row in times_in_states(answer, fit) if row[1][:2] != [0, 0]]
        tables.append(_listed_rows(titles, "{}: {}", spent))
    names = ["stationary"] * (not has_rates) + ["initial"] * (not windows)
    tables.append(
        [["distribution", *answer["states"]], *([x, *distribution(fit[x])] for x in names)]
    )
    value = -math.inf if fit["log_likelihood"] is None else fit["log_likelihood"]
    return [
        f"{what} by {answer['method']}{where}, with {100 * answer['level']:g}% intervals:",
        *(aligned(table) + "\n" for table in tables if table[1:]),
        *(x + "\n" for x in as_tables(fit, answer["states"]) if fit is answer or "ends" in fit),
        *(as_table(answer["symbols"], **x) + "\n" for x in [fit.get("prevalence")] if x),
        f"{'Composite log' if windows else 'Log'}-likelihood: {value:.5f}",
        *textwrap.wrap(f"Fit test: {fit['goodness_of_fit']['verdict']}", _LINE),
        *([f"Flag {flag}" for flag in fit["flags"]] or ["Flags: none"]),
    ]


def _listed_rows(titles: tuple[str, str], name: str, entries: Listed) -> list[list[str]]:
    rows = ([name.format(*labels), *_with_interval(*numbers)] for labels, numbers in entries)
    return [[*titles, "stderr", "interval"], *rows]


def _matrix_rows(answer: Answer, fit: Answer) -> list[list[str]]:
    states, rows = answer["states"], []
    for i, state in enumerate(states):
        entries = zip(*(fit[name][i] for name in ("transition", "lower", "upper")), strict=True)
        texts = [figures(p, (high - low) / 2, low, high) for p, low, high in entries]
        values = [value for value, _, _ in texts]
        intervals = [f"[{low}, {high}]" for _, low, high in texts]
        naive = ["-" if x is None else figures(x)[0] for x in fit["uncorrected"][i]]
        if len(states) > _WIDEST:
            rows += [[state, *x] for x in zip(states, values, intervals, naive, strict=True)]
        else:
            rows += [[state, *values], ["", *intervals], ["  uncorrected", *naive]]
    long_form = ["from", "to", "probability", "interval", "uncorrected"]
    return [long_form if len(states) > _WIDEST else ["from \\ to", *states], *rows]


def _rate_rows(answer: Answer, fit: Answer) -> list[list[str]]:
    """A move that is forbidden has a row only if the symbols show it."""
    rows = [["from → to", "rate", "stderr", "interval", "uncorrected"]]
    for (i, origin), (j, target) in itertools.permutations(enumerate(answer["states"]), 2):
        *numbers, naive = (
            fit[x][i][j] for x in ("rates", "stderr", "lower", "upper", "uncorrected")
        )
        cells = (
            ["0", "", "not allowed"] if numbers == [0] * len(numbers) else _with_interval(*numbers)
        )
        if naive or cells[1]:
            rows.append(
                [f"{origin} → {target}", *cells, "-" if naive is None else significant(naive)]
            )
    return rows


def _with_interval(*numbers: float | None) -> list[str]:
    value, error, low, high = ("inf" if x is None else significant(x) for x in numbers)
    return [value, error, f"[{low}, {high}]"]
