"""Covariates on the first state, held coefficients, idle classes, and values carried forward."""

import numpy as np
import pandas as pd
import pytest
import torch
from reference import NAN, central_difference, close, doubts_allowed, noise, slow, tensor
from torch.nn.functional import pad
from visits import KNOWN, SENSOR, by_forward, visited

import khmm_torch as khmm
from khmm_torch import Status

pytestmark = [doubts_allowed, pytest.mark.one_backend]
TEST, MOVES = tensor([[0.85, 0.15], [0.15, 0.85]]), tensor([[0.85, 0.15], [0.2, 0.8]])
GROUP = (torch.arange(1000) % 2).double()[:, None, None]


def panel(first=0.2, second=0.5, sensor=TEST):
    ill = first + (second - first) * GROUP[:, 0]
    return khmm.sample(khmm.HMM(MOVES, sensor, torch.cat([1 - ill, ill], 1)), 4, seed=0)


def fitted(y, has_rates=False, sensor=TEST, covariates=GROUP, **options):
    options |= {"pooled": True, "covariates": covariates}
    return (
        khmm.fit_rates(y, range(4), sensor, **options)
        if has_rates
        else khmm.fit(y, sensor, **options)
    )


@pytest.mark.parametrize("has_rates", [False, True])
def test_groups_that_start_apart_are_flagged_and_the_remedy_fits_each_by_itself(has_rates):
    plain, y = fitted(panel(), has_rates), panel()
    assert plain.status == Status.INITIAL_VARIES
    assert "initial_covariates=True" in str(plain)
    assert fitted(panel(0.3, 0.3), has_rates).status == Status.OK
    estimate = fitted(y, has_rates, initial_covariates=True)
    apart = fitted(y.view(500, 2, 4).transpose(0, 1), has_rates, covariates=None)
    assert estimate.status == Status.OK
    close(estimate.log_likelihood, apart.log_likelihood.sum())
    close(estimate.aic, apart.aic.sum())
    close(estimate.initial_coefficients[0, 1], apart.model.initial[:, 1].logit().diff()[0], 1e-5)
    found = estimate.derive("probabilities", after=[0, 2], covariates=[[0], [1]])
    expected = apart.derive("probabilities", after=[0, 2])
    close(found.value, expected.value, 1e-5)
    close(found.stderr, expected.stderr, 1e-3)
    assert khmm.likelihood_ratio_test(plain, estimate).degrees_of_freedom == 1


def test_the_flag_counts_weights_as_copies_or_as_a_surveys():
    y, weights = panel(0.3, 0.38), torch.full((1000,), 40)
    assert fitted(y, weights=weights).status & Status.INITIAL_VARIES
    assert not fitted(y, weights=weights, clustered=True).status & Status.INITIAL_VARIES
    assert fitted(panel(), weights=weights, clustered=True).status & Status.INITIAL_VARIES


@pytest.mark.parametrize("has_rates", [False, True])
def test_decoding_and_sampling_take_each_sequences_first_state(has_rates):
    y, years = panel(), GROUP + 2020
    estimate = fitted(y, has_rates, covariates=years, initial_covariates=True)
    data = {"times": range(4)} if has_rates else {}
    initial = estimate.derive("probabilities", after=0, covariates=years[:, 0][:2]).value
    matrices = estimate.derive("transition", covariates=years[:, 0][:2]).value
    expected = by_forward(y[:2], matrices[:, None].expand(-1, 3, -1, -1), TEST, initial)
    close(khmm.log_likelihood(y[:2], estimate, covariates=years[:2], **data), expected)
    many = {"covariates": years.repeat(10, 1, 1), "return_states": True, "seed": 0}
    drawn = [khmm.sample(estimate, 4, **many, **data)]
    drawn += (
        [khmm.sample_visits(estimate, torch.arange(4).expand(10_000, 4), **many)] if data else []
    )
    for *_, states in drawn:
        close(states[:, 0].view(-1, 2).double().mean(0), initial[:, 1], 0, 0.02)


