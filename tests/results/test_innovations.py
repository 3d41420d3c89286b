"""The test from innovations, for the fits whose words cannot be counted."""

import numpy as np
import pandas as pd
import pytest
import torch
from reference import close, doubts_allowed, noise, simulate, sticky, survey, tensor
from scipy.stats import chi2
from visits import EFFECTS, ILLNESS, KNOWN, planned

import khmm_torch as khmm

pytestmark = doubts_allowed
FLAG, SENSOR = khmm.Status.DEPENDENT_ERRORS, tensor([[0.9, 0.1], [0.2, 0.8]])


def as_evidence(y, sensor):
    return khmm.Evidence(sensor.mT[y.long()].log() * (y >= 0)[..., None])


def by_a_loop(rows, weights, model):
    """The statistic of two states, whose second's terms are the first's but for their signs."""
    terms, largest = [], 0
    for y, weight in zip(rows, weights, strict=True):
        before = innovation = None
        for symbol in y.tolist():
            predicted = model.initial if before is None else before @ model.transition
            now = predicted * (model.sensor[:, symbol] if symbol >= 0 else 1)
            earlier, innovation = innovation, now / now.sum() - predicted
            largest = max(largest, weight * float(innovation.abs().max()))
            if before is not None:
                terms.append(weight * torch.cat([innovation * x for x in (1, before, earlier)]))
            before = now / now.sum()
    terms = torch.stack(terms)
    total, bounds = (
        terms.sum(0),
        tensor([1, 1, 1, 1, largest / max(weights), largest / max(weights)]),
    )
    return (
        total
        @ (terms.mT @ terms + torch.diag(largest * bounds * total.abs() / 2)).inverse()
        @ total
    )


@pytest.mark.parametrize("budget", [1, 2e-5])
def test_the_statistic_is_that_of_a_plain_loop_in_any_budget(budget):
    truth = khmm.HMM(sticky(2, 0.8), SENSOR, np.full((6, 2), 0.5))
    y = khmm.sample(truth, 40, seed=0).repeat_interleave(2, 1)
    y[:, 3::7], weights = khmm.MISSING, [0.5] * 6
    estimate = khmm.fit(y, SENSOR, pooled=True, weights=weights)
    with khmm.memory_budget(budget):
        test = khmm.goodness_of_fit(y, estimate, weights=weights)
    close(test.statistic, by_a_loop(y, weights, estimate.model), 1e-8)
    close(test.p_value, chi2.sf(test.statistic, 3), 1e-8)


def doubled(kind):
    """A fit of symbols that each come twice, and the arguments of its test."""
    y = khmm.sample(khmm.HMM(sticky(2, 0.8), SENSOR, [0.5, 0.5]), 4000, seed=0)
    y = y.repeat_interleave(2).reshape(40, -1)
    data = {
        "covariates": {"covariates": noise(40, 200, 1)},
        "fit_rates": {"times": planned(200)},
        "survey": {"weights": noise(40).exp() * 1000},
    }.get(kind, {})
    if kind == "fit_counts":
        counts = khmm.WindowCounts(2).update(y, pooled=True)
        return counts, khmm.fit_counts(counts, SENSOR), data
    y, sensor = (as_evidence(y, SENSOR), None) if kind == "Evidence" else (y, SENSOR)
    options = {"clustered": True} if kind in ("survey", "clustered") else {}
    return y, estimator(kind)(y, sensor=sensor, pooled=True, **data, **options), data


def estimator(kind):
    return getattr(khmm, kind) if kind in ("fit_rates", "two_step", "baum_welch") else khmm.fit


@pytest.mark.one_backend
@pytest.mark.parametrize(
    "kind",
    [
        "covariates",
        "clustered",
        "survey",
        "Evidence",
        "fit_rates",
        "fit_counts",
        "two_step",
        "baum_welch",
    ],
)
def test_errors_in_runs_are_flagged_and_rejected_with_every_option(kind):
    y, estimate, data = doubled(kind)
    assert estimate.status & FLAG
    test = khmm.goodness_of_fit(y, estimate, **data)
    assert test.p_value < 1e-6
    assert test.effect_size > 0.05


def sound(kind, count):
    if kind == "rates":
        doses = (noise(count, 200, 1, 1) > 0).double()
        model = ILLNESS._replace(coefficients=EFFECTS[:1])
        y, times = khmm.sample_visits(model, planned(count, 200, 6), covariates=doses, seed=0)
        data, options = {"times": times, "covariates": doses}, {"known": KNOWN, "exact_entry": [2]}
        return y, khmm.fit_rates(y, sensor=model.sensor, pooled=True, **data, **options), data
    if kind == "survey":
        model = khmm.HMM(sticky(3, 0.8), sticky(3, 0.8), np.full((count, 200, 3), 1 / 3))
        y = khmm.sample(model, 5, seed=0)
        data = {"weights": noise(count, 200).exp() * (1 + 2 * (y[..., 0] == 0))}
        return y, khmm.fit(y, model.sensor, pooled=True, clustered=True, **data), data
    # Rare moves that are seen clearly are where a sum's own squares mislead.
    stay, right = (0.995, 0.99) if kind == "rare moves" else (0.8, 0.7)
    model = khmm.HMM(sticky(3, stay), sticky(3, right), np.full((count, 3), 1 / 3))
    y = as_evidence(khmm.sample(model, 1000, seed=0), tensor(model.sensor))
    return y, khmm.fit(y), {}


@pytest.mark.one_backend
@pytest.mark.parametrize("kind", ["Evidence", "rare moves", "survey", "rates"])
@pytest.mark.parametrize("count", [4, survey(400)])
def test_sound_fits_are_neither_flagged_nor_rejected(kind, count):
    y, estimate, data = sound(kind, count)
    assert (estimate.status & FLAG).count_nonzero() <= count // 200
    assert (khmm.goodness_of_fit(y, estimate, **data).p_value < 0.05).sum() <= count // 20


@pytest.mark.one_backend
def test_wrong_rates_are_rejected_but_not_blamed_on_the_sensor():
    y, times = khmm.sample_visits(ILLNESS, planned(1000, 5), seed=0)
    options = {"known": 1.5 * ILLNESS.rates, "exact_entry": [2], "pooled": True}
    estimate = khmm.fit_rates(y, times, ILLNESS.sensor, **options)
    assert not estimate.status & FLAG
    assert khmm.goodness_of_fit(y, estimate, times=times).p_value < 1e-4


@pytest.mark.one_backend
def test_an_overconfident_classifier_is_flagged():
    model, y = simulate(3, 3, 20_000)
    logs = as_evidence(y, model.sensor).log_densities
    assert (khmm.fit(khmm.Evidence(torch.stack([logs, 2 * logs]))).status & FLAG).tolist() == [
        0,
        FLAG,
    ]


@pytest.mark.one_backend
@pytest.mark.parametrize(
    "name", ["speech_silero", pytest.param("tags_logistic", marks=pytest.mark.slow)]
)
def test_real_classifiers_are_flagged(real_data, name):
    table = pd.read_csv(real_data / "sensors" / f"{name}.csv.gz")
    prior = table.truth.value_counts(normalize=True).sort_index().to_numpy()
    logs = [np.log((x.iloc[:, 3:].to_numpy() + 1e-4) / prior) for _, x in table.groupby("sequence")]
    assert khmm.fit(khmm.Evidence(logs), pooled=True).status & FLAG
