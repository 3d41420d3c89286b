import weakref

import pytest
import torch

from khmm_torch.data.sequences import Sequences
from khmm_torch.inference.backends.triton.planning import plan_of


@pytest.mark.one_backend
def test_a_plan_is_kept_for_as_long_as_its_sequences():
    starts, lengths = torch.tensor([[0]]), torch.tensor([[99]])
    sequences = Sequences(torch.ones(100).char(), starts, lengths, torch.ones(1, 1).double(), None)
    table = weakref.ref(plan_of(sequences).table)
    assert plan_of(sequences).table is table()
    del sequences, starts
    assert table() is None
