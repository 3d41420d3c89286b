"""What changes no answer, error or flag."""

from functools import cache

import numpy as np
import pytest
import torch
from hypothesis import example, given, settings
from hypothesis import strategies as st
from reference import close, doubts_allowed, noise, sticky, tensor

import khmm_torch as khmm
from khmm_torch.markov.simulate import sample_with_runs

pytestmark = [pytest.mark.one_backend, doubts_allowed]
few = settings(max_examples=2)
SENSOR = tensor([[0.85, 0.1, 0.05], [0.1, 0.8, 0.1], [0.05, 0.15, 0.8]])
CHAIN = tensor([[0.8, 0.15, 0.05], [0.1, 0.75, 0.15], [0.1, 0.2, 0.7]])
TIES = torch.tensor([[0, 1, 0], [0, 0, 1], [0, 0, 0]])  # across rows that are not alike
COUNT, STEPS = 150, 12
TIMES = (noise(COUNT, STEPS) > 0).cumsum(1) + torch.arange(STEPS).double()
DOSES = noise(COUNT, STEPS, 1, seed=1).round()


@cache
def drawn(persistence, count=COUNT, steps=STEPS):
    """The states and the symbols."""
    model = khmm.HMM(CHAIN, SENSOR, tensor([0.5, 0.3, 0.2]))
    pairs = [sample_with_runs(model, steps, persistence, seed) for seed in range(count)]
    return [torch.stack(x).long() for x in zip(*pairs, strict=True)]


def fitted(name, y, rows=slice(None), order=(0, 1, 2), **options):
    """Of some rows of the data, with the states in this order."""
    order, y = list(order), y[rows]
    sensor, ties, options = SENSOR[order], TIES[order][:, order], options | {"pooled": True}
    states, symbols = drawn(0.7, 40, 60)
    labelled = khmm.Calibration(
        *(list(x) for x in (torch.tensor(order).argsort()[states], symbols))
    )
    calls = {
        "ties": lambda: khmm.fit(y, sensor, tied=ties, **options),
        "covariates": lambda: khmm.fit(y, sensor, covariates=DOSES[rows], **options),
        "Calibration": lambda: khmm.fit(y, khmm.Calibration.from_counts(200 * sensor), **options),
        "Evidence": lambda: khmm.fit(khmm.Evidence(sensor.mT[y].log()), **options),
        "fit_rates": lambda: khmm.fit_rates(y, TIMES[rows], sensor, **options),
        "labelled": lambda: khmm.fit_robust(y, labelled, **options),
    }
    return calls.get(name, lambda: getattr(khmm, name)(y, sensor, **options))()


def assert_alike(first, second, order=(0, 1, 2), relative=1e-5):
    order = list(order)
    assert first.status == second.status
    close(first.model[0], second.model[0][order][:, order], relative)
    close(first.stderr, second.stderr[order][:, order], 10 * relative)


NAMES = ["fit", "ties", "covariates", "Calibration", "Evidence", "fit_rates", "two_step"]
NAMES += ["method_of_moments", "baum_welch", "fit_robust", "labelled"]
each_estimator = pytest.mark.parametrize("name", NAMES)


@each_estimator
@few
@given(st.integers(0, 1000), st.sampled_from([0, 0.7]))
@example(0, 0.7)
def test_the_order_of_sequences(name, seed, persistence):
    y, rows = drawn(persistence)[1], np.random.default_rng(seed).permutation(COUNT)
    assert_alike(fitted(name, y, rows), fitted(name, y))


@each_estimator
@few
@given(st.permutations(range(3)), st.sampled_from([0, 0.7]))
@example([1, 2, 0], 0.7)
def test_the_order_of_states(name, order, persistence):
    y, relative = drawn(persistence)[1], 2e-3 if name == "baum_welch" else 1e-5
    assert_alike(fitted(name, y, order=order), fitted(name, y), order, relative)


@each_estimator
@few
@given(st.integers(0, 1000), st.sampled_from([0, 0.7]))
@example(0, 0.7)
def test_weights_in_place_of_copies(name, seed, persistence):
    y, weights = drawn(persistence)[1], np.random.default_rng(seed).integers(0, 4, COUNT)
    assert_alike(
        fitted(name, y, weights=weights), fitted(name, y, np.arange(COUNT).repeat(weights))
    )