def test_a_class_that_never_begins_in_a_state_leaves_the_moves_as_they_are():
    y, exact = panel(0, 0.5, torch.eye(2)), {"sensor": torch.eye(2).double()}
    estimate = fitted(y, initial_covariates=True, **exact)
    assert estimate.status == Status.OK
    close(estimate.coefficients, fitted(y, **exact).coefficients, 1e-5)


def test_what_no_first_step_shows_or_varies_in_has_no_effect_there():
    (y, times), wave = visited(200), torch.arange(5.0).expand(200, 5)[..., None]
    covariates = torch.cat([wave, noise(200, 1, 1).expand(-1, 5, -1)], 2)
    options = {"pooled": True, "known": KNOWN, "exact_entry": [2], "covariates": covariates}
    estimate = khmm.fit_rates(y, times, SENSOR, initial_covariates=True, **options)
    assert (estimate.initial_coefficients != 0).tolist() == [[False] * 3, [False, True, False]]
    assert estimate.model.initial[2] == 0
    plain = khmm.fit_rates(y, times, SENSOR, **options)
    assert khmm.likelihood_ratio_test(plain, estimate).degrees_of_freedom == 1


@pytest.mark.parametrize("has_rates", [False, slow(True)])
def test_gradients_reach_first_rows_and_those_that_are_carried(has_rates):
    y, doses, direction = panel()[:200], GROUP[:200] + noise(200, 1, 1), noise(200, 1, 1, seed=1)

    def loss(doses):
        gaps = {"covariates": pad(doses, (0, 0, 0, 3), value=NAN), "carry_forward": True}
        estimate = fitted(y, has_rates, initial_covariates=True, **gaps)
        return estimate.initial_coefficients[0, 1] + estimate.coefficients[0, 0, 1]

    (slope,) = torch.autograd.grad(loss(tracked := doses.clone().requires_grad_()), tracked)
    close((slope * direction).sum(), central_difference(loss, doses, direction, 1e-4), 1e-3)


def frame():
    table = pd.DataFrame({"id": np.arange(1000).repeat(4), "step": np.tile(range(4), 1000)})
    return table.assign(state=panel(0.3, 0.3).flatten().numpy(), dose=noise(4000).numpy().round())


@pytest.mark.parametrize("last", ["a, which sorts first", "z"])
def test_a_class_that_governs_no_move_is_dropped_with_a_note(last):
    table = frame().assign(round=lambda x: x.step.map(dict(enumerate(["r0", "r1", "r2", last]))))
    with pytest.warns(khmm.EstimateWarning, match=f"'round={last}', so that class was dropped"):
        estimate = fitted(table, covariates="round")
    by_wave = khmm.fit(table, TEST, pooled=True, controls="step")
    rounds = pd.DataFrame({"round": ["r0", "r1", "r2"]})
    close(estimate.derive("transition", covariates=rounds).value, by_wave.transition, 1e-5)
    close(
        khmm.log_likelihood(table, estimate, covariates="round", pooled=True),
        by_wave.log_likelihood,
    )
    assert "was dropped" in str(estimate)
    with pytest.raises(ValueError, match="that class was dropped"):
        estimate.derive("transition", covariates={"round": last})
    with pytest.raises(ValueError, match="a class that the fit dropped"):
        khmm.viterbi(table.assign(round=last), estimate, covariates="round")


def test_a_class_with_first_states_alone_is_not_taken_for_the_baseline():
    table = frame().assign(site=lambda x: np.array(list("abz"))[x.id % 3])
    table = table[(table.site != "z") | (table.step == 0)]
    with pytest.raises(ValueError, match="'site=z' has first states but no observed move"):
        fitted(table, covariates="site", initial_covariates=True)


