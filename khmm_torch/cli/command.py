"""The command khmm-fit. It loads nothing heavy until its arguments are parsed."""

import argparse
from pathlib import Path

from khmm_torch.cli.console import one_line_errors

_METHODS = ["fit", "two-step", "moments", "em", "windows", "robust"]
_LAYOUTS = """a table with the columns sequence,step,symbol; or one row per sequence, one symbol per
line, a .npy file, or - for standard input"""
_EXAMPLES = """\
examples:
  khmm-fit examples/observations.csv --sensor examples/sensor.csv
  khmm-fit examples/readings.csv --calibration examples/readings.csv --truth-column truth
  khmm-fit nights.csv --sensor confusion.csv --initial uniform --out results --decode
  khmm-fit visits.csv --sensor test.csv --hold dead dead 1 --json
  khmm-fit huge.npy --sensor sensor.csv --method windows
"""


class _Unchosen(str):
    """A default that can be told from the same value given on the command line."""


def build_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="khmm-fit",
        description="Estimate a Markov chain's transition matrix from what a sensor with known\n"
        "error rates saw. All sequences in the file share one matrix.",
        epilog=_EXAMPLES,
        formatter_class=argparse.RawDescriptionHelpFormatter,
        allow_abbrev=False,
    )
    parser.add_argument("observations", metavar="OBSERVATIONS", help=_LAYOUTS)
    sensors = "probabilities, percentages or counts, with a row per true state"
    add = parser.add_mutually_exclusive_group(required=True).add_argument
    add("--sensor", help=sensors)
    labelled = "a table like OBSERVATIONS, or the same one, with a column of true states too"
    add("--calibration", metavar="FILE", help=labelled)

    add = parser.add_argument_group("the estimate").add_argument
    methods = """default: fit, the maximum likelihood; or with --calibration robust, which allows
    for errors that come in runs. windows streams a file of any size"""
    add("--method", choices=_METHODS, default=_Unchosen("fit"), help=methods)
    uncertain = "the sensor holds counts: allow for their being few"
    add("--uncertain-sensor", action="store_true", help=uncertain)
    starts = "uniform, a state, or probabilities such as 0.8,0.2,0"
    add("--initial", help=f"{starts} (default: estimated from several sequences, uniform for one)")
    hold, entry = "hold one entry; may be repeated", ("FROM", "TO", "P")
    add("--hold", nargs=3, action="append", default=[], metavar=entry, help=hold)
    add("--known", metavar="FILE", help="a matrix of held entries, with free cells empty")
    add("--pseudocount", type=float, default=0.0, help="added to every free entry's count")
    add("--window", type=int, help="the window length of --method windows")
    add("--level", type=float, default=0.95, help="of the intervals (default: 0.95)")
    add("--device", default="cpu", help="cpu (default), cuda or auto")
    add("--memory-gb", type=float, default=4.0, help="working memory (default: 4)")

    add = parser.add_argument_group("reading the files").add_argument
    for role in ("sequence", "step"):
        add(f"--{role}-column", metavar="NAME", help=f"default: {role}; 'none' if there is none")
    add("--symbol-column", metavar="NAME", help="default: symbol")
    add("--truth-column", metavar="NAME", help="of the calibration's true states (default: truth)")
    add("--rows", action="store_true", help="each row is a sequence")
    add("--transpose-sensor", action="store_true", help="the sensor has a column per true state")
    add("--counts", action="store_true", help="the sensor holds counts, whatever they sum to")
    header = "whether the sensor's first row holds labels (default: detected)"
    add("--sensor-header", choices=["yes", "no"], help=header)
    labels = "the heading or number of the sensor's column of states, or 'none' (default: detected)"
    add("--label-column", metavar="NAME", help=labels)
    symbols = "labels for a sensor that has none (default: 0,1,...), or all of a calibration's"
    add("--symbols", metavar="A,B,...", help=symbols)
    add("--states", metavar="A,B,...", help="all of a calibration's states (default: those found)")
    add("--encoding", help="of the text files, such as cp1251 (default: detected)")
    add("--delimiter", help="of the observations, such as ';' or tab (default: detected)")

    add = parser.add_argument_group("output").add_argument
    add("--json", action="store_true", help="print JSON instead of text")
    add("--out", type=Path, metavar="DIR", help="write tables and the heat map there")
    add("--decode", action="store_true", help="also write each step's state to DIR/decoded.csv")
    add("--overwrite", action="store_true", help="replace results that DIR already holds")
    return parser


def main() -> None:
    options = build_parser().parse_args()
    if options.calibration is not None:
        options.truth_column = options.truth_column or "truth"
        options.method = "robust" if isinstance(options.method, _Unchosen) else options.method
    with one_line_errors("khmm-fit"):
        from khmm_torch.cli.analysis import run

        run(options)
