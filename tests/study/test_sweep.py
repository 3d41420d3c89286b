from importlib.metadata import version

import numpy as np
import pandas as pd
import pytest
from omegaconf import OmegaConf
from reference import doubts_allowed, rmse
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import khmm_torch as khmm
from khmm_torch.study import trials

SMALL = ("X=3", "Y=3", "N=2e3", "trials=4")


def events(folder):
    return EventAccumulator(str(folder)).Reload()


@doubts_allowed
def test_a_study_writes_its_results_config_figures_and_logs(sweep, tmp_path, capsys):
    sweep("X=3", "Y=4", "N=[1e3,4e3]", "trials=5", "seed=7", f"out={tmp_path}", drawn=True)
    results = pd.read_csv(tmp_path / "results.csv")
    assert (
        ",".join(results.columns[:10])
        == "trial,X,Y,N,method,rmse,seconds,log_likelihood,iterations,status"
    )
    assert results.method.tolist() == ["MM", "2S", "EM", "EM-MM", "EM-True"] * 10
    assert (results.seconds > 0).all()

    model = khmm.random_hmm(3, 4, seed=[7, 2])
    floor = khmm.stationary_distribution(model.transition).min() / 10
    expected = khmm.two_step(khmm.sample(model, 4001, seed=[7, 2]), *model[1:], bound=floor)
    rows = results[(results.N == 4000) & (results.method == "2S")]
    assert rows.rmse.iloc[2] == pytest.approx(float(rmse(expected, model)), abs=1e-10)
    assert rows.log_likelihood.iloc[2] == pytest.approx(float(expected.log_likelihood))

    printed = capsys.readouterr().out
    assert f"{rows.rmse.median():.5f}" in printed
    assert str(tmp_path / "results.csv") in printed
    config = OmegaConf.load(tmp_path / "config.yaml")
    assert (config.seed, config.environment.versions.torch) == (7, version("torch"))
    names = {"rmse_vs_n", "time_vs_n", "box_by_n", "box_by_method"}
    assert {f.name for f in (tmp_path / "figures").iterdir()} == {
        f"{n}.{k}" for n in names for k in ("png", "pdf")
    }
    (logs,) = (tmp_path / "tensorboard").iterdir()
    curve = events(logs / "by_size/2S")
    assert curve.Scalars("against_N/median_rmse")[-1].value == pytest.approx(rows.rmse.median())
    assert curve.Histograms("log10_rmse")[-1].histogram_value.num == 5
    assert len(events(logs / "figures").Tags()["images"]) == 4
    assert "_hparams_/session_start_info" in events(logs / "table/N4000").PluginTagToContent(
        "hparams"
    )


@pytest.mark.slow
def test_an_own_system_with_the_bound_and_coverage(sweep, tmp_path):
    """With a perfect sensor the bound is that of multinomial rows."""
    matrices = ("system=own", "transition=[[0.9,0.1],[0.3,0.7]]", "sensor=[[1,0],[0,1]]")
    methods = "methods=[2S-bare,fit,Windows]"
    sweep(
        *matrices,
        methods,
        "window=3",
        "N=5000",
        "trials=60",
        "check_theory=true",
        f"out={tmp_path}",
        drawn=True,
    )
    results, summary = (pd.read_csv(tmp_path / f"{name}.csv") for name in ("results", "summary"))
    bound = np.sqrt((0.09 / 0.75 + 0.21 / 0.25) / 2 / 5000)
    assert results.cramer_rao.to_numpy() == pytest.approx(bound, rel=0.02)
    assert summary.coverage.between(0.88, 0.99).all()
    assert summary.mse_over_bound.between(0.6, 1.5).all()


@pytest.mark.slow
def test_no_step_fails_or_leaves_the_simplex_at_tiny_sizes(sweep, tmp_path):
    sweep("N=[10,30,100]", "trials=30", "methods=2S", f"out={tmp_path}")
    results = pd.read_csv(tmp_path / "results.csv")
    assert results.rmse.between(0, 0.64).all()
    assert not (results.status & khmm.Status.OFF_SIMPLEX.value).any()


