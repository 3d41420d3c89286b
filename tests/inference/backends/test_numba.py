"""What only the compiled kernels have: threads, unrolled loops, and unchecked indices."""

import pytest
from reference import close, simulate

import khmm_torch as khmm
from khmm_torch.data.counting import count_windows
from khmm_torch.inference.forward_backward import forward_backward
from khmm_torch.inference.likelihood import build_query
from khmm_torch.markov.parameters import Order
from khmm_torch.runtime import compiled

pytestmark = pytest.mark.one_backend


def test_threads_and_unrolled_kernels_give_the_tensor_backends_answer(threads, monkeypatch):
    model, y = simulate(5, 5, 140_000, batch=2)
    query = build_query(y, model, [140_000, 9000], False)
    inputs = (query.parameters, query.sequences)
    threads(2)
    first, second = (forward_backward(*inputs, x, True) for x in (Order.SCORE, Order.HESSIAN))
    monkeypatch.setattr(compiled, "has_kernels", lambda device: False)
    expected = forward_backward(*inputs, Order.HESSIAN, True)
    close(first.score, expected.score, 1e-12)
    for name in ("value", "score", "fisher_diagonal", "hessian"):
        close(getattr(second, name), getattr(expected, name), 1e-10)
    for actual in (first, second):
        close(actual.emission_score[:, 1:], expected.emission_score[:, 1:], 1e-10)


def test_threads_share_out_sequences_to_decode(threads):
    model, y = simulate(3, 3, 40_000, batch=4)
    alone = [decode(y, model) for decode in (khmm.smoothed, khmm.viterbi)]
    threads(2)
    close(khmm.smoothed(y, model), alone[0], 1e-14)
    assert khmm.viterbi(y, model).equal(alone[1])


def test_bad_codes_stay_inside_the_tables():
    model, y = simulate(3, 3, 50)
    parameters, sequences, *_ = build_query(y, model, None, False)
    sequences.codes[10], sequences.codes[20], y[10], y[20] = 127, -128, 2, khmm.MISSING
    value = forward_backward(parameters, sequences, Order.HESSIAN).value[0]
    close(value, khmm.log_likelihood(y, model))
    assert count_windows(sequences, 3, 3).sum() == 48
