"""A `torch.distributions.Distribution` as the sensor."""

import pickle

import numpy as np
import pandas as pd
import pytest
import torch
from hmmlearn.hmm import GaussianHMM
from reference import NAN, close, doubts_allowed, noise, tensor
from torch import distributions as d
from visits import newton_check

import khmm_torch as khmm

CHAIN, INITIAL, LEVELS = tensor([[0.9, 0.1], [0.2, 0.8]]), tensor([0.5, 0.5]), tensor([0, 1.5])


class Shifted(d.Distribution):
    """A user's own, with nothing but a density."""

    def __init__(self, levels):
        self.levels = levels
        super().__init__(levels.shape, validate_args=False)

    def log_prob(self, value):
        return -(value - self.levels).square() / 2 - np.log(2 * np.pi) / 2


def families(levels=LEVELS):
    both = torch.stack([levels, -levels], -1)
    return {
        "normal": d.Normal(levels, tensor([0.6, 0.9])),
        "poisson": d.Poisson(1 + 3 * levels),
        "gamma": d.Gamma(2 + 4 * levels, 1.0),
        "uniform": d.Uniform(levels, levels + 2),
        "categorical": d.Categorical(logits=both - 0.7 * tensor([1, -1])),
        "vector": d.MultivariateNormal(both, tensor([[1, 0.3], [0.3, 1]])),
        "independent": d.Independent(d.Laplace(both, 1.0), 1),
        "mixture": d.MixtureSameFamily(
            d.Categorical(tensor([0.7, 0.3])), d.Normal(levels[:, None] + tensor([0, 0.5]), 0.5)
        ),
        "transformed": d.TransformedDistribution(
            d.Normal(0 * levels, 1.0), [d.AffineTransform(levels, 0.5), d.ExpTransform()]
        ),
    }


def drawn(sensor, steps=3000, seed=0, **options):
    return khmm.sample(khmm.HMM(CHAIN, sensor, INITIAL), steps, seed=seed, **options)


def chain_of(theta):
    up, down = theta.sigmoid()
    return [[1 - up, up], [down, 1 - down]]


def gaussian(theta):
    return khmm.HMM(chain_of(theta[:2]), d.Normal(theta[2:4], theta[4:].exp()), INITIAL)


NORMAL = families()["normal"]
Y, START = drawn(NORMAL), [-2, -1, 0.2, 1.2, -0.3, -0.3]


def test_the_likelihood_the_decoders_and_the_fit_equal_hmmlearns():
    peer = GaussianHMM(2, params="t", init_params="", n_iter=500, tol=1e-10)
    peer.startprob_, peer.transmat_ = INITIAL.numpy(), CHAIN.numpy().copy()
    peer.means_, peer.covars_ = LEVELS[:, None].numpy(), NORMAL.variance[:, None].numpy()
    model, column = khmm.HMM(CHAIN, NORMAL, INITIAL), Y[:, None].numpy()
    close(khmm.log_likelihood(Y, model), peer.score(column), 1e-12)
    close(khmm.smoothed(Y, model), peer.predict_proba(column), 1e-9)
    assert khmm.viterbi(Y, model).tolist() == peer.predict(column).tolist()
    close(khmm.fit(Y, NORMAL).transition, peer.fit(column).transmat_, 1e-5)


@pytest.mark.one_backend
@pytest.mark.parametrize("name", families())
def test_each_family_is_drawn_fitted_decoded_and_stored(name, tmp_path):
    sensor, before = families()[name], torch.get_rng_state()
    y, states = drawn(sensor, return_states=True)
    assert y.shape == (3000, *sensor.event_shape)
    assert torch.equal(y, drawn(sensor))
    assert torch.equal(torch.get_rng_state(), before)
    estimate = khmm.fit(y, sensor)
    assert not estimate.status
    assert ((estimate.transition - CHAIN).abs() < 3.5 * estimate.stderr).all()
    assert (khmm.viterbi(y, estimate) == states).double().mean() > 0.8
    estimate.save(tmp_path / "fit.npz")
    for copy in (khmm.Estimate.load(tmp_path / "fit.npz"), pickle.loads(pickle.dumps(estimate))):
        assert type(copy.model.sensor) is type(sensor)
        close(khmm.log_likelihood(y, copy), estimate.log_likelihood, 1e-12)


