"""Chains in continuous time, and their likelihood by the plainest means."""

import itertools

import numpy as np
import torch
from problems import posed
from reference import NAN, noise, tensor
from scipy.linalg import expm

import khmm_torch as khmm
from khmm_torch.estimators.core.problem import pose
from khmm_torch.markov.custom_setup import custom_model

RATES = tensor([[0, 0.5, 0.1], [0.3, 0, 0.4], [0, 0, 0]])
SENSOR = tensor([[0.9, 0.1, 0], [0.15, 0.85, 0], [0, 0, 1]])
INITIAL = tensor([0.7, 0.3, 0])
KNOWN = torch.where(RATES > 0, NAN, RATES)
EFFECTS = torch.stack([0.5 * (RATES > 0), -0.3 * (RATES > 0.2)]).double()
ILLNESS = khmm.RateModel(RATES, SENSOR, INITIAL, exact_entry=[2])


def planned(*shape, seed=0):
    return (noise(*shape, seed=seed).sigmoid() * 2).cumsum(-1)


def visited(count=150, steps=5, model=ILLNESS, seed=0, **options):
    return khmm.sample_visits(model, planned(count, steps, seed=seed), seed=seed, **options)


def generator(rates):
    moves = rates * (1 - torch.eye(rates.shape[-1]))
    return moves - torch.diag_embed(moves.sum(-1))


def path_weights(y, times, model, covariates=None):
    """The joint density of each path of states and a sequence that has no missing step."""
    rates, sensor, initial = (np.asarray(x, float) for x in model[:3])
    exact, weights, gaps = model.exact_entry or [], {}, []
    for k in range(len(y) - 1):
        effect = 0 if covariates is None else np.tensordot(covariates[k], model.coefficients, 1)
        own = generator(torch.from_numpy(rates * np.exp(effect))).numpy()
        gaps.append((own, expm(own * float(times[k + 1] - times[k]))))
    for path in itertools.product(range(len(rates)), repeat=len(y)):
        weight = initial[path[0]] * np.prod(sensor[path, np.asarray(y)])
        for (own, matrix), (i, j) in zip(gaps, itertools.pairwise(path), strict=True):
            weight *= matrix[i] @ own[:, j] if j in exact and i not in exact else matrix[i, j]
        weights[path] = weight
    return weights


def by_matrix_exp(y, times, rates, sensor, initial, exact=None, effects=0):
    """Each of a rectangle of sequences' log-likelihood, which autograd can take to any order."""
    own = generator(rates * torch.as_tensor(effects).exp()).expand(*y[:, 1:].shape, -1, -1)
    matrices = torch.matrix_exp(own * times.diff()[..., None, None])
    if exact is not None:
        entering = ((y[:, 1:] == exact) & (y[:, :-1] != exact))[..., None, None]
        matrices = (matrices @ own).where(entering, matrices)
    return by_forward(y, matrices, sensor, initial)


def by_forward(y, matrices, sensor, initial):
    message = initial * sensor.mT[y[:, 0]]
    for k in range(1, y.shape[1]):
        message = (message[:, None] @ matrices[:, k - 1])[:, 0] * sensor.mT[y[:, k]]
    return message.sum(1).log()


def newton_check(value, point):
    """The Newton step that is left at a point, in standard errors, and the covariance there."""
    covariance = torch.autograd.functional.hessian(lambda x: -value(x), point).inverse()
    step = covariance @ torch.autograd.functional.jacobian(value, point)
    return float((step.abs() / covariance.diagonal().sqrt()).max()), covariance


def structured_objective(name):
    """Two problems of each kind behind the seam, and their log-likelihood by plain tensor code."""
    is_rate, has_covariates = "rates" in name, "covariates" in name
    times, covariates = planned(2, 120, 5), noise(2, 120, 5, 1)
    sensor = (3 * torch.eye(3) + noise(3, 3) / 3).softmax(1)
    truth = khmm.HMM(0.4 * torch.eye(3) + 0.2, sensor, torch.full((2, 120, 3), 1 / 3))
    y, given = khmm.sample(truth, 5, seed=0).long(), covariates if has_covariates else None
    known = tensor([[[NAN] * 3] * 3, [[NAN, 0.1, NAN], [NAN, NAN, NAN], [0, NAN, NAN]]])

    def build(theta):
        rows = (theta[:1] * torch.eye(3) + theta[1:2] * torch.eye(3).roll(1, 1)).softmax(1)
        return khmm.HMM(rows, (sensor.log() * theta[2].exp()).softmax(1), [0.4, 0.3, 0.3])

    if name == "custom":
        absent = dict.fromkeys(("times", "covariates", "weights"))
        problem = pose(*custom_model(y, build, [0.0] * 3, pooled=True, **absent)[:2])
    else:
        data = {"times": times if is_rate else None, "covariates": given, "pooled": True}
        problem = posed(y, sensor, known=known, tied=[[0, 0, 1], [0, 0, 1], [0, 0, 0]], **data)
    model = problem.objective.parameterization

    def value(theta):
        parts, totals = model.parts(theta), []
        for k in range(2):
            matrix, own = parts["matrix"][k], parts["sensor"][k] if "sensor" in parts else sensor
            effects = torch.zeros(120, 4, 3, 3).double()
            if has_covariates:
                centred = covariates[k, :, :-1, :, None] - problem.panel.centre[k]
                effects = centred * parts["coefficients"][k]
            if is_rate:
                terms = by_matrix_exp(
                    y[k], times[k], matrix, own, parts["initial"][k], None, effects
                )
            else:
                free = model.free_entries[k]
                odds, share = matrix * effects.exp() * free, (matrix * free).sum(1, keepdim=True)
                matrices = matrix * ~free + share * odds / odds.sum(-1, keepdim=True)
                terms = by_forward(y[k], matrices, own, parts["initial"][k])
            totals.append(terms.sum())
        return torch.stack(totals)

    return problem.objective, value


STRUCTURED = ["ties", "ties and covariates", "rates", "rates and covariates", "custom"]
