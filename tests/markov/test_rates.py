"""The matrix exponential, and decoding and drawing in continuous time."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from reference import close, noise, tensor
from scipy import stats
from scipy.linalg import expm
from visits import EFFECTS, ILLNESS, INITIAL, RATES, SENSOR, generator, path_weights, planned

import khmm_torch as khmm
from khmm_torch.markov.exponential import exponentials

one_backend = pytest.mark.one_backend


@one_backend
@given(st.integers(1, 12), st.integers(0, 999), st.sampled_from([1, 20]), st.floats(-6, 2))
def test_exponentials_equal_scipys(states, seed, count, scale):
    matrix = generator(noise(states, states, seed=seed).exp() * (noise(states, states) > -0.5))
    times = noise(count, seed=seed).exp() * 10**scale
    expected = np.stack([expm(matrix.numpy() * t) for t in times.tolist()])
    close(exponentials(matrix, times), tensor(expected), 0, 2e-11)


@one_backend
@pytest.mark.parametrize("count", [1, 9])
def test_repeated_eigenvalues_give_poisson_probabilities_to_their_last_digits(count):
    matrix, times = generator(torch.diag(torch.ones(7), 1).double()), tensor([0, 1e-9, 0.4, 3, 300])
    found = exponentials(matrix.expand(5, 8, 8), times[:, None].expand(-1, count))[:, 0]
    expected = stats.poisson.pmf(np.arange(7), times.numpy()[:, None])
    np.testing.assert_allclose(found[:, 0, :7], expected, rtol=1e-11)
    assert not found.tril(-1).any()


@one_backend
def test_a_very_long_gap_gives_the_long_run_even_beside_a_very_fast_rate():
    model = khmm.RateModel([[0, 1e6, 0], [1e6, 0, 1e-12], [0, 3e-12, 0]], None, [1, 0, 0])
    close(model.transition(1e30), tensor([3 / 7, 3 / 7, 1 / 7]).expand(3, 3), 1e-11)
    close(model.transition(1e12)[2, 2], tensor(1 / 7 + 6 / 7 * np.exp(-3.5)), 1e-11)


@one_backend
def test_the_gradient_of_the_exponential_is_that_of_torchs_also_at_zero_rates():
    def gradient(exponential, rates):
        rates, times = rates.clone().requires_grad_(), tensor([0, 0.1, 2, 40]).requires_grad_()
        value = (exponential(generator(rates), times) * noise(4, 3, 3)).sum()
        return torch.cat([x.flatten() for x in torch.autograd.grad(value, (rates, times))])

    for rates in (RATES, 0 * RATES):
        expected = gradient(lambda q, t: torch.matrix_exp(q * t[:, None, None]), rates)
        close(gradient(exponentials, rates), expected, 1e-11)


@pytest.mark.parametrize("exact_entry", [None, [2]])
@pytest.mark.parametrize("coefficients", [None, EFFECTS])
def test_likelihood_and_decoding_equal_the_enumeration_of_all_paths(exact_entry, coefficients):
    model = khmm.RateModel(RATES, SENSOR, INITIAL, coefficients, exact_entry)
    y = [[0, 1, 0, 2, 2], [1, 1], [0], [0, 1, 1, 2]]
    times = [[0, 0.4, 0.4, 2.5, 3], [5, 45], [1], [-1, 0, 0.4, 0.5]]
    rows = None if coefficients is None else [noise(len(x), 2).numpy() for x in y]
    found = [
        f(y, model, times=times, covariates=rows)
        for f in (khmm.log_likelihood, khmm.smoothed, khmm.viterbi, khmm.filtered)
    ]
    for k, (value, smooth, best, filtered) in enumerate(zip(*found, strict=True)):
        weights = path_weights(y[k], times[k], model, rows and rows[k])
        total = sum(weights.values())
        close(value, tensor(np.log(total)), 1e-11)
        shares = sum(weight * np.eye(3)[list(path)] for path, weight in weights.items()) / total
        close(smooth, tensor(shares), 1e-11)
        close(filtered[-1], smooth[-1], 1e-11)
        assert tuple(best.tolist()) == max(weights, key=weights.get)


@pytest.mark.parametrize("exact_entry", [None, [2]])
def test_a_missing_visit_is_as_good_as_none(exact_entry):
    model, gap = ILLNESS._replace(exact_entry=exact_entry), khmm.MISSING
    full = khmm.log_likelihood([0, gap, 1, gap, 2, gap], model, times=[0, 1, 2, 3, 4, 5])
    close(full, khmm.log_likelihood([0, 1, 2], model, times=[0, 2, 4]), 1e-12)
    forecast = khmm.smoothed([0, gap], model, times=[0, 3])
    close(forecast[1], forecast[0] @ model.transition(3), 1e-12)


def test_the_likelihood_has_first_and_second_derivatives_in_the_rates():
    y, times = [[0, 1, 0, 2], [1, 1, 1, 0]], planned(2, 4)

    def value(logs):
        model = ILLNESS._replace(rates=logs.exp() * (RATES > 0))
        return khmm.log_likelihood(y, model, times=times, pooled=True)

    assert torch.autograd.gradgradcheck(value, noise(3, 3).requires_grad_(), fast_mode=True)
    assert torch.autograd.gradcheck(value, noise(3, 3).requires_grad_(), fast_mode=True)


@one_backend
def test_drawn_visits_have_the_models_probabilities():
    model, covariates = ILLNESS._replace(coefficients=EFFECTS, exact_entry=None), [[1, 0], [0, 2]]
    times = tensor([0, 0.7, 2]).expand(20_000, 3)
    y, _ = khmm.sample_visits(model, times, covariates=[*covariates, [9, 9]], seed=0)
    words, counts = y.unique(dim=0, return_counts=True)
    shares = [sum(path_weights(x, times[0], model, covariates).values()) for x in words.tolist()]
    assert stats.chisquare(counts, len(y) * np.array(shares)).pvalue > 0.01


@one_backend
def test_drawn_times_of_entry_have_the_distribution_of_absorption():
    y, times, states = khmm.sample_visits(
        ILLNESS, tensor([0, 1, 200]).expand(2000, 3), seed=0, return_states=True
    )
    entry = times.gather(1, (states == 2).long().argmax(1, keepdim=True))[:, 0]
    test = stats.kstest(entry, lambda t: (INITIAL @ ILLNESS.transition(t))[:, 2].numpy())
    assert test.pvalue > 0.01
    assert torch.equal(y == 2, states == 2)


@one_backend
def test_a_list_of_times_gives_lists_and_a_seed_the_same_draws():
    first, second = (khmm.sample_visits(ILLNESS, [[0, 1, 2], [3]], seed=5) for _ in range(2))
    assert [len(x) for x in first[0]] == [3, 1]
    assert all(torch.equal(a, b) for a, b in zip(first[1], second[1], strict=True))


@one_backend
@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: khmm.smoothed([0, 1], ILLNESS), "pass times="),
        (lambda: khmm.smoothed([0], khmm.random_hmm(2, 2), times=[0]), "need a RateModel"),
        (lambda: khmm.sample(ILLNESS, 5), "pass times="),
        (lambda: khmm.sample(ILLNESS, times=[0, 1]), "sample_visits"),
        (lambda: khmm.viterbi([2, 0], ILLNESS, times=[0, 1]), "sequence 0, step 0 is impossible"),
        (lambda: khmm.viterbi([0], ILLNESS, times=[0], covariates=[[1]]), "for 0 covariates"),
        (lambda: ILLNESS.transition(-1), "not negative"),
        (lambda: ILLNESS._replace(rates=-RATES).transition(1), r"rates\[0, 1\] is -0.5"),
        (lambda: khmm.sample_visits(ILLNESS._replace(exact_entry=[1]), [0]), "rate out of it"),
    ],
)
def test_a_misused_model_is_refused(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()
