"""The command khmm-fit. It loads nothing heavy until its arguments are parsed."""

import argparse
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

from khmm_torch.cli.console import never_collected, one_line_errors

_METHODS = ["fit", "two-step", "moments", "em", "windows", "robust"]
_USAGE = "khmm-fit OBSERVATIONS [MORE ...] (--sensor FILE | --calibration FILE) [options]"
_DESCRIPTION = """\
Estimate a Markov chain's transition matrix, or its rates, from what a sensor with
known error rates saw. Start with no options: where a file leaves doubt, the message
names the one that settles it. A column is a heading, or a number from 1."""
_LAYOUTS = """a table with a row per step or per sequence, histories such as 0110, or a flow table;
as text, MARK .inp, Excel, Parquet, .npy or .mat, compressed or not. FILE::NAME is one sheet, member
or variable, and - is standard input"""
_EXAMPLES = """\
examples:
  khmm-fit examples/observations.csv --sensor examples/sensor.csv
  khmm-fit examples/readings.csv --calibration examples/readings.csv
  khmm-fit new.csv --calibration labelled.csv --score-columns p_wake,p_sleep
  khmm-fit panel.xlsx --sensor test.csv --columns w1:w4 --weight-column n --group-column sex
  khmm-fit birds.inp --sensor seen.csv --skip-leading 0 --initial alive --allow alive dead
  khmm-fit visits.csv --sensor test.csv --time-column years --exact-entry dead --covariate age
  khmm-fit night*.csv.gz --sensor confusion.csv --step-size 30 --out results --decode
"""
Add = Callable[..., Any]
_REPEATED: dict[str, Any] = {"action": "append", "default": []}


class _Unchosen(str):
    """A default that can be told from the same value given on the command line."""


def _listed(text: str) -> list[str]:
    return text.split(",")


def build_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="khmm-fit",
        usage=_USAGE,
        description=_DESCRIPTION,
        epilog=_EXAMPLES,
        formatter_class=argparse.RawDescriptionHelpFormatter,
        allow_abbrev=False,
    )
    files = parser.add_argument_group("give the files")
    files.add_argument("observations", metavar="OBSERVATIONS", help=_LAYOUTS)
    files.add_argument("more", nargs="*", default=[], metavar="MORE", help="further sequences")
    add = files.add_mutually_exclusive_group(required=True).add_argument
    sensors = "probabilities, percentages or counts, with a row per true state"
    add("--sensor", metavar="FILE", help=sensors)
    labelled = "a table like OBSERVATIONS, or the same one, with a column of true states too"
    add("--calibration", metavar="FILE", help=labelled)
    for title, options in {
        "read a table with a row per step": _long_tables,
        "read a table with a row per sequence, or histories": _wide_tables,
        "read any table": _any_table,
        "read the sensor, or the calibration": _sensor,
        "say what you know of the chain": _chain,
        "fit visits at real times": _visits,
        "compare groups, or fit covariates": _groups,
        "choose the method": _method,
        "get the answer": _output,
    }.items():
        options(parser.add_argument_group(title).add_argument)
    return parser


def _long_tables(add: Add) -> None:
    names = "default: sequence; A,B if several name them together; 'none' if there is none"
    add("--sequence-column", metavar="NAME", help=names)
    add("--step-column", metavar="NAME", help="default: step; 'none' if there is none")
    add("--symbol-column", metavar="NAME", help="default: symbol")
    sizes = "the length of one step: 30, or for dates 30s, 7d, 1month; for rates, the unit of time"
    scores = "a classifier's probability of each state, also as FIRST:LAST; needs --calibration"
    add("--score-columns", metavar="A,B,...", type=_listed, default=[], help=scores)
    add("--step-size", metavar="SIZE", help=sizes)
    add("--date-order", choices=["dmy", "mdy", "ymd"], help="for dates such as 01/02/2024")


def _wide_tables(add: Add) -> None:
    add("--rows", action="store_true", help="each row is a sequence")
    add("--columns", metavar="FIRST:LAST", help="the waves, also as A,B,C; implies --rows")
    leading = "start each sequence at its first other symbol, as capture histories do"
    add("--skip-leading", metavar="SYMBOL", help=leading)


def _any_table(add: Add) -> None:
    missing = "a code for a step that passed unseen, such as 8 or -2; may be repeated"
    add("--missing", metavar="SYMBOL", help=missing, **_REPEATED)
    weights = "how many times each sequence counts; FIRST:LAST adds several, 'none' takes none"
    add("--weight-column", metavar="NAME", help=weights)
    add("--encoding", help="of the text files, such as cp1251 (default: detected)")
    add("--delimiter", help="of the observations, such as ';' or tab (default: detected)")
    add("--decimal", choices=[".", ","], metavar="MARK", help=". or , for numbers such as 1,200")


