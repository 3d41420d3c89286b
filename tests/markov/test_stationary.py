import pytest
import torch
from reference import (
    central_difference,
    close,
    noise,
    tensor,
)

import khmm_torch as khmm


@pytest.mark.parametrize(
    ("transition", "expected"),
    [
        ([[0, 1], [1, 0]], [0.5, 0.5]),
        ([[0.5, 0.5], [0, 1]], [0, 1]),
        ([[1 - 1e-9, 1e-9], [3e-9, 1 - 3e-9]], [0.75, 0.25]),
    ],
)
def test_periodic_absorbing_and_slow_chains(transition, expected):
    close(khmm.stationary_distribution(transition), expected, 1e-12)


def test_a_reducible_chain_warns():
    with pytest.warns(khmm.EstimateWarning, match="no unique"):
        close(khmm.stationary_distribution(torch.eye(2)), tensor([0.5, 0.5]))


def test_the_stationary_distribution_is_differentiable():
    transition, direction = khmm.random_hmm(4, 4, seed=0).transition, noise(4, 4)
    slope = torch.func.jvp(khmm.stationary_distribution, (transition,), (direction,))[1]
    close(slope, central_difference(khmm.stationary_distribution, transition, direction), 1e-7)
