"""A user's own methods, systems and metrics."""

import os
import re
import subprocess
import sysconfig
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from reference import close, doubts_allowed

import khmm_torch as khmm

SMALL = ("X=3", "Y=3", "N=600", "trials=4", "out=out")
MINE = """
import numpy as np
import torch

import khmm_torch as khmm

SHARE = 0.5


def counted(y, sensor, initial, prior=1):
    counts = np.full((len(y), 3, 3), float(prior))
    for table, row in zip(counts, y.cpu().numpy()):
        np.add.at(table, (row[:-1], row[1:]), 1)
    return counts / counts.sum(2, keepdims=True)


def ring(X, Y, seed, blur=0.2):
    stay = SHARE + 0.4 * np.random.default_rng(seed).random()
    transition = stay * np.eye(X) + (1 - stay) * np.roll(np.eye(X), 1, 1)
    return khmm.HMM(transition, (1 - blur) * np.eye(X, Y) + blur / Y, [1 / X] * X)


def largest(estimated, true, factor=1):
    return factor * (estimated - true).abs().amax((1, 2))
"""
OWN = ("methods=[MM,mine.counted]", "system=mine.ring", "metrics=[mine.largest]")


def check_against_a_loop(rows, blur=0.2, prior=1):
    scope = {}
    exec(MINE, scope)
    for row in rows.itertuples():
        model = scope["ring"](3, 3, [0, row.trial], blur)
        y = khmm.sample(model, row.N + 1, seed=[0, row.trial])
        close(row.truth, model.transition, 1e-15)
        assert row.largest == pytest.approx(abs(row.estimate - model.transition).max())
        assert row.rmse == pytest.approx(np.square(row.estimate - row.truth).mean() ** 0.5)
        if row.method == "mine.counted":
            close(row.estimate, scope["counted"](y[None], None, None, prior)[0], 1e-15)
        fitted = model._replace(transition=row.estimate)
        assert row.log_likelihood == pytest.approx(float(khmm.log_likelihood(y, fitted)))


def test_all_three_give_what_a_loop_gives(sweep, write_module):
    write_module(MINE)
    sweep(*SMALL, *OWN, "+system_options.blur=0.1", "+method_options.mine.counted.prior=3")
    rows = khmm.read_study("out")
    assert rows.method.tolist() == ["MM", "mine.counted"] * 4
    assert (rows.seconds > 0).all()
    check_against_a_loop(rows, 0.1, 3)
    stored = pd.read_csv("out/results.csv")
    pd.testing.assert_frame_equal(rows.drop(columns=["estimate", "truth"]), stored)


@pytest.mark.parametrize(
    "options",
    [
        ["method_options.counted.prior=3"],
        ["+method_options={mine.counted:{prior:3}}"],
        ["experiment=kept"],
        ["experiment=other", "method_options.mine.counted.prior=3"],
        ["method_options.mine.counted.prior={_target_:mine.three}"],
    ],
)
def test_options_may_stand_wherever_hydra_puts_them(sweep, write_module, options):
    write_module(MINE + "def three():\n    return 3")
    (folder := Path("configs/experiment")).mkdir(parents=True)
    for name, prior in {"kept": 3, "other": 9}.items():
        given = f"{{mine.counted: {{prior: {prior}}}, fit: {{pseudocount: 1}}}}"
        (folder / f"{name}.yaml").write_text(f"# @package _global_\nmethod_options: {given}")
    sweep("--config-dir", "configs", *SMALL, *OWN, "trials=1", *options)
    check_against_a_loop(khmm.read_study("out"), prior=3)


