"""The flag for data that contradicts independent errors."""

import numpy as np
import pytest
import torch
from hard import FAMILIES, problem_of
from reference import close, doubts_allowed, simulate, sticky, survey

import khmm_torch as khmm
from benchmarks import imperfect
from khmm_torch.estimators.core import dependence
from khmm_torch.markov.simulate import sample_with_runs

FLAG = khmm.Status.DEPENDENT_ERRORS


@pytest.fixture
def p_values(monkeypatch):
    found, own = [], dependence.p_values
    monkeypatch.setattr(
        dependence,
        "p_values",
        lambda *x: found.append(torch.from_numpy(own(*x))) or found[-1].numpy(),
    )
    return found


@pytest.mark.one_backend
@pytest.mark.parametrize("counted", [False, True])
@pytest.mark.parametrize("kind", ["errs in runs", "repeats itself", "majority of five"])
def test_dependent_errors_are_flagged(kind, counted):
    model = sticky(3, 0.9), sticky(3, 0.8)
    nights = imperfect.draw(np.random.default_rng(0), kind, model, 10, 1000)
    calibration = khmm.Calibration(*nights)
    with pytest.warns(khmm.EstimateWarning, match="DEPENDENT_ERRORS.*fit_robust"):
        estimate = khmm.fit(
            nights.symbols, calibration if counted else calibration.matrix, pooled=True
        )
    assert estimate.status & FLAG


@doubts_allowed
def test_each_problem_is_judged_as_it_would_be_alone(p_values):
    """The alphabet is lumped, for each sensor in its own way."""
    model, y = simulate(2, 9, 2000, batch=2)
    y[1] = sample_with_runs(khmm.HMM(*(x[1] for x in model)), 2000, 0.8, 0)[1]
    y[:, ::17] = khmm.MISSING
    assert (khmm.fit(y, model.sensor).status & FLAG).tolist() == [0, FLAG]
    khmm.fit(y[0], model.sensor[0])
    close(p_values[1], p_values[0][:1], 1e-6)


@pytest.mark.one_backend
@doubts_allowed
@pytest.mark.parametrize(
    ("states", "symbols", "steps", "cases"),
    [(2, 2, 1000, 0), (3, 7, 1000, 0), (2, 3, 2000, 100), survey(5, 5, 10_000, 0)],
)
def test_p_values_are_uniform_where_the_model_is_right(p_values, states, symbols, steps, cases):
    model, y = simulate(states, symbols, steps, batch=400)
    sensor = model.sensor
    if cases:
        sensor = khmm.Calibration.from_counts(np.random.default_rng(0).multinomial(cases, sensor))
    assert (khmm.fit(y, sensor).status & FLAG).count_nonzero() <= 2
    found = torch.cat(p_values)
    assert 0.42 < (found < 0.5).double().mean() < 0.58
    assert 0.02 < (found < 0.05).double().mean() < 0.08


@pytest.mark.survey
@pytest.mark.one_backend
@doubts_allowed
@pytest.mark.parametrize("family", FAMILIES)
def test_hard_problems_are_not_flagged(family):
    fits = (problem_of(family, seed).solved_by(khmm.fit) for seed in range(100))
    assert sum(bool(estimate.status & FLAG) for estimate in fits) <= 1


@pytest.mark.one_backend
def test_a_sensor_that_never_errs_is_not_blamed_for_the_chain():
    assert khmm.fit([0, 0, 1, 1] * 500, np.eye(2)).status == 0


@pytest.mark.one_backend
def test_labelled_sequences_show_what_the_symbols_cannot():
    """Symbols that come a step late are those of the same chain, seen with independent errors."""
    model = khmm.HMM(sticky(2, 0.98), sticky(2, 0.8), [0.5, 0.5])
    y, states = khmm.sample(model, 20_000, seed=0, return_states=True)
    calibration = khmm.Calibration(states[1:], y[:-1])
    assert khmm.fit(y[:2000], calibration.matrix).status == 0
    with pytest.warns(khmm.EstimateWarning, match="DEPENDENT_ERRORS"):
        khmm.fit(y[:2000], calibration)