@pytest.mark.one_backend
def test_gaps_lists_padding_and_frames_equal_evidence():
    y = Y.where(noise(3000) < 1, NAN).view(3, 1000)
    logs, lengths = (
        NORMAL.log_prob(y.nan_to_num()[..., None]) * ~y.isnan()[..., None],
        [1000, 700, 900],
    )
    listed = [x[:n] for x, n in zip(y, lengths, strict=True)]
    rows = [
        pd.DataFrame({"sequence": k, "step": range(len(x)), "symbol": x})
        for k, x in enumerate(listed)
    ]
    frame = pd.concat(rows).dropna()
    layouts = [listed, frame, [pd.Series(x, dtype="Float64") for x in listed]]
    for pooled in (False, True):
        expected = khmm.fit(khmm.Evidence(logs), lengths=lengths, pooled=pooled)
        found = [khmm.fit(x, NORMAL, pooled=pooled) for x in layouts if x is not frame or pooled]
        for estimate in (*found, khmm.fit(y, NORMAL, lengths=lengths, pooled=pooled)):
            close(estimate.transition, expected.transition, 1e-3)
            close(estimate.log_likelihood, expected.log_likelihood, 1e-3)
    close(found[0].log_likelihood, expected.log_likelihood, 1e-12)


@pytest.mark.one_backend
def test_a_batch_of_sensors_is_a_batch_of_problems():
    sensors = d.Normal(torch.stack([LEVELS, 2 * LEVELS]).float(), 0.7)
    y = drawn(sensors, 2000)
    batch = khmm.fit(y, sensors)
    assert (y.shape, y.dtype, batch.transition.dtype) == ((2, 2000), torch.float32, torch.float32)
    alone = khmm.fit(y[1], batch[1].model.sensor)
    assert torch.equal(alone.model.sensor.loc, sensors.loc[1])
    close(batch.transition[1], alone.transition, 1e-6)


@pytest.mark.one_backend
def test_minus_one_is_missing_only_where_it_cannot_be_a_reading():
    counts, gaps = families()["poisson"], noise(3000) > 1
    y = drawn(counts)
    marked, blank = (khmm.fit(y.masked_fill(gaps, x), counts) for x in (khmm.MISSING, NAN))
    assert torch.equal(marked.transition, blank.transition)
    with pytest.warns(khmm.EstimateWarning, match="write NaN"):
        khmm.smoothed(Y.masked_fill(gaps, khmm.MISSING), khmm.HMM(CHAIN, NORMAL, INITIAL))


@pytest.mark.one_backend
def test_gradients_reach_the_parameters_and_the_readings_across_gaps():
    y = drawn(families()["gamma"], 300).where(noise(300) < 1, NAN)

    def call(shapes, factor):
        return khmm.fit(y + factor, d.Gamma(shapes, 1.0)).transition

    assert torch.autograd.gradcheck(call, [tensor(x).requires_grad_() for x in ([2, 8], 0)])


@pytest.mark.slow_on_tensor
def test_emissions_and_chain_together_are_a_maximum_with_its_curvature():
    y, weights = Y[:1200].view(4, 300).where(noise(4, 300) < 1.5, NAN), [1, 2, 0, 1]
    estimate = khmm.fit_model(y, gaussian, START, pooled=True, weights=weights)

    def value(theta):
        model = gaussian(theta)
        logs = model.sensor.log_prob(y.nan_to_num()[..., None]) * ~y.isnan()[..., None]
        chain = khmm.HMM(torch.stack([torch.stack(x) for x in model.transition]), None, INITIAL)
        return khmm.log_likelihood(khmm.Evidence(logs), chain, backend="scan") @ tensor(weights)

    left, covariance = newton_check(value, estimate.parameters)
    assert (left < 1e-4, int(estimate.status)) == (True, 0)
    close(estimate.log_likelihood, value(estimate.parameters), 1e-12)
    close(estimate.parameter_covariance, covariance, 1e-5)
    close(estimate.derive(lambda model: model.sensor.loc).stderr, estimate.parameter_stderr[2:4])
    close(estimate.model.sensor.scale, estimate.parameters[4:].exp())


@pytest.mark.one_backend
def test_the_units_and_origin_of_the_readings_change_nothing():
    plain = khmm.fit_model(Y, gaussian, START)
    start = [-2, -1, 1e5 + 2, 1e5 + 12, 2, 2]
    moved = khmm.fit_model(1e5 + 10 * Y, gaussian, start)
    assert not moved.status
    close(moved.transition, plain.transition, 1e-6)
    close(moved.stderr, plain.stderr, 1e-3)


@pytest.mark.one_backend
def test_clustered_errors_of_the_emissions_agree_where_sequences_are_alike():
    y = khmm.sample(khmm.HMM(CHAIN, NORMAL, INITIAL.expand(400, 2)), 10, seed=0)
    plain, clustered = (
        khmm.fit_model(y, gaussian, START, pooled=True, clustered=x) for x in (False, True)
    )
    close(clustered.parameter_stderr / plain.parameter_stderr, torch.ones(6), 0.2)