def test_a_failing_trial_is_recorded_and_counted(sweep, tmp_path, monkeypatch, capsys):
    estimate = trials.estimate

    def fragile(method, batch, identity):
        if method.name == "2S" and 2 in batch.trials:
            raise RuntimeError("out of luck")
        return estimate(method, batch, identity)

    monkeypatch.setattr(trials, "estimate", fragile)
    sweep(*SMALL, "methods=[MM,2S]", f"out={tmp_path}")
    results = pd.read_csv(tmp_path / "results.csv")
    failed = results[results.status == -1]
    assert failed[["trial", "method", "error"]].to_numpy().tolist() == [
        [2, "2S", "RuntimeError: out of luck"]
    ]
    assert results.rmse.count() == 7
    assert pd.read_csv(tmp_path / "summary.csv").failed.tolist() == [0, 1]
    assert "out of luck" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("setting", "message"),
    [
        ("X=6", "X=6 exceeds Y=5"),
        ("N=0", "N must be a whole number"),
        ("N=1.5", "N must be a whole number"),
        ("N=[]", "N is empty"),
        ("N=2e8", "GB, over memory_gb=1"),
        ("N=1e14", "GB"),
        ("trials=many", "trials must be"),
        ("methods=[MM,Magic]", "unknown method 'Magic'"),
        ("system=own", "needs transition and sensor"),
        ("sensor=[[1]]", "set system=own"),
        ("device=cuda:99", "not available"),
        ("device=mps", "no float64"),
        ("device=fast", "device must be"),
        ("shard=1", "shards=1"),
        ("trails=3", "trails"),
        ("+trails=3", "unknown setting 'trails'"),
        ("N=1,2", "multirun"),
        ("out=größe", "\"out='größe'\""),
        ("reference=fit", "not among the study's methods: MM, 2S"),
        ("system=ring", "dotted name"),
        ("system_options.pace=0", "pace must be above zero"),
        ("system_options.noise=loud", "system_options.noise must be"),
        ("system_options.blur=1", "no option 'blur'"),
        ("system_options=3", "must hold options"),
        ("method_options.2S.stps=2", "2S has no option 'stps'"),
        ("method_options.steps=2", "method_options.steps belongs to none"),
        ("metrics=[mae]", "unknown metric 'mae'"),
        ("methods=[3]", "must be a name"),
    ],
)
def test_a_bad_setting_gets_one_line_before_any_work(sweep, tmp_path, capsys, setting, message):
    with pytest.raises(SystemExit, match="2"):
        sweep(f"out={tmp_path / 'study'}", setting)
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line
    assert not list(tmp_path.iterdir())


@pytest.mark.slow
def test_a_multirun_gives_one_comparison(sweep, report, tmp_path, capsys):
    settings = ("X=2,3", "Y=3", "N=500,1000", "trials=2", "methods=MM")
    sweep("--multirun", *settings, f"out={tmp_path}", drawn=True)
    capsys.readouterr()
    report(tmp_path)
    assert capsys.readouterr().out.count("\nMM ") == 4
    summary = pd.read_csv(tmp_path / "summary.csv")
    assert summary[["X", "N"]].to_numpy().tolist() == [[2, 500], [2, 1000], [3, 500], [3, 1000]]
    assert len(list(tmp_path.glob("tensorboard/*/table/*"))) == 4
    assert (tmp_path / "figures/comparison.pdf").exists()
    assert not (tmp_path / "figures/rmse_vs_n.pdf").exists()
    with pytest.raises(SystemExit):
        sweep("--multirun", "X=2,3", "Y=3", "seed=1", f"out={tmp_path}")
    assert "seed=0 there and 1 here" in capsys.readouterr().err


def test_the_slurm_launcher_asks_for_a_gpu_and_requeues(sweep, capsys):
    sweep("hydra/launcher=submitit_slurm", "--cfg", "hydra", "--package", "hydra.launcher")
    launcher = OmegaConf.create(capsys.readouterr().out)
    assert launcher.gpus_per_node == 1
    assert launcher.max_num_timeout > 0
