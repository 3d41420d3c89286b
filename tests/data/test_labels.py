import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from reference import NAN, close, simulate

import khmm_torch as khmm

pytestmark = pytest.mark.one_backend
MODEL, Y = simulate(3, 3, 600)
P, B, INITIAL = MODEL.transition.numpy(), MODEL.sensor.numpy(), np.array([0.6, 0.3, 0.1])
KNOWN = np.array([[NAN, NAN, 0.05], [NAN] * 3, [NAN] * 3])
NAMES, NUMBERS = ["idle", "busy", "down"], [[0, 1, 2], [1, 2, 3], ["0", "1", "2"], [1.0, 2.0, 3.0]]
ORDERS = st.permutations(range(3))
EXPECTED = khmm.HMM(P, B, INITIAL)


def frame(matrix, labels, rows=(0, 1, 2), columns=(0, 1, 2)):
    return pd.DataFrame(matrix, labels, labels).iloc[list(rows), list(columns)]


@given(st.sampled_from(NUMBERS), ORDERS, ORDERS, ORDERS)
def test_numbered_labels_are_sorted(labels, a, b, c):
    sensor = pd.DataFrame(B, labels).iloc[:, a]
    model = khmm.HMM(frame(P, labels, b, c), sensor, pd.Series(INITIAL, labels).iloc[c])
    for form in (model, model._replace(sensor=B)):
        close(khmm.smoothed(Y, form), khmm.smoothed(Y, EXPECTED))
    close(
        khmm.stationary_distribution(frame(P, labels, columns=c)), khmm.stationary_distribution(P)
    )


@pytest.mark.parametrize("labels", NUMBERS)
def test_results_keep_the_order_of_shuffled_numbers_and_say_so(labels):
    order = [2, 0, 1]
    model = khmm.HMM(frame(P, labels), pd.DataFrame(B, labels).iloc[order], INITIAL[order])
    logs = khmm.Evidence(pd.DataFrame(np.log(B.T[Y]), columns=labels).iloc[:, order])
    for y, sensor in [(Y, model.sensor), (logs, None)]:
        with pytest.warns(khmm.EstimateWarning, match="states in the order.*sort_index"):
            found = khmm.smoothed(y, model._replace(sensor=sensor))
        close(found, khmm.smoothed(Y, EXPECTED)[:, order])
    with pytest.warns(khmm.EstimateWarning, match="states in the order"):
        found = khmm.stationary_distribution(frame(P, labels, order))
    close(found, khmm.stationary_distribution(P)[order])


@given(ORDERS, ORDERS, ORDERS)
def test_named_states_follow_the_sensor_or_the_evidence(a, b, c):
    initial = pd.Series(INITIAL, NAMES).iloc[c]
    model = khmm.HMM(frame(P, NAMES, a, b), frame(B, NAMES), initial)
    close(khmm.smoothed(Y, model), khmm.smoothed(Y, EXPECTED))
    assert torch.equal(khmm.sample(model, 50, seed=0), khmm.sample(EXPECTED, 50, seed=0))
    logs = pd.DataFrame(np.log(B.T[Y]), columns=NAMES)
    found = khmm.log_likelihood(khmm.Evidence([logs, logs.iloc[:, c]]), model._replace(sensor=None))
    close(found, khmm.log_likelihood(Y, EXPECTED).expand(2))
    close(khmm.stationary_distribution(model.transition), khmm.stationary_distribution(P)[list(a)])


@pytest.mark.parametrize("labels", [NAMES, NUMBERS[1]])
def test_known_and_initial_follow_the_sensor(labels):
    known, initial = frame(KNOWN, labels, [2, 0, 1], [1, 0, 2]), pd.Series(INITIAL, labels)[::-1]
    found = khmm.fit(Y, frame(B, labels), initial, known=known)
    close(found.transition, khmm.fit(Y, B, INITIAL, known=KNOWN).transition)


def test_numbers_that_were_sorted_as_text_are_sorted_as_numbers():
    model, y = simulate(2, 12, 50)
    sensor = pd.DataFrame(model.sensor.numpy()).rename(columns=str).sort_index(axis=1)
    close(khmm.log_likelihood(y, model._replace(sensor=sensor)), khmm.log_likelihood(y, model))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"sensor": pd.DataFrame(B, NAMES, NAMES[::-1])}, "symbol 0 of y is read as the first"),
        ({"sensor": pd.DataFrame(B, columns=["y2", "y0", "y1"])}, "columns are in the order"),
        ({"sensor": pd.DataFrame(B, columns=[3, 1, 2])}, "columns are in the order"),
        ({"sensor": pd.DataFrame(B, *[["s2", "s1", "s0"]] * 2)}, "columns are in the order"),
        ({"transition": frame(P, NAMES, columns=[2, 0, 1])}, "several orders"),
        (
            {"sensor": frame(B, NAMES), "initial": pd.Series(INITIAL, ["busy", "idle", "off"])},
            "matched by position",
        ),
    ],
)
def test_an_order_that_the_labels_leave_open_is_named(changes, message):
    with pytest.warns(khmm.EstimateWarning, match=message):
        found = khmm.log_likelihood(Y, EXPECTED._replace(**changes))
    close(found, khmm.log_likelihood(Y, EXPECTED))


def test_unrelated_labels_are_matched_by_position():
    sensor = pd.DataFrame(B, NAMES, ["low", "high", "none"])
    model = khmm.HMM(frame(P, ["c", "b", "a"]), sensor, pd.Series(INITIAL))
    close(khmm.log_likelihood(Y, model), khmm.log_likelihood(Y, EXPECTED))


def test_every_estimator_matches_named_states():
    sensor, known = frame(B, NAMES), frame(KNOWN, NAMES, [2, 0, 1], [1, 0, 2])
    counts, initial = khmm.WindowCounts(3, 3).update(Y), pd.Series(INITIAL, NAMES)[::-1]
    found = khmm.fit_counts(counts, sensor, known=known)
    close(found.transition, khmm.fit_counts(counts, B, known=KNOWN).transition)
    expected = khmm.fit(Y, B, INITIAL, known=KNOWN).transition
    close(khmm.TransitionEstimator(sensor, initial, known=known)(Y).transition, expected)
    logs = khmm.Evidence(pd.DataFrame(np.log(B.T[Y]), columns=NAMES)[NAMES[::-1]])
    layer = khmm.TransitionEstimator(None, initial[NAMES], known=frame(KNOWN, NAMES))
    with pytest.warns(khmm.EstimateWarning, match="several orders"):
        close(layer(logs).transition, expected, 1e-6)
    found = khmm.baum_welch(Y, sensor, start=frame(P, NAMES, [2, 0, 1]), tolerance=1e9)
    close(found.transition, khmm.baum_welch(Y, B, start=P, tolerance=1e9).transition)


def test_a_prefix_does_not_hide_that_columns_are_in_another_order():
    sensor = pd.DataFrame(B, [f"true_{x}" for x in NAMES], [f"pred_{x}" for x in NAMES])
    close(khmm.fit(Y, sensor).transition, khmm.fit(Y, B).transition)
    with pytest.warns(khmm.EstimateWarning, match="columns are in the order"):
        khmm.log_likelihood(Y, khmm.HMM(P, sensor.iloc[:, ::-1], INITIAL))
