"""A classifier's probabilities in every form, in a calibration and in `fit_robust`."""

import pickle
from functools import cache

import numpy as np
import pandas as pd
import pytest
import torch
from reference import close, doubts_allowed, rmse, sticky, tensor

import khmm_torch as khmm

pytestmark = pytest.mark.one_backend
NAMES = ["wake", "light", "deep"]
MODEL = khmm.HMM(tensor(sticky(3, 0.85)), torch.eye(3).double(), tensor([1, 1, 1]) / 3)


def classified(count, steps, seed, lasting=3):
    """The true states, and logits whose noise lasts so many steps."""
    states = khmm.sample(MODEL._replace(initial=MODEL.initial.expand(count, 3)), steps, seed=seed)
    noise = np.random.default_rng(seed).normal(size=(count, steps + lasting - 1, 3))
    noise = np.lib.stride_tricks.sliding_window_view(noise, lasting, 1).sum(3) / lasting**0.5
    return states.numpy(), 1.5 * (1.5 * np.eye(3)[states] + noise)


STATES, LOGITS = classified(10, 150, 0)
LOGITS[7, 20:23] = np.nan
P = torch.from_numpy(LOGITS).softmax(2).numpy()


def frame(rows, columns=NAMES):
    sequence, step = (x.ravel() for x in np.indices(P.shape[:2])[:, rows])
    table = pd.DataFrame(P[rows].reshape(-1, 3), columns=columns)
    return table.assign(sequence=[f"night {x}" for x in sequence], step=step)


def fitted(scores, states=STATES[:5], **options):
    calibration = khmm.Calibration(states, scores(slice(5)))
    return khmm.fit_robust(scores(slice(5, None)), calibration, pooled=True, **options)


@cache
def plain():
    return fitted(lambda rows: khmm.Scores(P[rows]))


@pytest.mark.parametrize(
    "scores",
    [
        lambda rows: khmm.Scores(torch.from_numpy(P[rows])),
        lambda rows: khmm.Scores(list(P[rows])),
        lambda rows: khmm.Scores(P[rows].tolist()),
        lambda rows: khmm.Scores(np.nan_to_num(100 * P[rows])),
        lambda rows: khmm.Scores(np.ma.masked_invalid(P[rows])),
        lambda rows: khmm.Scores([pd.DataFrame(x, columns=["p0", "p1", "p2"]) for x in P[rows]]),
        lambda rows: khmm.Scores(frame(rows, ["p0", "p1", "p2"]).dropna().iloc[:, ::-1]),
        lambda rows: khmm.Scores(frame(rows).set_index(["sequence", "step"])),
        lambda rows: khmm.Scores(frame(rows).sort_values("step", ascending=False, kind="stable")),
        lambda rows: khmm.Scores.from_logits(LOGITS[rows] + 1000),
        lambda rows: khmm.Scores.from_logits(5 * LOGITS[rows]),
    ],
)
def test_any_form_and_any_temperature_gives_the_same(scores):
    found = fitted(scores)
    close(found.transition, plain().transition, 0, 1e-8)
    close(found.stderr, plain().stderr, 1e-6)


def test_columns_are_matched_to_the_states_by_name():
    labels = pd.Series(np.array(NAMES)[STATES[:5].ravel()], frame(slice(5)).sequence)
    headings = [f"P({x})" for x in NAMES]
    calibration = khmm.Calibration(labels, khmm.Scores(frame(slice(5), headings)))
    with pytest.raises(ValueError, match="may be in the order of the labelled ones"):
        khmm.fit_robust(khmm.Scores(P[5:]), calibration)
    for y in (frame(slice(5, None)).iloc[:, ::-1], frame(slice(5, None), headings)):
        found = khmm.fit_robust(khmm.Scores(y), calibration, pooled=True)
        assert found.states == found.symbols == NAMES[::-1]
        close(found.transition.flip(0, 1), plain().transition, 0, 1e-8)


def test_columns_with_other_names_follow_those_of_the_calibration():
    calibration = khmm.Calibration(STATES[:5], khmm.Scores(frame(slice(5))))
    found = khmm.fit_robust(
        khmm.Scores(frame(slice(5, 10)).iloc[:, ::-1]), calibration, pooled=True
    )
    close(found.transition, plain().transition, 0, 1e-8)
    with pytest.raises(ValueError, match=r"not .* as labelled"):
        khmm.fit_robust(khmm.Scores(frame(slice(5, 10), list("abc"))), calibration)


def test_a_column_of_true_states_follows_the_rows_of_its_frame():
    table = frame(slice(5)).assign(truth=STATES[:5].ravel()).sample(frac=1, random_state=0)
    calibration = khmm.Calibration(table.truth, khmm.Scores(table))
    found = khmm.fit_robust(khmm.Scores(P[5:]), calibration, pooled=True)
    close(found.transition, plain().transition, 0, 1e-8)


def test_a_state_may_be_named_like_a_column_of_sequences():
    votes = pd.DataFrame([[8, 1, 1], [2, 7, 1], [0, 1, 9]], columns=["walk", "run", "t"])
    for scores in (votes, votes / 10):
        calibration = khmm.Calibration(["walk", "run", "t"], khmm.Scores(scores))
        close(calibration.counts, np.eye(3), 0)


def test_weights_follow_the_names_of_the_sequences():
    weights = pd.Series([3, 1, 0, 1, 2], [f"night {x}" for x in range(5, 10)])
    by_name = fitted(lambda rows: khmm.Scores(frame(rows)), weights=weights[::-1])
    by_place = fitted(lambda rows: khmm.Scores(P[rows]), weights=weights.to_numpy())
    close(by_name.transition, by_place.transition, 0, 1e-8)


