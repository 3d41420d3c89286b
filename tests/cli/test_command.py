import csv
import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from reference import NAN, close, doubts_allowed

import khmm_torch as khmm
from khmm_torch.cli.command import main
from khmm_torch.io import loading

EXAMPLES = Path(__file__).parents[2] / "examples"
Y, SENSOR = EXAMPLES / "observations.csv", EXAMPLES / "sensor.csv"


@pytest.fixture
def run(monkeypatch, capsys):
    def call(*arguments, y=Y, sensor=SENSOR):
        monkeypatch.setattr(
            sys, "argv", ["khmm-fit", *map(str, (y, "--sensor", sensor, *arguments))]
        )
        main()
        printed = capsys.readouterr().out
        return json.loads(printed) if "--json" in arguments else printed

    return call


def sample():
    sensor = khmm.read_sensor(SENSOR)
    return khmm.read_observations(Y, sensor.symbols).sequences, sensor.matrix


@doubts_allowed
@pytest.mark.parametrize(
    ("method", "estimator"),
    [
        ("fit", khmm.fit),
        ("two-step", khmm.two_step),
        ("moments", khmm.method_of_moments),
        ("em", khmm.baum_welch),
    ],
)
def test_the_answer_is_the_librarys(run, method, estimator):
    options = ("--method", method, "--initial", "0.5,0.5,0", "--hold", "Idle", "faulty", "1%")
    known = [[NAN, NAN, 0.01], [NAN] * 3, [NAN] * 3]
    expected, answer = (
        estimator(*sample(), [0.5, 0.5, 0], pooled=True, known=known),
        run(*options, "--json"),
    )
    assert answer["states"] == ["idle", "running", "faulty"]
    for name in ("transition", "stderr", "log_likelihood", "status"):
        close(answer[name], getattr(expected, name))
    text = run(*options)
    assert f"[{answer['lower'][1][2]:.4f}, {answer['upper'][1][2]:.4f}]" in text
    assert "81 of them missing" in text


@pytest.mark.parametrize("in_order", [True, False])
def test_the_one_pass_method_streams_ordered_rows(run, tmp_path, monkeypatch, in_order):
    monkeypatch.setattr("khmm_torch.io.text._CHARACTERS_AT_ONCE", 1000)
    header, *rows = (line for line in Y.read_text().splitlines() if not line.endswith(","))
    (tmp_path / "y.csv").write_text("\n".join([header, *rows[:: 1 if in_order else -1]]))
    y, sensor = sample()
    if in_order:
        monkeypatch.setattr(loading, "load", None)
    answer = run("--method", "windows", "--window", 4, "--json", y=tmp_path / "y.csv")
    close(
        answer["transition"],
        khmm.fit_counts(khmm.WindowCounts(3, 4).update(y, pooled=True), sensor).transition,
    )


def test_files_keep_labels_as_text_and_are_not_overwritten_unasked(run, tmp_path, capsys):
    for source in (Y, SENSOR):
        text = (
            source.read_text()
            .replace("idle", "=1+1")
            .replace("faulty", "$\\x$")
            .replace("m1,", "@m1,")
        )
        (tmp_path / source.name).write_text(text)
    files, out = {"y": tmp_path / Y.name, "sensor": tmp_path / SENSOR.name}, tmp_path / "out"
    run("--out", out, "--decode", **files)
    tables = {
        file.stem: list(csv.reader(file.read_text().splitlines())) for file in out.glob("*.csv")
    }
    assert not [
        cell for table in tables.values() for row in table for cell in row if cell[:1] in ("=", "@")
    ]
    estimate, labels = khmm.Estimate.load(out / "estimate.npz"), ["'=1+1", "running", "$\\x$"]
    close([list(map(float, row[1:])) for row in tables["transition"][1:]], estimate.transition)
    path = np.concatenate(khmm.viterbi(sample()[0], estimate.model))
    assert [row[3] for row in tables["decoded"][1:]] == [labels[state] for state in path]
    assert (out / "transition.png").read_bytes().startswith(b"\x89PNG")
    with pytest.raises(SystemExit):
        run("--out", out)
    assert "--overwrite" in capsys.readouterr().err
    run("--out", out, "--overwrite")
    assert "idle" in (out / "transition.csv").read_text()
    assert not (out / "decoded.csv").exists()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--initial", "1,0"], "3 probabilities"),
        (["--initial", "1,1,0"], "sums to 2"),
        (["--hold", "idle", "broken", "0"], "no state 'broken'"),
        (["--hold", "idle", "idle", "0.8", "--hold", "idle", "faulty", "0.8"], "'idle' sum to 1.6"),
        (["--decode"], "--out"),
        (["--level", "95"], "--level"),
        (["--device", "cuda:99"], "not available"),
        (["--known", "absent.csv"], "absent.csv: No such file"),
        (["--symbol-column", "reading"], "'reading'"),
    ],
)
def test_a_mistake_gets_one_line(run, capsys, arguments, message):
    with pytest.raises(SystemExit) as stop:
        run(*arguments)
    (line,) = capsys.readouterr().err.splitlines()
    assert stop.value.code
    assert message in line