@doubts_allowed
def test_built_in_functions_are_called_as_a_users_are(sweep, write_module):
    write_module("""
        import functools
        import numpy as np
        import khmm_torch as khmm

        def twice(y, sensor, initial, floor):
            return khmm.two_step(y, sensor, initial, bound=floor, steps=2)

        def scaled(factor, y, sensor, initial, truth):
            return factor * truth

        identity = functools.partial(scaled, 2, truth=np.eye(3)[None] / 2)

        def Vandal(y, sensor, initial, truth, seeds, labelled, floor=7):
            assert (floor, labelled.shape[1:], seeds[0][0]) == (7, (2, 5000), 0)
            right = truth.clone()
            for values in (y, sensor, initial, truth):
                values.zero_()
            return right
    """)
    methods = "methods=[2S,fit,khmm_torch.fit,mine.Vandal,mine.twice,mine.identity]"
    sweep(*SMALL, methods, "method_options.2S.steps=2", "check_theory=true", "trials=2")
    rows = khmm.read_study("out").set_index(["method", "trial"]).sort_index()
    same = ["rmse", "log_likelihood", "iterations", "status", "coverage", "cramer_rao"]
    for ours, theirs in {"2S": "mine.twice", "fit": "khmm_torch.fit"}.items():
        pd.testing.assert_frame_equal(rows.loc[ours, same], rows.loc[theirs, same])
    assert rows.iterations["2S"].tolist() == [2, 2]
    assert rows.rmse["mine.Vandal"].tolist() == [0, 0]
    close(rows.estimate["mine.identity", 0], np.eye(3))
    assert rows.coverage["mine.Vandal"].isna().all()


def test_a_random_start_is_not_the_system_that_a_user_draws_from_the_seed(sweep, write_module):
    write_module("""
        import numpy as np
        import khmm_torch as khmm

        def rows(X, seed):
            weights = np.random.default_rng(seed).random((X, X))
            return weights / weights.sum(1, keepdims=True)

        def system(X, Y, seed):
            return khmm.HMM(rows(X, seed), np.eye(X), np.eye(X)[0])

        def guess(y, sensor, initial, seeds):
            return [rows(3, seed) for seed in seeds]
    """)
    sweep(*SMALL, "system=mine.system", "methods=mine.guess")
    assert khmm.read_study("out").rmse.min() > 0.05


@pytest.mark.parametrize(
    ("setting", "message"),
    [
        ("methods=mien.counted", "method mien.counted cannot be loaded: ModuleNotFoundError"),
        ("methods=mine.countd", "has no countd, but it has counted"),
        ("methods=mine.SHARE", "method mine.SHARE cannot be loaded: "),
        ("methods=broken.f", "ZeroDivisionError: division by zero (broken.py, line 1)"),
        ("method_options.mine.counted.prio=1", "mine.counted cannot be called with (y, sensor,"),
        ("method_options.mine.countd.prior=1", "method_options.mine.countd belongs to none"),
        ("methods=argparse.Namespace", "it is a class"),
        ("system=mine.rng", "system mine.rng cannot be loaded"),
        ("system_options.blr=1", "system mine.ring cannot be called with (X, Y, seed, blr=...)"),
        ("system=loose.system", "loose.system gave two systems for one seed"),
        ("metrics=[mine.counted]", "metric mine.counted cannot be called with (estimated, true)"),
    ],
)
def test_a_wrong_name_or_option_is_refused_before_any_work(
    sweep, write_module, capsys, setting, message
):
    write_module(MINE)
    write_module("1 / 0", "broken")
    write_module("import khmm_torch\nsystem = lambda X, Y, _: khmm_torch.random_hmm(X, Y)", "loose")
    with pytest.raises(SystemExit, match=r"^2$"):
        sweep(*SMALL, *OWN, setting)
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line
    assert not Path("out").exists()


