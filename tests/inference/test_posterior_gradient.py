import numpy as np
import pytest
import torch
from reference import close, noise, path_probabilities, tensor, with_zeros

import khmm_torch as khmm

DECODERS = [khmm.filtered, khmm.smoothed]


def enumerated(decode, y, model):
    ends = range(1, len(y) + 1) if decode is khmm.filtered else [len(y)] * len(y)
    rows = []
    for t, end in enumerate(ends):
        paths, joint = path_probabilities(y[:end], model)
        rows.append(joint @ torch.nn.functional.one_hot(paths[:, t], 3).double() / joint.sum())
    return torch.stack(rows)


def by_a_loop(decode, logs, matrices, initial):
    alphas, betas = [initial * logs[0].exp()], [torch.ones_like(initial)]
    for t in range(1, len(logs)):
        alphas.append((alphas[-1] / alphas[-1].sum()) @ matrices[t - 1] * logs[t].exp())
        betas.append(matrices[-t - 1] @ (betas[-1] / betas[-1].sum() * logs[-t].exp()))
    joint = torch.stack(alphas) * (torch.stack(betas[::-1]) if decode is khmm.smoothed else 1)
    return joint / joint.sum(1, keepdim=True)


def gradients(function, parts):
    leaves = [x.clone().requires_grad_() for x in parts]
    found = function(*leaves)
    return torch.autograd.grad((found * noise(*found.shape)).sum(), leaves)


@pytest.mark.triton_too
@pytest.mark.parametrize("model", [khmm.random_hmm(3, 3, seed=0), with_zeros()])
@pytest.mark.parametrize("decode", DECODERS)
def test_it_equals_that_of_all_paths_also_in_zeros(decode, model):
    ys = [[0, 1, khmm.MISSING, 2, 0], [1], [0, 1, 2]]
    found = gradients(lambda *x: torch.cat(decode(ys, khmm.HMM(*x))), model)
    expected = gradients(
        lambda *x: torch.cat([enumerated(decode, y, khmm.HMM(*x)) for y in ys]), model
    )
    for pair in zip(found, expected, strict=True):
        close(*pair, 1e-12)


@pytest.mark.parametrize("budget", [1, 1e-4])
@pytest.mark.parametrize("decode", DECODERS)
def test_it_equals_that_of_a_loop_with_a_matrix_for_each_step(decode, budget):
    parts = (3 * noise(2, 150, 4), (2 * noise(150, 4, 4)).softmax(2), noise(4).softmax(0))

    def ours(logs, matrices, initial):
        with khmm.memory_budget(budget):
            model = khmm.HMM(matrices, None, initial)
            return decode(khmm.Evidence(logs), model, controls=np.arange(150), pooled=True)

    def theirs(logs, *chain):
        return torch.stack([by_a_loop(decode, x, *chain) for x in logs])

    for pair in zip(gradients(ours, parts), gradients(theirs, parts), strict=True):
        close(*pair, 1e-11)


def test_the_logarithm_of_a_tiny_probability_keeps_its_gradient():
    logs, chain = -60 * tensor([[0, 1]] * 6), tensor([[0.9, 0.1], [0.2, 0.8]])
    initial = tensor([0.5, 0.5])
    (found,) = gradients(
        lambda x: khmm.smoothed(khmm.Evidence(logs), khmm.HMM(x, None, initial)).log(), [chain]
    )
    (expected,) = gradients(
        lambda x: by_a_loop(khmm.smoothed, logs, x.expand(6, 2, 2), initial).log(), [chain]
    )
    close(found, expected, 1e-12)


@pytest.mark.parametrize("decode", DECODERS)
def test_batched_and_second_derivatives_come_from_the_scan(decode):
    model = khmm.random_hmm(3, 3, seed=0)

    def call(sensor):
        return decode([0, 2, 1], model._replace(sensor=sensor))

    sensor = model.sensor.clone().requires_grad_()
    assert torch.autograd.gradcheck(call, sensor, check_batched_grad=True, fast_mode=True)
    assert torch.autograd.gradgradcheck(call, sensor, fast_mode=True)
