"""What every backend must do. The independent answers are enumeration and the reference scan."""

import itertools

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from packed import problem
from reference import close, listed, tensor

import khmm_torch as khmm
from khmm_torch.inference import scan
from khmm_torch.inference.autograd import SharedPass, closed_form
from khmm_torch.inference.backends.numba import planning
from khmm_torch.inference.forward_backward import forward_backward
from khmm_torch.inference.semiring import Semiring
from khmm_torch.markov.parameters import Order, Parameters

pytestmark = pytest.mark.triton_too


def each_sequence(sequences, index):
    layout = (listed(x[index]) for x in (sequences.starts, sequences.lengths, sequences.weights))
    picks = torch.zeros_like(sequences.codes) if sequences.picks is None else sequences.picks
    for start, length, weight in zip(*layout, strict=True):
        if length:
            yield *(listed(x[start : start + length]) for x in (sequences.codes, picks)), weight


def paths_of(model, codes, picks):
    """Every path, and the probability of each of its transitions and emissions."""
    paths = torch.tensor(list(itertools.product(range(model.states), repeat=len(codes))))
    entered = [model.initial[paths[:, 0]]]
    entered += [
        model.transitions[k, paths[:, t], paths[:, t + 1]] for t, k in enumerate(picks[:-1])
    ]
    emitted = [model.emissions[code + 1, paths[:, t]] for t, code in enumerate(codes)]
    return paths, torch.stack(entered, 1), torch.stack(emitted, 1)


def enumerated(distributions, emissions, sequences, index):
    total = 0 * distributions.sum()
    for codes, picks, weight in each_sequence(sequences, index):
        _, entered, emitted = paths_of(Parameters(distributions, emissions), codes, picks)
        joint = 1
        for factor in (entered * emitted).unbind(1):
            joint = joint * factor
        total = total + weight * joint.sum().log()
    return total


small_problems = st.builds(
    problem,
    states=st.integers(1, 3),
    matrices=st.integers(1, 3),
    lengths=st.lists(st.integers(0, 5), min_size=1, max_size=3).filter(any),
    seed=st.integers(0, 99),
    zeros=st.booleans(),
)


@given(case=small_problems)
def test_value_score_and_hessian_equal_enumeration(case):
    parameters, sequences = case
    result = forward_backward(parameters, sequences, Order.HESSIAN, with_emissions=True)
    for index, point in enumerate(zip(*parameters, strict=True)):
        arguments = (*point, sequences, index)
        score, emission_score = torch.func.grad(enumerated, (0, 1))(*arguments)
        close(result.value[index], enumerated(*arguments), 1e-12, 1e-13)
        close(result.score[index], score, 1e-12, 1e-13)
        close(result.emission_score[index, 1:], emission_score[1:], 1e-12, 1e-13)
        hessian = torch.func.jacrev(torch.func.grad(enumerated))(*arguments)
        close(result.hessian[index], hessian.reshape(score.numel(), -1), 1e-11, 1e-12)


@given(case=small_problems.filter(lambda case: case[0].distributions.all()))
def test_the_fisher_diagonal_sums_the_squared_terms_of_the_score(case):
    parameters, sequences = case
    result = forward_backward(parameters, sequences, Order.FISHER_DIAGONAL)
    for index, model in enumerate(map(Parameters, *parameters)):
        expected = torch.zeros_like(model.distributions)
        for codes, picks, weight in each_sequence(sequences, index):
            paths, entered, emitted = paths_of(model, codes, picks)
            joint = (entered * emitted).prod(1)
            for t in range(len(codes)):
                rows = picks[t - 1] * model.states + paths[:, t - 1] if t else 0 * paths[:, 0] - 1
                counts = torch.zeros_like(expected).index_put((rows, paths[:, t]), joint, True)
                expected += abs(weight) * (counts / joint.sum() / model.distributions).square()
        close(result.fisher_diagonal[index], expected, 1e-12)


@pytest.mark.parametrize("order", Order)
def test_a_lower_order_gives_the_same_parts_and_no_others(order):
    case = problem(3, 2, [200, 1, 70])
    whole, result = (forward_backward(*case, x) for x in (Order.HESSIAN, order))
    for level, name in zip(Order, ("value", "score", "fisher_diagonal", "hessian"), strict=True):
        if level <= order:
            close(getattr(result, name), getattr(whole, name), 1e-13)
        else:
            assert getattr(result, name) is None


