"""Each estimator with each pair of options is right, or refused as the manual's table says."""

import itertools
import re
import warnings
from functools import cache
from pathlib import Path

import numpy as np
import pytest
import torch
from reference import NAN, central_difference, close, doubts_allowed, noise, slow, tensor
from torch.nn.functional import pad
from visits import by_forward, generator, newton_check

import khmm_torch as khmm

pytestmark = [pytest.mark.one_backend, doubts_allowed]
SENSOR, INITIAL, CASES = tensor([[0.9, 0.1], [0.2, 0.8]]), tensor([0.5, 0.5]), [[90, 10], [20, 80]]
WEIGHTS, PSEUDOCOUNT, OFF = torch.arange(80) % 2 + 1, 0.5, ~torch.eye(2, dtype=torch.bool)
TIMES, DOSES = noise(80, 10).sigmoid().cumsum(1) * 2, noise(80, 1, 1, seed=1) + 3
Y = khmm.sample(khmm.HMM([[0.85, 0.15], [0.2, 0.8]], SENSOR, INITIAL.expand(80, 2)), 10, seed=0)
ACTIONS = (noise(80, 10, seed=2) > 0).long()
LOGITS = torch.eye(2)[Y.long()] * noise(80, 10, 1, seed=3).exp()
TRUTH = Y.where(noise(80, 10, seed=4) < 1, 1 - Y)
FLIPS = khmm.HMM(OFF.double(), SENSOR, INITIAL.expand(80, 2))
LOG, LOGGED = khmm.sample(FLIPS, 10, seed=1, return_states=True)
LOG_TIMES = noise(80, 10, 2, seed=6).square().mean(2).cumsum(1)  # exponential stays
CUT, HELD = 6.0, tensor([[[NAN, 0.3], [NAN, NAN]]])
WITH_COVARIATES = {"initial_covariates", "known_coefficients", "carry_forward"}
OF_PANELS = {"censored", "exact_times", "cuts", "initial_covariates", "known_coefficients"}
# These change the model. Any other must leave the estimate as it is.
OF_THE_MODEL = {"tied", "covariates", "controls", "Calibration", "Scores", "pseudocount"}
OF_THE_MODEL |= OF_PANELS
MAXIMISERS = ("fit", "fit_rates", "fit_model", "baum_welch")


def table():
    page = (Path(__file__).parents[2] / "docs/interface.md").read_text().split("## Options")[1]
    lines = [x for x in page.split("\n## ")[0].splitlines() if x.startswith("|")]
    (_, *names), _, *rows = ([c.strip(" `=") for c in x.strip("|").split("|")] for x in lines)
    return {name: {row[0]: row[1 + k] for row in rows} for k, name in enumerate(names)}


TABLE = table()
COSTLY = {"controls", "Distribution", "torch.func"}
# Those that are fitted and then checked, unlike the many that are refused.
COSTLY_FOR = {name: {*OF_PANELS, "carry_forward"} for name in ("fit", "fit_rates", "fit_model")}
# No call can have both of these.
ONE_ARGUMENT = [{"Calibration", "Distribution"}, {"Scores", "Evidence"}, {"Scores", "Distribution"}]
PAIRS = [
    slow(name, frozenset(pair))
    if (COSTLY | COSTLY_FOR.get(name, set())) & set(pair)
    else (name, frozenset(pair))
    for name, cells in TABLE.items()
    for pair in itertools.combinations(cells, 2)
    if set(pair) not in ONE_ARGUMENT
]


def copies(values):
    return values.repeat_interleave(WEIGHTS, 0)


def observed(options):
    """A log of moves ends in a row without a symbol."""
    y, states = (LOG, LOGGED) if "exact_times" in options else (Y, Y)
    if "censored" in options:
        y = y.masked_fill((states == 1) & (noise(80, 10, seed=5) > 1), 2)
    return y.masked_fill(torch.arange(10) == 9, khmm.MISSING) if "exact_times" in options else y


def timed(options):
    return LOG_TIMES if "exact_times" in options else TIMES


