"""Observed beside expected counts, and the time spent in each state."""

import numpy as np
import pytest
import torch
from reference import NAN, close, doubts_allowed, noise, tensor
from scipy.integrate import quad_vec
from scipy.linalg import expm
from visits import INITIAL, KNOWN, SENSOR, generator, visited

import khmm_torch as khmm

pytestmark = [doubts_allowed, pytest.mark.one_backend]
COUNT, (Y, TIMES) = 90, visited(90)
LENGTHS, WEIGHTS, DOSES = 1 + torch.arange(90) % 5, torch.arange(90) % 4, noise(90, 5, 1)
CODED = Y.masked_fill(noise(90, 5, seed=1) > 1, -1).masked_fill((Y < 2) & (DOSES[..., 0] > 1), 9)
DATA = {"lengths": LENGTHS, "weights": WEIGHTS, "covariates": DOSES}


def by_hand(estimate, times, at, over):
    """One sequence and one time after the other."""
    observed, expected = np.zeros((2, len(at), 3))
    for s, (k, time) in ((s, x) for s in range(COUNT) for x in enumerate(at)):
        y, elapsed = (x[s, : LENGTHS[s]].tolist() for x in (CODED, times - times[:, :1]))
        rows = list(zip(y, elapsed, strict=True))
        shown = [code for code, t in rows if t <= time and 0 <= code < 3]
        if not shown or not (shown[-1] == 2 or any(code >= 0 and t >= time for code, t in rows)):
            continue
        shares = estimate.derive("probabilities", after=0, covariates=DOSES[s, 0]).value.numpy()
        edges = np.clip([*(elapsed[:-1] or [0]), np.inf], 0, time)
        for dose, span in zip(DOSES[s], np.diff(edges), strict=False):
            shares = shares @ over(dose, span)
        observed[k, shown[-1]] += WEIGHTS[s]
        expected[k] += float(WEIGHTS[s]) * shares @ SENSOR.numpy()
    return observed, expected


def test_visits_are_counted_and_expected_one_by_one():
    options = {"known": KNOWN, "exact_entry": [2], "censored": {9: [0, 1]}, "pooled": True}
    options |= {"initial_covariates": True}
    estimate = khmm.fit_rates(CODED, TIMES, SENSOR, **options, **DATA)
    table = khmm.prevalence(CODED, estimate, times=TIMES, at=(at := [2.5, 0, 9]), **DATA)

    def over(dose, span):
        return expm(
            span * generator(estimate.rates * (dose * estimate.coefficients[0]).exp()).numpy()
        )

    observed, expected = by_hand(estimate, TIMES, at, over)
    close(table.observed, observed)
    close(table.expected, expected, 1e-8)


def test_steps_are_counted_and_expected_one_by_one():
    options = {"known": KNOWN.where(torch.eye(3) == 0, NAN), "censored": {9: [0, 1]}}
    estimate = khmm.fit(CODED, SENSOR, INITIAL, pooled=True, **options, **DATA)
    table = khmm.prevalence(CODED, estimate, at=(at := [0, 3, 6]), **DATA)

    def over(dose, span):
        return estimate.derive("transition", after=span, covariates=dose).value.numpy()

    observed, expected = by_hand(estimate, torch.arange(5).expand(COUNT, -1), at, over)
    close(table.observed, observed)
    close(table.expected, expected, 1e-8)


def test_controls_and_cuts_act_on_what_is_expected():
    y, waves = khmm.sample(khmm.random_hmm(2, 2, batch=200, seed=0), 3, seed=0), [0, 1, 1]
    by_wave = khmm.fit(y, np.eye(2), pooled=True, controls=waves)
    table = khmm.prevalence(y, by_wave, controls=waves)
    assert table.at.tolist() == [0, 1, 2]
    close(table.expected, table.observed, 1e-6)
    by_period = khmm.fit_rates(y, [5, 6, 7], np.eye(2), pooled=True, cuts=[6])
    close(
        khmm.prevalence(y, by_period, times=[5, 6, 7], at=[0, 1, 2]).expected, table.observed, 1e-5
    )


def test_a_code_for_one_symbols_states_counts_as_that_symbol():
    estimate = khmm.fit(Y, SENSOR, pooled=True, known=KNOWN.where(torch.eye(3) == 0, NAN))
    coded = Y.masked_fill(Y == 2, 9)
    other = khmm.fit(coded, SENSOR, pooled=True, start=estimate, censored={9: [2]})
    close(khmm.prevalence(coded, other).observed, khmm.prevalence(Y, estimate).observed)


def test_a_batch_is_shown_one_problem_at_a_time():
    y, times = Y.view(2, -1, 5), TIMES.view(2, -1, 5)
    estimate = khmm.fit_rates(y, times, SENSOR, INITIAL, pooled=True, known=KNOWN)
    table = khmm.prevalence(y, estimate, times=times)
    alone = khmm.prevalence(y[1], estimate[1], times=times[1], at=table.at)
    assert str(table[1]) == str(alone)
    assert table.at.tolist() == list(range(len(table.at)))
    frame = alone.to_frame()
    close(frame.query("time == 2").expected.tolist(), alone.expected[2])
    lines = alone.plot().axes[0].lines
    close(lines[1].get_ydata(), alone.observed[:, 0] / alone.observed.sum(1))
    with pytest.raises(ValueError, match="select one problem"):
        table.plot()


@pytest.mark.parametrize("at", [[], [-1], [0.5], [NAN], ["2020-01-01"]])
def test_what_are_no_steps_is_refused(at):
    with pytest.raises(ValueError, match="at must"):
        khmm.prevalence(Y, khmm.fit(Y, SENSOR, pooled=True), at=at)


@pytest.mark.parametrize("unit", [1, 3e7])
def test_the_time_in_each_state_is_the_integral_of_its_probability(unit):
    estimate = khmm.fit_rates(Y, TIMES * unit, SENSOR, INITIAL, pooled=True, known=KNOWN)
    found = estimate.derive("time_in_state", after=tensor([0, 3, 1e4]) * unit)
    spent, _ = quad_vec(lambda t: expm(t * unit * estimate.rates.numpy()), 0, 3)
    close(found.value[:2] / unit, np.stack([0 * spent, spent]), 1e-8, 1e-12)
    # In the end, the time alive is that until death.
    life = estimate.derive("first_passage")
    close(found.value[2, :2, :2].sum(1), life.value[:2, 2], 1e-8)
    close(found.stderr[2, :2, 2], life.stderr[:2, 2], 1e-5)


def test_the_steps_in_each_state_add_up_the_powers():
    estimate = khmm.fit(Y, SENSOR, pooled=True)
    found = estimate.derive("time_in_state", after=3)
    expected = estimate.derive(lambda x: sum(x.transition.matrix_power(k) for k in range(3)))
    close(found.value, expected.value)
    close(found.stderr, expected.stderr, 1e-8, 1e-12)