def test_an_unseen_first_step_makes_no_exact_state_the_reference():
    (y, times), order = visited(200), [2, 0, 1]
    y[:20, 0] = khmm.MISSING
    options = {"known": KNOWN[order][:, order], "exact_entry": [0], "covariates": GROUP[:200]}
    estimate = khmm.fit_rates(
        y, times, SENSOR[order], pooled=True, initial_covariates=True, **options
    )
    assert (estimate.initial_coefficients != 0).tolist() == [[False, False, True]]


def test_a_value_is_carried_forward_in_time_and_within_its_sequence():
    table = frame()
    table.loc[(table.step > 0) & (table.index % 3 == 0), "dose"] = NAN
    expected = fitted(table.assign(dose=table.dose.ffill()), covariates="dose")
    with pytest.raises(ValueError, match=r"'dose' is missing.*carry_forward=True"):
        fitted(table, covariates="dose")
    estimate = fitted(table.sample(frac=1, random_state=0), covariates="dose", carry_forward=True)
    close(estimate.coefficients, expected.coefficients, 1e-6)
    assert khmm.log_likelihood(table, estimate, covariates="dose").isfinite().all()
    table.loc[4, "dose"] = NAN
    with pytest.raises(ValueError, match="where its sequence begins"):
        fitted(table, covariates="dose", carry_forward=True)
    with pytest.raises(ValueError, match="sequence 1, step 0"):
        fitted(panel(), covariates=table.dose.to_numpy().reshape(-1, 4, 1), carry_forward=True)


def test_coefficients_are_held_by_place_or_by_name_in_any_unit():
    table = frame().assign(arm=lambda x: np.array(list("abc"))[x.id % 3])
    held = np.array([[[0, -0.2], [NAN, 0]], [[0, 0], [NAN, 0]], [[0, 0], [NAN, 0]]])
    estimate = fitted(table, covariates=["dose", "arm"], known_coefficients=held)
    close(estimate.coefficients[:, 0, 1], [-0.2, 0, 0])
    assert (estimate.coefficient_stderr > 0).tolist() == np.isnan(held).tolist()
    by_name = {"arm": held[1], "dose": pd.DataFrame(held[0] / 100).iloc[::-1]}
    scaled = table.assign(dose=100 * table.dose + 7)
    other = fitted(scaled, covariates=["dose", "arm"], known_coefficients=by_name)
    close(other.log_likelihood, estimate.log_likelihood)
    whole = fitted(table, covariates=["dose", "arm"])
    assert khmm.likelihood_ratio_test(estimate, whole).degrees_of_freedom == 3


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"initial_covariates": True, "initial": [1, 0]}, "leave one out"),
        ({"initial_covariates": True, "covariates": None}, "needs covariates="),
        ({"initial_covariates": ["dose"]}, "True or False"),
        ({"known_coefficients": np.zeros((1, 2, 2)), "covariates": None}, "needs covariates="),
        ({"known_coefficients": np.zeros((2, 2))}, r"needs \(1, 2, 2\)"),
        ({"known_coefficients": np.zeros((2, 2, 2))}, r"needs \(1, 2, 2\)"),
        ({"known_coefficients": np.full((1, 2, 2), np.inf)}, "finite"),
        ({"known_coefficients": np.eye(2)[None] == 0}, "no mask"),
        ({"known_coefficients": np.ones((1, 2, 2))}, r"\[0, 0, 0\] must be 0 or NaN"),
        ({"known_coefficients": {"age": np.zeros((2, 2))}}, "of 'age' are to be held"),
        ({"known_coefficients": [[[0, 1], [2, 0]]], "tied": [[0, 1], [1, 0]]}, "is tied to one"),
    ],
)
def test_what_contradicts_itself_is_refused(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        fitted(panel(), **options)


def test_one_sequence_has_no_first_states_to_compare():
    with pytest.raises(ValueError, match="only one"):
        khmm.fit([0, 1, 1, 0], TEST, covariates=noise(4, 1), initial_covariates=True)
