"""What every parameterization must do. Add a new one to `KINDS`, or to `STRUCTURED`."""

from dataclasses import replace

import pytest
import torch
from reference import NAN, assert_stochastic, central_difference, close, noise, tensor
from visits import STRUCTURED, structured_objective

from khmm_torch.data.packing import emission_table
from khmm_torch.markov.parameters import Derivatives, Order
from khmm_torch.markov.stochastic import SharedTransition, Stochastic
from khmm_torch.markov.unknown_sensor import CountedSensor

pytestmark = pytest.mark.one_backend
EMISSIONS = emission_table(noise(2, 3, 4).softmax(2))
FREE, HELD = [NAN] * 9, [NAN, 0.1, NAN, 0, NAN, NAN, 0.2, 0.3, 0.5]
KINDS = {
    "P itself": Stochastic(tensor([FREE + [NAN] * 3, [*HELD, 1, 0, 0]]), EMISSIONS),
    "shared by groups": SharedTransition(
        tensor([FREE + [NAN] * 6, [*HELD, 1, 0, 0, NAN, NAN, NAN]]), EMISSIONS
    ),
    "counted sensor": CountedSensor(
        tensor([FREE + [NAN] * 15, [*HELD, 1, 0, 0] + [NAN] * 12]), EMISSIONS
    ),
}


with_em = pytest.mark.parametrize("kind", KINDS, indirect=True)


@pytest.fixture(params=[*KINDS, *STRUCTURED])
def kind(request):
    return KINDS.get(request.param) or structured_objective(request.param)[0].parameterization


@pytest.fixture
def theta(kind):
    return kind.project(noise(*kind.held.shape).exp())


def likelihood(distributions, emissions):
    """Stands for a backend: the log-likelihood of known counts, with a term that mixes entries."""
    counts = noise(*distributions.shape[-2:], seed=3).exp() * (distributions > 0)
    logs = distributions.where(distributions > 0, 1).log()
    return (counts * logs).sum() + 0.01 * (distributions[0] @ emissions[1]).square()


def run(parameters, order, with_emissions):
    parameters, grad = [x.detach() for x in parameters], torch.func.grad
    value, score, emission_score = (
        torch.func.vmap(f)(*parameters) for f in (likelihood, grad(likelihood), grad(likelihood, 1))
    )
    if order < Order.HESSIAN:
        return Derivatives(value, *(score, None, None, emission_score) * (order > Order.VALUE))
    hessian = torch.func.vmap(torch.func.hessian(likelihood))(*parameters).flatten(3).flatten(1, 2)
    return Derivatives(value, score, score.square(), hessian, emission_score)


def total(kind, theta):
    return torch.func.vmap(likelihood)(*kind.parameters(theta)).reshape(len(theta), -1).sum(1)


@pytest.mark.parametrize("weights", [lambda x: x, torch.ones_like, torch.zeros_like])
def test_any_weights_give_a_feasible_point_and_a_stochastic_model(kind, theta, weights):
    point = kind.project(weights(noise(*theta.shape, seed=1)))
    assert (point if kind.unbounded is None else point[~kind.unbounded]).ge(0).all()
    assert torch.equal(point[~kind.free], kind.held[~kind.free])
    assert ((point - theta) @ kind.equalities.mT).abs().le(1e-14).all()
    close(kind.project(point), point, 1e-15)
    assert_stochastic(kind.parameters(point).transitions)
    assert_stochastic(kind.parameters(point).initial)


def test_the_centre_has_no_free_zero(kind, theta):
    assert kind.project(torch.ones_like(theta))[kind.free].all()


def test_pulling_back_is_the_chain_rule(kind, theta):
    result, direct = kind.differentiate(theta, run, Order.HESSIAN), kind.direct_entries
    close(result.value, total(kind, theta), 1e-14)
    for index in range(len(theta)):
        own = kind.take(slice(index, index + 1))

        def value(point, emissions, own=own):
            return total(replace(own, emissions=emissions[None]), point[None])[0]

        point = (theta[index], kind.emissions[index])
        close(result.score[index], torch.autograd.functional.jacobian(value, point)[0], 1e-13)
        if direct:  # the objective takes the other entries' rows from differences
            hessian = torch.func.hessian(value)(*point)
            close(result.hessian[index], hessian[:direct, :direct], 1e-13)
    if direct:
        assert (result.fisher_diagonal[kind.free & (result.score != 0)] > 0).all()


def test_what_was_not_computed_stays_absent(kind, theta):
    result = kind.differentiate(theta, run, Order.VALUE)
    close(result.value, total(kind, theta), 1e-14)
    assert result[1:] == (None,) * 4


@pytest.mark.parametrize("draw", [0, 1, 2])
def test_every_start_is_feasible_and_has_the_named_parts(kind, draw):
    initials = 2 if isinstance(kind, SharedTransition) else 1
    start = kind.start(noise(2, 3, 3).exp, noise(2, initials, 3).exp(), draw)
    close(kind.project(start), start, 1e-14)
    assert {"matrix", "initial", *kind.estimated} == set(kind.parts(start))
    assert_stochastic(kind.transition(start))
    assert kind.initial(start).shape == (2, initials, 3)
    close(kind.initial(start)[:, 0], kind.parts(start)["initial"], 0)


def test_a_model_is_saturated_if_its_one_matrix_is_free(kind):
    assert kind.is_saturated.tolist() == [isinstance(kind, Stochastic), False]


def test_parts_change_as_their_linear_map_says(kind, theta):
    def entries(point):
        return torch.cat([x.flatten(1) for x in kind.parts(point).values()], 1)

    direction = noise(*theta.shape, seed=5) * kind.free
    along = kind.linearise(entries, theta)(direction[:, None])[:, 0]
    close(along, central_difference(entries, theta, direction), 1e-7)


def test_the_reduced_gradient_is_the_slope_along_feasible_directions(kind, theta):
    gradient, ones = noise(*theta.shape, seed=2), torch.eye(theta.shape[1]).double()[:, None]
    directions = kind.reduced_gradient(theta, ones).permute(1, 2, 0)
    close(kind.reduced_gradient(theta, gradient), (directions @ gradient[..., None])[..., 0], 1e-14)
    assert (directions @ kind.equalities.mT).abs().le(1e-15).all()
    assert not (directions * ~kind.free[:, None]).any()
    assert (directions.diagonal(dim1=1, dim2=2)[kind.free] > 0).all()


@with_em
def test_visits_count_the_transitions_out_of_each_entrys_state(kind, theta):
    counts = noise(*theta.shape, seed=4).exp() * (theta > 0)
    visits = kind.visits(theta, (counts / theta).nan_to_num(0.0))
    close(visits, counts @ kind.equalities.mT @ kind.equalities)


@with_em
def test_the_m_step_maximises_the_expected_log_likelihood(kind, theta):
    counts = noise(*theta.shape, seed=4).exp() * kind.free
    updated = kind.em_update(theta, (counts / theta).nan_to_num(0.0))
    close(kind.project(updated), updated, 1e-15)
    slope = kind.reduced_gradient(updated, (counts / updated).nan_to_num(0.0))
    close(slope, torch.zeros_like(slope), 0, 1e-13)
    close(kind.em_update(theta, torch.zeros_like(theta)), theta, 1e-15)
