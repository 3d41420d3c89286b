import math

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from reference import close, enumerated, hmmlearn_model, simulate, tensor, with_zeros

import khmm_torch as khmm

backends = pytest.mark.parametrize("backend", ["auto", "scan"])


@backends
@given(
    states=st.integers(1, 4),
    y=st.lists(st.integers(-1, 3), min_size=1, max_size=6),
    seed=st.integers(0, 99),
)
def test_equals_enumeration(backend, states, y, seed):
    model = khmm.random_hmm(states, 4, seed=seed, system="noisy")
    close(khmm.log_likelihood(y, model, backend=backend), enumerated(y, model), 1e-12, 1e-14)


@backends
@pytest.mark.parametrize(("states", "symbols"), [(2, 2), (5, 7), (9, 9), (17, 200)])
def test_equals_hmmlearn(backend, states, symbols):
    model, y = simulate(states, symbols, 1500)
    expected = hmmlearn_model(model).score(y[:, None].numpy())
    close(khmm.log_likelihood(y, model, backend=backend), expected, 1e-12)


@backends
def test_lists_lengths_and_pooling_agree(backend):
    model, y = simulate(3, 4, 200, batch=4)
    model, lengths = khmm.HMM(*(part[0] for part in model)), [200, 1, 0, 70]
    parts = [row[:length] for row, length in zip(y, lengths, strict=True)]
    peer = hmmlearn_model(model)
    expected = tensor([peer.score(x[:, None].numpy()) if len(x) else 0 for x in parts])
    padded = y.where(torch.arange(200) < torch.tensor(lengths)[:, None], 99)
    for data, options in ((parts, {}), (padded, {"lengths": lengths})):
        close(khmm.log_likelihood(data, model, backend=backend, **options), expected)
        pooled = khmm.log_likelihood(data, model, backend=backend, pooled=True, **options)
        close(pooled, expected.sum())


@backends
def test_parameters_broadcast(backend):
    models, y = simulate(3, 3, 5, batch=2)
    stacked = models._replace(transition=models.transition[:, None], initial=models.initial[0])
    values = khmm.log_likelihood(y, stacked, backend=backend)
    for i, j in np.ndindex(2, 2):
        own = khmm.HMM(models.transition[i], models.sensor[j], models.initial[0])
        close(values[i, j], enumerated(y[j], own))


@backends
def test_impossible_sequence_leaves_its_neighbours_alone(backend):
    y = torch.tensor([[0, 1, 2, 0], [2, 0, 0, 0], [1, 2, 2, 0]])
    values = khmm.log_likelihood(y, with_zeros(), backend=backend)
    assert values[1] == -math.inf
    close(values[::2], torch.stack([enumerated(row, with_zeros()) for row in y[::2]]))


@backends
def test_a_state_whose_probability_underflows_can_still_explain_the_end(backend):
    model = khmm.HMM(torch.eye(2).double(), tensor([[1, 0], [0.1, 0.9]]), tensor([0.5, 0.5]))
    expected = math.log(0.5) + 2000 * math.log(0.1) + math.log(0.9)
    close(khmm.log_likelihood([0] * 2000 + [1], model, backend=backend), expected, 1e-12)


@backends
def test_a_small_budget_changes_nothing(backend):
    model, y = simulate(3, 3, 3000, batch=3)
    with khmm.memory_budget(2e-4):
        tight = khmm.log_likelihood(y, model, backend=backend)
    close(tight, khmm.log_likelihood(y, model), 1e-13)


@backends
@pytest.mark.parametrize("pooled", [False, True])
def test_evidence_equals_its_symbols(backend, pooled):
    model, y = simulate(3, 4, 90)
    parts, lengths = [y[:50], y[50:51], y[51:]], [50, 1, 39]
    logs = [model.sensor.mT[part].log() + 1000 for part in parts]
    padded = torch.nn.utils.rnn.pad_sequence(logs, True, math.nan)
    expected = khmm.log_likelihood(parts, model) + 1000 * tensor(lengths)
    for evidence, marks in ((logs, None), (padded, lengths)):
        value = khmm.log_likelihood(
            khmm.Evidence(evidence),
            model._replace(sensor=None),
            lengths=marks,
            pooled=pooled,
            backend=backend,
        )
        close(value, expected.sum() if pooled else expected, 1e-12)


def test_a_list_of_evidence_has_the_gradient_of_its_symbols_under_torch_func():
    model, y = simulate(2, 3, 9)
    parts = [y[:6], y[6:]]
    evidence = khmm.Evidence([model.sensor.T[part].log() for part in parts])

    def by_evidence(transition):
        return khmm.log_likelihood(evidence, khmm.HMM(transition, None, model.initial)).sum()

    def by_enumeration(transition):
        return sum(enumerated(part, model._replace(transition=transition)) for part in parts)

    expected = torch.autograd.functional.jacobian(by_enumeration, model.transition)
    close(torch.func.grad(by_evidence)(model.transition), expected, 1e-12)