def _sensor(add: Add) -> None:
    add("--transpose-sensor", action="store_true", help="the sensor has a column per true state")
    add("--counts", action="store_true", help="the sensor holds counts, whatever they sum to")
    uncertain = "the sensor holds counts: allow for their being few"
    add("--uncertain-sensor", action="store_true", help=uncertain)
    header = "whether the sensor's first row holds labels (default: detected)"
    add("--sensor-header", choices=["yes", "no"], help=header)
    labels = "the sensor's column of states, or 'none' (default: detected)"
    add("--label-column", metavar="NAME", help=labels)
    symbols = "labels for a sensor that has none (default: 0,1,...), or all of a calibration's"
    add("--symbols", metavar="A,B,...", help=symbols)
    add("--states", metavar="A,B,...", help="all of a calibration's states (default: those found)")
    add("--truth-column", metavar="NAME", help="of the calibration's true states (default: truth)")


def _chain(add: Add) -> None:
    starts = "the state at the first step: uniform, a state, or probabilities such as 0.8,0.2,0"
    add("--initial", help=f"{starts} (default: estimated from several sequences, uniform for one)")
    allow = "a move that can happen, which forbids all that are not listed; may be repeated"
    add("--allow", nargs=2, metavar=("FROM", "TO"), help=allow, **_REPEATED)
    hold = "hold one probability or rate; may be repeated"
    add("--hold", nargs=3, metavar=("FROM", "TO", "P"), help=hold, **_REPEATED)
    add("--known", metavar="FILE", help="a matrix of held entries, with free cells empty")
    censored = "a code that says only that the state is one of these; may be repeated"
    add("--censored", nargs=2, metavar=("CODE", "A,B,..."), help=censored, **_REPEATED)
    add("--pseudocount", type=float, default=0.0, help="added to every free entry's count")


def _visits(add: Add) -> None:
    add("--time-column", metavar="NAME", help="of times or dates: fit rates in continuous time")
    exact = "an absorbing state whose time of entry is exact, as a death's is; may be repeated"
    add("--exact-entry", metavar="STATE", help=exact, **_REPEATED)
    moves = "each row is the time of a move, or the end of follow-up, and no visit"
    add("--exact-times", action="store_true", help=moves)
    cuts = "times or dates, written as in the file, at which every free rate takes a new value"
    add("--cuts", metavar="T,T,...", type=_listed, default=[], help=cuts)


def _groups(add: Add) -> None:
    groups = "fit each group, and test whether they differ; 'file' makes each file a group"
    add("--group-column", metavar="NAME", help=groups)
    covariate = "a column of numbers or classes that acts on every move; may be repeated"
    add("--covariate", metavar="NAME", help=covariate, **_REPEATED)
    first = "the first state depends on the covariates too"
    add("--initial-covariates", action="store_true", help=first)
    acts = "a move that a covariate acts on, which leaves alone all that are not listed"
    add("--acts-on", nargs=3, metavar=("NAME", "FROM", "TO"), help=acts, **_REPEATED)
    hold = "hold a covariate's coefficient, the logarithm of its ratio; both may be repeated"
    add("--hold-coefficient", nargs=4, metavar=("NAME", "FROM", "TO", "B"), help=hold, **_REPEATED)
    carry = "an empty covariate takes the last value before it"
    add("--carry-forward", action="store_true", help=carry)


def _method(add: Add) -> None:
    methods = """default: fit, the maximum likelihood; or with --calibration robust, which allows
    for errors that come in runs. windows streams a file of any size"""
    add("--method", choices=_METHODS, default=_Unchosen("fit"), help=methods)
    start = "a file, or rows such as '0.9,0.1;0.2,0.8', from which fit or em searches"
    add("--start", metavar="MATRIX", help=start)
    clustered = "errors from the spread between sequences, as survey weights need"
    add("--clustered", action="store_true", help=clustered)
    add("--window", type=int, help="the window length of --method windows")
    add("--device", default="cpu", help="cpu (default), cuda or auto")
    add("--memory-gb", type=float, default=4.0, help="working memory (default: 4)")


def _output(add: Add) -> None:
    add("--level", type=float, default=0.95, help="of the intervals (default: 0.95)")
    table = "observed beside expected counts, at these times since the first step or at round ones"
    add("--prevalence", nargs="?", const=[], metavar="T,T,...", type=_listed, help=table)
    spent = "the mean time in each state up to this time, from each state"
    add("--time-in-state", metavar="T", type=float, help=spent)
    add("--json", action="store_true", help="print JSON instead of text")
    add("--out", type=Path, metavar="DIR", help="write tables and a picture there")
    add("--decode", action="store_true", help="also write each step's state to DIR/decoded.csv")
    add("--overwrite", action="store_true", help="replace results that DIR already holds")


def main() -> None:
    options = build_parser().parse_args()
    options.command = ["khmm-fit", *sys.argv[1:]]
    if options.calibration is not None:
        options.truth_column = options.truth_column or "truth"
        needs_fit = options.time_column or options.covariate or options.clustered or options.start
        if isinstance(options.method, _Unchosen) and not (needs_fit or options.censored):
            options.method = "robust"
    with one_line_errors("khmm-fit"):
        with never_collected():
            from khmm_torch.cli.analysis import run

        run(options)