def arguments(name, options, sensor):
    def laid_out(values):
        values = values if "weights" in options else copies(values)
        return torch.stack([values.flip(0), values]) if "batch" in options else values

    y = laid_out(observed({x for x in options if TABLE[name][x] != "no"}))
    sensor = sensor.float() if "float32" in options else sensor
    if "Evidence" in options:
        y = khmm.Evidence(with_codes(sensor).mT[y.long()].log())
    if "Distribution" in options:
        y = y if "Evidence" in options else y.double().where(y >= 0, NAN)
        sensor = torch.distributions.Categorical(sensor)
    elif "Evidence" in options:
        sensor = None
    if "Calibration" in options:
        sensor = khmm.Calibration.from_counts(CASES)
    if "Scores" in options:
        y = khmm.Scores.from_logits(laid_out(LOGITS))
        sensor = khmm.Calibration(TRUTH, khmm.Scores.from_logits(LOGITS))
    data = {"pooled": True}
    data |= {"weights": laid_out(WEIGHTS)} if "weights" in options else {}
    data |= {"times": laid_out(timed(options))} if name == "fit_rates" else {}
    doses = pad(DOSES, (0, 0, 0, 9), value=NAN) if "carry_forward" in options else DOSES
    data |= {"covariates": laid_out(doses)} if "covariates" in options else {}
    data |= {"controls": laid_out(ACTIONS)} if "controls" in options else {}
    return y, sensor, data


def fitted(name, options, sensor=SENSOR, initial=INITIAL):
    y, sensor, data = arguments(name, options, sensor)
    values = {"clustered": True, "tied": 1 - np.eye(2), "pseudocount": PSEUDOCOUNT}
    values |= {"censored": {2: [1]}, "cuts": [CUT], "known_coefficients": HELD}
    values |= dict.fromkeys(("exact_times", "initial_covariates", "carry_forward"), True)
    initial = None if "initial_covariates" in options else initial
    values["start"] = [0.5, -2] if name == "fit_model" else [[0.75, 0.25], [0.1, 0.9]]
    keywords = data | {key: values[key] for key in options & values.keys()}
    if name == "fit_model":

        def build(theta):
            up, down = theta.sigmoid()
            return khmm.HMM([[1 - up, up], [down, 1 - down]], sensor, INITIAL)

        return khmm.fit_model(y, build, **({"start": [0, 0]} | keywords))
    if name == "fit_counts":
        counts = khmm.WindowCounts(2, 4).update(y, pooled=keywords.pop("pooled"))
        return khmm.fit_counts(counts, sensor, **keywords)
    return getattr(khmm, name)(y, sensor=sensor, initial=initial, **keywords)


@cache
def expected(name, options):
    """With only the options that change the model, and checked where it is a maximum."""
    estimate = fitted(name, options)
    if name in MAXIMISERS:
        is_counted = "Calibration" in options and TABLE[name]["Calibration"] == "yes"
        check_maximum(estimate, name, options, is_counted)
    return estimate


def with_codes(sensor):
    """A column for the censored code, and a last one for a missing step."""
    return torch.cat([sensor, sensor.new_tensor([[0, 1], [1, 1]])], 1)


def over_gaps(early, late, options):
    """From the rates before the cut and after it, by hand."""
    times = copies(timed(options))[..., None, None]
    before = times.clamp(max=CUT).diff(dim=1)
    first, second = generator(early) * before, generator(late) * (times.diff(dim=1) - before)
    if "exact_times" not in options:
        return torch.matrix_exp(first) @ torch.matrix_exp(second)
    moves = early.where(times[:, 1:] <= CUT, late)
    moves = moves.where(torch.arange(9)[:, None, None] < 8, torch.eye(2))
    return (first + second).diagonal(0, -2, -1).exp()[..., None] * moves