def test_an_impossible_symbol_is_named_as_in_the_file(run, tmp_path, capsys):
    (tmp_path / "y.csv").write_text("sequence,step,symbol\nann,7,a\nann,8,a\nbob,3,a\nbob,4,c\n")
    (tmp_path / "b.csv").write_text("state,a,b,c\nx,1,0,0\ny,0,1,0\n")
    with pytest.raises(SystemExit):
        run(y=tmp_path / "y.csv", sensor=tmp_path / "b.csv")
    assert "step 4 of sequence 'bob' is impossible" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("observations", "message"),
    [
        ("symbol\na\n", "khmm-fit: the file has too few observations: a transition needs"),
        ("symbol\na\nit's; on\n", "That label is a state of the sensor"),
    ],
)
def test_an_error_of_the_library_is_put_in_the_files_terms(
    run, tmp_path, capsys, observations, message
):
    (tmp_path / "y.csv").write_text(observations)
    (tmp_path / "b.csv").write_text("state,a,b\noff,1,0\nit's; on,0,1\n")
    with pytest.raises(SystemExit):
        run("--delimiter", ",", y=tmp_path / "y.csv", sensor=tmp_path / "b.csv")
    assert message in capsys.readouterr().err


@pytest.mark.slow
def test_standard_input_and_a_help_that_loads_no_torch(run):
    script = "import sys; from khmm_torch.cli.command import main; main()"
    arguments = [sys.executable, "-X", "importtime", "-c", script]
    piped = subprocess.run(
        [*arguments, "-", "--sensor", SENSOR, "--json"], input=Y.read_bytes(), capture_output=True
    )
    close(json.loads(piped.stdout)["transition"], run("--json")["transition"])
    shown = subprocess.run([*arguments, "--help"], capture_output=True, text=True)
    assert "examples:" in shown.stdout
    assert " torch" not in shown.stderr


@pytest.mark.parametrize("sensor", ["sensor.csv", "sensor_counts.csv"])
def test_sleep_from_either_sensor(run, real_data, sensor):
    folder = real_data / "sleep"
    answer = run(
        "--initial", "uniform", "--json", y=folder / "observations.csv", sensor=folder / sensor
    )
    assert answer["log_likelihood"] == pytest.approx(-15596.31364, abs=1e-4)
    assert "does not fit" in answer["goodness_of_fit"]["verdict"]


def test_the_options_that_settle_a_sensor_reach_its_reader(run, tmp_path, capsys):
    y, sensor = tmp_path / "y.csv", tmp_path / "sensor.csv"
    y.write_text("0\n0\n0\n1\n1\n1\n1\n0\n0\n1\n" * 30)
    sensor.write_bytes("0,1,w\n0.99,0.01,정상\n0.02,0.98,고장\n".encode("cp949"))
    layout = ("--sensor-header", "yes", "--label-column", "w")
    with pytest.raises(SystemExit):
        run(y=y, sensor=sensor)
    assert "--sensor-header yes" in capsys.readouterr().err
    assert run(*layout, "--encoding", "gbk", "--json", y=y, sensor=sensor)["states"][0] == "沥惑"
    answer = run(*layout, "--encoding", "cp949", "--json", y=y, sensor=sensor)
    assert answer["states"] == ["정상", "고장"]
