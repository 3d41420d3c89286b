"""A matrix for each action, wave or step."""

import pickle

import numpy as np
import pandas as pd
import pytest
import torch
from reference import NAN, close, coverage, doubts_allowed, noise, path_probabilities, tensor
from visits import by_forward

import khmm_torch as khmm

MATRICES = tensor(
    [
        [[0.9, 0.1, 0], [0, 0.8, 0.2], [0, 0, 1]],
        [[1, 0, 0], [0.7, 0.3, 0], [0.4, 0.4, 0.2]],
    ]
)
SENSOR, INITIAL = tensor(np.eye(3) * 0.79 + 0.07), tensor([0.6, 0.3, 0.1])
MODEL = khmm.HMM(MATRICES, SENSOR, INITIAL)
ACTIONS = (noise(6000) > 0.8).long()
Y, STATES = khmm.sample(MODEL, controls=ACTIONS, seed=0, return_states=True)


@pytest.fixture(scope="module")
def estimate():
    return khmm.fit(Y, SENSOR, INITIAL, controls=ACTIONS)


@pytest.mark.triton_too
def test_the_likelihood_and_the_decoders_equal_enumeration():
    y, controls = [0, 1, khmm.MISSING, 2, 0], [0, 0, 1, 1, 7]
    paths, joint = path_probabilities(y, MODEL._replace(transition=torch.ones(3, 3)))
    joint *= MATRICES[controls[:-1], paths[:, :-1], paths[:, 1:]].prod(1)
    close(khmm.log_likelihood(y, MODEL, controls=controls), joint.sum().log(), 1e-13)
    shares = torch.einsum("p,ptx->tx", joint, torch.nn.functional.one_hot(paths).double())
    close(khmm.smoothed(y, MODEL, controls=controls), shares / joint.sum(), 1e-13)
    assert torch.equal(khmm.viterbi(y, MODEL, controls=controls), paths[joint.argmax()])


@pytest.mark.triton_too
def test_a_network_may_give_every_step_of_every_sequence_its_matrix():
    logits, y = noise(2, 9, 3, 3).requires_grad_(), Y[:18].view(2, 9)
    model = MODEL._replace(transition=logits.softmax(3))
    found = khmm.log_likelihood(y, model, controls=range(9))
    expected = by_forward(y, logits.softmax(3)[:, :-1], SENSOR, INITIAL)
    close(found, expected, 1e-13)
    close(*(torch.autograd.grad(x.sum(), logits)[0] for x in (found, expected)), 1e-12)


def test_samples_follow_their_controls_and_equal_matrices_give_the_plain_draws():
    counts = torch.zeros_like(MATRICES).index_put_(
        (ACTIONS[:-1], STATES[:-1], STATES[1:]), tensor(1), accumulate=True
    )
    assert not counts[MATRICES == 0].any()
    close(counts / counts.sum(2, keepdim=True), MATRICES, 0, 0.07)
    plain = khmm.random_hmm(3, 4, batch=2, seed=0)
    twice = plain._replace(transition=plain.transition[:, None].expand(2, 2, 3, 3))
    assert torch.equal(
        khmm.sample(twice, controls=ACTIONS[:50], seed=3), khmm.sample(plain, 50, seed=3)
    )
    assert [len(x) for x in khmm.sample(MODEL, controls=[[0, 1, 0], [1]])] == [3, 1]


def test_an_exact_sensor_gives_each_controls_counts_and_their_errors():
    found = khmm.fit(STATES, np.eye(3), controls=ACTIONS)
    counts = torch.zeros_like(MATRICES).index_put_(
        (ACTIONS[:-1], STATES[:-1], STATES[1:]), tensor(1), accumulate=True
    )
    shares, visits = counts / counts.sum(2, keepdim=True), counts.sum(2, keepdim=True)
    close(found.transition, shares, 1e-9)
    assert torch.equal(found.transition == 0, MATRICES == 0)
    close(found.stderr[1, 2], (shares * (1 - shares) / visits).sqrt()[1, 2], 1e-7)
    lower, upper = (x[MATRICES == 0] for x in found.interval())
    assert not lower.any()
    close(upper, (-np.log(0.05) / visits).expand(2, 3, 3)[MATRICES == 0], 0.02)  # the rule of three