@pytest.mark.parametrize(
    ("states", "matrices", "length", "run"),
    [(2, 1, 17_000, 1), (2, 3, 17_000, 1), (3, 2, 9000, 40), (6, 2, 150, 3), (9, 2, 70, 1)],
)
def test_long_sequences_in_a_small_budget_equal_the_scan(
    backend_in_use, states, matrices, length, run
):
    states = min(states, getattr(backend_in_use, "most_states", states))
    parameters, sequences = problem(states, matrices, [length, 0, 2, 65], zeros=True, run=run)
    direction = tensor(np.random.default_rng(1).standard_normal(parameters.distributions.shape))

    def value(*point):
        return scan.log_likelihood(Parameters(*point), sequences, length).sum()

    def score(distributions):
        return torch.func.grad(value, (0, 1))(distributions, parameters.emissions)

    expected, slopes = torch.func.jvp(score, (parameters.distributions,), (direction,))
    with khmm.memory_budget(2e-3):
        result = forward_backward(parameters, sequences, Order.HESSIAN, with_emissions=True)
    close(result.value.sum(), value(*parameters), 1e-12)
    close(result.score, expected[0], 1e-10)
    close(result.emission_score[:, 1:], expected[1][:, 1:], 1e-10)
    close((result.hessian @ direction.flatten(1)[..., None])[..., 0], slopes[0].flatten(1), 2e-9)


def test_autograd_carries_the_score_of_a_table_to_any_parameter():
    """The matrices of visits at uneven times, from one rate."""
    (rows, emissions), sequences = problem(2, 3, [4, 5])

    def model(rate):
        generator = rate * tensor([[-1, 1], [2, -2]])
        table = torch.linalg.matrix_exp(generator * tensor([0.5, 1, 3])[:, None, None])
        return torch.cat([table.flatten(0, 1), rows[0, -1:]])

    def by_pass(rate):
        parameters = Parameters(model(rate)[None], emissions[:1])
        return closed_form(SharedPass(Order.SCORE), parameters, sequences.take(slice(1)))[0]

    def by_enumeration(rate):
        return enumerated(model(rate), emissions[0], sequences, 0)

    for transform in (torch.func.grad, lambda f: torch.func.grad(torch.func.grad(f))):
        close(transform(by_pass)(tensor(0.3)), transform(by_enumeration)(tensor(0.3)), 1e-11)


@pytest.mark.parametrize("semiring", Semiring)
@given(case=small_problems)
def test_posteriors_equal_enumeration(backend_in_use, semiring, case):
    parameters, sequences = case
    filtered, smoothed = [], []
    for index, model in enumerate(map(Parameters, *parameters)):
        for codes, picks, _ in each_sequence(sequences, index):
            paths, entered, emitted = paths_of(model, codes, picks)
            for t in range(len(codes)):
                for found, stop in ((filtered, t + 1), (smoothed, None)):
                    weights = (entered * emitted)[:, :stop].prod(1)
                    by_state = torch.stack([weights[paths[:, t] == i] for i in range(model.states)])
                    found.append(by_state.sum(1) if semiring is Semiring.SUM else by_state.amax(1))
    for smooth, found in ((False, torch.stack(filtered)), (True, torch.stack(smoothed))):
        actual = backend_in_use.posteriors(parameters, sequences, semiring, smooth)
        close(actual, found / found.sum(1, keepdim=True), 1e-12)
        assert torch.equal(actual == 0, found == 0)


@given(case=small_problems)
def test_the_best_path_equals_enumeration(backend_in_use, case):
    parameters, sequences = case
    found = iter(
        backend_in_use.best_path(*case).split(listed(sequences.lengths[sequences.lengths > 0]))
    )
    for index, model in enumerate(map(Parameters, *parameters)):
        for codes, picks, _ in each_sequence(sequences, index):
            paths, entered, emitted = paths_of(model, codes, picks)
            weights = (entered * emitted).prod(1)
            close(weights[(paths == next(found)).all(1)], weights.max()[None], 1e-12)


@pytest.mark.parametrize("states", [2, 7, 11])
def test_decoding_long_sequences_equals_the_scan(backend_in_use, states, monkeypatch):
    monkeypatch.setattr(planning, "_UNCUT_DOUBLES", 0)
    monkeypatch.setattr(planning, "_CHUNK_DOUBLES", 0)
    case = problem(states, 3, [700, 1, 0, 40])
    for smooth in (False, True):
        actual, expected = (
            x.posteriors(*case, Semiring.SUM, smooth) for x in (backend_in_use, scan)
        )
        close(actual, expected, 1e-11)
    assert backend_in_use.best_path(*case).equal(scan.best_path(*case))


def test_impossible_data_is_marked_and_spoils_no_other_problem():
    parameters, sequences = problem(3, 2, [300, 20])
    expected = forward_backward(parameters, sequences, Order.HESSIAN)
    parameters.emissions[0, 2] = 0
    result = forward_backward(parameters, sequences, Order.HESSIAN)
    assert result.reliable.tolist() == [False, True]
    close(result.hessian[1], expected.hessian[1], 1e-14)
