import pytest
import torch
from reference import central_difference, close, enumerated, noise, simulate, tensor, with_zeros
from torch.func import grad, hessian, jacfwd, jacrev, jvp, vmap

import khmm_torch as khmm

backends = pytest.mark.parametrize("backend", ["auto", "scan"])


def of_parameters(y, **options):
    return lambda *parameters: khmm.log_likelihood(y, khmm.HMM(*parameters), **options)


def flatten(nested):
    if isinstance(nested, torch.Tensor):
        return nested.flatten()
    return torch.cat([flatten(part) for part in nested])


@backends
@pytest.mark.parametrize("argnums", [0, 1, (0, 2), (0, 1, 2)])
@pytest.mark.parametrize("zeros", [False, True])
def test_score_and_hessian_equal_those_of_enumeration(backend, argnums, zeros):
    model = with_zeros() if zeros else khmm.random_hmm(3, 3, seed=0)
    y = [0, 1, -1, 2, 2, 0]
    for transform in (grad, hessian):
        expected = transform(lambda *p: enumerated(y, khmm.HMM(*p)), argnums)(*model)
        actual = transform(of_parameters(y, backend=backend), argnums)(*model)
        close(flatten(actual), flatten(expected), 1e-11)


@pytest.mark.slow
@pytest.mark.parametrize(("states", "length"), [(2, 9000), (5, 300), (9, 70), (0, 9000)])
def test_backends_agree_across_chunks(states, length):
    model = khmm.random_hmm(states, states + 1, seed=0) if states else with_zeros()
    y = khmm.sample(model, length, seed=1)
    y = [y, y[:1], y[:65], y[:2]]
    for transform, argnums in ((grad, (0, 1, 2)), (hessian, (0, 2))):
        expected = transform(of_parameters(y, pooled=True, backend="scan"), argnums)(*model)
        with khmm.memory_budget(2e-3):
            actual = transform(of_parameters(y, pooled=True), argnums)(*model)
        close(flatten(actual), flatten(expected), 1e-10)


def test_derivatives_equal_finite_differences():
    model, y = simulate(4, 5, 20_000)
    direction = noise(4, 4)

    def value(transition):
        return khmm.log_likelihood(y, model._replace(transition=transition))

    slope = central_difference(value, model.transition, direction)
    close((grad(value)(model.transition) * direction).sum(), slope, 1e-7)
    curvature = central_difference(grad(value), model.transition, direction)
    close(torch.tensordot(hessian(value)(model.transition), direction), curvature, 1e-7)


@pytest.mark.slow_on_tensor
def test_ten_million_steps_lose_no_digits():
    """With an identity sensor the likelihood is the sum of count * log P."""
    model = khmm.random_hmm(3, 3, seed=0)._replace(sensor=torch.eye(3).double())
    y, transition = khmm.sample(model, 10_000_001, seed=0), model.transition
    counts = torch.bincount(3 * y[:-1] + y[1:]).reshape(3, 3).double()
    value = of_parameters(y)
    close(value(*model), (counts * transition.log()).sum() + model.initial[y[0]].log(), 1e-12)
    close(grad(value)(*model), counts / transition, 1e-11)
    close(
        hessian(value)(*model).reshape(9, 9), torch.diag(-(counts / transition**2).flatten()), 1e-10
    )


@backends
def test_vmap_over_data_lengths_and_parameters(backend):
    models, y = simulate(3, 3, 80, batch=3)
    lengths = torch.tensor([80, 3, 66])

    def value(transition, sensor, initial, y, length):
        model = khmm.HMM(transition, sensor, initial)
        return khmm.log_likelihood(y, model, lengths=length, backend=backend)

    for transform in (lambda f: f, grad, hessian, lambda f: grad(f, 1)):
        each = [transform(value)(*row) for row in zip(*models, y, lengths, strict=True)]
        close(vmap(transform(value))(*models, y, lengths), torch.stack(each), 1e-11)
    shared = (models.transition[0], models.sensor[0], models.initial[0])
    each = [hessian(value)(*shared, row, 80) for row in y]
    close(vmap(lambda row: hessian(value)(*shared, row, 80))(y), torch.stack(each), 1e-11)


@pytest.mark.parametrize(
    "transform",
    [
        lambda f: jacrev(jacrev(f)),
        lambda f: jacrev(jacfwd(f)),
        lambda f: jacfwd(jacfwd(f)),
        lambda f: jacfwd(jacrev(f), 1),
        lambda f: jacrev(jacrev(f), 1),
        lambda f: jacfwd(jacrev(f, 1), 0),
        lambda f: jacrev(jacrev(jacrev(f))),
        lambda f: jacrev(hessian(f), 1),
        lambda f: jacfwd(hessian(f)),
        lambda f: jacfwd(f, 1),
    ],
)
def test_mixed_and_higher_derivatives_are_never_dropped(transform):
    model, y = khmm.random_hmm(2, 3, seed=0), [0, 2, 1, 1]
    expected = transform(lambda *p: enumerated(y, khmm.HMM(*p)))(*model)
    close(transform(of_parameters(y))(*model), expected, 1e-10)


def test_plain_autograd_to_second_order():
    model, y = simulate(2, 3, 70, batch=2)
    inputs = tuple(part.clone().requires_grad_() for part in model)
    assert torch.autograd.gradcheck(of_parameters(y), inputs, check_forward_ad=True, fast_mode=True)
    assert torch.autograd.gradgradcheck(of_parameters(y), inputs, fast_mode=True)


def test_hessian_vector_product_of_a_large_chain():
    model, y = simulate(12, 12, 200)
    direction = noise(12, 12)

    def score(transition):
        return grad(of_parameters(y))(transition, *model[1:])

    product = jvp(score, (model.transition,), (direction,))[1]
    close(product, central_difference(score, model.transition, direction), 1e-7)


def test_gradient_where_the_rescaled_recursion_is_out_of_range():
    model = khmm.HMM(torch.eye(2).double(), tensor([[1, 0], [0.1, 0.9]]), tensor([0.5, 0.5]))
    slopes = grad(of_parameters([0] * 100 + [1]), (0, 1))(*model)
    close(slopes[0][1, 1], 100)
    close(slopes[1][1], [100 / 0.1, 1 / 0.9])


def test_gradient_in_log_densities_is_the_posterior():
    model, logs = khmm.random_hmm(3, 3, seed=0)._replace(sensor=None), noise(2, 150, 3)
    slope = grad(lambda x: khmm.log_likelihood(khmm.Evidence(x), model).sum())(logs)
    close(slope, khmm.smoothed(khmm.Evidence(logs), model), 1e-11)
