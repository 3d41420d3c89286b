"""Files that a release wrote. They are never regenerated: every later release must open them."""

import shutil
from pathlib import Path

import pandas as pd
import pytest
from reference import close

import khmm_torch as khmm
from khmm_torch.study import figures, report

STORED = Path(__file__).parent / "stored"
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
    monkeypatch.setattr(figures, "of_study", lambda frame: {})
    folder = shutil.copytree(STORED / "study_v1", tmp_path / "study")
    expected = pd.read_csv(folder / "results.csv")
    assert "missing" not in report.rebuild(folder)
    rebuilt = pd.read_csv(folder / "results.csv")
    assert rebuilt.rmse.tolist() == pytest.approx(expected.rmse.tolist())
    assert len(rebuilt) == 4