def check_maximum(estimate, name, options, is_counted):
    doses, size = copies(DOSES), 1 if "tied" in options else 4 if "controls" in options else 2
    at_mean = {"covariates": [doses.mean()]} if "covariates" in options else {}
    found = estimate.derive(lambda model: model[0][..., OFF].flatten(), **at_mean)
    none = torch.zeros(size).double()
    slopes = estimate.coefficients[0, OFF][:size] if at_mean else none
    jumps = estimate.coefficients[-1, OFF][:size] if "cuts" in options else none
    first = tensor([0, 0])
    if "initial_covariates" in options:
        at_zero, slope = estimate.model.initial[1].logit(), estimate.initial_coefficients[0, 1]
        first = torch.stack([at_zero + slope * doses.mean(), slope])
    point = torch.cat([found.value[:size], slopes, jumps, first, estimate.model.sensor[OFF]])
    free = [True, bool(at_mean), "cuts" in options, "initial_covariates" in options, is_counted]
    free = torch.tensor(free).repeat_interleave(torch.tensor(sizes := [size] * 3 + [2, 2]))
    if "known_coefficients" in options:
        close(slopes[0], 0.3)
        free[size] = False

    def value(x):
        moves, slopes, jumps, first, errors = point.masked_scatter(free, x).split(sizes)
        effects, sensor = (doses - doses.mean()) * slopes, two_by_two(errors)
        if name == "fit_rates":
            rates = ((moves * x.exp())[..., None] * OFF for x in (effects, effects + jumps))
            matrices = over_gaps(*rates, options)
        elif "controls" in options:
            matrices = two_by_two(moves := moves.view(2, 2))[copies(ACTIONS)[:, :-1]]
        else:
            matrices = two_by_two((moves.logit() + effects).sigmoid()).expand(-1, 9, -1, -1)
        initial = pad(first[0] + first[1] * (doses - doses.mean())[:, 0], (1, 0)).softmax(1)
        y = copies(observed(options)).long()
        total = by_forward(y, matrices, with_codes(sensor), initial).sum()
        total += PSEUDOCOUNT * two_by_two(moves).log().sum() if "pseudocount" in options else 0
        return total + (tensor(CASES) * sensor.log()).sum()

    left, covariance = newton_check(value, point[free])
    assert left < (0.01 if name == "baum_welch" else 1e-4)
    close(found.stderr[:size], covariance.diagonal()[:size].sqrt(), 1e-3)


def two_by_two(off_diagonal):
    return off_diagonal[..., None].where(OFF, 1 - off_diagonal[..., None])


def gradient(name, options):
    """Along a change of the sensor, or where that is counted, of the initial distribution."""

    def loss(step, options=options):
        change = step * tensor([1, -1])
        is_counted = "Calibration" in options and TABLE[name]["Calibration"] == "yes"
        is_counted |= "Scores" in options
        moved = {"initial": INITIAL + change} if is_counted else {"sensor": SENSOR + change}
        estimate = fitted(name, options if is_counted else options - {"Calibration"}, **moved)
        return estimate.model[0].double()[..., 0, 1].mean()

    step = torch.zeros((), dtype=torch.float64, requires_grad=True)
    if "torch.func" in options:
        (slope,) = torch.func.vmap(torch.func.grad(loss))(step.detach()[None])
    else:
        (slope,) = torch.autograd.grad(loss(step), step)
    by_differences = central_difference(lambda x: loss(x, options - {"float32"}), 0, 1, 1e-4)
    close(slope, by_differences, 1e-3)


def check_decoding(name, options, estimate):
    y, _, data = arguments(name, options - {"Scores"}, SENSOR)
    weights, lax = data.pop("weights", 1), 1e-5 if "float32" in options else 1e-12
    shares, path = (decode(y, estimate, **data) for decode in (khmm.smoothed, khmm.viterbi))
    assert (shares.argmax(-1) == path).double().mean() > 0.9
    paths = khmm.sample_paths(y, estimate, 200, seed=0, **data)
    assert (paths.double().mean(0) - shares[..., 1]).square().mean() < 0.25 / 200
    if name != "fit_counts":  # whose likelihood is a composite one
        each = estimate[0] if "batch" in options else estimate
        values = khmm.log_likelihood(y, each, **(data | {"pooled": False}))
        close((values * weights).sum(-1).double(), estimate.log_likelihood.double(), 1e3 * lax)


def check_prevalence(name, options, estimate):
    y, _, data = arguments(name, options - {"Scores"}, SENSOR)
    table, firsts = khmm.prevalence(y, estimate, at=[0, 2], **data), copies(observed(options))[:, 0]
    counts = firsts.bincount()[:2].double()
    scale = len(WEIGHTS) / WEIGHTS.sum() if {"clustered", "weights"} <= options else 1
    close(table.observed[..., 0, :].double(), (counts * scale).expand_as(table.observed[..., 0, :]))
    close(table.expected.sum(-1), table.observed.sum(-1), 1e-5)
    if not options & {"covariates", "controls", "cuts"}:
        shares = estimate.derive("probabilities", after=[0, 2]).value @ estimate.model.sensor
        close(table.expected, shares * table.observed.sum(-1, keepdim=True), 1e-5)


