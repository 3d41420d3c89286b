import pytest
import shapes
import torch
from beartype import beartype
from jaxtyping import Float, TypeCheckError

from khmm_torch.optimize.curvature import apply


def test_a_call_that_passed_excuses_no_other_shape():
    def first(vector: Float[torch.Tensor, " n"], count: int) -> Float[torch.Tensor, " n"]:
        return vector[:count]

    first = shapes.checked(first, beartype)
    assert len(first(torch.ones(3), 3)) == len(first(torch.ones(3), 3)) == 3
    for vector, count in [(torch.ones(3), 2), (torch.ones(3, 1), 3), (torch.ones(3).long(), 3)]:
        with pytest.raises(TypeCheckError):
            first(vector, count)


def test_the_package_is_checked():
    with pytest.raises(TypeCheckError):
        apply(torch.ones(2, 2, 3, 3), torch.ones(2, 3))
