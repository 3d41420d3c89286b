"""Masks and half precision."""

import sys
from collections import deque

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from reference import NAN, close, simulate, tensor

import khmm_torch as khmm

pytestmark = pytest.mark.one_backend
MODEL, Y = simulate(2, 2, 600)
Y = Y.numpy().reshape(3, 200)
UNSEEN = np.arange(600).reshape(3, 200) % 7 == 0
GAPPED, LOGS = np.where(UNSEEN, -1, Y), MODEL.sensor.mT[Y].log()
MASKED = np.ma.array(Y, mask=UNSEEN)
HALVES = [torch.float16, torch.bfloat16]


def objects(items):
    vector = np.empty(len(items), object)
    for i, item in enumerate(items):
        vector[i] = item
    return vector


def nullable(row, dtype="Int64"):
    return pd.Series(row, dtype="Int64").mask(row < 0).astype(dtype)


FORMS = {
    "list": lambda: list(MASKED),
    "tuple": lambda: tuple(MASKED.astype(np.uint8)),
    "deque": lambda: deque(MASKED.astype(np.uint64)),
    "bool": lambda: list(MASKED.astype(bool)),
    "over NaN": lambda: list(np.ma.masked_invalid(np.where(UNSEEN, NAN, Y))),
    "objects": lambda: objects(MASKED),
    "masked objects": lambda: MASKED.astype(object),
    "mixed": lambda: [GAPPED[0], MASKED[1], torch.tensor(GAPPED[2])],
    "constants": lambda: [list(row) for row in MASKED],
    "series": lambda: [nullable(row) for row in GAPPED],
    "extension arrays": lambda: [nullable(row, "boolean").array for row in GAPPED],
    "series of arrays": lambda: pd.Series(objects(MASKED)),
    "frame": lambda: pd.DataFrame([nullable(row) for row in GAPPED], dtype="UInt8"),
    "frame's values": lambda: pd.DataFrame(Y, dtype="Int64").mask(UNSEEN).to_numpy(),
    "NA in lists": lambda: [nullable(row).tolist() for row in GAPPED],
}


@pytest.mark.parametrize("form", FORMS)
def test_a_masked_step_is_unseen(form):
    calls = [
        lambda y: khmm.log_likelihood(y, MODEL),
        lambda y: khmm.smoothed(y, MODEL)[2],
        lambda y: khmm.WindowCounts(2, 3).update(y).words(),
    ]
    for call in calls:
        assert torch.equal(call(FORMS[form]()), call(GAPPED))


def test_masks_reach_the_estimators_and_the_fit_test():
    found, expected = (khmm.fit(y, MODEL.sensor, pooled=True) for y in (list(MASKED), GAPPED))
    close(found.transition, expected.transition)
    tests = (khmm.goodness_of_fit(y, found, simulations=20) for y in (list(MASKED), GAPPED))
    assert next(tests) == next(tests)


@given(st.lists(st.sampled_from([0, 1, -1]), min_size=2, max_size=9), st.integers(0, 3))
def test_masks_are_found_at_any_depth(symbols, depth):
    expected = khmm.log_likelihood(symbols, MODEL)
    for y in (np.ma.masked_less(symbols, 0), [np.ma.masked if x < 0 else x for x in symbols]):
        for _ in range(depth):
            y = [y, y]
        close(khmm.log_likelihood(y, MODEL), expected.expand((2,) * depth))


def test_a_masked_step_of_evidence_is_unseen():
    logs = np.ma.array(LOGS.numpy(), mask=np.stack([UNSEEN] * 2, -1))
    rows = [[np.ma.masked if row.mask.all() else row.data for row in part] for part in logs]
    frames = [pd.DataFrame(part.data, dtype="Float64").mask(part.mask) for part in logs]
    for form in (logs, list(logs), objects(logs), rows, frames):
        found = khmm.log_likelihood(khmm.Evidence(form), MODEL._replace(sensor=None))
        close(found, khmm.log_likelihood(GAPPED, MODEL))


def test_a_masked_entry_of_known_is_free():
    known = np.ma.array([[0, 0], [1, 0]], mask=[[1, 1], [0, 1]])
    held = [[NAN, NAN], [0.25, NAN]]
    expected = khmm.fit(Y[0], MODEL.sensor, known=held).transition
    for form in (known / 4, list(known / 4), pd.DataFrame(held, dtype="Float64")):
        close(khmm.fit(Y[0], MODEL.sensor, known=form).transition, expected)
        close(khmm.TransitionEstimator(MODEL.sensor, known=form)(Y[0]).transition, expected)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"sensor": list(np.ma.masked_equal(np.eye(2), 0))}, r"sensor\[0, 1\] is masked"),
        ({"initial": [1, np.ma.masked]}, r"initial\[1\] is masked"),
        ({"lengths": pd.Series([9, pd.NA, 9], dtype="Int64")}, r"lengths\[1\] is masked or NA"),
        ({"y": khmm.Evidence(np.ma.log(np.eye(2))), "sensor": None}, "some states only.*-inf"),
    ],
)
def test_a_mask_without_a_meaning_is_refused(changes, message):
    with pytest.raises(ValueError, match=message):
        khmm.fit(**{"y": Y, "sensor": MODEL.sensor} | changes)


