"""What the options say of the chain, as the arguments of an estimator."""

import re
from argparse import Namespace
from typing import Any

import numpy as np
from jaxtyping import Float

from khmm_torch.data import errors
from khmm_torch.data.arguments import ROUNDING
from khmm_torch.data.known import checked_known
from khmm_torch.data.matching import Labels, number, shortened, tidy
from khmm_torch.io.known import parse_initial, probability, rate, read_matrix, state_number
from khmm_torch.io.sensor import Sensor

_WRITTEN_OUT = re.compile(r"[\d\s.,;%eE+\-\[\]]*[;\]][\d\s.,;%eE+\-\[\]]*")
_AS_THEY_ARE = ("pseudocount", "clustered", "exact_times", "initial_covariates", "carry_forward")


def chain_arguments(options: Namespace, sensor: Sensor) -> dict[str, Any]:
    states = sensor.states
    found: dict[str, Any] = {"known": _known(options, states)}
    if options.method != "windows":
        found["initial"] = parse_initial(options.initial, states)
    if options.time_column:
        found["exact_entry"] = _exact_entry(options, sensor, found["known"])
    if options.censored:
        found["censored"] = _censored(options, sensor)
    if options.acts_on or options.hold_coefficient:
        found["known_coefficients"] = _known_coefficients(options, states, found["known"])
    if options.start:
        found["start"] = _start(options, states)
    return found | {x: getattr(options, x) for x in _AS_THEY_ARE if getattr(options, x)}


def _known(options: Namespace, states: list[str]) -> Float[np.ndarray, "X X"]:
    """With --allow, staying is free, and so are the listed moves that are not held."""
    entry = rate if options.time_column else probability
    known = np.full((len(states), len(states)), np.nan)
    if options.known:
        known = read_matrix(options.known, states, options.encoding, entry)
    for origin, target, value in options.hold:
        place = tuple(state_number(label, states, "--hold") for label in (origin, target))
        known[place] = entry(value, "--hold")
    if options.allow:
        allowed = np.eye(len(states), dtype=bool)
        for pair in options.allow:
            allowed[tuple(state_number(label, states, "--allow") for label in pair)] = True
        known[~allowed & np.isnan(known)] = 0
    if options.time_column:
        return _as_rates(known, states)
    try:
        checked_known(known, len(states))
    except errors.HeldRowError as error:
        cause = f"the held entries from state {states[error.row]!r} sum to {error.total:g}"
        raise ValueError(f"{cause}, but a whole row sums to one") from None
    return known


def _as_rates(known: Float[np.ndarray, "X X"], states: list[str]) -> Float[np.ndarray, "X X"]:
    """To stay with probability one is to have no way out."""
    stays = known.diagonal().copy()
    np.fill_diagonal(known, 0)
    for state, (stay, row) in enumerate(zip(stays, known, strict=True)):
        if stay == 1 and not (row > 0).any():
            row[:] = 0
        elif (row < 0).any() or stay > 0 or (stay < 0 and np.isnan(row).any()):
            raise ValueError(
                f"the held entries from state {states[state]!r} are no rates: with --time-column, "
                "hold moves to other states, at 0 or more"
            )
    return known


def _exact_entry(options: Namespace, sensor: Sensor, known: np.ndarray) -> list[str]:
    states = sensor.states
    exact = sorted({state_number(x, states, "--exact-entry") for x in options.exact_entry})
    left = [state_number(a, states, "--allow") for a, b in options.allow if a != b]
    for state in exact:
        if state in left or (known[state] > 0).any():
            cause = f"{states[state]!r} must never be left, but a move out of it is allowed or held"
            raise ValueError(f"--exact-entry: {cause}")
    shown = sensor.matrix > 0
    if (both := shown[exact].any(0) & np.delete(shown, exact, 0).any(0)).any():
        raise ValueError(
            f"--exact-entry: the symbol {sensor.symbols[both.argmax()]!r} may come from "
            f"{shortened([states[i] for i in exact])} or from another state, but an exact time of "
            "entry needs a sensor that never confuses the two"
        )
    return [states[i] for i in exact]


def _censored(options: Namespace, sensor: Sensor) -> dict[str, list[str]]:
    found, states = dict[str, list[str]](), sensor.states
    for code, listed in options.censored:
        if any(Labels([x]).find(code) == 0 for x in (*sensor.symbols, *options.missing, *found)):
            cause = "is a symbol of the sensor, or is given as missing or censored already"
            raise ValueError(f"--censored: the code {code!r} {cause}")
        labels = listed.split(",") if Labels(states).find(listed) is None else [listed]
        found[tidy(code)] = [states[state_number(x, states, "--censored")] for x in labels]
    return found


def _known_coefficients(
    options: Namespace, states: list[str], known: np.ndarray
) -> dict[str, Float[np.ndarray, "X X"]]:
    """With --acts-on, all other coefficients of that covariate are zero."""
    found = {name: np.zeros_like(known) for name, _, _ in options.acts_on}
    given: list[Any] = [("--acts-on", *x, np.nan) for x in options.acts_on]
    given += [("--hold-coefficient", *x[:3], number(x[3])) for x in options.hold_coefficient]
    for flag, name, origin, target, value in given:
        place = tuple(state_number(label, states, flag) for label in (origin, target))
        if value is None:
            raise ValueError(f"{flag} ends in a number, the logarithm of a ratio")
        if origin == target or not np.isnan(known[place]):
            raise ValueError(f"{flag}: {origin} to {target} is no free move, so nothing acts on it")
        found.setdefault(name, np.full_like(known, np.nan))[place] = value
    return found


def _start(options: Namespace, states: list[str]) -> Float[np.ndarray, "X X"]:
    if _WRITTEN_OUT.fullmatch(options.start):
        rows = (re.findall(r"[^\s,\[]+", row) for row in re.split(r"[;\]]", options.start))
        cells = [[probability(cell, "--start") for cell in row] for row in rows if row]
        if list(map(len, cells)) != [len(states)] * len(states):
            raise ValueError(f"--start needs a row and a column for each of {shortened(states)}")
        start = np.array(cells)
    else:
        start = read_matrix(options.start, states, options.encoding, probability)
    if not (is_whole := abs(start.sum(1) - 1) <= ROUNDING).all():
        row = states[is_whole.argmin()]
        raise ValueError(f"--start: the row of {row!r} must have every entry, and sum to one")
    return start
