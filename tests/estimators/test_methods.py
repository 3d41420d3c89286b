from functools import partial

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from reference import (
    NAN,
    assert_stochastic,
    central_difference,
    close,
    doubts_allowed,
    hmmlearn_model,
    large,
    noise,
    rmse,
    simulate,
    tensor,
)

import khmm_torch as khmm
from khmm_torch import Status

ESTIMATORS = [khmm.method_of_moments, khmm.two_step, khmm.fit, khmm.baum_welch]


def newton_step(y, model):
    """In the first X - 1 entries of each row, by autograd through the plain scan."""

    def whole(free):
        return torch.cat([free, 1 - free.sum(1, keepdim=True)], 1)

    def value(free):
        return khmm.log_likelihood(y, model._replace(transition=whole(free)), backend="scan")

    free = model.transition[:, :-1]
    hessian = torch.func.hessian(value)(free).reshape(free.numel(), -1)
    move = torch.linalg.solve(hessian, torch.func.grad(value)(free).flatten())
    return whole(free - move.reshape(free.shape))


@pytest.mark.parametrize("constrained", [True, False])
def test_two_step_is_exactly_one_newton_step(constrained):
    model, y = simulate(3, 4, 8000)
    start = khmm.method_of_moments(y, model.sensor, model.initial)
    estimate = khmm.two_step(y, model.sensor, model.initial, constrained=constrained)
    close(estimate.transition, newton_step(y, start.model), 1e-9)
    close(estimate.log_likelihood, khmm.log_likelihood(y, estimate.model), 1e-13)
    assert (estimate.iterations, estimate.status) == (1, 0)


@pytest.mark.parametrize("constrained", [True, False])
def test_two_step_takes_several_steps_from_any_start(constrained):
    model, y = simulate(3, 4, 8000)
    stepped = partial(khmm.two_step, y, model.sensor, model.initial, constrained=constrained)
    first = newton_step(y, model)
    close(stepped(start=model.transition).transition, first, 1e-9)
    twice = stepped(start=model.transition.tolist(), steps=2)
    close(twice.transition, newton_step(y, model._replace(transition=first)), 1e-9)
    assert (twice.iterations, twice.status) == (2, 0)
    close(stepped(start=stepped()).transition, stepped(steps=2).transition, 1e-12)
    close(stepped(steps=6).transition, khmm.fit(y, model.sensor, model.initial).transition, 1e-6)


def test_several_steps_are_differentiable_in_the_sensor_and_the_start():
    model, y = simulate(2, 3, 3000)
    two_steps = partial(khmm.two_step, steps=2)

    def entry(logits, estimator=two_steps):
        sensor, start = (x.softmax(1) for x in logits.split([3, 2], 1))
        return estimator(y, sensor, start=start).transition[0, 0]

    logits = torch.cat([model.sensor, tensor([[0.7, 0.3], [0.3, 0.7]])], 1).log().requires_grad_()
    (gradient,) = torch.autograd.grad(entry(logits), logits)
    for part in (tensor([1, 1, 1, 0, 0]), tensor([0, 0, 0, 1, 1])):
        direction = noise(2, 5) * part
        expected = central_difference(entry, logits.detach(), direction, 1e-5)
        close((gradient * direction).sum(), expected, 1e-3)
    assert not torch.autograd.grad(entry(logits, khmm.fit), logits)[0][:, 3:].any()


@doubts_allowed
def test_a_bare_step_that_leaves_the_simplex_is_the_last():
    model, y = simulate(3, 3, 1500, batch=8)
    one, three = (khmm.two_step(y, model.sensor, constrained=False, steps=x) for x in (1, 3))
    off = (one.status & Status.OFF_SIMPLEX) > 0
    assert 0 < off.sum() < 8
    assert three.iterations.eq(1).equal(off)
    assert three.transition[off].equal(one.transition[off])
    assert three.status[off].equal(one.status[off])


