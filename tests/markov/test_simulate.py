import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from reference import (
    assert_stochastic,
    close,
    enumerated,
    with_zeros,
)

import khmm_torch as khmm


@given(states=st.integers(1, 7), extra=st.integers(0, 3), seed=st.integers(0, 99))
def test_random_systems_are_stochastic_with_a_stationary_distribution(states, extra, seed):
    model = khmm.random_hmm(states, states + extra, batch=2, seed=seed)
    for part in model:
        assert_stochastic(part)
    assert (model.transition.diagonal(dim1=1, dim2=2) >= 0.5).all()
    stationary = khmm.stationary_distribution(model.transition)
    assert_stochastic(stationary)
    close((stationary[:, None] @ model.transition)[:, 0], stationary, 1e-13)


def test_the_noisy_sensor_is_right_less_often():
    right = [
        khmm.random_hmm(5, 5, batch=200, seed=0, system=name).sensor.diagonal(dim1=1, dim2=2).mean()
        for name in ("paper", "noisy")
    ]
    assert right == pytest.approx([0.74, 0.47], abs=0.01)


def test_samples_have_the_models_distribution():
    model, count = with_zeros(), 100_000
    y = khmm.sample(model._replace(initial=model.initial.expand(count, 3)), 3, seed=0)
    for word in np.ndindex(3, 3, 3):
        expected = count * enumerated(word, model).exp()
        assert abs((y == torch.tensor(word)).all(1).sum() - expected) <= 4 * expected.sqrt()


@pytest.mark.one_backend
def test_a_seed_gives_the_same_sample_on_any_path_and_budget(monkeypatch):
    model = khmm.random_hmm(4, 6, batch=3, seed=0)
    expected = khmm.sample(model, 2000, seed=5, return_states=True)
    assert not torch.equal(expected[0], khmm.sample(model, 2000, seed=6))
    for compiled in (True, False):
        monkeypatch.setattr("khmm_torch.runtime.compiled.has_kernels", lambda _, c=compiled: c)
        with khmm.memory_budget(1e-4):
            assert all(
                map(torch.equal, khmm.sample(model, 2000, seed=5, return_states=True), expected)
            )