@pytest.mark.slow_on_tensor
def test_a_fit_is_a_maximum_with_exact_zeros_and_em_agrees(estimate):
    assert not estimate.status
    assert (estimate.transition == 0).any()
    matrices = estimate.transition.clone().requires_grad_()
    alpha, value = INITIAL, 0
    for symbol, matrix in zip(Y.tolist(), matrices[ACTIONS], strict=True):
        joint = alpha * SENSOR[:, symbol]
        alpha, value = joint / joint.sum() @ matrix, value + joint.sum().log()
    close(estimate.log_likelihood, value, 1e-12)
    (score,) = torch.autograd.grad(value, matrices)
    slope = score / (score * matrices).sum(2, keepdim=True).detach() - 1
    assert slope.max() < 1e-6
    assert slope[matrices > 0].min() > -1e-6
    em = khmm.baum_welch(Y[:1500], SENSOR, INITIAL, controls=ACTIONS[:1500], start=estimate)
    newton = khmm.fit(Y[:1500], SENSOR, INITIAL, controls=ACTIONS[:1500])
    close(em.transition, newton.transition, 0, 3e-3)


@doubts_allowed
@pytest.mark.slow_on_tensor
def test_small_fits_converge_and_their_intervals_cover():
    controls = (noise(60, 400) > 0.3).long()
    found = khmm.fit(khmm.sample(MODEL, controls=controls, seed=1), SENSOR, controls=controls)
    assert not (found.status & khmm.Status.NOT_CONVERGED).any()
    assert found.iterations.max() < 40
    assert coverage(found, MODEL) > 0.92


@pytest.mark.one_backend
def test_waves_of_a_panel_get_a_matrix_each_also_when_there_are_many():
    waves = khmm.random_hmm(3, 3, batch=40, seed=0).transition
    model = khmm.HMM(waves, SENSOR, INITIAL.expand(1500, 3))
    y = khmm.sample(model, controls=range(41), seed=0)
    found = khmm.fit(y, SENSOR, controls=range(41), pooled=True)
    assert (found.transition.shape, int(found.status)) == ((40, 3, 3), 0)
    assert 0.92 < coverage(found, model) < 0.985
    assert "Control 7" in str(found)


def test_held_entries_are_shared_or_given_for_each_control():
    known = torch.where(MATRICES == 0, 0, NAN)
    each = khmm.fit(Y, SENSOR, controls=ACTIONS, known=known)
    assert torch.equal(each.transition == 0, MATRICES == 0)
    shared = khmm.fit(Y, SENSOR, controls=ACTIONS, known=known.amax(0))
    assert (shared.stderr == 0).nonzero().tolist() == [[0, 0, 2], [1, 0, 2]]


def test_a_control_that_is_never_used_is_flagged_by_name():
    with pytest.warns(khmm.EstimateWarning, match="ROW_WITHOUT_EVIDENCE"):
        found = khmm.fit(Y, SENSOR, controls=2 * ACTIONS)
    assert found.rows_without_evidence.all(1).tolist() == [False, True, False]
    assert "state 0 under control 1" in str(found)


def test_an_estimate_decodes_and_simulates_with_its_controls(estimate):
    path = khmm.viterbi(Y, estimate, controls=ACTIONS)
    assert (path != STATES).sum() < 0.6 * (Y != STATES).sum()
    again = khmm.sample(estimate, controls=ACTIONS, seed=5)
    assert torch.equal(again, khmm.sample(estimate.model, controls=ACTIONS, seed=5))
    assert khmm.goodness_of_fit(Y, estimate, controls=ACTIONS).p_value > 0.01


@pytest.mark.one_backend
def test_an_estimate_with_covariates_decodes_and_simulates_and_its_bare_model_warns():
    both, doses = (
        tensor([[[0.9, 0.1], [0.2, 0.8]], [[0.2, 0.8], [0.7, 0.3]]]),
        2000 + ACTIONS[:, None],
    )
    sensor = [[0.9, 0.1], [0.1, 0.9]]
    y = khmm.sample(khmm.HMM(both, sensor, [0.5, 0.5]), controls=ACTIONS, seed=0)
    by_dose, by_action = (
        khmm.fit(y, sensor, covariates=doses),
        khmm.fit(y, sensor, controls=ACTIONS),
    )
    close(
        khmm.smoothed(y, by_dose, covariates=doses),
        khmm.smoothed(y, by_action, controls=ACTIONS),
        1e-6,
    )
    assert torch.equal(
        khmm.sample(by_dose, covariates=doses, seed=1),
        khmm.sample(by_action, controls=ACTIONS, seed=1),
    )
    with pytest.raises(ValueError, match="has covariates"):
        khmm.sample(by_dose, 10)
    with pytest.warns(khmm.EstimateWarning, match="the estimate itself"):
        khmm.viterbi(y, khmm.fit(y, sensor, covariates=doses - 2000).model)


