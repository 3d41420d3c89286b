import numpy as np
import pandas as pd
import pytest
from reference import assert_stochastic, close, doubts_allowed

import khmm_torch as khmm
from benchmarks import accuracy, fields


def load(folder):
    sensor = khmm.read_sensor(folder / "sensor.csv")
    return khmm.read_observations(
        folder / "observations.csv", sensor.symbols
    ).sequences, sensor.matrix


@pytest.mark.slow_on_tensor
@doubts_allowed
def test_sleep(real_data):
    y, sensor = load(real_data / "sleep")
    moments, stepped, best = (
        f(y, sensor, np.full(5, 0.2), pooled=True)
        for f in (khmm.method_of_moments, khmm.two_step, khmm.fit)
    )
    assert_stochastic(stepped.transition)
    assert stepped.log_likelihood > moments.log_likelihood
    assert best.log_likelihood == pytest.approx(-15596.31364, abs=1e-4)
    assert best.iterations <= 30
    assert best.status == khmm.Status.DEPENDENT_ERRORS
    assert (best.transition == 0).sum() == 7
    assert khmm.goodness_of_fit(y, best).p_value < 1e-10


def test_transplant(real_data):
    y, sensor = load(real_data / "transplant")
    known = np.where(np.triu(np.ones((4, 4))), np.nan, 0)
    estimate = khmm.fit(y, sensor, [1, 0, 0, 0], pooled=True, known=known)
    assert estimate.log_likelihood == pytest.approx(-1802.61799, abs=1e-4)
    close(estimate.transition.diagonal(), [0.87452, 0.71424, 0.68396, 1], 2e-5)


@pytest.mark.one_backend
def test_transplant_by_month(real_data):
    """Hardly any two visits are adjacent. The value is EM's from a matrix near the identity."""
    sequences = []
    for _, visits in pd.read_csv(real_data / "transplant" / "visits.csv").groupby("patient"):
        order, months = np.arange(len(visits)), (12 * visits.years).round().astype(int)
        months = np.maximum.accumulate(months - order) + order  # one visit to a month
        sequences.append(np.full(months.max() + 1, khmm.MISSING))
        sequences[-1][months] = visits.state - 1
    known = np.where(np.triu(np.ones((4, 4))), np.nan, 0)
    _, sensor = load(real_data / "transplant")
    estimate = khmm.fit(sequences, sensor, [1, 0, 0, 0], pooled=True, known=known)
    assert estimate.log_likelihood == pytest.approx(-1967.901, abs=2e-3)


@pytest.mark.slow
@pytest.mark.one_backend
@pytest.mark.parametrize(("kind", "most"), [("random", 0.016), ("shifted", 0.019)])
def test_scorers_with_labelled_nights(real_data, kind, most):
    tasks = list(accuracy.scorer_tasks(real_data / "scorers", kind))
    figures = accuracy.mean_score("fit_robust, sequences", tasks)
    assert figures["rmse"] < most
    assert 0.92 < figures["coverage"] < 0.975
    assert figures["width"] < 0.055


@pytest.mark.slow
@pytest.mark.one_backend
def test_scorers_with_a_matrix_alone(real_data):
    tasks = list(accuracy.scorer_tasks(real_data / "scorers", "random", scale=0))
    methods = ("fit, matrix", "ignoring the sensor", "fit_robust, matrix")
    plain, ignoring, guard = (accuracy.mean_score(method, tasks) for method in methods)
    assert (len(tasks), plain["dependent"]) == (11, 1)
    assert guard["rmse"] < ignoring["rmse"] < plain["rmse"]
    assert guard["coverage"] > 0.9


@pytest.mark.survey
@pytest.mark.one_backend
def test_sensors_from_five_fields(real_data):
    rows = {row["work"]: row for row in fields.on_fields(real_data / "sensors", 1)}
    for name, most in {
        "symbols, random splits: all 15": 1.05,
        "symbols, shifted splits: all 15": 0.85,
        "scores, random splits: all 4": 0.82,
        "scores, shifted splits: all 4": 0.6,
    }.items():
        assert rows[name]["ratio"] < most
        assert rows[name]["worst"] < 2.4
        assert rows[name]["coverage"] >= 0.9
        assert rows[name]["least_unflagged"] >= 0.75
