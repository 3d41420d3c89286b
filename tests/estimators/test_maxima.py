"""Whether a search ends on the highest maximum, or says that it may not have."""

import hard
import numpy as np
import pytest
import torch
from reference import close, doubts_allowed, simulate, sticky, survey

import khmm_torch as khmm
from khmm_torch.estimators.core import maximise

pytestmark = [doubts_allowed, pytest.mark.one_backend]
# A single search from the moment estimate ends below EM on each of these.
TRAPS = [
    (hard.sparse_visits, 10),
    *((hard.slow_chain, seed) for seed in (7, 17)),
    *((hard.close_sensor_rows, seed) for seed in (1, 3, 10)),
]
BELOW_EM = khmm.Status.SEVERAL_MAXIMA | khmm.Status.NOT_CONVERGED


def shortfall(problem):
    estimate = problem.solved_by(khmm.fit)
    return hard.em_from_truth(problem) - float(estimate.log_likelihood), int(estimate.status)


@pytest.mark.parametrize(("family", "seed"), TRAPS)
def test_a_poor_moment_estimate_does_not_trap_the_search(family, seed):
    assert shortfall(hard.problem_of(family, seed))[0] < 0.01


@pytest.mark.slow
@pytest.mark.parametrize("family", hard.FAMILIES)
@pytest.mark.parametrize("count", [4, survey(100)])
def test_fit_is_never_below_em_from_the_truth_in_silence(family, count):
    for seed in range(count):
        below, status = shortfall(hard.problem_of(family, seed))
        assert below < 0.01 or status & BELOW_EM, seed


def test_ten_slow_states_take_fewer_iterations_than_em():
    problem = hard.drawn(np.random.default_rng(0), sticky(10, 0.999), sticky(10, 0.5), 1, 40_000)
    estimate = problem.solved_by(khmm.fit)
    assert estimate.status == 0
    assert estimate.iterations <= 20
    assert estimate.log_likelihood > hard.em_from_truth(problem) - 1e-4


def test_a_chain_and_its_mirror_image_are_rival_maxima():
    """At even lags, staying with probability p and with 1 - p give the same data."""
    problem = hard.drawn(np.random.default_rng(0), sticky(2, 0.9), sticky(2, 0.95), 1, 4000)
    problem.y[:, 3::2] = khmm.MISSING
    problem.y[:, :3] = [[0, 0, 1]]  # one pair for each side
    rival = problem.solved_by(khmm.fit, start=sticky(2, 0.1))
    estimate = problem.solved_by(khmm.fit, start=sticky(2, 0.9))
    assert (rival.transition - estimate.transition).abs().min() > 0.7
    best = problem.solved_by(khmm.fit)
    assert best.status & khmm.Status.SEVERAL_MAXIMA
    close(best.log_likelihood, max(rival.log_likelihood, estimate.log_likelihood))


def test_equally_high_maxima_are_rivals_too():
    problem = hard.drawn(np.random.default_rng(0), sticky(2, 0.2), sticky(2, 0.95), 1, 4000)
    problem.y[:, 1::2] = khmm.MISSING
    assert problem.solved_by(khmm.fit).status & khmm.Status.SEVERAL_MAXIMA


def test_an_alternating_chain_is_found_from_a_few_odd_gaps():
    problem = hard.drawn(np.random.default_rng(0), sticky(2, 0.05), sticky(2, 0.9), 30, 60)
    seen = np.r_[0:30:2, 31:60:2]
    problem.y[:, np.setdiff1d(np.arange(60), seen)] = khmm.MISSING
    assert shortfall(problem)[0] < 0.01


def in_distant_pairs(transition):
    rng, sensor = np.random.default_rng(0), sticky(len(transition), 0.85)
    firsts = rng.integers(500, 1000, 100).cumsum()
    problem = hard.drawn(rng, transition, sensor, 1, firsts[-1] + 2)
    problem.y[:, np.setdiff1d(np.arange(firsts[-1]), [firsts, firsts + 1])] = khmm.MISSING
    return problem


@pytest.mark.parametrize(
    "transition", [np.roll(np.eye(3), 1, 1), np.kron(1 - np.eye(2), sticky(2, 0.6))]
)
def test_a_phase_that_lasts_across_long_gaps_is_found(transition):
    problem = in_distant_pairs(transition)
    top = problem.solved_by(khmm.fit, start=transition).log_likelihood
    assert problem.solved_by(khmm.fit).log_likelihood > top - 1e-4
    assert problem.solved_by(khmm.two_step).status & khmm.Status.FAR_FROM_MAXIMUM


@pytest.mark.parametrize("tied", [None, [[1, 0, 0], [0, 1, 0], [0, 0, 0]]])
def test_a_phase_is_found_with_a_calibration_and_ties_too(tied):
    problem = in_distant_pairs(cycle := np.roll(np.eye(3), 1, 1))
    sensor = khmm.Calibration.from_counts((sticky(3, 0.85) * 1000).round())
    found, top = (khmm.fit(problem.y[0], sensor, tied=tied, start=x) for x in (None, cycle))
    assert found.log_likelihood > top.log_likelihood - 1e-4


def test_only_the_chain_that_keeps_its_phase_is_pruned_in_a_batch():
    problems = [in_distant_pairs(x) for x in (sticky(3, 0.1), np.roll(np.eye(3), 1, 1))]
    together = khmm.fit(np.concatenate([x.y for x in problems]), problems[0].truth.sensor)
    alone = [x.solved_by(khmm.fit).transition for x in problems]
    close(together.transition, torch.stack(alone), 1e-5)
    assert (together.status & khmm.Status.SEVERAL_MAXIMA).bool().tolist() == [False, True]


def test_a_batch_gives_each_problem_its_own_answer():
    model, y = simulate(3, 3, 1500, batch=6, system="noisy")
    together = khmm.fit(y, model.sensor)
    alone = [khmm.fit(*one) for one in zip(y, model.sensor, strict=True)]
    close(together.log_likelihood, torch.stack([x.log_likelihood for x in alone]), 1e-10)
    assert together.status.tolist() == [int(x.status) for x in alone]


def test_counts_reach_the_maximum_of_a_slow_chain():
    model = khmm.HMM(sticky(3, 0.995), sticky(3, 0.6), np.full((8, 3), 1 / 3))
    counts = khmm.WindowCounts(3, window=6).update(khmm.sample(model, 200_000, seed=0))
    assert (khmm.fit_counts(counts, model.sensor).transition.diagonal(0, 1, 2) > 0.95).all()


def test_ordinary_problems_are_searched_once(monkeypatch):
    model, y = simulate(5, 5, 10_000, batch=20)
    monkeypatch.delattr(maximise, "Restarts")
    assert not khmm.fit(y, model.sensor).status.any()


def test_the_highest_search_goes_on_after_the_others_are_cut_short(monkeypatch):
    problem = hard.problem_of(hard.sparse_visits, 10)
    expected = problem.solved_by(khmm.fit)
    monkeypatch.setattr(maximise, "_PATIENCE", 1)
    estimate = problem.solved_by(khmm.fit)
    assert not estimate.status & khmm.Status.NOT_CONVERGED
    close(estimate.log_likelihood, expected.log_likelihood)