@doubts_allowed
@pytest.mark.slow
@pytest.mark.one_backend
def test_intervals_of_emissions_and_chain_together_cover():
    y = khmm.sample(khmm.HMM(CHAIN, NORMAL, INITIAL.expand(400, 2)), 2000, seed=0)
    batch = khmm.fit_model(y, gaussian, START)
    truth = torch.cat([tensor([0.1, 0.2]).logit(), LEVELS, NORMAL.scale.log()])
    lower, upper = batch.interval()
    assert 0.93 <= ((lower <= CHAIN) & (upper >= CHAIN)).double().mean() <= 0.97
    covered = (batch.parameters - truth).abs() < 1.96 * batch.parameter_stderr
    assert 0.93 <= covered.double().mean() <= 0.97
    assert torch.equal(batch[3].model.sensor.loc, batch.parameters[3, 2:4])


@pytest.mark.one_backend
def test_a_users_own_class_is_estimated_and_only_its_archive_is_without_it(tmp_path):
    y = drawn(d.Normal(LEVELS, 1.0)).where(noise(3000) < 1, NAN)

    def fitted(kind):
        return khmm.fit_model(
            y, lambda x: khmm.HMM(chain_of(x[:2]), kind(x[2:]), INITIAL), START[:4]
        )

    own, normal = fitted(Shifted), fitted(lambda levels: d.Normal(levels, 1.0))
    close(own.parameter_stderr, normal.parameter_stderr, 1e-5)
    with pytest.warns(khmm.EstimateWarning, match="a Shifted, is left out"):
        own.save(tmp_path / "fit.npz")
    assert torch.equal(
        khmm.Estimate.load(tmp_path / "fit.npz").parameter_stderr, own.parameter_stderr
    )


@pytest.mark.one_backend
def test_rates_and_controls_take_a_distribution():
    model, times = (
        khmm.RateModel([[0, 0.2], [0.4, 0]], NORMAL, INITIAL),
        noise(4000).exp().cumsum(0),
    )
    for y in (khmm.sample(model, times=times, seed=0), khmm.sample_visits(model, times, seed=0)[0]):
        found = khmm.fit_rates(y, times, NORMAL)
        assert ((found.rates - tensor([[-0.2, 0.2], [0.4, -0.4]])).abs() < 3 * found.stderr).all()
    both, controls = torch.stack([CHAIN, CHAIN.flip(0)]), torch.arange(4000) % 2
    y = khmm.sample(khmm.HMM(both, NORMAL, INITIAL), controls=controls, seed=0)
    found = khmm.fit(y, NORMAL, controls=controls)
    assert ((found.transition - both).abs() < 3 * found.stderr).all()


class Doubled(Shifted):
    def __init__(self, levels):
        super().__init__(2 * levels)


@pytest.mark.one_backend
@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: khmm.fit(Y, d.Normal(0.0, 1.0)), "an item for each state"),
        (lambda: khmm.fit(Y, families()["vector"]), r"needs \(\.\.\., steps, 2\)"),
        (lambda: khmm.fit([[0, NAN], [1, 1]], families()["vector"]), "NaN in part"),
        (lambda: khmm.fit(["a", "b"], NORMAL), "list of numbers"),
        (lambda: khmm.fit([1, -2.5, 1], families()["gamma"]), "step 1 is impossible"),
        (lambda: khmm.fit([0, 1.0], d.Gamma(tensor([0.5, 2]), 1.0)), "infinite or undefined"),
        (lambda: khmm.fit(khmm.Evidence(noise(5, 2)), NORMAL), "pass sensor=None"),
        (lambda: khmm.fit(Y.view(3, -1), d.Normal(noise(2, 2), 1.0)), "batch shapes"),
        (lambda: khmm.fit_robust(Y, NORMAL), "or a distribution, use fit"),
        (
            lambda: khmm.fit_counts(khmm.WindowCounts(2).update([0, 1]), NORMAL),
            "not a distribution",
        ),
        (lambda: khmm.TransitionEstimator(NORMAL), "your own"),
        (lambda: drawn(Shifted(LEVELS)), "no sample method"),
        (
            lambda: khmm.fit_model(Y, lambda x: khmm.HMM(CHAIN, Doubled(x), INITIAL), [0, 1]),
            "attribute",
        ),
    ],
)
def test_misuse_names_its_cause(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()
