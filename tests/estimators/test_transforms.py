"""Estimators and decoders are ordinary torch functions."""

import pandas as pd
import pytest
import torch
from reference import NAN, close, doubts_allowed, noise, simulate, slow, tensor
from torch.autograd import forward_ad, gradcheck, gradgradcheck
from torch.distributions import Normal
from torch.func import functional_call, grad, hessian, jacfwd, jacrev, jvp, vmap

import khmm_torch as khmm

pytestmark = [doubts_allowed, pytest.mark.slow_on_tensor]
MODEL = khmm.HMM(
    tensor([[0.8, 0.2], [0.3, 0.7]]), tensor([[0.9, 0.1], [0.2, 0.8]]), tensor([0.5] * 2)
)
Y, TIMES = khmm.sample(MODEL, 400, seed=0), noise(400).sigmoid().cumsum(0)
DOSES, ACTIONS = noise(400, 1, seed=1), (noise(400, seed=2) > 0).long()
FRAME = pd.DataFrame({"step": range(400, 0, -1), "symbol": Y})
CALLS = {
    "fit": lambda y, b: khmm.fit(y, b).transition,
    "two_step": lambda y, b: khmm.two_step(y, b).transition,
    "method_of_moments": lambda y, b: khmm.method_of_moments(y, b).transition,
    "fit_rates": lambda y, b: khmm.fit_rates(y, TIMES, b).rates,
    "filtered": lambda y, b: khmm.filtered(y[:5], MODEL._replace(sensor=b)),
    "smoothed": lambda y, b: khmm.smoothed(y[:5], MODEL._replace(sensor=b)),
    "controls": lambda y, b: khmm.fit(y, b, controls=ACTIONS).transition,
    "errors": lambda y, b: khmm.fit(y, b).interval()[1],
    "derived": lambda y, b: khmm.fit(y, b).derive("dwell").stderr,
    "a function of the user's": lambda y, b: (
        khmm.fit(y, b).derive(lambda model: model.transition[0] @ b[:, 0]).stderr
    ),
    "later": lambda y, b: khmm.fit_rates(y, TIMES, b).derive("transition", after=2).value,
    "log_likelihood": lambda y, b: khmm.fit(y, b).log_likelihood,
    "decoded by a fit": lambda y, b: khmm.smoothed(y[:5], khmm.fit(y[None], b)[0]),
    "a distribution": lambda y, b: khmm.fit(y + DOSES[:, 0] / 4, Normal(b[:, 1], 0.4)).transition,
    "rates": lambda y, b: khmm.log_likelihood(y, khmm.RateModel(b, b, b[0]), times=TIMES),
    "bound": lambda y, b: khmm.cramer_rao(khmm.HMM(b.flip(0), b, [1, 0]), 100),
}
QUICK = ("fit", "two_step", "method_of_moments", "smoothed", "errors")
each_call = pytest.mark.parametrize(
    "call", [x if name in QUICK else slow(x) for name, x in CALLS.items()], ids=CALLS
)


def leaf(values):
    return values.clone().requires_grad_()


@each_call
@pytest.mark.one_backend
def test_gradcheck(call):
    assert gradcheck(lambda b: call(Y, b), leaf(MODEL.sensor))


@each_call
def test_grad_and_jacrev_equal_backward(call):
    expected = torch.autograd.functional.jacobian(lambda b: call(Y, b), MODEL.sensor)
    close(jacrev(call, 1)(Y, MODEL.sensor), expected, 1e-9)
    first = grad(lambda b: call(Y, b).flatten()[0])(MODEL.sensor)
    close(first, expected.reshape(-1, 2, 2)[0], 1e-9)


@each_call
@pytest.mark.one_backend
def test_vmap_equals_a_loop_also_inside_and_around_grad(call):
    ys = torch.stack([Y, Y.flip(0)])
    sensors = torch.stack([MODEL.sensor, MODEL.sensor.lerp(torch.eye(2).double(), 0.2)], 2)

    def loss(y, b):
        return call(y, b).square().sum()

    pairs = list(zip(ys, sensors.unbind(2), strict=True))
    close(vmap(call, (0, 2))(ys, sensors), torch.stack([call(*x) for x in pairs]), 1e-12)
    slopes = torch.stack([torch.autograd.grad(loss(y, b := leaf(x)), b)[0] for y, x in pairs], 2)
    close(vmap(grad(loss, 1), (0, 2), 2)(ys, sensors), slopes, 1e-9)
    vmap(loss, (0, 2))(ys, tracked := leaf(sensors)).sum().backward()
    close(tracked.grad, slopes, 1e-9)


@pytest.mark.slow
@pytest.mark.one_backend  # derivatives beyond the first come from the tensor backend anyway
@pytest.mark.parametrize(
    "options",
    [{}, {"controls": ACTIONS, "pseudocount": 0.5}, {"covariates": DOSES}],
    ids=lambda x: next(iter(x), "plain"),
)
def test_fit_passes_gradgradcheck(options):
    def call(sensor, initial):
        return khmm.fit(Y, sensor, initial, **options).transition[..., 0, 1]

    assert gradgradcheck(call, (leaf(MODEL.sensor), leaf(MODEL.initial)), fast_mode=True)


