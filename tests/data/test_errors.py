import pickle

import pytest
from reference import NAN, with_zeros

import khmm_torch as khmm
from khmm_torch.data import errors

SENSOR = [[0.8, 0.2, 0], [0.3, 0.7, 0]]


@pytest.mark.parametrize(
    ("call", "kind", "facts"),
    [
        (
            lambda: khmm.fit([[[0, 1, 0]] * 2, [[0, 1, 0], [1, 0, 2]]], SENSOR, pooled=True),
            errors.ImpossibleObservationError,
            {"problem": 1, "sequence": 1, "step": 2},
        ),
        (
            lambda: khmm.smoothed([[0, 1], [2, 0]], with_zeros()),
            errors.ImpossibleObservationError,
            {"problem": 1, "step": 0, "cause": "initial rules out every state that emits it"},
        ),
        (
            lambda: khmm.fit([0, 1], SENSOR, known=[[NAN, NAN], [0.75, 0.5]]),
            errors.HeldRowError,
            {"row": 1, "total": 1.25},
        ),
        (
            lambda: khmm.fit([0], SENSOR),
            errors.TooFewObservationsError,
            {"cause": "a transition needs a sequence with at least two observed steps"},
        ),
    ],
)
def test_an_error_carries_its_facts_also_to_another_process(call, kind, facts):
    with pytest.raises(kind) as caught:
        call()
    copy = pickle.loads(pickle.dumps(caught.value))
    assert isinstance(copy, ValueError)
    assert str(copy) == str(caught.value)
    assert {name: getattr(copy, name) for name in facts} == facts