WRONG = {
    "method": {
        "None": "did not return matrices of shape (trials, X, X): the result must be a tensor",
        "sensor * 1j": "must hold real numbers",
        "sensor[0]": "shape (3, 3) in place of (1, 3, 3)",
        "khmm.fit(y[0], sensor[0])": "shape (3, 3) in place",
        "sensor * np.nan": "returned a matrix that is not finite",
        "1 / 0": "raised ZeroDivisionError: division by zero (wrong.py, line 4)",
        "__import__('sys').exit()": "raised SystemExit",
    },
    "system": {
        "(1, 2, 3)": "returned a tuple in place of a khmm_torch.HMM",
        "khmm.random_hmm(2, 3, seed=0)": "did not return the transition for X=3",
        "khmm.HMM(np.eye(3), np.eye(3), None)": "did not return the initial",
        "khmm.HMM(np.eye(3) * 2, np.eye(3), [1, 0, 0])": "row 0 of transition sums to 2",
        "khmm.HMM(np.eye(3), np.eye(3), [np.nan] * 3)": "initial[0] is NaN",
    },
    "metric": {
        "estimated.sum()": "did not return a number for each trial",
        "estimated.sum((0, 1))": "shape (3,) in place of (1,)",
        "true[:, 0, 0] * np.nan": "returned NaN",
    },
}
ARGUMENTS = {"method": "y, sensor, initial", "system": "X, Y, seed", "metric": "estimated, true"}


@pytest.mark.parametrize(("role", "result"), [(x, y) for x in WRONG for y in WRONG[x]])
def test_a_wrong_result_names_the_function(sweep, write_module, capsys, role, result):
    imports = "import numpy as np\nimport khmm_torch as khmm\n"
    write_module(f"{imports}def f({ARGUMENTS[role]}):\n    return {result}", "wrong")
    settings = (*SMALL, "trials=3", "methods=MM", f"{role}{'s' * (role != 'system')}=wrong.f")
    if role == "metric":
        sweep(*settings)
    else:
        with pytest.raises(SystemExit, match=r"^1$"):
            sweep(*settings)
    message = re.escape(WRONG[role][result])
    assert re.search(f"failed 3 times: the {role} wrong.f .*{message}", capsys.readouterr().out)


def test_a_matrix_off_the_simplex_is_kept_and_flagged(sweep, write_module, capsys):
    write_module("def f(y, sensor, initial):\n    return 2 * sensor")
    sweep(*SMALL, "methods=mine.f")
    rows = khmm.read_study("out")
    assert (rows.status == khmm.Status.OFF_SIMPLEX.value).all()
    assert (rows.log_likelihood == -np.inf).all()
    assert "flagged 4 times: the rows from mine.f are not" in capsys.readouterr().out


def test_a_function_that_raises_fails_only_its_trials_which_are_tried_again(sweep, write_module):
    write_module(MINE, "sound")
    write_module("""
        import os
        import sound

        def check(is_unlucky):
            assert not is_unlucky or os.path.exists("luck")

        def ring(X, Y, seed):
            check(seed[1] == 0)
            return sound.ring(X, Y, seed)

        def counted(y, sensor, initial, seeds):
            check(any(seed[1] == 1 for seed in seeds))
            return sound.counted(y, sensor, initial)

        def largest(estimated, true):
            check(sound.ring(3, 3, [0, 2]).transition[0, 0] in true[:, 0, 0].numpy())
            return sound.largest(estimated, true)
    """)
    sweep(*SMALL, *OWN)
    rows = khmm.read_study("out")
    blamed = rows.error.fillna("the -").str.split().str[1].tolist()
    assert blamed == ["system", "system", "-", "method", "metric", "metric", "-", "-"]
    assert rows.rmse.notna().tolist() == [0, 0, 1, 0, 1, 1, 1, 1]
    assert rows.largest.notna().tolist() == [0, 0, 1, 0, 0, 0, 1, 1]
    Path("luck").touch()
    sweep(*SMALL, *OWN)
    again = khmm.read_study("out")
    assert again.error.isna().all()
    assert again.seconds[4:].equals(rows.seconds[4:])
    check_against_a_loop(again)


