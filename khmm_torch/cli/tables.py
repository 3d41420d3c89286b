"""The tables that khmm-fit writes, in which every label stays text."""

import csv
import io
import itertools
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from khmm_torch.cli.answer import (
    Answer,
    Listed,
    effects,
    initial_effects,
    period_rates,
    ratios_of,
    times_in_states,
)
from khmm_torch.cli.data import Data
from khmm_torch.cli.fitting import Fits, times_of
from khmm_torch.data.matching import number
from khmm_torch.data.observations import MISSING
from khmm_torch.data.ragged import Ragged
from khmm_torch.inference.decode import smoothed, viterbi
from khmm_torch.inference.likelihood import log_likelihood
from khmm_torch.runtime.storage import atomically

Rows = Iterable[list[Any]]
_ROWS_AT_ONCE = 10_000  # as Python numbers, a whole sequence would take far more memory
_FORMULA = tuple("=+-@\t\r＝＋－＠")


def as_cell(label: str) -> str:
    """An apostrophe keeps a spreadsheet from running a label as a formula."""
    return f"'{label}" if label[:1] in _FORMULA and number(label) is None else label


def write_csv(path: Path, rows: Rows) -> None:
    with atomically(path) as file:
        text = io.TextIOWrapper(file, "utf-8", newline="")
        csv.writer(text, lineterminator="\n").writerows(rows)
        text.detach()


def tables_of(answer: Answer) -> dict[str, Rows]:
    """By the names of their files."""
    states = list(map(as_cell, answer["states"]))
    matrix, entry = ("rates", "rate") if "rates" in answer else ("transition", "probability")
    limits = ["stderr", "lower", "upper"]

    def entries(fit: Answer, *more: str) -> Rows:
        for (i, a), (j, b) in itertools.product(enumerate(states), repeat=2):
            yield [a, b, *(fit[name][i][j] for name in (matrix, *limits, *more))]

    def square(name: str) -> Rows:
        return [["state", *states], *([x, *y] for x, y in zip(states, answer[name], strict=True))]

    def listing(of: Callable[[Answer, Answer], Listed], *headings: str) -> Rows:
        rows = ([*map(as_cell, labels), *figures] for labels, figures in of(answer, answer))
        return [[*headings, *limits], *rows]

    tables = {
        matrix: square(matrix),
        "intervals": [["from", "to", entry, *limits], *entries(answer)],
    }
    if "stationary" in answer:
        tables["stationary"] = [
            ["state", "probability"],
            *map(list, zip(states, answer["stationary"], strict=True)),
        ]
    if groups := answer.get("groups"):
        rows = (
            [as_cell(x), *row] for x, fit in groups.items() for row in entries(fit, "uncorrected")
        )
        tables["groups"] = [["group", "from", "to", entry, *limits, "uncorrected"], *rows]
    if key := ratios_of(answer):
        tables["covariates"] = listing(effects, "covariate", "from", "to", key[:-1])
    if "initial_odds_ratios" in answer:
        tables["first_states"] = listing(initial_effects, "covariate", "state", "odds_ratio")
    if "periods" in answer:
        tables["periods"] = listing(period_rates, "period", "from", "to", "rate")
    if "time_in_state" in answer:
        tables["time_in_state"] = listing(times_in_states, "from", "state", "time")
    if "prevalence" in answer:
        at, *counts = answer["prevalence"].values()
        cells = itertools.product(enumerate(at), enumerate(answer["symbols"]))
        rows = ([time, as_cell(y), *(x[t][k] for x in counts)] for (t, time), (k, y) in cells)
        tables["prevalence"] = [["time", "symbol", "observed", "expected"], *rows]
    return {f"{name}.csv": rows for name, rows in tables.items()}


def decoded(answer: Answer, fits: Fits, data: Data) -> Iterator[list[Any]]:
    """Each group under its own estimate, or if it has no weight under that of all."""
    panel = data.panel
    keys = ["file"] * (len(panel.origins) > 1) + ["group"] * bool(fits.groups)
    keys += ["sequence", "step" if panel.times is None else "time"]
    yield [*keys, "symbol", "state", *(f"P({x})" for x in answer["states"])]
    if fits.groups is None:
        yield from _decoded(answer, fits.pooled.estimate, data, [])
        return
    for i, name in enumerate(data.groups):
        estimate = fits.groups.estimate[i] if name in answer["groups"] else fits.pooled.estimate
        yield from _decoded(
            answer, estimate, data._replace(panel=panel.only(panel.groups == i)), [name]
        )


def _decoded(answer: Answer, estimate: Any, data: Data, group: list[str]) -> Iterator[list[Any]]:
    codes = [*answer["symbols"], *answer.get("censored", ())]
    states, symbols = (list(map(as_cell, labels)) for labels in (answer["states"], codes))
    symbols.append("")  # where MISSING points
    for part in data.panel.parts():
        given = dict[str, Any]()
        if part.times is not None:
            given["times"] = times_of(part, part.lengths)
        if "covariates" in answer:
            given["covariates"] = Ragged(part.covariates, part.lengths, data.covariates)
        y: Any = Ragged(
            part.codes, part.lengths, {"symbols": codes} if "censored" in answer else {}
        )
        # The estimate may rule out a sequence that had no weight in it, which then gets no states.
        possible = np.ones(len(part), bool)
        if part.weights is not None and not part.weights.all():
            possible = log_likelihood(y, estimate, **given).isfinite().numpy(force=True).reshape(-1)
        seen = replace(y, values=np.where(possible.repeat(part.lengths), part.codes, MISSING))
        paths, posteriors = (f(seen, estimate, pooled=True, **given) for f in (viterbi, smoothed))
        offsets = np.cumsum(part.lengths) - part.lengths
        for i, columns in enumerate(zip(y.split(), paths, posteriors, strict=True)):
            origin, name = part.origin(i)
            keys = list(map(as_cell, [*[origin.file] * (len(part.origins) > 1), *group, name]))
            for start in range(0, len(columns[0]), _ROWS_AT_ONCE):
                rows = [x[start : start + _ROWS_AT_ONCE].tolist() for x in columns]
                steps = part.step_names(i, range(start, start + len(rows[0])), offsets[i])
                for step, symbol, state, shares in zip(steps, *rows, strict=True):
                    found = [states[state], *(f"{p:.6g}" for p in shares)]
                    yield [
                        *keys,
                        step,
                        symbols[symbol],
                        *(found if possible[i] else [""] * len(found)),
                    ]