def refusal(name, options):
    """A pattern for the reason, if the manual says that there is one."""
    if any(TABLE[name][x] == "no" for x in options):
        return (
            r"takes no \w+=, since|not differentiable: use|go with a build|Evidence"
            r"|not a distribution|does not run under torch\.func|Scores go only"
            r"|= needs (times|covariates)="
        )
    if "controls" in options and options & {"tied", "covariates"}:
        return "controls go without"
    if options & {"censored", "prevalence"} and options & {"Evidence", "Distribution"}:
        return "censored= needs a sensor that is a matrix|prevalence counts symbols"
    is_doubled = options in ({"Evidence", "Calibration"}, {"Evidence", "Distribution"})
    return "Evidence stands in for the sensor" if is_doubled else None


def run(name, options, folder):
    estimate = fitted(name, options)
    if options & {"gradients", "torch.func"}:
        gradient(name, options)
    if "decoding" in options:
        check_decoding(name, options, estimate)
    if "prevalence" in options:
        check_prevalence(name, options, estimate)
    if "saving" in options:
        estimate.save(folder / "estimate.npz")
        loaded = type(estimate).load(folder / "estimate.npz")
        assert str(loaded) == str(estimate)
        return loaded
    return estimate


@pytest.mark.parametrize(
    ("name", "options"), PAIRS, ids=lambda x: x if x in TABLE else "+".join(sorted(x))
)
def test_a_pair_of_options_works_or_is_refused_with_a_reason(name, options, tmp_path):
    options |= {"covariates"} if options & WITH_COVARIATES else set()
    if reason := refusal(name, options):
        with pytest.raises((TypeError, RuntimeError), match=reason):
            run(name, options, tmp_path)
        return
    decisive = OF_THE_MODEL if name in MAXIMISERS else {*OF_THE_MODEL, "start"}
    estimate, plain = run(name, options, tmp_path), expected(name, options & decisive)
    is_single = "float32" in options and not options & {"Calibration", "Scores"}
    assert (
        estimate.model[0].dtype
        == estimate.stderr.dtype
        == (torch.float32 if is_single else torch.float64)
    )
    assert (estimate.status == plain.status).all()
    # The moments of Evidence are of other features, and EM stops where it gains little.
    is_other = options & {"Evidence", "Distribution"} and name not in MAXIMISERS
    share = 1 if is_other else 0.02 if name == "baum_welch" else 1e-3
    assert ((estimate.model[0] - plain.model[0]).abs() <= share * plain.stderr).all()
    spread = 0.5 if "clustered" in options or is_other else 0.01
    assert ((estimate.stderr / plain.stderr).log().abs() < spread).all()


def test_the_table_has_every_estimator_and_known_words():
    assert set(TABLE) == {x for x in khmm.__all__ if re.match("fit|two_|method_|baum_", x)}
    assert {x for cells in TABLE.values() for x in cells.values()} == {
        "yes",
        "no",
        "as exact",
        "whole",
    }


@pytest.mark.parametrize("name", ["sensor", "initial", "known"])
def test_an_argument_for_each_pooled_sequence_is_pointed_out(name):
    given = {"sensor": SENSOR, "initial": INITIAL, "known": torch.full((2, 2), torch.nan)}
    given[name] = given[name].expand(2, *given[name].shape)
    y = Y.reshape(2, -1)
    with pytest.warns(khmm.EstimateWarning, match=f"{name} has as many.*each sequence"):
        khmm.fit(y, pooled=True, **given)
    with warnings.catch_warnings(record=True, action="always") as caught:
        khmm.fit(y.expand(2, -1, -1), pooled=True, **given)
    assert not any("each sequence" in str(x.message) for x in caught)


@pytest.mark.parametrize(
    "loss",
    [
        lambda x: x.aic,
        lambda x: khmm.likelihood_ratio_test(expected("fit", frozenset({"tied"})), x).statistic,
    ],
)
def test_no_test_is_detached_in_silence(loss):
    estimate = fitted("fit", frozenset(), SENSOR.clone().requires_grad_())
    with pytest.raises(RuntimeError, match="not differentiable"):
        (estimate.transition[0, 0] + loss(estimate)).backward()


@pytest.mark.parametrize("name", ["fit", "fit_robust"])
def test_errors_of_a_large_calibration_are_refused_at_once(name):
    counts = np.random.default_rng(0).integers(1, 9, (2, 300)) * (1 + 9 * np.eye(2).repeat(150, 1))
    calibration = khmm.Calibration.from_counts(counts)
    y = khmm.sample(khmm.HMM([[0.9, 0.1], [0.2, 0.8]], calibration.matrix, INITIAL), 500, seed=0)
    with khmm.memory_budget(0.01), pytest.raises(ValueError, match=r"606 parameters.*merge rare"):
        getattr(khmm, name)(y, calibration).interval()