@doubts_allowed
@given(seed=st.integers(0, 999), steps=st.integers(1, 3), sharpness=st.sampled_from([0, 1, 30]))
@pytest.mark.slow_on_tensor
def test_steps_from_a_poor_start_climb_or_are_flagged(seed, steps, sharpness):
    model, y = simulate(3, 3, 3000, seed)
    start = (sharpness * noise(3, 3, seed=seed)).softmax(1).round(decimals=4)
    stepped = khmm.two_step(y, model.sensor, start=start, steps=steps)
    assert_stochastic(stepped.transition)
    assert stepped.status or stepped.log_likelihood > khmm.fit(y, model.sensor).log_likelihood - 20


@pytest.mark.parametrize("absorbing", [1, 3])
def test_steps_leave_a_start_with_absorbing_states(absorbing):
    model, y = simulate(3, 3, 5000)
    start = torch.cat([torch.eye(3)[:absorbing], model.transition[absorbing:]])
    stepped = khmm.two_step(y, model.sensor, start=start, steps=20)
    close(stepped.transition, khmm.fit(y, model.sensor).transition, 1e-5)


@doubts_allowed
def test_the_gradient_of_several_steps_from_an_absorbing_moment_estimate():
    model, y = simulate(3, 3, 5000)
    known = [[NAN, 0, NAN], [NAN, 0.5, NAN], [NAN] * 3]
    assert khmm.method_of_moments(y, model.sensor, known=known).transition[0, 0] == 1

    def entry(logits):
        return khmm.two_step(y, logits.softmax(1), known=known, steps=2).transition[2, 1]

    logits, direction = model.sensor.log().requires_grad_(), noise(3, 3)
    slope = (torch.autograd.grad(entry(logits), logits)[0] * direction).sum()
    close(slope, central_difference(entry, logits.detach(), direction), 1e-4)


@doubts_allowed
@pytest.mark.parametrize("estimator", [khmm.two_step, partial(khmm.baum_welch, max_iterations=1)])
def test_an_estimate_as_a_start_is_matched_by_its_labels(estimator):
    model, y = simulate(3, 3, 3000)
    y, sensor = y.expand(2, -1), pd.DataFrame(model.sensor.numpy(), list("abc"))
    in_order, shuffled = (khmm.fit(y, sensor.loc[list(x)]) for x in ("abc", "cab"))
    close(estimator(y, sensor, start=shuffled).transition, in_order.transition, 1e-5)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"steps": 0}, "steps must be a whole number"),
        ({"start": [[1, 0], [0, 1]], "bound": 0.1}, "start= replaces"),
        ({"start": [[1, 0], [0, 1]], "stationary": False}, "start= replaces"),
        ({"start": [[1, 1], [0, 1]]}, "row 0 of start sums to 2"),
    ],
)
def test_wrong_starts_and_steps_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        khmm.two_step([0, 1, 1, 0], [[0.9, 0.1], [0.1, 0.9]], **options)


def test_the_bare_step_may_leave_the_simplex_and_says_so():
    model, y = simulate(5, 5, 300, batch=4)
    with pytest.warns(khmm.EstimateWarning, match="INDEFINITE_HESSIAN.*OFF_SIMPLEX") as caught:
        bare = khmm.two_step(y, model.sensor, constrained=False)
    assert [warning.filename for warning in caught] == [__file__]
    assert torch.equal(bare.status & Status.OFF_SIMPLEX > 0, (bare.transition < 0).any((1, 2)))
    assert not bare.log_likelihood.isnan().any()


@pytest.mark.slow_on_tensor
@doubts_allowed
@given(
    states=st.integers(1, 6),
    length=st.integers(2, 400),
    seed=st.integers(0, 999),
    system=st.sampled_from(["paper", "noisy"]),
)
def test_the_step_is_stochastic_and_never_less_likely(states, length, seed, system):
    model, y = simulate(states, states + seed % 2, length, seed, batch=3, system=system)
    start, stepped = (f(y, model.sensor) for f in (khmm.method_of_moments, khmm.two_step))
    assert_stochastic(stepped.transition)
    assert (stepped.log_likelihood >= start.log_likelihood - 1e-10).all()
    assert stepped.stderr.isfinite().all()


