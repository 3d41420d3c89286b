"""Building a folder's tables, figures and logs from its stored rows; the command khmm-report."""

import argparse
import hashlib
import shlex
import sys
from datetime import datetime
from pathlib import Path

import matplotlib
import pandas as pd
from matplotlib.figure import Figure

from khmm_torch.cli.console import one_line_errors
from khmm_torch.runtime.storage import atomically, write_text
from khmm_torch.runtime.text import printable
from khmm_torch.study import board, figures, parts, store, tables
from khmm_torch.study.settings import Identity
from khmm_torch.study.trials import FAILED

_MOST_ERRORS = 3  # distinct messages that are printed; results.csv has them all


def rebuild(folder: Path, changed: str | None = None) -> str:
    """Write the outputs, and return the text to print. `changed` spares the others' figures."""
    with store.lock(folder), matplotlib.rc_context(figures.STYLE):
        reasons: list[str] = []
        studies, lines = store.read(folder, reasons.append), []
        for reason in reasons:
            _note_left_out(reason)
        if reasons and any(study.missing() for study in studies.values()):
            _keep_results(folder, reasons)
        frames = {name: tables.results(name, study) for name, study in studies.items()}
        filled = [frame for frame in frames.values() if len(frame)]
        everything = pd.concat(filled) if filled else next(iter(frames.values()))
        summary = tables.summary(everything)
        write_text(folder / "results.csv", everything.to_csv(index=False, lineterminator="\n"))
        write_text(folder / "summary.csv", summary.to_csv(index=False, lineterminator="\n"))
        for name, study in studies.items():
            lines.append(_heading(name, study.identity, [s.identity for s in studies.values()]))
            if len(frame := frames[name]):
                table = summary[summary.study == name]
                lines.append(tables.as_text(table))
                errors = frame.error[frame.status == FAILED].value_counts().head(_MOST_ERRORS)
                lines += [f"failed {n} times: {error}" for error, n in errors.items()]
                pictures = folder / "figures" / (name if len(studies) > 1 else "")
                if changed in (None, name) or not pictures.exists():
                    images = _save(pictures, figures.of_study(frame))
                    board.write(folder / "tensorboard" / name, study.identity, frame, table, images)
            lines += [*tables.what_is_missing(study), ""]
        if len(studies) > 1 and everything.rmse.notna().any():
            _save(folder / "figures", {"comparison": figures.comparison(summary)})
    lines.append(f"results:     {folder / 'results.csv'}")
    lines.append(f"figures:     {folder / 'figures'}")
    lines.append(f"TensorBoard: tensorboard --logdir {shlex.quote(str(folder / 'tensorboard'))}")
    return "\n".join(lines)


def merge(sources: list[Path], target: Path) -> None:
    others = [source for source in sources if source.resolve() != target.resolve()]
    loaded = [store.read(source, _note_left_out) for source in others]
    for study in (study for studies in loaded for study in studies.values()):
        store.register(target, study.identity, study.requested, vars(study.identity))
        parts.write(target, study.identity.name, list(study.rows.values()), {})


def main() -> None:
    purpose = "Rebuild the table, figures and TensorBoard logs of studies from their stored results"
    example = "example: khmm-report outputs/shard0 outputs/shard1 --out outputs/merged"
    parser = argparse.ArgumentParser(prog="khmm-report", description=f"{purpose}.", epilog=example)
    meaning = "a study, or a folder with studies inside"
    parser.add_argument("folders", nargs="+", type=Path, metavar="DIR", help=meaning)
    default = "in place for one study, else a new folder under outputs/"
    parser.add_argument("--out", type=Path, help=f"where to merge them (default: {default})")
    options = parser.parse_args()
    with one_line_errors(parser.prog):
        found = {x.resolve(): x for folder in options.folders for x in _studies_in(folder)}
        sources = list(found.values())
        fresh = Path("outputs", f"report_{datetime.now():%Y-%m-%d_%H-%M-%S_%f}")
        target = options.out or (sources[0] if len(sources) == 1 else fresh)
        merge(sources, target)
        print(rebuild(target))


def _note_left_out(reason: str) -> None:
    remedy = "It is left out, and khmm-sweep computes any trials that are missing"
    print(printable(f"{reason}. {remedy}"), file=sys.stderr)


def _keep_results(folder: Path, reasons: list[str]) -> None:
    """The table may hold the last copy of a damaged part's rows. One copy serves each damage."""
    damage = "".join(reason.removeprefix(str(folder)) for reason in reasons)
    digest = hashlib.sha256(ascii(damage).encode()).hexdigest()[:6]
    table, copy = folder / "results.csv", folder / f"results-before-{digest}.csv"
    if table.exists() and not copy.exists():
        with atomically(copy) as file:
            file.write(table.read_bytes())
        print(f"the earlier results are kept in {copy}", file=sys.stderr)


def _studies_in(folder: Path) -> list[Path]:
    if (folder / store.MANIFEST).is_file():
        return [folder]
    if found := sorted(file.parent for file in folder.rglob(store.MANIFEST)):
        return found
    raise ValueError(f"{folder} holds no study: there is no {store.MANIFEST} in it")


def _heading(name: str, identity: Identity, others: list[Identity]) -> str:
    differing = [key for other in others for key in identity.differences(other)]
    values = {key: getattr(identity, key) for key in ["X", "Y", "system", "seed", *differing]}
    shown = (f"{key}={x}" for key, x in values.items() if isinstance(x, int | float | str))
    return f"study {name}: {' '.join(shown)}"


def _save(folder: Path, drawn: dict[str, Figure]) -> list[Path]:
    """Write figures as PNG and PDF, remove those that they outdate, and list the PNG files."""
    folder.mkdir(parents=True, exist_ok=True)
    for name, kind in ((name, kind) for name in figures.NAMES for kind in ("png", "pdf")):
        if name in drawn:
            with atomically(folder / f"{name}.{kind}") as file:
                drawn[name].savefig(file, format=kind)
        else:
            (folder / f"{name}.{kind}").unlink(missing_ok=True)
    return [folder / f"{name}.png" for name in drawn]
