"""An interval under status OK holds as often as it says, and sound fits are left unflagged."""

import numpy as np
import pytest
from problems import posed
from reference import close, coverage, doubts_allowed, simulate, sticky, survey, tensor

import khmm_torch as khmm
from khmm_torch import Status
from khmm_torch.optimize.model import expand, quadratic_model
from khmm_torch.optimize.variances import variances

pytestmark = [doubts_allowed, pytest.mark.one_backend]
CHAIN = [[0.8, 0.15, 0.05], [0.1, 0.75, 0.15], [0.15, 0.15, 0.7]]


def copies(transition, sensor, count, length):
    initial = np.full((count, len(sensor)), 1 / len(sensor))
    model = khmm.HMM(tensor(transition), tensor(sensor), tensor(initial))
    return model, khmm.sample(model, length, seed=0)


def silent_misses(estimate, model):
    lower, upper = estimate.interval(0.95)
    missed = (model.transition < lower) | (model.transition > upper)
    return float((missed & (estimate.status == 0)[:, None, None]).double().mean())


def from_counts(y, sensor):
    return khmm.fit_counts(khmm.WindowCounts(sensor.shape[-1], window=4).update(y), sensor)


@pytest.mark.slow
@pytest.mark.parametrize("estimator", [khmm.fit, khmm.two_step, from_counts])
@pytest.mark.parametrize("distance", [0.02, 0.1])
def test_close_sensor_rows(estimator, distance):
    sensor = [[0.75, 0.15, 0.1], [0.75 - distance, 0.15 + distance, 0.1], [0.1, 0.1, 0.8]]
    model, y = copies(CHAIN, sensor, 30, 4000)
    assert silent_misses(estimator(y, model.sensor), model) <= 0.07


def test_an_estimate_that_overstates_the_moves_does_not_escape_the_flag():
    """Those few fits would be the ones furthest from the truth."""
    model, y = copies(CHAIN, [[0.75, 0.15, 0.1], [0.66, 0.24, 0.1], [0.1, 0.1, 0.8]], 20, 20_000)
    estimate = khmm.fit(y, model.sensor)
    assert (estimate.transition[:, 0, 0] < 0.55).any()
    assert estimate.status.all()


def test_enough_data_tells_close_rows_apart():
    model, y = copies(CHAIN, [[0.75, 0.15, 0.1], [0.6, 0.3, 0.1], [0.1, 0.1, 0.8]], 1, 300_000)
    assert khmm.fit(y, model.sensor).status == 0
    assert khmm.fit(y[:, :3000], model.sensor).status & Status.WEAKLY_IDENTIFIED


def test_two_step_on_little_data():
    model, y = simulate(5, 5, 3000, batch=100)
    estimate = khmm.two_step(y, model.sensor)
    assert coverage(estimate, model) >= 0.93
    best = khmm.fit(y, model.sensor)
    short = best.log_likelihood - estimate.log_likelihood
    far = (estimate.status & Status.FAR_FROM_MAXIMUM) > 0
    assert 10 < far.sum() < 50
    assert short[far].min() > 9
    assert short[~far].max() < 11
    widened = best.stderr.hypot(estimate.transition - best.transition)
    inside = far[:, None, None] & (best.transition > 0)
    assert (estimate.stderr / widened - 1)[inside].abs().max() < 0.02


@pytest.mark.parametrize(("states", "stay", "length"), [(2, 0.999, 50_000), (3, 0.98, 5000)])
def test_two_step_on_slow_chains(states, stay, length):
    model, y = copies(sticky(states, stay), sticky(states, 0.85), 40, length)
    estimate = khmm.two_step(y, model.sensor)
    short = khmm.fit(y, model.sensor).log_likelihood - estimate.log_likelihood
    assert (short > 10).sum() >= 10
    assert (estimate.status[short > 10] & Status.FAR_FROM_MAXIMUM).all()
    assert coverage(estimate, model) >= 0.92


def test_the_errors_of_two_step_include_the_way_that_is_left():
    model, y = copies(sticky(2, 0.999), sticky(2, 0.9), 1, 100_000)
    stepped, best = khmm.two_step(y, model.sensor), khmm.fit(y, model.sensor)
    distance = stepped.transition - best.transition
    assert (distance.abs() > 2 * best.stderr).any()
    close(stepped.stderr, best.stderr.hypot(distance), 0.05)


@pytest.mark.parametrize(
    ("states", "length", "count"),
    [
        (2, 3000, 100),
        (3, 1000, 1000),
        (5, 1000, 100),
        survey(5, 100_000, 500),
        survey(10, 10_000, 100),
    ],
)
def test_sound_fits_are_not_flagged(states, length, count):
    model, y = simulate(states, states, length, batch=count)
    assert (khmm.fit(y, model.sensor).status != 0).double().mean() <= 0.01


def test_few_moves_in_plain_sight_are_not_weak():
    model, y = copies(sticky(3, 0.998), sticky(3, 0.9), 30, 10_000)
    assert not khmm.fit(y, model.sensor).status.any()


@pytest.mark.parametrize("estimator", [khmm.fit, khmm.baum_welch])
def test_states_with_one_sensor_row_are_unidentified(estimator):
    sensor = sticky(14, 0.9)
    sensor[-1] = sensor[-2]
    model, y = copies(sticky(14, 0.6), sensor, 1, 3000)
    options = {"start": model.transition, "max_iterations": 2}
    assert estimator(y, sensor, **options).status & Status.UNIDENTIFIED
    known = np.full((14, 14), np.nan)
    known[:-2, -1] = 0  # the second is reached only through the first, as in a longer dwell time
    assert not estimator(y, sensor, known=known, **options).status & Status.UNIDENTIFIED


@pytest.mark.parametrize("states", [4, 12, 24])
@pytest.mark.parametrize("estimator", [khmm.fit, khmm.baum_welch])
def test_unidentified_at_any_number_of_states(estimator, states):
    """In sequences of two steps whose first is unseen, only a mixture of the rows shows."""
    sensor, first = sticky(states, 0.95), np.full(states, 1 / states)
    model = khmm.HMM(sticky(states, 0.3), sensor, np.tile(first, (300 * states, 1)))
    y, options = khmm.sample(model, 2, seed=0), {"pooled": True, "start": model.transition}
    assert estimator(y, sensor, first, **options).status == 0
    y[:, 0] = khmm.MISSING
    assert estimator(y, sensor, first, **options).status & Status.UNIDENTIFIED


def test_the_largest_variance_without_a_hessian():
    sensor = sticky(6, 0.8)
    sensor[1] = sensor[0] + 0.1 * (sensor[1] - sensor[0])
    model, y = copies(sticky(6, 0.7), sensor, 2, 10_000)
    estimate, problem = khmm.fit(y, model.sensor), posed(y, model.sensor)
    theta = problem.model.of(estimate.transition, estimate.model.initial[:, None])
    models = (
        quadratic_model(problem.objective, theta, expand(problem.objective, theta, dense))
        for dense in (True, False)
    )
    exact, bounds = (variances(x, theta == 0, slice(36)) for x in models)
    assert (bounds <= 1.001 * exact + 1e-12).all()
    assert (bounds.amax(1) > 0.5 * exact.amax(1)).all()
