"""Refusing options that do not go together, before any work is done."""

from argparse import Namespace

from khmm_torch.data.arguments import confidence_level, non_negative
from khmm_torch.runtime.memory import checked_budget

_OWNERS = {
    "sensor": ("transpose_sensor", "counts", "sensor_header", "label_column", "uncertain_sensor"),
    "calibration": ("truth_column", "states"),
    "time_column": ("exact_entry", "exact_times", "cuts"),
    "covariate": ("initial_covariates", "carry_forward"),
}
_METHODS = {  # that take each option
    "time_column": ("fit",),
    "covariate": ("fit",),
    "clustered": ("fit",),
    "censored": ("fit",),
    "score_columns": ("robust",),
    "start": ("fit", "em"),
    "uncertain_sensor": ("fit", "robust"),
    "pseudocount": ("fit", "two-step", "moments", "em", "windows"),
    "group_column": ("fit", "two-step", "moments", "em", "robust"),
}
_NOT_FOR_SCORES = ("symbol_column", "symbols", "rows", "columns", "time_column", "covariate")
_NOT_FOR_RATES = ("step_column", "start", "pseudocount", "rows", "columns")


def check(options: Namespace) -> None:
    confidence_level(options.level, "--level")
    checked_budget(options.memory_gb, "--memory-gb")
    non_negative(options.pseudocount, "--pseudocount")
    windows, decode = options.method == "windows", options.decode
    refusals = {
        "--decode needs --out DIR to write to": decode and not options.out,
        "--decode needs whole sequences, which --method windows does not keep": decode and windows,
        "--method windows has no use for --initial": options.initial is not None and windows,
        "--score-columns needs --calibration, with labelled scores": options.score_columns
        and options.sensor,
        "--window belongs to --method windows": options.window is not None and not windows,
        "--prevalence needs whole sequences of symbols": options.prevalence is not None
        and (windows or options.score_columns),
        "--initial holds what --initial-covariates estimates: leave one out": options.initial
        and options.initial_covariates,
        "--acts-on and --hold-coefficient need --covariate or --cuts": (
            options.acts_on or options.hold_coefficient
        )
        and not (options.covariate or options.cuts),
    }
    if options.time_in_state is not None:
        is_fraction = non_negative(options.time_in_state, "--time-in-state") % 1
        refusals["--time-in-state counts whole steps"] = is_fraction and not options.time_column
    for name in _NOT_FOR_SCORES if options.score_columns else ():
        cause = (
            f"--score-columns reads scores from a row per step, and has no use for {_flag(name)}"
        )
        refusals[cause] = getattr(options, name)
    for name, methods in _METHODS.items():
        needed = " or ".join(methods) if len(methods) <= 2 else f"other than {options.method}"
        cause = f"{_flag(name)} needs {'a ' * (len(methods) > 2)}--method {needed}"
        refusals[cause] = getattr(options, name) and options.method not in methods
    for owner, names in _OWNERS.items():
        for name in names if getattr(options, owner) in (None, []) else ():
            refusals[f"{_flag(name)} belongs to {_flag(owner)}"] = getattr(options, name)
    for name in _NOT_FOR_RATES if options.time_column else ():
        cause = f"--time-column fits rates from a row per visit, and has no use for {_flag(name)}"
        refusals[cause] = getattr(options, name) not in (None, False, "none")
    if message := next(filter(refusals.get, refusals), None):
        raise ValueError(message)


def _flag(name: str) -> str:
    return f"--{name.replace('_', '-')}"