@pytest.mark.slow_on_tensor
@doubts_allowed
@pytest.mark.parametrize(
    ("states", "length", "margin", "error"),
    [(3, 10_001, 1.2, 0.0098), large(5, 100_001, 1.1, 0.0035)],
)
def test_the_step_wins_back_the_accuracy_that_moments_lose(states, length, margin, error):
    model, y = simulate(states, states, length, batch=100)
    moments, stepped, best = (rmse(f(y, model.sensor), model).median() for f in ESTIMATORS[:3])
    assert stepped < margin * best
    assert moments > 1.3 * best
    assert best == pytest.approx(error, abs=0.0005)


def test_em_follows_hmmlearn_and_reports_its_cap():
    model, y = simulate(3, 4, 2000)
    start = khmm.random_hmm(3, 3, seed=9).transition
    peer = hmmlearn_model(model._replace(transition=start), n_iter=4, tol=0).fit(y[:, None].numpy())
    with pytest.warns(khmm.EstimateWarning, match="NOT_CONVERGED"):
        estimate = khmm.baum_welch(y, model.sensor, model.initial, start=start, max_iterations=4)
    close(estimate.transition, peer.transmat_, 1e-11)
    close(estimate.log_likelihood, peer.score(y[:, None].numpy()), 1e-12)
    assert (estimate.iterations, estimate.status) == (4, Status.NOT_CONVERGED)


def test_em_leaves_a_start_with_zeros():
    model, y = simulate(3, 3, 5000)
    estimate = khmm.baum_welch(y, model.sensor, start=torch.eye(3))
    close(estimate.transition, khmm.fit(y, model.sensor).transition, 1e-4)


@pytest.mark.slow_on_tensor
@pytest.mark.parametrize(("states", "length"), [(2, 500), (5, 1500), (14, 12_000)])
def test_fit_reaches_the_maximum(states, length):
    model, y = simulate(states, states, length)
    estimate = khmm.fit(y, model.sensor, model.initial)
    peer = hmmlearn_model(model, n_iter=60, tol=0, implementation="scaling").fit(y[:, None].numpy())
    assert estimate.log_likelihood >= peer.score(y[:, None].numpy()) - 1e-9
    # At a maximum the slope is level over a row's positive entries, and no higher at its zeros.
    score = torch.func.grad(lambda m: khmm.log_likelihood(y, m))(estimate.model).transition
    excess = score / (score * estimate.transition).sum(1, keepdim=True) - 1
    assert excess.max() < 1e-7
    assert excess[estimate.transition > 0].min() > -1e-7


def test_fit_reports_its_cap_takes_a_start_and_shows_progress(capsys):
    model, y = simulate(4, 4, 2000)
    with pytest.warns(khmm.EstimateWarning, match="NOT_CONVERGED"):
        early = khmm.fit(y, model.sensor, max_iterations=1)
    later = khmm.fit(y, model.sensor, start=early, progress=True)
    assert "1/1" in capsys.readouterr().err
    close(later.transition, khmm.fit(y, model.sensor).transition, 1e-8)
    assert khmm.fit(y, model.sensor, start=later.transition).iterations == 1


def test_too_many_symbols_for_the_budget_are_fitted_as_evidence():
    model, y = simulate(2, 2, 2000)
    sensor = model.sensor.repeat(1, 500) / 500  # each symbol under 500 names
    with khmm.memory_budget(0.01):
        with pytest.raises(ValueError, match=r"2 states and 1000 symbols.*as khmm\.Evidence"):
            khmm.fit(y, sensor)
        found = khmm.fit(khmm.Evidence(sensor.T[y.long()].log()))
    close(found.transition, khmm.fit(y, model.sensor).transition, 1e-5)


@pytest.mark.slow_on_tensor
@doubts_allowed
@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_a_problem_does_not_depend_on_its_batch(estimator):
    model, y = simulate(3, 3, 300, batch=(2, 3))
    y[0, 1], y[1, 0, 20:] = khmm.MISSING, 1
    if estimator is khmm.baum_welch:
        estimator = partial(estimator, tolerance=1e-2)
    with khmm.memory_budget(5e-5):
        batch = estimator(y, model.sensor, model.initial)
    assert batch.status[0, 1] & Status.ROW_WITHOUT_EVIDENCE
    for place in set(np.ndindex(2, 3)) - {(0, 1)}:
        alone = estimator(y[place], model.sensor[place], model.initial[place])
        close(batch[place].transition, alone.transition, 1e-7)
        assert (batch[place].status, batch[place].iterations) == (alone.status, alone.iterations)