@doubts_allowed
def test_the_test_of_one_matrix_against_several(estimate):
    test = khmm.likelihood_ratio_test(khmm.fit(Y, SENSOR, INITIAL), estimate)
    assert (int(test.degrees_of_freedom), bool(test.p_value < 1e-9)) == (6, True)


@pytest.mark.one_backend
def test_results_have_an_axis_for_the_controls(estimate, tmp_path):
    assert estimate.covariance.shape == (18, 18)
    assert estimate.stationary.shape == estimate.derive("dwell").stderr.shape == (2, 3)
    frame = estimate.to_frame().set_index(["control", "from", "to"])
    assert frame.probability[1, 2, 0] == estimate.transition[1, 2, 0]
    assert "Control 1" in estimate.plot(control=1).axes[0].get_title("left")
    estimate.save(tmp_path / "fit.npz")
    for copy in (khmm.Estimate.load(tmp_path / "fit.npz"), pickle.loads(pickle.dumps(estimate))):
        assert str(copy) == str(estimate)
        with pytest.raises(TypeError, match="pass controls="):
            khmm.viterbi(Y, copy.model)


@pytest.mark.one_backend
def test_lists_padding_and_a_shuffled_frame_give_one_answer():
    y, controls, lengths = Y.view(3, -1), ACTIONS.view(3, -1), [2000, 1500, 1900]
    padded = khmm.fit(y, SENSOR, controls=controls, lengths=lengths, pooled=True)
    y, controls = ([x[:n] for x, n in zip(v, lengths, strict=True)] for v in (y, controls))
    close(khmm.fit(y, SENSOR, controls=controls, pooled=True).transition, padded.transition)
    rows = [
        pd.DataFrame({"sequence": k, "step": range(n), "symbol": y[k], "action": controls[k]})
        for k, n in enumerate(lengths)
    ]
    frame = pd.concat(rows, ignore_index=True).sample(frac=1, random_state=0)
    framed = khmm.fit(frame, SENSOR, controls="action", pooled=True)
    close(framed.transition, padded.transition, 1e-7)
    with pytest.raises(ValueError, match="controls are unknown"):
        khmm.fit(frame[frame.step != 5], SENSOR, controls="action", pooled=True)


@pytest.mark.one_backend
@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda _: khmm.fit(Y, SENSOR, controls=ACTIONS - 1), "is -1 at sequence 0, step 0"),
        (lambda _: khmm.fit(Y, SENSOR, controls=ACTIONS / 2), "amount is a covariate"),
        (lambda _: khmm.fit(Y, SENSOR, controls=ACTIONS[1:]), "also for its last"),
        (lambda _: khmm.fit(Y, SENSOR, controls=ACTIONS * 10**6), "without gaps"),
        (lambda _: khmm.fit([0, 1], SENSOR, controls=["on", "off"]), "number them from 0"),
        (lambda _: khmm.viterbi(Y, MODEL, controls=2 * ACTIONS), "has 2 matrices"),
        (
            lambda _: khmm.viterbi(Y, khmm.random_hmm(3, 3), controls=ACTIONS),
            r"\(\.\.\., K, X, X\)",
        ),
        (lambda fitted: khmm.sample(fitted, 5), "pass controls="),
        (lambda fitted: khmm.fit(Y, SENSOR, start=fitted), "fitted with controls"),
        (lambda fitted: khmm.cramer_rao(fitted, 100), "one matrix"),
        (lambda fitted: fitted.plot(control=2), "this fit has 2"),
    ],
)
def test_misuse_names_its_cause(call, message, estimate):
    with pytest.raises((TypeError, ValueError), match=message):
        call(estimate)