def test_an_index_that_holds_several_sequences_is_pointed_out():
    table = frame(slice(5)).set_index(["sequence", "step"]).rename_axis(["rec", "frame"])
    with pytest.warns(khmm.EstimateWarning, match="read as one sequence"):
        khmm.Scores(table.sort_index(level="frame"))


def test_scores_on_another_scale_are_flagged():
    calibration = khmm.Calibration(STATES[:5], khmm.Scores(P[:5]))
    with pytest.warns(khmm.EstimateWarning, match="CALIBRATION_MISMATCH.*another scale"):
        khmm.fit_robust(khmm.Scores.from_logits(P[5:]), calibration, pooled=True)


@doubts_allowed
def test_scores_that_say_nothing_give_the_labelled_chain():
    found = fitted(lambda rows: khmm.Scores(np.ones_like(P[rows])))
    close(found.transition, khmm.fit(STATES[:5], np.eye(3), pooled=True).transition, 0, 0.03)


def test_columns_in_a_wrong_order_are_pointed_out():
    with pytest.warns(khmm.EstimateWarning, match="mostly where it is not true"):
        khmm.Calibration(STATES, khmm.Scores(P[..., [1, 0, 2]]))


@doubts_allowed
def test_padding_and_a_batch_equal_a_loop():
    calibration, lengths = khmm.Calibration(STATES[:5], khmm.Scores(P[:5])), [150, 90]
    with khmm.memory_budget(1e-4):
        batch = khmm.fit_robust(khmm.Scores(P[5:7]), calibration, lengths=lengths)
    for i, length in enumerate(lengths):
        alone = khmm.fit_robust(khmm.Scores(P[5 + i, :length]), calibration)
        close(batch[i].transition, alone.transition, 0, 1e-8)


def test_a_calibration_keeps_its_scores_in_a_file_and_a_pickle(tmp_path):
    made = khmm.Calibration(STATES[:5], khmm.Scores(frame(slice(5))))
    made.save(tmp_path / "saved")
    for copy in (khmm.Calibration.load(tmp_path / "saved"), pickle.loads(pickle.dumps(made))):
        assert str(copy) == str(made)
        found = khmm.fit_robust(khmm.Scores(frame(slice(5, 10)).iloc[:, ::-1]), copy, pooled=True)
        close(found.transition, plain().transition, 0, 1e-8)


def test_with_symbols_it_is_a_calibration_of_the_likeliest_states():
    both = (khmm.Calibration(STATES[:5], x) for x in (khmm.Scores(P[:5]), P[:5].argmax(2)))
    one, other = (khmm.fit_robust(P[8:].argmax(2), x, pooled=True).transition for x in both)
    close(one, other, 0, 1e-12)


def test_a_gradient_is_refused():
    logits = torch.from_numpy(LOGITS[5:]).requires_grad_()
    calibration = khmm.Calibration(STATES[:5], khmm.Scores(P[:5]))
    estimate = khmm.fit_robust(khmm.Scores.from_logits(logits), calibration, pooled=True)
    with pytest.raises(RuntimeError, match="not differentiable"):
        estimate.transition[0, 0].backward()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: khmm.Scores(LOGITS), r"at sequence 0, step 1: for logits.*from_logits"),
        (lambda: khmm.Scores([[0.5, 0.5], [np.nan, 1]]), "step 1: every value must be finite"),
        (lambda: khmm.Scores.from_logits([[np.inf, 0]]), "must be finite"),
        (lambda: khmm.Scores([0.1, 0.9, 0.3]), "stack 1 - p and p"),
        (lambda: khmm.Scores([P[0], P[1, :, :2]]), "differ in length only"),
        (lambda: khmm.Scores(frame(slice(5)).assign(note="wake")), "'note', which holds no"),
        (lambda: khmm.Calibration(STATES, khmm.Scores(P[..., :2])), "states has the label 2"),
        (lambda: khmm.Calibration(STATES, khmm.Scores(P[:, 1:])), "has the length 150"),
        (lambda: khmm.Calibration(khmm.Scores(P), STATES), "true states come first"),
        (lambda: khmm.fit_robust(khmm.Scores(P), np.eye(3)), "need a Calibration"),
        (lambda: khmm.fit_robust(khmm.Scores(P), khmm.Calibration(STATES, STATES)), "need a Cal"),
        (lambda: khmm.fit(khmm.Scores(P), np.eye(3)), "only to fit_robust"),
        (lambda: khmm.smoothed(khmm.Scores(P), MODEL), "only to fit_robust"),
    ],
)
def test_wrong_scores_are_refused(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()


def test_a_misfit_of_evidence_points_to_scores():
    with pytest.warns(khmm.EstimateWarning, match="DEPENDENT_ERRORS.*Scores"):
        khmm.fit(khmm.Evidence(np.nan_to_num(LOGITS)), pooled=True)


@pytest.mark.slow
@pytest.mark.parametrize("lasting", [1, 4])
def test_scores_beat_their_likeliest_states_and_the_intervals_cover(lasting):
    errors, covered = [], []
    for seed in range(12):
        (states, labelled), (_, y) = (classified(n, 400, 2 * seed + n, lasting) for n in (5, 40))
        forms = (lambda x: khmm.Scores.from_logits(3 * x + [0, 1, 2]), lambda x: x.argmax(2))
        fits = [
            khmm.fit_robust(f(y), khmm.Calibration(states, f(labelled)), pooled=True) for f in forms
        ]
        errors.append([float(rmse(x, MODEL)) for x in fits])
        lower, upper = fits[0].interval()
        covered.append(((lower <= MODEL.transition) & (MODEL.transition <= upper)).numpy())
    own, of_symbols = np.mean(errors, 0)
    assert own < of_symbols
    assert np.mean(covered) > 0.9
