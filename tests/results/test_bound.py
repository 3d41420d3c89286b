import itertools

import numpy as np
import pytest
import torch
from reference import (
    NAN,
    central_difference,
    close,
    doubts_allowed,
    enumerated,
    noise,
    slow,
    sticky,
    tensor,
)
from torch.distributions import Normal, Poisson

import khmm_torch as khmm
from khmm_torch.inference.information import Moves, of_every_word
from khmm_torch.inference.windows import System

pytestmark = pytest.mark.one_backend


def hmm(transition, sensor):
    sensor = tensor(sensor) if isinstance(sensor, np.ndarray | list) else sensor
    return khmm.HMM(
        tensor(transition), sensor, torch.ones(len(transition)).double() / len(transition)
    )


def test_an_exact_sensor_gives_the_errors_of_counting():
    chain = tensor([[0.999, 0.001, 0], [0.3, 0.5, 0.2], [0.1, 0.6, 0.3]])
    visits = 5000 * khmm.stationary_distribution(chain)[:, None]
    close(
        khmm.cramer_rao(hmm(chain.numpy(), np.eye(3)), 5000),
        (chain * (1 - chain) / visits).sqrt(),
        1e-5,
    )


def test_the_information_in_words_equals_that_of_enumerated_paths():
    model = khmm.random_hmm(3, 3, seed=0)
    system = System(torch.cat([model.transition, model.initial[None]]), model.sensor, None)
    moves, expected = Moves.of(system, torch.ones(3, 3, dtype=torch.bool)), 0
    for word in itertools.product(range(3), repeat=3):
        chain = model.transition.clone().requires_grad_()
        value = enumerated(word, model._replace(transition=chain))
        score = moves.matrix @ torch.autograd.grad(value, chain)[0].flatten()
        expected += value.detach().exp() * score.outer(score)
    close(of_every_word(system, moves, 3), expected, 1e-12)
    with khmm.memory_budget(1e-6):
        close(of_every_word(system, moves, 3), expected, 1e-12)


CYCLE = hmm([[0.006, 0.994], [0.987, 0.013]], [[0.5, 0.33, 0.17], [0.33, 0.52, 0.15]])
ZEROS = tensor([[NAN, NAN, 0], [0, NAN, NAN], [NAN, 0, NAN]])


@pytest.mark.parametrize(
    ("model", "known", "copies"),
    [
        (khmm.random_hmm(3, 4, seed=0), None, 1),
        (hmm([[0.7, 0.3, 0], [0, 0.6, 0.4], [0.5, 0, 0.5]], sticky(3, 0.8)), ZEROS, 1),
        slow(khmm.random_hmm(5, 5, seed=1), None, 10),
        slow(khmm.random_hmm(3, 3, seed=0, system="noisy"), None, 20),
        slow(hmm(sticky(2, 0.999), sticky(2, 0.6)), None, 25),
        slow(hmm(sticky(3, 0.99), sticky(3, 0.6)), None, 20),
        slow(CYCLE, None, 40),
        slow(hmm(sticky(2, 0.9), Normal(tensor([0, 1]), 1.0)), None, 1),
        slow(hmm(sticky(2, 0.9), Poisson(tensor([1, 3]))), None, 1),
    ],
)
def test_it_is_within_two_percent_of_a_very_long_fit(model, known, copies):
    y = khmm.sample(model._replace(initial=model.initial.expand(copies, -1)), 2e6, seed=0)
    errors = khmm.fit(y, model.sensor, model.initial, known=known, pooled=True).stderr
    bound = khmm.cramer_rao(model, y.numel(), known=known)
    assert ((bound - errors).abs() <= 0.02 * errors).all()


@pytest.mark.survey
@doubts_allowed
def test_the_bound_of_random_systems_is_that_of_a_very_long_fit():
    generator, worst = np.random.default_rng(0), 0
    for trial in range(40):
        states, symbols = sorted([generator.integers(2, 5), generator.integers(2, 6)])
        pace, blur = 10 ** generator.uniform(-2.3, 0), generator.uniform(0.02, 0.6)
        moves, errors = (generator.dirichlet([2] * x, states) for x in (states, symbols))
        chain = np.roll((1 - pace) * np.eye(states) + pace * moves, trial % 4 == 0, 1)
        model = hmm(chain, (1 - blur) * np.eye(states, symbols) + blur * errors)
        y = khmm.sample(model._replace(initial=model.initial.expand(10, -1)), 4e6, seed=0)
        ratios = khmm.cramer_rao(model, 4e7) / khmm.fit(y, model.sensor, pooled=True).stderr
        worst = max(worst, float((ratios - 1).abs().max()))
    print(f"the largest difference is {worst:.2%}")
    assert worst < 0.02


