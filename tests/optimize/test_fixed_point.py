import pytest
import torch
from reference import close, noise

from khmm_torch.optimize.fixed_point import fixed_point
from khmm_torch.optimize.solution import Stopping

pytestmark = pytest.mark.one_backend


def test_a_slow_contraction_is_solved_in_few_steps():
    """Plain iteration would take 400 steps. The second problem starts at its solution."""
    turn = torch.linalg.qr(noise(4, 4)).Q
    matrix, offset = turn * torch.tensor([0.95, 0.9, 0.5, 0.1]) @ turn.mT, noise(2, 4, seed=1)
    offset[1], start = 0, torch.zeros_like(offset)

    def solved(most):
        return fixed_point(lambda x: x @ matrix + offset, start, start + 1, Stopping(1e-9, most))

    assert solved(20).converged
    close(solved(20).value, offset @ torch.linalg.inv(torch.eye(4) - matrix), 1e-8)
    assert not solved(2).converged
