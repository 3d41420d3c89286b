"""Building a folder's tables, figures and logs from its stored rows; the command khmm-report."""

import argparse
import itertools
import shutil
import sys
from datetime import datetime
from pathlib import Path

import matplotlib
import pandas as pd

from khmm_torch.cli.console import one_line_errors
from khmm_torch.cli.tables import as_cell
from khmm_torch.runtime.storage import atomically, write_text
from khmm_torch.runtime.text import printable, shell_word
from khmm_torch.study import board, figures, parts, plotting, store, summary, sweep_figures, tables
from khmm_torch.study.calls import file_name, label_of
from khmm_torch.study.records import Study
from khmm_torch.study.sweep import ALWAYS


def rebuild(folder: Path, changed: str | None = None) -> str:
    """Write the outputs, and return the text to print. `changed` spares the others' figures."""
    with store.lock(folder), matplotlib.rc_context(plotting.STYLE):
        reasons: list[str] = []
        studies, lines = store.read(folder, reasons.append), []
        for reason in reasons:
            _note_left_out(reason)
        if reasons and any(study.missing() for study in studies.values()):
            store.keep_results(folder, "".join(x.removeprefix(str(folder)) for x in reasons))
        results = tables.results(studies)
        figured = summary.summary(results, studies)
        _write_csv(folder / "results.csv", results.table)
        _write_csv(folder / "summary.csv", figured)
        for name, study in studies.items():
            lines.append(f"study {name}: {results.sweep.label(name, results.sweep.shown, ' ')}")
            frame = results.frame[results.frame.study == name]
            table = figured[figured.study == name] if len(frame) else figured[:0]
            metrics = {x: results.metrics[x] for x in study.metrics}
            if len(frame):
                lines.append(summary.as_text(table, list(metrics.values())))
                lines += summary.what_went_wrong(frame, metrics)
            _draw_study(folder, study, results, table, changed in (None, name))
            lines += [*summary.what_is_missing(study), ""]
        if drawn := sweep_figures.of_sweep(results):
            board.write_images(
                folder / "tensorboard" / "comparison", _save(folder / "figures", drawn)
            )
    lines.append(f"results:     {folder / 'results.csv'}")
    lines.append(f"figures:     {folder / 'figures'}")
    lines.append(f"TensorBoard: tensorboard --logdir {shell_word(str(folder / 'tensorboard'))}")
    return printable("\n".join(lines))


def _draw_study(
    folder: Path, study: Study, results: tables.Results, table: pd.DataFrame, has_changed: bool
) -> None:
    """Its logs are named by the swept keys, and so move when another key is swept."""
    name, digest, sweep = study.identity.name, study.identity.digest, results.sweep
    keys = sweep.telling()
    label, is_alone = sweep.label(name, keys), len(sweep.settings) == 1
    logs = folder / "tensorboard" / (f"{file_name(label)}-{digest}" if label else name)
    pictures = folder / "figures" / ("" if is_alone else name)
    if logs.exists() and pictures.exists() and not has_changed:
        return
    for earlier in folder.glob(f"tensorboard/*-{digest}"):
        shutil.rmtree(earlier, ignore_errors=True)
    frame = results.frame[results.frame.study == name]
    metrics = [results.metrics[x] for x in study.metrics]
    settings = sweep.label(name, [key for key in keys if key not in ALWAYS[:3]])
    images = _save(pictures, drawn := figures.of_study(frame, metrics, settings))
    if not is_alone:  # the first job of a sweep was, and its figures would pass for everyone's
        _save(folder / "figures", dict.fromkeys(drawn))
    if len(frame):
        board.write(logs, study.settings, frame, table, metrics)
    board.write_images(logs / "figures", images)


def merge(sources: list[Path], target: Path, reference: str = "") -> None:
    """Nothing is written unless all of the folders go together."""
    others = [source for source in sources if source.resolve() != target.resolve()]
    found = [(x, study) for x in others for study in store.read(x, _note_left_out).values()]
    known = store.asked_for(target)
    for source, study in found:
        if changed := store.changed_functions(study, known):
            raise ValueError(
                f"{source} was run with another version of {changed[0]} than the other folders: "
                "run khmm-sweep on each of them again, or report them apart"
            )
        known.append(study)
    require_reference(reference, known)
    for _, study in found:
        store.register(target, study, [key for x in known for key in x.settings])
        rows = list(study.rows.values())
        parts.write(target, parts.Part(study.identity.name, rows, study.fingerprints), {})
    for study in known if reference else ():
        store.register(target, Study(study.identity, reference=reference), ())


def require_reference(reference: str, studies: list[Study]) -> None:
    methods = list(dict.fromkeys(method for study in studies for method in study.methods))
    if reference and not summary.reference_among(methods, reference):
        names = ", ".join(map(label_of, methods))
        raise ValueError(f"the reference {reference} is not among the study's methods: {names}")


def main() -> None:
    purpose = "Rebuild the table, figures and TensorBoard logs of studies from their stored results"
    example = "example: khmm-report outputs/shard0 outputs/shard1 --out outputs/merged"
    parser = argparse.ArgumentParser(prog="khmm-report", description=f"{purpose}.", epilog=example)
    meaning = "a study, or a folder with studies inside"
    parser.add_argument("folders", nargs="+", type=Path, metavar="DIR", help=meaning)
    default = "in place for one study, else a new folder under outputs/"
    parser.add_argument("--out", type=Path, help=f"where to merge them (default: {default})")
    meaning = "the method that the others' errors are divided by (default: as before)"
    parser.add_argument("--reference", default="", metavar="METHOD", help=meaning)
    options = parser.parse_args()
    with one_line_errors(parser.prog):
        found = {x.resolve(): x for folder in options.folders for x in _studies_in(folder)}
        sources = list(found.values())
        fresh = Path("outputs", f"report_{datetime.now():%Y-%m-%d_%H-%M-%S_%f}")
        target = options.out or (sources[0] if len(sources) == 1 else fresh)
        merge(sources, target, options.reference)
        print(rebuild(target))


def _note_left_out(reason: str) -> None:
    remedy = "It is left out, and khmm-sweep computes any trials that are missing"
    print(printable(f"{reason}. {remedy}"), file=sys.stderr)


def _write_csv(file: Path, table: pd.DataFrame) -> None:
    texts = table.select_dtypes(exclude="number").columns
    cells = {x: table[x].map(lambda y: as_cell(y) if isinstance(y, str) else y) for x in texts}
    write_text(file, table.assign(**cells).to_csv(index=False, lineterminator="\n"))


def _studies_in(folder: Path) -> list[Path]:
    if (folder / store.MANIFEST).is_file():
        return [folder]
    if found := sorted(file.parent for file in folder.rglob(store.MANIFEST)):
        return found
    raise store.no_study(folder)


def _save(folder: Path, drawn: figures.Figures) -> list[Path]:
    """Write figures as PNG and PDF, remove those that have no data, and list the PNG files."""
    folder.mkdir(parents=True, exist_ok=True)
    for (name, figure), kind in itertools.product(drawn.items(), ("png", "pdf")):
        path = folder / f"{file_name(name)}.{kind}"
        if figure:
            with atomically(path) as file:
                figure.savefig(file, format=kind)
        else:
            path.unlink(missing_ok=True)
    return [folder / f"{file_name(name)}.png" for name, figure in drawn.items() if figure]