@pytest.mark.filterwarnings("ignore:The PyTorch API of MaskedTensors")
def test_a_masked_tensor_is_refused_and_the_remedy_works():
    y = torch.masked.masked_tensor(torch.tensor(Y), torch.tensor(~UNSEEN))
    with pytest.raises(TypeError, match=r"MaskedTensor: fill it by \.to_tensor"):
        khmm.log_likelihood(y, MODEL)
    close(khmm.log_likelihood(y.to_tensor(khmm.MISSING), MODEL), khmm.log_likelihood(GAPPED, MODEL))


def test_reading_arrays_needs_no_pandas(monkeypatch):
    monkeypatch.setitem(sys.modules, "pandas", None)  # which makes importing it fail
    close(khmm.log_likelihood(list(MASKED), MODEL), khmm.log_likelihood(GAPPED, MODEL))


@pytest.mark.parametrize("dtype", HALVES)
@pytest.mark.parametrize("autocast", [False, True])
def test_half_precision_gives_the_results_of_its_values_in_double(dtype, autocast):
    def results(convert):
        leaves = [convert(x.to(dtype)).requires_grad_() for x in (*MODEL, LOGS)]
        model, logs = khmm.HMM(*leaves[:3]), leaves[3]
        known = convert(tensor([[NAN, NAN], [0.3, 0.7]]).to(dtype))
        estimate = khmm.fit(convert(torch.tensor(Y).to(dtype)), *model[1:], pooled=True)
        values = [
            estimate.transition,
            estimate.log_likelihood,
            khmm.two_step(khmm.Evidence(list(logs)), pooled=True, known=known).transition,
            khmm.log_likelihood(khmm.Evidence(logs), model._replace(sensor=None)),
            khmm.smoothed(Y, model._replace(sensor=list(model.sensor))),
            khmm.stationary_distribution(model.transition),
        ]
        return [*values, estimate.stderr], leaves, khmm.sample(model, 50, seed=0)

    def slopes(values, leaves, _):
        return torch.autograd.grad(sum(x.flatten()[0] for x in values[:-1]), leaves)

    with torch.autocast("cpu", enabled=autocast):
        values, _, drawn = found = results(lambda x: x)
    expected = results(torch.Tensor.double)
    for value, exact in zip(values, expected[0], strict=True):
        torch.testing.assert_close(value, exact.float(), rtol=1e-6, atol=1e-9)
    for gradient, exact in zip(slopes(*found), slopes(*expected), strict=True):
        assert (gradient - exact).abs().max() <= 2 * torch.finfo(dtype).eps * exact.abs().max()
    assert torch.equal(drawn, expected[2])


@pytest.mark.filterwarnings("ignore:DEPENDENT_ERRORS")  # Y is of another sensor
def test_rows_may_miss_one_by_the_rounding_of_bfloat16():
    sensor = tensor([[0.75, 0.2578125], [0.25, 0.7421875]])
    expected = khmm.fit(Y[0], sensor / sensor.sum(1, keepdim=True)).transition
    close(khmm.fit(Y[0], sensor.bfloat16()).transition, expected, 1e-6)
    close(khmm.TransitionEstimator(sensor.bfloat16())(Y[0]).transition, expected, 1e-6)
    with pytest.raises(ValueError, match=r"sums to 1\.008"):
        khmm.fit(Y[0], [[0.75, 0.258], [0.25, 0.75]])


@pytest.mark.parametrize("dtype", HALVES)
def test_a_module_works_in_half_precision(dtype):
    layer = khmm.TransitionEstimator(MODEL.sensor, MODEL.initial, learn_sensor=True).to(dtype)
    found = layer(Y[0]).transition
    close(found, khmm.fit(Y[0], layer.sensor.double(), MODEL.initial).transition.detach(), 1e-6)
    found[0, 0].backward()
    assert layer.sensor_logits.grad.abs().min() > 0


def test_symbols_that_half_precision_rounds_are_refused():
    counts, small = khmm.WindowCounts(300, 2), torch.tensor([255, 3]).bfloat16()
    assert counts.update([small, torch.tensor([299, 257])], pooled=True).words()[299, 257] == 1
    rounded = torch.tensor([3, 257]).bfloat16()
    for y in (rounded, [small, rounded], list(rounded)):
        with pytest.raises(ValueError, match=r"bfloat16, which rounds whole numbers above 256"):
            khmm.WindowCounts(300, 2).update(y)
    model = khmm.HMM([[1]], np.full((1, 2500), 1 / 2500), [1])
    with pytest.raises(ValueError, match="above 2048"):
        khmm.log_likelihood([np.array([0, 1]), np.array([0, 2049], np.float16)], model)
