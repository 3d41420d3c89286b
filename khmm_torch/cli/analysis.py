"""What khmm-fit does: from its options to an answer."""

import json
import warnings
from argparse import Namespace
from contextlib import ExitStack
from functools import cache

from khmm_torch.cli import export
from khmm_torch.cli.answer import answer
from khmm_torch.cli.chain import chain_arguments
from khmm_torch.cli.checks import check
from khmm_torch.cli.data import codes_of, count_files, notes_on_classes, read_files
from khmm_torch.cli.fitting import fit_panel, fit_windows, merged
from khmm_torch.cli.sensors import given_sensor
from khmm_torch.cli.text import as_text
from khmm_torch.io.containers import unpacked
from khmm_torch.io.hints import Hints
from khmm_torch.io.source import Source
from khmm_torch.runtime.memory import memory_budget
from khmm_torch.runtime.text import printable
from khmm_torch.status import EstimateWarning


def run(options: Namespace) -> None:
    check(options)
    if options.out:
        export.require_free(options)
    hints = Hints(**{name: getattr(options, name) for name in Hints._fields})
    if options.score_columns:  # the first stands for all, where a layout looks for symbols
        hints = hints._replace(symbol_column=options.score_columns[0].split(":")[0] or "1")
    # The output states every flag in words.
    quiet = warnings.catch_warnings(action="ignore", category=EstimateWarning)
    with memory_budget(options.memory_gb), quiet, ExitStack() as files:
        source = cache(lambda path: Source(files.enter_context(unpacked(path)), [], hints))
        given, decoded = given_sensor(options, source), None
        chain = chain_arguments(options, given.sensor)
        if options.method == "windows":
            counts, inputs = count_files(options, source, given)
            fits = fit_windows(counts, given, chain)
        else:
            data, inputs = read_files(options, source, given)
            decoded = data if options.decode else None
            data = merged(options, data.with_weight(), len(codes_of(options, given.sensor)))
            fits = fit_panel(options, data, given, chain)
        inputs[list(inputs)[-1]] += notes_on_classes(options, fits.pooled.estimate._labels)
        other = options.sensor or options.calibration
        inputs[other] = list(dict.fromkeys(inputs.get(other, []) + given.sensor.notes))
        result = answer(fits, given.sensor, options, inputs)
        print(json.dumps(result, allow_nan=False) if options.json else printable(as_text(result)))
        if options.out:
            export.write(options.out, result, fits, decoded)
