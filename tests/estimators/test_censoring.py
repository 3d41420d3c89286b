"""Codes that say only which states are possible."""

import numpy as np
import pandas as pd
import pytest
import torch
from reference import NAN, close, doubts_allowed, noise, tensor
from visits import INITIAL, KNOWN, SENSOR, visited

import khmm_torch as khmm

pytestmark = doubts_allowed
STATES = ["well", "ill", "dead"]
LABELLED = pd.DataFrame(SENSOR.numpy(), STATES, STATES)
Y, TIMES = visited(120)
CODED = Y.masked_fill((Y < 2) & (noise(120, 5, seed=1) > 0.5), 99)
DENSITIES = torch.cat([SENSOR.mT, tensor([[1, 1, 0]])])[CODED.clamp(max=3)].log()


def fitted(y, sensor, has_rates, **options):
    if has_rates:
        options |= {"known": KNOWN, "exact_entry": [2]}
        return khmm.fit_rates(y, TIMES, sensor, INITIAL, pooled=True, **options)
    known = KNOWN.where(torch.eye(3) == 0, NAN)
    return khmm.fit(y, sensor, INITIAL, pooled=True, known=known, **options)


@pytest.mark.parametrize("has_rates", [False, True])
def test_a_code_is_evidence_for_its_states_in_the_fit_and_in_its_decoders(has_rates):
    estimate = fitted(CODED, SENSOR, has_rates, censored={99: [0, 1]})
    plain = fitted(khmm.Evidence(DENSITIES), None, has_rates)
    close(estimate.model[0], plain.model[0], 1e-6, 1e-9)
    close(estimate.stderr, plain.stderr, 1e-4, 1e-9)
    close(estimate.log_likelihood, plain.log_likelihood)
    data = {"times": TIMES} if has_rates else {}
    for decode in (khmm.smoothed, khmm.viterbi, khmm.log_likelihood):
        expected = decode(khmm.Evidence(DENSITIES), plain, **data)
        close(decode(CODED, estimate, **data), expected, 1e-5, 1e-7)
        close(decode(CODED, estimate.model, censored={99: [1, 0]}, **data), expected, 1e-5, 1e-7)
    assert khmm.goodness_of_fit(CODED, estimate, **data).p_value > 0.01 or not has_rates


def as_words(code):
    return np.array([*STATES, code], object)[CODED.clamp(max=3)].tolist()


@pytest.mark.one_backend
@pytest.mark.parametrize(
    ("y", "sensor", "censored"),
    [
        (CODED.to(torch.int8), SENSOR, {np.int64(99): range(2)}),
        (CODED.float().tolist(), SENSOR, {"99": torch.tensor([0, 1])}),
        (CODED.masked_fill(CODED == 99, -9).numpy(), LABELLED, {-9: {"ill", "well"}}),
        (pd.DataFrame(CODED.numpy()), SENSOR, {7: [2], 99.0: [0, 1]}),
        (as_words("alive"), LABELLED, {"Alive": ["well", "ill"], "never seen": "dead"}),
        (as_words("?"), LABELLED, {"?": [0, 1]}),
    ],
)
def test_codes_and_states_may_be_numbers_or_labels(y, sensor, censored, tmp_path):
    expected = fitted(CODED, SENSOR, False, censored={99: [0, 1]}).log_likelihood
    fitted(y, sensor, False, censored=censored).save(tmp_path / "fit.npz")
    loaded = khmm.Estimate.load(tmp_path / "fit.npz")
    close(khmm.log_likelihood(y, loaded, pooled=True), expected)


@pytest.mark.one_backend
@pytest.mark.parametrize(
    ("y", "censored", "message"),
    [
        (CODED, None, "symbol 99.*allows every state, even death.*censored="),
        (as_words("alive"), None, "symbol 'alive'.*allows every state, even death.*censored="),
        (CODED.masked_fill(Y == 2, 3), {99: [0, 1]}, "symbol 3"),
        (CODED, {1: [0, 1]}, "code 1, which already stands for a symbol"),
        (CODED, {khmm.MISSING: [0, 1]}, "for a missing step"),
        (as_words("ill"), {"ill": [0, 1]}, "already stands for a symbol"),
        (as_words("alive"), {None: [0, 1]}, "for a missing step"),
        (CODED, {NAN: [0, 1]}, "for a missing step"),
        (CODED, {99: []}, "lists the states"),
        (CODED, {99: [True, True, False]}, "lists the states"),
        (CODED, {99: [3]}, "from 0 to 2"),
        (CODED, {99: ["sick"]}, "has the label 'sick'"),
        (CODED, [99], "maps each code"),
        (CODED, {99: [1, 2]}, "Nor may a censored code allow both"),
    ],
)
def test_what_is_no_censoring_is_refused(y, censored, message):
    with pytest.raises((ValueError, TypeError), match=message):
        fitted(y, LABELLED, True, censored=censored)


@pytest.mark.one_backend
def test_a_code_that_the_chain_cannot_reach_is_impossible():
    with pytest.raises(ValueError, match="step 2 is impossible"):
        khmm.fit([0, 1, 9], [[1, 0], [0, 1]], known=[[NAN, NAN], [0, 1]], censored={9: [0]})