@pytest.mark.parametrize(("stay", "right"), [(0.7, 0.9), slow(0.99, 0.7)], ids=["listed", "drawn"])
def test_it_is_deterministic_and_its_gradient_equals_differences(stay, right):
    parts = [tensor([[stay, 1 - stay], [0.02, 0.98]]), tensor(sticky(2, right))]

    def loss(transition, sensor):
        return khmm.cramer_rao(khmm.HMM(transition, sensor, [1, 0]), 1)[0, 1]

    leaves, before = [x.clone().requires_grad_() for x in parts], torch.get_rng_state()
    assert torch.equal(loss(*leaves).detach(), loss(*parts))
    assert torch.equal(torch.get_rng_state(), before)
    slopes, along = torch.autograd.grad(loss(*leaves), leaves), noise(2, 2)
    close(
        (slopes[0] * along).sum(),
        central_difference(lambda x: loss(x, parts[1]), parts[0], along, 1e-8),
        1e-4,
    )
    # Over a wide step the draws differ, so this shows that the slope allows for their distribution.
    better = tensor([[1, -1], [-1, 1]])
    wide = central_difference(lambda x: loss(parts[0], x), parts[1], better, 0.03)
    close((slopes[1] * better).sum(), wide, 0.1)


@pytest.mark.slow
@pytest.mark.parametrize(
    "family", [lambda x: Normal(x * tensor([0, 1]), 1.0), lambda x: Poisson(1 + x * tensor([0, 2]))]
)
def test_its_gradient_reaches_a_distribution(family):
    def loss(gap):
        return khmm.cramer_rao(hmm(sticky(2, 0.9), family(gap)), 1)[0, 1]

    (slope,) = torch.autograd.grad(loss(gap := tensor(1.2).requires_grad_()), gap)
    close(slope, central_difference(loss, tensor(1.2), 1, 0.1), 0.1)


def test_it_takes_batches_labels_and_estimates_and_falls_as_the_root():
    model = khmm.random_hmm(2, 3, batch=3, seed=0)
    bounds = khmm.cramer_rao(model._replace(sensor=model.sensor.float()), 400)
    assert (bounds.shape, bounds.dtype) == ((3, 2, 2), torch.float32)
    one = khmm.HMM(*(x[1] for x in model))
    close(bounds[1], khmm.cramer_rao(one, 100) / 2, 1e-5)
    estimate = khmm.fit(khmm.sample(one, 100_000, seed=0), one.sensor)
    close(khmm.cramer_rao(estimate, 100_000), estimate.stderr, 0.02)


def test_what_the_sensor_cannot_show_is_infinite_and_what_is_held_is_zero():
    blind = hmm(sticky(2, 0.8), [[0.5, 0.5], [0.5, 0.5]])
    assert khmm.cramer_rao(blind, 100).isinf().all()
    assert not khmm.cramer_rao(blind, 100, known=blind.transition).any()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda x: khmm.cramer_rao(x, 0), "steps must be"),
        (lambda x: khmm.cramer_rao(x._replace(sensor=None), 9), "needs a sensor"),
        (lambda x: khmm.cramer_rao(x._replace(transition=np.eye(2)), 9), "is reducible"),
        (lambda x: khmm.cramer_rao(x, 9, known=[[NAN, 0], [NAN, NAN]]), r"holds entry \[0, 1\]"),
        (lambda x: khmm.cramer_rao(khmm.RateModel(*x), 9), "one matrix"),
    ],
)
def test_misuse_names_its_cause(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call(hmm(sticky(2, 0.8), sticky(2, 0.9)))


@pytest.mark.parametrize(
    "chain", [[[0.9, 0.1], [0, 1]], [[0.5, 0.25, 0.25], [0, 0.8, 0.2], [0, 0.3, 0.7]]]
)
def test_a_transient_state_is_refused(chain):
    with pytest.raises(ValueError, match="is reducible"):
        khmm.cramer_rao(khmm.HMM(chain, torch.eye(len(chain)), chain[0]), 100)


def test_an_entry_beside_states_that_look_alike_keeps_its_error():
    chain = [[0.8, 0.15, 0.05], [0.1, 0.7, 0.2], [0.2, 0.1, 0.7]]
    model = khmm.HMM(chain, [[1, 0], [1, 0], [0, 1]], chain[0])
    errors = khmm.cramer_rao(model, torch.tensor(20_000))
    visits = 20_000 * khmm.stationary_distribution(chain)[2].item()
    assert errors[2, 2].item() == pytest.approx((0.7 * 0.3 / visits) ** 0.5, rel=0.02)
    assert errors.isinf().sum() == 8


def test_the_gradient_in_the_end_of_a_support_is_refused():
    low = torch.tensor([0, 0.5], dtype=torch.float64, requires_grad=True)
    model = khmm.HMM([[0.6, 0.4], [0.3, 0.7]], torch.distributions.Uniform(low, low + 1), [1, 0])
    with pytest.raises(RuntimeError, match="ends of a distribution's support"):
        khmm.cramer_rao(model, 1).sum().backward()