@pytest.mark.slow_on_tensor
@doubts_allowed
@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_lists_and_lengths_agree(estimator):
    model, y = simulate(3, 3, 1500)
    y, lengths = y.reshape(5, 300), [300, 1, 0, 211, 64]
    parts = [row[:length] for row, length in zip(y, lengths, strict=True)]
    for pooled in (True, False):
        listed = estimator(parts, model.sensor, pooled=pooled)
        close(
            estimator(y, model.sensor, lengths=lengths, pooled=pooled).transition, listed.transition
        )
        close(listed.log_likelihood, khmm.log_likelihood(parts, listed.model, pooled=pooled))


@pytest.mark.parametrize("estimator", [khmm.fit, khmm.baum_welch])
def test_an_unknown_start_is_estimated_when_pooled(estimator):
    model = khmm.random_hmm(3, 3, seed=0)._replace(initial=tensor([0.7, 0.2, 0.1]).expand(2000, 3))
    y = khmm.sample(model, 5, seed=0)
    estimate = estimator(y, model.sensor, pooled=True)
    peer = hmmlearn_model(estimate.model, n_iter=3, tol=0, implementation="scaling")
    peer.params = "st"
    peer.fit(y.reshape(-1, 1).numpy(), [5] * 2000)
    close(estimate.model.initial, peer.startprob_, 1e-4)
    close(estimate.transition, peer.transmat_, 1e-4)
    close(estimate.model.initial, model.initial[0], 0.06)


def test_fit_and_em_agree_with_gaps_held_entries_and_pseudocounts():
    model, y = simulate(3, 3, 900)
    y = y.where(noise(900) < 0.5, khmm.MISSING)
    options = {"known": tensor([[NAN, 0.1, NAN], [0, NAN, NAN], [0.2, 0.1, 0.7]]), "pseudocount": 2}
    newton, em = (
        khmm.fit(y, model.sensor, **options),
        khmm.baum_welch(y, model.sensor, tolerance=1e-12, **options),
    )
    close(newton.transition, em.transition, 1e-6)
    close(newton.log_likelihood, khmm.log_likelihood(y, newton.model), 1e-13)
    held = ~options["known"].isnan()
    close(newton.transition[held], options["known"][held], 1e-15)
    assert torch.equal(newton.stderr == 0, held)


@pytest.mark.parametrize("estimator", [khmm.fit, khmm.baum_welch])
def test_evidence_from_symbols_gives_the_same_maximum(estimator):
    model, y = simulate(3, 4, 4000)
    logs = model.sensor.mT[y].log()
    y[::7], logs[::7] = khmm.MISSING, 0
    expected, actual = estimator(y, model.sensor), estimator(khmm.Evidence(logs))
    close(actual.transition, expected.transition, 1e-8)
    close(actual.stderr, expected.stderr, 1e-6)
    close(actual.log_likelihood, expected.log_likelihood, 1e-12)


@pytest.mark.slow_on_tensor
def test_two_step_on_overlapping_gaussian_levels_matches_em():
    model = khmm.random_hmm(3, 3, batch=6, seed=0)
    _, states = khmm.sample(model, 40_001, seed=0, return_states=True)
    signal = states + 0.6 * noise(*states.shape)
    evidence = khmm.Evidence(-0.5 * ((signal[..., None] - torch.arange(3)) / 0.6) ** 2)
    moments, stepped, em = (
        rmse(f(evidence), model).mean()
        for f in (khmm.method_of_moments, khmm.two_step, khmm.baum_welch)
    )
    assert stepped < 1.1 * em
    assert moments < 3 * em


@pytest.mark.slow_on_tensor
@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_arguments_and_global_state_are_left_alone(estimator):
    model, y = simulate(3, 3, 3000)
    copies, state = [x.clone() for x in (y, *model)], torch.get_rng_state()
    estimate = estimator(y, model.sensor, model.initial)
    assert all(map(torch.equal, (y, *model), copies))
    assert torch.equal(state, torch.get_rng_state())
    expected = estimator(y, model.sensor, model.initial).stderr
    y.zero_()
    model.sensor.fill_(1 / 3)
    close(estimate.stderr, expected)
