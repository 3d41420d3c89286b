"""Sweeps over any key, and errors as ratios to a reference method's."""

import json
import shutil
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from reference import close
from scipy import stats
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from tensorboard.plugins.hparams.metadata import parse_session_start_info_plugin_data

import khmm_torch as khmm
from khmm_torch.study import store, systems, tables
from khmm_torch.study.sweep_figures import of_sweep

SMALL = ("X=2", "Y=2", "N=500", "trials=3", "methods=MM", "out=out")
SENSORS = [f"[[{x},{1 - x}],[0.25,0.75]]" for x in (1, 0.875, 0.75, 0.5)]
pytestmark = pytest.mark.usefixtures("write_module")


def hyperparameters(folder):
    logs = EventAccumulator(str(folder)).Reload().PluginTagToContent("hparams")
    session = parse_session_start_info_plugin_data(logs["_hparams_/session_start_info"])
    return {key: x.string_value or x.number_value for key, x in session.hparams.items()}


def figures_of_the_sweep():
    return of_sweep(tables.results(store.read(Path("out"))))


@pytest.mark.parametrize(
    ("key", "values"),
    [
        ("system_options.pace", [1, 0.25]),
        ("system_options.noise", [0, 2]),
        ("em_tolerance", [0.1, 0.01]),
        ("seed", [4, 5]),
        ("batch", [1, 3]),
        ("sensor", SENSORS),
    ],
)
def test_a_swept_key_appears_by_name(sweep, capsys, key, values):
    own = ["system=own", "transition=[[0.9,0.1],[0.2,0.8]]"] * (key == "sensor")
    sweep("--multirun", *SMALL, *own, f"{key}={','.join(map(str, values))}")
    read = json.loads if key == "sensor" else float
    expected = list(map(read, values))
    summary, results = (pd.read_csv(f"out/{name}.csv") for name in ("summary", "results"))
    assert list(map(read, summary[key])) == list(map(read, results[key][::3])) == expected
    assert f" {key}={summary[key][0]}" in capsys.readouterr().out
    sessions = list(Path("out/tensorboard").glob("*/table/N500"))
    assert all(x.parents[1].name.startswith(f"{key}=") for x in sessions)
    assert sorted(read(hyperparameters(x)[key]) for x in sessions) == sorted(expected)
    drawn = figures_of_the_sweep()
    assert list(drawn) == ["comparison", f"rmse_vs_{key}", f"time_vs_{key}"]
    (axes,) = drawn[f"rmse_vs_{key}"].axes
    assert axes.get_xlabel() == key
    close(sorted(axes.lines[0].get_ydata()), sorted(summary.median_rmse))
    assert drawn["comparison"].axes[0].get_yticklabels()[0].get_text().startswith(f"{key}=")


def test_a_methods_option_is_swept_beside_the_others_on_the_same_trials(sweep, capsys):
    settings = ("methods=[2S,fit]", "method_options.2S.steps=10,1,2", "system_options.pace=1,0.5")
    sweep("--multirun", *SMALL, *settings)
    assert "\n2S(steps=2) " in capsys.readouterr().out
    summary = pd.read_csv("out/summary.csv")
    assert summary.variant.tolist() == ["2S(steps=1)", "2S(steps=2)", "2S(steps=10)", "fit"] * 2
    assert summary.rmse_ratio[2] == pytest.approx(1, abs=1e-3)
    sessions = map(hyperparameters, Path("out/tensorboard").glob("*/table/*"))
    assert sorted(x["method_options.2S.steps"] for x in sessions) == [1, 1, 2, 2, 10, 10]
    figure = figures_of_the_sweep()["rmse_vs_method_options.2S.steps"]
    assert [x.get_text() for x in figure.legends[0].texts] == ["2S", "fit"]
    assert "system_options.pace=0.5" in figure.axes[1].get_title()
    curve, level = figure.axes[1].lines
    assert curve.get_xdata().tolist() == [1, 2, 10]
    close([*curve.get_ydata(), level.get_ydata()[0]], summary.median_rmse[4:].tolist())


def test_swept_config_files_are_known_by_their_names(sweep):
    (folder := Path("configs/experiment")).mkdir(parents=True)
    for name, sensor in zip(("new", "worn"), SENSORS, strict=False):
        system = f"system: own\ntransition: [[0.9, 0.1], [0.2, 0.8]]\nsensor: {sensor}"
        (folder / f"{name}.yaml").write_text(f"# @package _global_\n{system}\nseed: {len(name)}")
    sweep("--multirun", "--config-dir", "configs", *SMALL, "experiment=new,worn")
    assert pd.read_csv("out/summary.csv").experiment.tolist() == ["new", "worn"]
    assert len(list(Path("out/tensorboard").glob("experiment=*"))) == 2
    assert "rmse_vs_experiment" in figures_of_the_sweep()


def test_a_setting_may_follow_a_swept_one_and_a_sweep_may_grow(sweep):
    sweep("--multirun", *SMALL, "X=2,3", "Y=${X}")
    sweep(*SMALL, "X=4", "Y=4")
    assert pd.read_csv("out/summary.csv").Y.tolist() == [2, 3, 4]


def test_shards_stay_one_study_whatever_follows_them_and_may_await_the_reference(sweep):
    jobs = ("shards=2", "shard=1,0", "methods=MM,EM")
    sweep("--multirun", *SMALL, *jobs, "batch=${shards}", "reference=EM")
    summary = pd.read_csv("out/summary.csv")
    assert summary[["reference", "pairs"]].to_numpy().tolist() == [["EM", 3]] * 2
    assert "batch" not in summary


