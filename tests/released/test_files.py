"""Files that a release wrote. They are never regenerated: every later release must open them."""

import shutil
from pathlib import Path

import pandas as pd
import pytest
import torch
from reference import close
from released import record

import khmm_torch as khmm
from khmm_torch.study import figures, report

STORED = Path(__file__).parents[1] / "stored"
Y = [0, 0, 1, 0, 0, 0, 1, 0, 0, 1]


def test_an_estimate_of_version_1():
    """It is the fit of Y under an identity sensor."""
    estimate = khmm.Estimate.load(STORED / "estimate_v1.npz")
    close(estimate.transition, [[4 / 7, 3 / 7], [1, 0]])
    close(estimate.stderr[0, 0], (4 / 7 * 3 / 7 / 7) ** 0.5)
    close(estimate.log_likelihood, khmm.log_likelihood(Y, estimate.model))
    assert 0.5 < estimate.interval()[1][1, 1] < 1


def test_counts_of_version_1_continue_their_stream():
    counts = khmm.WindowCounts.load(STORED / "counts_v1.npz")
    assert counts.update(Y) == khmm.WindowCounts(2, 3).update(Y + Y)


def test_a_study_of_version_1(tmp_path, monkeypatch):
    monkeypatch.setattr(figures, "of_study", lambda *_: {})
    folder = shutil.copytree(STORED / "study_v1", tmp_path / "study")
    expected = pd.read_csv(folder / "results.csv")
    assert "missing" not in report.rebuild(folder)
    rebuilt = pd.read_csv(folder / "results.csv")
    assert rebuilt.rmse.tolist() == pytest.approx(expected.rmse.tolist())
    assert len(rebuilt) == 4


def test_the_estimate_of_every_estimator_opens_whole(release, recorded):
    for case, expected in recorded("estimates").items():
        loaded = record.summary(khmm.Estimate.load(release / f"{case}.npz"))
        for name, values in expected.items():
            torch.testing.assert_close(loaded[name], values, rtol=1e-12, atol=1e-15)


def test_counts_with_gaps_continue_their_stream(release):
    _, y = record.data()
    counts = khmm.WindowCounts.load(release / "WindowCounts.npz")
    assert counts.update(y[1:]) == khmm.WindowCounts(4, 3).update(torch.cat([y, y[1:]]))


def test_a_state_dict_restores_the_module(release):
    _, y = record.data()
    blank = (torch.eye(3, 4).double(), [1, 0, 0])
    options = {"method": "two_step", "learn_sensor": True, "pseudocount": 0.5}
    layer = khmm.TransitionEstimator(*blank, known=torch.eye(3).double(), **options)
    layer.load_state_dict(torch.load(release / "state_dict.pt"))
    close(layer(y).transition, record.layer()(y).transition)


def test_a_study_is_extended_and_keeps_its_rows(release, tmp_path, monkeypatch):
    monkeypatch.setattr(figures, "of_study", lambda *_: {})
    shutil.copytree(release / "study", tmp_path / "extended")
    for folder in ("extended", "fresh"):
        record.run(
            "khmm-sweep", *record.STUDY, "trials=3", "N=[400,800]", f"out={tmp_path / folder}"
        )
    before, extended, fresh = (
        pd.read_csv(folder / "results.csv")
        for folder in (release / "study", tmp_path / "extended", tmp_path / "fresh")
    )
    # Equal times show that the stored trials were not run again.
    pd.testing.assert_frame_equal(extended[: len(before)], before, check_exact=True)
    for table in (extended, fresh):
        table.loc[table.method == "fit", "iterations"] = 0  # it steps however is fastest
    pd.testing.assert_frame_equal(
        extended.drop(columns="seconds"), fresh.drop(columns="seconds"), rtol=1e-9
    )
    assert len(extended) == 24


def test_a_calibration_of_version_1():
    """It was made of two sequences, whose states are the two halves of Y."""
    loaded = khmm.Calibration.load(STORED / "calibration_v1.npz")
    made = khmm.Calibration([Y[:4], Y[4:]], [[0, 1, 1, -1], [0, 0, 1, 0, 2, 1]])
    assert loaded.counts.tolist() == [[4, 1, 1], [0, 3, 0]]
    assert str(loaded) == str(made)


def test_an_estimate_of_version_2():
    """The sensor is exact. The odds of leaving state 0 are 20:20, and with a covariate 20:40."""
    estimate = khmm.Estimate.load(STORED / "estimate_v2.npz")
    close(estimate.transition[0], [0.5, 0.5], 1e-8)
    close(estimate.derive("odds_ratios").value[0, 0, 1], 0.5, 1e-8)
    close(estimate.coefficient_stderr[0, 0, 1], (3 / 20 + 1 / 40) ** 0.5, 1e-6)
    close(estimate.aic, 2 * (4 - estimate.log_likelihood))


def test_a_rate_estimate_of_version_1():
    """It has 40 exact deaths in 100 years at risk."""
    estimate = khmm.RateEstimate.load(STORED / "rate_estimate_v1.npz")
    close(estimate.rates, [[-0.4, 0.4], [0, 0]], 1e-8)
    close(estimate.stderr[0, 1], 40**0.5 / 100, 1e-6)
    assert estimate.model.exact_entry == [1]
    assert estimate.plot().axes[0].lines[0].get_xdata().max() == 4
