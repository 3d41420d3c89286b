"""Studies of sensors that err in runs."""

import json

import numpy as np
import pandas as pd
import pytest
from reference import close

import khmm_torch as khmm
from khmm_torch.markov.simulate import sample_with_runs


def test_runs_leave_the_error_rates_as_they_are():
    model = khmm.random_hmm(2, 2, seed=0)
    states, symbols = drawn = sample_with_runs(model, 400_000, 0.6, 0)
    close(khmm.Calibration(states, symbols).matrix, model.sensor, 0, 0.005)
    # Within a state, a symbol is kept or else drawn afresh.
    stays, rates = (states[1:] == 0) & (states[:-1] == 0), model.sensor[0]
    repeats = (symbols[1:] == symbols[:-1])[stays].double().mean()
    close(repeats, 0.6 + 0.4 * rates @ rates, 0, 0.005)
    assert sample_with_runs(model, 100, 0.6, 0).equal(drawn[:, :100])


@pytest.mark.slow
def test_the_methods_for_runs(sweep, tmp_path):
    common = ["X=3", "Y=4", "N=2e4", "trials=3", f"out={tmp_path}"]
    sweep(*common, "persistence=0.8", "methods=[fit,fit_robust,ignore]", drawn=True)
    results = pd.read_csv(tmp_path / "results.csv").set_index(["method", "trial"])
    assert results.rmse["fit_robust"].max() < 0.5 * results.rmse["fit"].min()
    assert all(status & khmm.Status.DEPENDENT_ERRORS for status in results.status["fit"])

    model = khmm.random_hmm(3, 4, seed=[0, 0])
    y = model.sensor.argmax(0)[sample_with_runs(model, 20_001, 0.8, [0, 0])[1]].numpy()
    error = pd.crosstab(y[:-1], y[1:], normalize="index").to_numpy() - model.transition.numpy()
    assert results.rmse["ignore", 0] == pytest.approx(np.square(error).mean() ** 0.5)
    with pytest.raises(SystemExit, match="2"):
        sweep(*common, "persistence=0.5")


@pytest.mark.parametrize(
    ("settings", "version"),
    [
        (["methods=MM"], 1),
        (["methods=MM", "persistence=0.5"], 2),
        (["methods=fit_robust", "labelled=0"], 2),
    ],
)
def test_a_folder_has_the_earliest_version_that_holds_it(
    sweep, report, tmp_path, settings, version
):
    sweep("X=2", "Y=2", "N=500", "trials=1", f"out={tmp_path}", *settings)
    report(tmp_path)
    assert json.loads((tmp_path / "study.json").read_text())["version"] == version
    assert pd.read_csv(tmp_path / "results.csv").rmse.notna().all()


@pytest.mark.parametrize("setting", ["persistence=1", "persistence=-0.1", "labelled=0.5"])
def test_wrong_settings_are_refused(sweep, tmp_path, capsys, setting):
    with pytest.raises(SystemExit, match="2"):
        sweep(setting, f"out={tmp_path}")
    assert setting.partition("=")[0] in capsys.readouterr().err