def test_a_users_text_stays_text(sweep, write_module):
    write_module("def f(y, sensor, initial, tag):\n    return sensor", "_mine")
    tags = r"method_options._mine.f.tag='=1+1','../$\x$','NA'"
    sweep("--multirun", *SMALL, "methods=_mine.f", tags, drawn=True)
    column, given = "method_options._mine.f.tag", {"=1+1", r"../$\x$", "NA"}
    assert set(khmm.read_study("out")[column]) == given
    assert "'=1+1" in set(pd.read_csv("out/summary.csv")[column])
    assert len(list(Path("out/tensorboard").glob("*/by_size/_mine.f*/events*"))) == 3


@pytest.mark.parametrize("system", ["paper", "noisy"])
def test_noise_and_pace_multiply_odds_and_their_defaults_keep_the_data(sweep, system):
    sweep(*SMALL, f"system={system}", "trials=1")
    sweep(*SMALL, f"system={system}", "trials=1", "system_options={pace:1,noise:1}")
    (truth,) = khmm.read_study("out").truth
    model = khmm.random_hmm(2, 2, seed=[0, 0], system=system)
    assert (truth == model.transition.numpy()).all()
    changed = getattr(systems, system)(2, 2, [0, 0], noise=3, pace=0.1)
    for before, after, factor in zip(model, changed, (0.1, 3), strict=False):
        close(1 / after.diagonal() - 1, factor * (1 / before.diagonal() - 1))


def test_ratios_are_over_the_trials_that_both_methods_have(sweep, report, capsys):
    sweep(*SMALL, "trials=12", "methods=[MM,2S]")
    sweep(*SMALL, "trials=18", "methods=fit", "shards=2", "shard=1")
    errors = khmm.read_study("out").pivot(index="trial", columns="method", values="rmse")
    for reference, pairs in {"fit": 6, "2S": 12}.items():
        row = pd.read_csv("out/summary.csv").iloc[0]
        logs = np.log(errors[["MM", reference]].dropna())
        limits = np.exp(stats.ttest_rel(logs.MM, logs[reference]).confidence_interval())
        assert (row.method, row.reference, row.pairs) == ("MM", reference, pairs)
        assert row.rmse_ratio == pytest.approx(stats.gmean(np.exp(logs.MM - logs[reference])))
        close([row.ratio_lower, row.ratio_upper], limits)
        assert f"({limits[0]:.3f} to {limits[1]:.3f})" in capsys.readouterr().out
        report("out", "--reference", "2S")
    sweep(*SMALL)
    assert set(pd.read_csv("out/summary.csv").reference) == {"2S"}


def test_failures_defaults_and_exact_answers_are_not_hidden(sweep, write_module, capsys):
    write_module("""
        import khmm_torch as khmm

        def system(X, Y, seed, kind="paper"):
            return khmm.random_hmm(X, Y, seed=seed, system=kind)

        def flaky(y, sensor, initial, seeds):
            return sensor if all(seed[1] for seed in seeds) else None

        def oracle(y, sensor, initial, truth):
            return truth
    """)
    settings = ("system=mine.system", "methods=[MM,mine.flaky,mine.oracle]")
    sweep("--multirun", *SMALL, *settings, "system_options={kind:noisy},{}")
    assert " in 2 trials" in capsys.readouterr().out
    assert pd.read_csv("out/summary.csv").rmse_ratio.notna().tolist() == [True, True, False] * 2
    (axes,) = figures_of_the_sweep()["rmse_vs_system_options.kind"].axes
    assert "failed and left out: 2 of mine.flaky" in axes.get_title()
    assert [x.get_text() for x in axes.get_xticklabels()] == ["noisy", "default"]


def test_an_earlier_folder_reads_without_matrices_and_gains_them_for_a_metric(sweep, write_module):
    shutil.copytree(Path(__file__).parents[1] / "stored/012f49a/study", "out")
    before = khmm.read_study("out")
    assert before.estimate.tolist() == before.truth.tolist() == [None] * 8
    write_module("def first(estimated, true):\n    return true[:, 0, 0]")
    sweep(
        "X=2", "Y=3", "seed=3", "N=400", "trials=2", "methods=MM", "metrics=mine.first", "out=out"
    )
    after = khmm.read_study("out")
    close(after.rmse.tolist(), before.rmse.tolist())
    assert after["first"].notna().tolist() == (after.method == "MM").tolist()


def test_reading_says_what_is_absent_or_damaged(sweep):
    with pytest.raises(ValueError, match="holds no study"):
        khmm.read_study("out")
    sweep(*SMALL)
    next(Path("out/parts").iterdir()).write_text("{")
    with pytest.warns(UserWarning, match="is damaged"):
        assert khmm.read_study("out").empty


def test_the_device_is_printed_and_the_hint_suits_windows(sweep, report, capsys, monkeypatch):
    sweep(*SMALL, "device=cpu", "out='größe & co'")
    printed = capsys.readouterr()
    assert "device: cpu" in printed.err
    assert "--logdir 'größe & co/tensorboard'" in printed.out
    monkeypatch.setattr("khmm_torch.runtime.text.sys", SimpleNamespace(platform="win32"))
    report("größe & co")
    assert '--logdir "größe & co/tensorboard"' in capsys.readouterr().out