@pytest.mark.parametrize("name", ["fit", "fit_rates"])
@pytest.mark.parametrize(
    "options", [{}, {"tied": TIES}, {"clustered": True}], ids=lambda x: "".join(x)
)
@few
@given(st.floats(-1e6, 1e6), st.floats(-8, 8), st.sampled_from([1, -1]), st.booleans())
@example(2010, 0, 1, True)
@example(1.7e9, 5, -1, False)
def test_a_covariates_origin_and_unit(name, options, origin, power, sign, is_single):
    unit, y = sign * 10.0**power, drawn(0)[1]
    options = options | {"pooled": True} | ({"times": TIMES} if name == "fit_rates" else {})
    plain = getattr(khmm, name)(y, sensor=SENSOR, covariates=DOSES, **options)
    moved, sensor = (DOSES + origin) * unit, SENSOR.float() if is_single else SENSOR
    other = getattr(khmm, name)(y, sensor=sensor, covariates=moved, **options)
    assert other.status == plain.status
    close(other.coefficients.double() * unit, plain.coefficients, 1e-4)
    close(other.coefficient_stderr.double() * abs(unit), plain.coefficient_stderr, 1e-4)
    here, there = (
        plain.derive("dwell", covariates=[1]),
        other.derive("dwell", covariates=[(1 + origin) * unit]),
    )
    close(there.value.double(), here.value, 1e-4)
    close(there.stderr.double(), here.stderr, 1e-4)
    data = {"times": options.get("times"), "pooled": True}
    shares = [
        khmm.smoothed(y, x, covariates=z, **data) for x, z in ((other, moved), (plain, DOSES))
    ]
    close(shares[0].double(), shares[1], 1e-4)


def test_rates_that_no_float_holds_at_zero_are_nan_and_name_the_remedy(tmp_path):
    y, options = drawn(0)[1], {"times": TIMES, "covariates": DOSES + 1e7, "pooled": True}
    khmm.fit_rates(y, sensor=SENSOR, **options).save(tmp_path / "far.npz")
    estimate = khmm.RateEstimate.load(tmp_path / "far.npz")
    assert estimate.rates.isnan().any()
    assert "hazard ratio" in str(estimate)
    close(estimate.transition(1, [1e7]), estimate.derive("transition", covariates=[1e7]).value)
    close(khmm.log_likelihood(y, estimate, **options), estimate.log_likelihood, 1e-9)
    with pytest.raises(ValueError, match="pass the estimate itself"):
        khmm.viterbi(y, estimate.model, **options)


@pytest.mark.parametrize("name", ["fit", "fit_rates"])
@pytest.mark.parametrize("far", [1e4, 1e9])
def test_how_far_an_outlying_covariate_lies(name, far):
    """Its sequence is then sure to go one way, whatever the size of the effect."""
    doses = DOSES[:, :1].clone()
    truth = khmm.RateModel([[0, 0.3], [0.3, 0]], sticky(2, 0.9), [0.5, 0.5], [[[0, 1], [-1, 0]]])
    y, _ = khmm.sample_visits(truth, TIMES, covariates=doses, seed=0)
    options = {"sensor": truth.sensor, "initial": truth.initial, "pooled": True}
    y[0], doses[0] = 1, far
    whole, rest = (
        getattr(khmm, name)(
            y[k:],
            covariates=doses[k:],
            **options,
            **({"times": TIMES[k:]} if name == "fit_rates" else {}),
        )
        for k in (0, 1)
    )
    assert not whole.status & khmm.Status.NOT_CONVERGED
    close(whole.coefficients, rest.coefficients, 1e-4)
    close(whole.coefficient_stderr, rest.coefficient_stderr, 1e-2)


@pytest.mark.parametrize("origin", [70, 2020, 1.7e9])
def test_intervals_at_covariates_of_zero_cover_however_far_that_is(origin):
    chain, sensor = tensor([[0.85, 0.15], [0.25, 0.75]]), torch.eye(2)
    y = khmm.sample(khmm.HMM(chain, sensor.double(), np.full((40, 2), 0.5)), 500, seed=0)
    estimate = khmm.fit(y, sensor, covariates=origin + 5 * noise(40, 500, 1).round())
    lower, upper = estimate.interval()
    assert ((lower <= chain) & (chain <= upper)).double().mean() > 0.88
    centre = estimate[0]._effects.centre
    there = estimate[0].derive("transition", covariates=centre)
    assert f"At covariates of {centre.item():.6g}:" in str(estimate[0])
    assert f"{there.value[0, 1]:.4f} ± {there.stderr[0, 1]:.4f}" in str(estimate[0])


def test_a_probability_that_rounds_to_one_keeps_an_interval():
    estimate = khmm.fit(drawn(0)[1].clamp(max=1), np.eye(2), pooled=True, covariates=DOSES + 2020)
    derived = estimate.derive("transition")
    (lower, upper), is_one = derived.interval(), derived.value == 1
    assert is_one.any()
    close(lower[is_one], 1 - upper.flip(1)[is_one], 0, 1e-12)


@pytest.mark.parametrize("order", [[0, 2, 1], [2, 1, 0]])
def test_the_order_of_states_where_staying_is_held_beside_a_tie(order):
    known, ties = torch.full((3, 3), torch.nan), torch.tensor([[0, 1, 0], [1, 0, 0], [0, 0, 0]])
    known[0, 0], y = 0.8, drawn(0)[1]

    def fit(order, ties=ties):
        square = {"known": known[order][:, order], "tied": ties[order][:, order]}
        return khmm.fit(y, SENSOR[order], pooled=True, covariates=DOSES, **square)

    assert_alike(fit(order), plain := fit([0, 1, 2]), order)
    assert plain.coefficients[0, 1, 0] != 0
    with pytest.raises(ValueError, match="unclear which move"):
        fit(order, torch.tensor([[0, 1, 2], [1, 0, 0], [2, 0, 0]]))
