"""Folders in which one of two parts is not what this release wrote."""

import json
import shutil

import pandas as pd
import pytest

from khmm_torch.study import figures, store

STUDY = ("X=2", "Y=2", "N=300", "trials=4", "batch=2", "methods=MM")


def with_last_row(**fields):
    return lambda part: part | {"rows": [part["rows"][0], part["rows"][1] | fields]}


DAMAGES = {
    "cut short": (lambda part: json.dumps(part)[:-30].encode(), "not JSON"),
    "binary": (lambda part: b"\xff\x00\x80", "not JSON"),
    "a list": (lambda part: [part], "format version"),
    "version as text": (lambda part: part | {"version": "1"}, "format version"),
    "version 0": (lambda part: part | {"version": 0}, "format version"),
    "no version": (lambda part: {key: part[key] for key in ("study", "rows")}, "format version"),
    "no rows": (lambda part: part | {"rows": None}, "its rows"),
    "another study": (lambda part: part | {"study": "X9-\x1b"}, r"the study X9-\x1b"),
    "a bare row": (lambda part: part | {"rows": [3]}, "row 1 has no valid trial"),
    "a method": (with_last_row(method="Magic"), "row 2 has no valid method"),
    "a size": (with_last_row(N="300"), "valid N"),
    "an error": (with_last_row(rmse=None), "valid rmse"),
    "a count": (with_last_row(iterations=0.5), "valid iterations"),
    "a failure": (with_last_row(status=-1), "valid error"),
    "a matrix": (with_last_row(estimate="AAAAAAAAAAA="), "valid estimate"),
    "a metric": (with_last_row(metrics={"mine.f": [1]}), "valid metrics"),
    "a path as a method": (with_last_row(method="../a.b"), "valid method"),
    "half the theory": (with_last_row(coverage=1.0), "valid cramer_rao"),
}


@pytest.fixture
def folder(sweep, tmp_path, tmp_path_factory, capsys, monkeypatch):
    monkeypatch.setattr(figures, "of_study", lambda *_: {})
    whole = tmp_path_factory.getbasetemp() / "two_parts"
    if not whole.exists():
        sweep(*STUDY, f"out={whole}")
    capsys.readouterr()
    return shutil.copytree(whole, tmp_path / "study")


def rewrite(file, change):
    content = change(json.loads(file.read_bytes()))
    file.write_bytes(content if isinstance(content, bytes) else json.dumps(content).encode())


def contents(folder):
    return {file: file.read_bytes() for file in folder.rglob("[!.]*") if file.is_file()}


@pytest.mark.parametrize(("change", "message"), DAMAGES.values(), ids=DAMAGES)
def test_an_unusable_part_is_named_and_left_out_whole(folder, change, message):
    rewrite(part := min(folder.glob("parts/*")), change)
    reasons = []
    (study,) = store.read(folder, reasons.append).values()
    assert study.missing() == {(300, "MM"): [0, 1]}
    (reason,) = reasons
    assert str(part) in reason
    assert message in ascii(reason)


def test_a_damaged_part_is_computed_again_and_nothing_is_lost(folder, sweep, report, capsys):
    table = (folder / "results.csv").read_bytes()
    rewrite(part := min(folder.glob("parts/*")), DAMAGES["cut short"][0])
    damaged = part.read_bytes()
    for arguments in ([], [], ["--out", folder.parent / "merged"]):
        report(folder, *arguments)
        printed = capsys.readouterr()
        assert printed.err.count(f"{part} is damaged") == 1
        assert "2 trials (0-1)" in printed.out
    sweep(*STUDY, f"out={folder}")
    assert capsys.readouterr().err.count(f"{part} is damaged") == 1
    (copy,) = folder.glob("results-before-*.csv")
    assert (copy.read_bytes(), part.read_bytes()) == (table, damaged)
    again, before = (pd.read_csv(x).drop(columns="seconds") for x in (folder / "results.csv", copy))
    pd.testing.assert_frame_equal(again, before, rtol=1e-12)


@pytest.mark.parametrize(
    ("pattern", "change", "message"),
    [
        (
            "parts/*",
            lambda part: part | {"version": 2},
            "version 2, and this release reads up to 1",
        ),
        ("parts/*", lambda part: {"version": 7, "columns": {}}, "upgrade khmm_torch"),
        ("study.json", lambda manifest: manifest | {"version": 0}, "is damaged"),
        ("study.json", lambda manifest: manifest | {"studies": {}}, "is damaged"),
        ("study.json", lambda x: json.dumps(x).replace('"X": 2', '"X": 3').encode(), "is damaged"),
        ("study.json", lambda x: json.dumps(x).replace("4]", '"4"]').encode(), "is damaged"),
    ],
)
def test_a_later_part_or_a_damaged_manifest_is_refused_before_anything_is_written(
    folder, sweep, report, capsys, pattern, change, message
):
    sound = shutil.copytree(folder, folder.parent / "sound")
    rewrite(file := min(folder.glob(pattern)), change)
    before = contents(folder.parent)
    for attempt in (
        lambda: sweep(*STUDY, "trials=9", f"out={folder}"),
        lambda: report(folder),
        lambda: report(sound, folder, "--out", folder.parent / "merged"),
        lambda: report(sound, "--out", folder),
    ):
        with pytest.raises(SystemExit, match=r"^2$"):
            attempt()
        (line,) = capsys.readouterr().err.splitlines()
        assert str(file) in line
        assert message in line
    assert contents(folder.parent) == before