@pytest.mark.slow
@pytest.mark.one_backend
def test_gradgradcheck_with_an_entry_at_zero_and_in_covariates():
    model, y = simulate(3, 3, 150, seed=1)
    assert (khmm.fit(y, model.sensor).transition == 0).any()
    assert gradgradcheck(lambda b: khmm.fit(y, b).transition, leaf(model.sensor), fast_mode=True)
    assert gradgradcheck(
        lambda x: khmm.fit(Y, MODEL.sensor, covariates=x).coefficients, leaf(DOSES), fast_mode=True
    )


@pytest.mark.slow
@pytest.mark.one_backend
@pytest.mark.parametrize("name", ["fit", "fit_rates", "smoothed"])
def test_forward_mode_and_hessians_equal_differences(name):
    def loss(b):
        return CALLS[name](Y, b)[0, 1]

    sensor, along = MODEL.sensor, noise(2, 2)
    slope = grad(loss)(sensor)
    close(jacfwd(loss)(sensor), slope, 1e-5)
    with forward_ad.dual_level():
        tangent = forward_ad.unpack_dual(loss(forward_ad.make_dual(sensor, along))).tangent
    close(tangent, (slope * along).sum(), 1e-5)
    bend = (grad(loss)(sensor + 1e-4 * along) - grad(loss)(sensor - 1e-4 * along)) / 2e-4
    for second in (hessian(loss), jacrev(jacrev(loss))):
        close((second(sensor) * along).sum((2, 3)), bend, 1e-4)


@pytest.mark.slow
@pytest.mark.one_backend
@pytest.mark.parametrize(
    "call",
    [
        lambda x: khmm.fit(Y, MODEL.sensor, covariates=x).transition,
        lambda x: khmm.fit(Y, MODEL.sensor, covariates=x, tied=[[0, 1], [1, 0]]).coefficients,
        lambda x: khmm.fit(Y, MODEL.sensor, covariates=x, pseudocount=2).log_likelihood,
        lambda x: (
            khmm.fit(Y.view(20, 20), MODEL.sensor, covariates=x[:20, None], pooled=True).stderr
        ),
        lambda x: khmm.fit_rates(Y, TIMES, MODEL.sensor, covariates=x).coefficient_stderr,
        lambda x: khmm.fit(FRAME, MODEL.sensor, covariates=x).coefficients,
        lambda x: khmm.smoothed(Y, khmm.fit(Y, MODEL.sensor, covariates=x), covariates=x)[:9],
    ],
)
def test_gradients_reach_covariates_also_where_rows_are_equal(call):
    doses = DOSES.round() + 2
    close(call(leaf(doses)), call(doses), 1e-7)
    weights, along = noise(*call(doses).shape), noise(400, 1, seed=3)
    expected = ((call(doses + 1e-4 * along) - call(doses - 1e-4 * along)) * weights).sum() / 2e-4
    close((grad(lambda x: (call(x) * weights).sum())(doses) * along).sum(), expected, 2e-4)


def test_a_module_is_a_function_of_its_parameters():
    layer = khmm.TransitionEstimator(MODEL.sensor, learn_sensor=True)
    layer(Y, controls=ACTIONS).transition[1, 0, 0].backward()

    def loss(values):
        return functional_call(layer, values, (Y,), {"controls": ACTIONS}).transition[1, 0, 0]

    found = grad(loss)(dict(layer.named_parameters()))
    close(found["sensor_logits"], layer.sensor_logits.grad)


def test_flags_paths_and_printing_pass_through_the_transforms():
    ys = torch.stack([Y, 0 * Y])
    assert torch.equal(
        vmap(lambda y: khmm.fit(y, MODEL.sensor).status)(ys), khmm.fit(ys, MODEL.sensor).status
    )
    assert torch.equal(vmap(khmm.viterbi, (0, None))(ys, MODEL), khmm.viterbi(ys, MODEL))

    def loss(sensor):
        estimate = khmm.fit(Y, sensor)
        assert str(estimate) == str(khmm.fit(Y, MODEL.sensor))
        return estimate.stationary[0]

    assert grad(loss)(MODEL.sensor).any()


@pytest.mark.one_backend
@pytest.mark.parametrize(
    ("call", "reason"),
    [
        (grad(lambda b: khmm.baum_welch(Y, b).stderr.sum()), "baum_welch is not differentiable"),
        (grad(lambda b: khmm.fit(Y, b).aic), "not differentiable"),
        (grad(lambda b: khmm.fit(Y, b, known=b * NAN).transition[0, 0]), "in known"),
        (grad(lambda b: khmm.fit_rates(Y, TIMES * b[0, 0], b).rates[0, 0]), "in times"),
        (grad(lambda b: khmm.fit_robust(Y, b).transition[0, 0]), "fit_robust does not run"),
        (grad(lambda b: khmm.fit_model(Y, lambda _: MODEL, [0.0])), "fit_model does not run"),
        (jacfwd(lambda b: khmm.two_step(Y, b).transition), "once only"),
        (hessian(lambda b: khmm.method_of_moments(Y, b).transition[0, 0]), "once only"),
        (jacfwd(jacfwd(lambda b: khmm.fit(Y, b).transition)), "twice over"),
        (lambda b: jvp(lambda x: khmm.fit(Y, x).stderr, (b,), (b,)), "once only"),
        (lambda b: vmap(lambda x: khmm.fit(Y, x).to_frame())(b[None]), "to_frame does not run"),
    ],
)
def test_the_rest_is_refused_in_our_words(call, reason):
    with pytest.raises((RuntimeError, ValueError), match=reason):
        call(MODEL.sensor)
