import numpy as np
import pytest
import torch
from reference import NAN, close, simulate, tensor, with_zeros

import khmm_torch as khmm

SENSOR = tensor([[0.8, 0.2], [0.3, 0.7]])
Y = [0, 1, 1, 0, 0, 0, 1, 0]


@pytest.mark.slow_on_tensor
@pytest.mark.parametrize(
    "estimator", [khmm.method_of_moments, khmm.two_step, khmm.fit, khmm.baum_welch]
)
@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"y": [0, 1, 5]}, "symbol 5 at step 2, which is out of range"),
        ({"y": [[0, 1], [1, 0, -2]]}, "symbol -2 at sequence 1, step 2"),
        ({"y": np.array([0, 1, 256], np.uint16)}, "symbol 256"),
        ({"y": [1, 2, 2, 1]}, "numbered from 1"),
        ({"y": [0, 0.5, 1]}, "0.5 at step 1: symbols are whole numbers"),
        ({"y": [0, NAN, 1]}, "MISSING .* not NaN"),
        ({"y": [1]}, "too few observations"),
        ({"y": []}, "too few observations"),
        ({"y": [-1, -1, -1]}, "too few observations"),
        ({"y": np.zeros((9, 1), int)}, "Time is the last axis"),
        ({"sensor": [[0.8, 0.3], [0.3, 0.7]]}, "row 0 of sensor sums to 1.1"),
        ({"sensor": SENSOR.mT}, "columns sum to one, so transpose"),
        ({"sensor": [[NAN, 1], [0, 1]]}, r"sensor\[0, 0\] is NaN"),
        ({"sensor": [[1.2, -0.2], [0, 1]]}, r"sensor\[0, 1\] is -0.2"),
        ({"sensor": [0.5, 0.5]}, "sensor must be a matrix"),
        ({"initial": [0.2, 0.3, 0.5]}, "initial has shape .* 2 states"),
        ({"initial": [0.2, 0.3]}, "initial sums to 0.5"),
        ({"y": np.zeros((3, 9), int), "sensor": SENSOR.expand(2, 2, 2)}, "batch shapes"),
        ({"lengths": 9}, "lengths is 9"),
        ({"lengths": [3, 4]}, "lengths has shape"),
        ({"known": [[NAN, NAN], [0.7, 0.6]]}, "row 1 of known sums to 1.3"),
        ({"known": [[0.2, 0.2], [NAN, NAN]]}, "row 0 of known sums to 0.4"),
        ({"pseudocount": -1}, "pseudocount"),
        (
            {"y": khmm.Evidence(tensor([[0, 0], [NAN, 0]])), "sensor": None},
            r"log_densities\[1, 0\]",
        ),
        (
            {"y": [[0, 1], [1, 0, 2]], "sensor": [[0.8, 0.2, 0], [0.3, 0.7, 0]], "pooled": True},
            "sequence 1, step 2 is impossible: the sensor cannot emit",
        ),
        (
            {"y": [[0, 1], [2, 0]], "sensor": with_zeros().sensor, "initial": with_zeros().initial},
            "sequence 1, step 0 is impossible: initial rules out",
        ),
        ({"sensor": np.eye(2), "known": [[NAN, NAN], [0, 1]]}, "step 3 is impossible: no allowed"),
    ],
)
def test_wrong_values_are_named(estimator, changes, message):
    with pytest.raises(ValueError, match=message):
        estimator(**{"y": Y, "sensor": SENSOR} | changes)


@pytest.mark.one_backend
@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: khmm.fit(["a", "b"], SENSOR), "numbers"),
        (lambda: khmm.fit(Y), "need a sensor"),
        (lambda: khmm.fit(Y, with_zeros()), r"sensor is a whole HMM.*\.sensor"),
        (lambda: khmm.fit(khmm.Evidence(torch.zeros(5, 2)), SENSOR), "sensor=None"),
        (lambda: khmm.log_likelihood(Y, SENSOR), "must be an HMM"),
        (lambda: khmm.fit_counts(Y, SENSOR), "must be WindowCounts"),
    ],
)
def test_wrong_types_are_named(call, message):
    with pytest.raises(TypeError, match=message):
        call()


@pytest.mark.one_backend
@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: khmm.random_hmm(3, 2), "at least states"),
        (lambda: khmm.random_hmm(2, 2, device="mps"), "no float64"),
        (lambda: khmm.sample(with_zeros(), 1.5), "whole number"),
        (lambda: khmm.sample(with_zeros(), 1e14), "GB.*lower length"),
        (
            lambda: khmm.fit(torch.tensor(Y, device="meta"), SENSOR),
            "y is on meta and sensor is on cpu",
        ),
        (lambda: khmm.log_likelihood(Y, with_zeros(), backend="fast"), "backend"),
    ],
)
def test_wrong_settings_are_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_every_kind_of_input_gives_the_same_answer():
    model, y = simulate(2, 2, 3000)
    expected = khmm.fit(y, model.sensor).transition
    frozen = y.numpy().astype(">i4")
    frozen.flags.writeable = False
    kinds = [
        y.tolist(),
        frozen,
        y.flip(0).numpy()[::-1],
        y.numpy().astype(np.uint64),
        y.float(),
        y.bool(),
        y.byte(),
    ]
    for data in kinds:
        assert torch.equal(khmm.fit(data, model.sensor.tolist()).transition, expected)
    for sensor in (model.sensor.float(), model.sensor.float().numpy()):
        estimate = khmm.fit(y, sensor)
        assert estimate.transition.dtype == estimate.stderr.dtype == torch.float32
        close(estimate.transition, expected, 1e-6)


def test_a_rounded_sensor_is_renormalised():
    model, y = simulate(3, 3, 3000)
    rounded = model.sensor.round(decimals=3) + tensor([0.001, 0, 0])
    close(khmm.fit(y, rounded).transition, khmm.fit(y, rounded / rounded.sum(1, True)).transition)