def test_new_metrics_come_from_the_stored_matrices(sweep, write_module, monkeypatch):
    write_module(MINE + "def rmse(estimated, true):\n    return torch.full([len(true)], np.inf)")
    sweep(*SMALL, *OWN[:2])
    monkeypatch.setattr("khmm_torch.study.trials.simulate", None)
    sweep(*SMALL, *OWN)
    more = ("metrics=[rmse,mine.rmse,mine.largest]", "metric_options.largest.factor=-2")
    sweep(*SMALL, *OWN, *more, drawn=True)
    check_against_a_loop(rows := khmm.read_study("out"))
    assert rows["largest(factor=-2)"].equals(-2 * rows.largest)
    assert (rows["mine.rmse"] == np.inf).all()
    assert Path("out/figures/largest(factor=-2)_vs_n.pdf").exists()


@pytest.mark.parametrize(
    ("old", "new", "name", "kept"),
    [
        ("float(prior)", "3.0", "mine.counted", ["MM"]),
        ("SHARE = 0.5", "SHARE = 0.3", "mine.ring", []),
        ("factor * ", "2 * ", "mine.largest", ["MM", "mine.counted"]),
    ],
)
def test_the_results_of_a_changed_function_are_never_mixed_in(
    sweep, report, write_module, capsys, old, new, name, kept
):
    write_module(MINE)
    sweep(*SMALL, *OWN, "trials=2")
    sweep(*SMALL, *OWN, "trials=2", "out=stale")
    before, table = khmm.read_study("out"), Path("out/results.csv").read_bytes()
    write_module(MINE.replace(old, new))
    sweep(*SMALL, *OWN)
    assert f"{name} has changed" in capsys.readouterr().err
    assert [x.read_bytes() for x in Path("out").glob("results-before-*")] == [table]
    sweep(*SMALL, *OWN, "out=fresh")
    after, fresh = map(khmm.read_study, ("out", "fresh"))
    pd.testing.assert_frame_equal(*(x.drop(columns="seconds") for x in (after, fresh)))
    assert sorted(set(before.method[before.seconds == after.seconds[:4]])) == kept
    with pytest.raises(SystemExit, match=r"^2$"):
        report("out", "stale", "--out", "merged")
    assert f"another version of {name}" in capsys.readouterr().err
    assert not Path("merged").exists()
    write_module(MINE)
    sweep(*SMALL, *OWN, "trials=2")
    pd.testing.assert_frame_equal(khmm.read_study("out").query("trial < 2"), before)


def test_a_change_reaches_every_study_of_a_sweep(sweep, write_module):
    write_module(MINE)
    sweep("--multirun", *SMALL, *OWN, "system_options.blur=0.1,0.2")
    write_module(MINE.replace("float(prior)", "3.0"))
    sweep(*SMALL, *OWN, "system_options.blur=0.1")
    rows = khmm.read_study("out")
    assert set(rows["system_options.blur"][rows.method == "mine.counted"]) == {0.1}


@pytest.mark.slow
def test_reading_a_folder_runs_nothing_that_it_names(sweep, report, write_module):
    write_module(MINE)
    sweep(*SMALL, *OWN)
    write_module("open('ran', 'w')")
    report("out", "--out", "copy")
    check_against_a_loop(khmm.read_study("copy"))
    assert not Path("ran").exists()


@pytest.mark.slow
@pytest.mark.parametrize("launcher", ["submitit_local", "joblib"])
def test_the_installed_command_finds_the_module_under_every_launcher(write_module, launcher):
    write_module(MINE)
    line = [Path(sysconfig.get_path("scripts"), "khmm-sweep"), "--multirun", *SMALL, *OWN]
    line += [f"hydra/launcher={launcher}", "shards=2", "shard=0,1"]
    environment = os.environ | {"OMP_NUM_THREADS": "1"}
    subprocess.run(line, env=environment, check=True)
    check_against_a_loop(rows := khmm.read_study("out"))
    assert len(rows) == 8
