"""What only the compiled kernels have: threads, words, vector widths, and unchecked indices."""

import math
import os
import platform
import subprocess
import sys

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from reference import close, simulate, tensor

import khmm_torch as khmm
from khmm_torch.data.counting import count_windows
from khmm_torch.data.packing import emission_table
from khmm_torch.data.sequences import Sequences, of_rows
from khmm_torch.inference.backends.numba import driver, planning, records
from khmm_torch.inference.backends.numba.parsing import Grammar, parse
from khmm_torch.inference.backends.numba.planning import Shape, grammar_for
from khmm_torch.inference.forward_backward import forward_backward
from khmm_torch.markov.parameters import Order, Parameters
from khmm_torch.markov.query import build_query
from khmm_torch.runtime import compiled

pytestmark = pytest.mark.one_backend


@pytest.mark.slow
def test_threads_and_unrolled_kernels_give_the_tensor_backends_answer(threads, monkeypatch):
    model, y = simulate(5, 5, 140_000, batch=2)
    query = build_query(y, model, [140_000, 9000], False)
    inputs = (query.parameters, query.sequences)
    threads(2)
    first, second = (
        forward_backward(*inputs, x, True) for x in (Order.FISHER_DIAGONAL, Order.HESSIAN)
    )
    threads(1)
    monkeypatch.setattr(compiled, "has_kernels", lambda device: False)
    expected = forward_backward(*inputs, Order.HESSIAN, True)
    close(first.score, expected.score, 1e-12)
    close(first.fisher_diagonal, expected.fisher_diagonal, 1e-12)
    for name in ("value", "score", "hessian"):
        close(getattr(second, name), getattr(expected, name), 1e-10)
    for actual in (first, second):
        close(actual.emission_score[:, 1:], expected.emission_score[:, 1:], 1e-10)


def test_threads_share_out_whole_problems_even_empty_ones(threads):
    model, y = simulate(3, 3, 20_000, batch=24)
    query = build_query(y, model, [0, 1, 20_000] * 4 + [0] * 11 + [9000], False)
    alone = forward_backward(query.parameters, query.sequences, Order.HESSIAN, True)
    threads(2)
    shared = forward_backward(query.parameters, query.sequences, Order.HESSIAN, True)
    for actual, expected in zip(shared, alone, strict=True):
        close(actual, expected, 1e-11)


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


def gappy(states, symbols, lengths, gaps, zeros=False):
    """Two problems of several sequences, with weights of either sign and gaps of these lengths."""
    generator = np.random.default_rng(0)
    codes = torch.from_numpy(generator.integers(0, symbols, 2 * sum(lengths), np.int8))
    for gap in gaps:
        first = generator.integers(len(codes) - gap)
        codes[first : first + gap] = khmm.MISSING
    rows, sensor = (
        tensor(generator.dirichlet([1] * n, (2, m)))
        for m, n in [(states + 1, states), (states, symbols)]
    )
    parameters = Parameters(rows, emission_table(sensor))
    if zeros:
        parameters.distributions[:, 0] = torch.eye(states)[-1]
        parameters.emissions[:, 1, 0] = 0
    sizes, weights = torch.tensor(lengths * 2), generator.choice([1, 2.5, -1], 2 * len(lengths))
    layout = (x.reshape(2, -1) for x in (sizes.cumsum(0) - sizes, sizes, tensor(weights)))
    return parameters, Sequences(codes, *layout)


def assert_equals_the_tensor_backend(case, monkeypatch, relative):
    actual = [forward_backward(*case, x, x > 0) for x in (Order.VALUE, Order.SCORE, Order.HESSIAN)]
    with monkeypatch.context() as patch:
        patch.setattr(compiled, "has_kernels", lambda device: False)
        expected = forward_backward(*case, Order.HESSIAN, True)
    for result in actual:
        close(result.value, expected.value, 1e-13, 1e-13)
    for result in actual[1:]:
        close(result.score, expected.score, relative)
        close(result.emission_score[:, 1:], expected.emission_score[:, 1:], relative)
    close(actual[2].hessian, expected.hessian, 100 * relative, 1e-9)


@given(
    states=st.sampled_from([2, 3, 5, 9]),
    word=st.integers(1, 4),
    powers=st.sampled_from([0, 2, 40]),
    lengths=st.lists(st.integers(0, 700), max_size=3).map(lambda x: [*x, 300]),
    gaps=st.lists(st.integers(1, 290), max_size=5),
    zeros=st.booleans(),
    chunked=st.booleans(),
)
def test_words_and_powers_change_nothing(
    monkeypatch, states, word, powers, lengths, gaps, zeros, chunked
):
    monkeypatch.setattr(driver, "grammar_for", lambda *_: Grammar(3, word, powers))
    monkeypatch.setattr(driver, "chunk_steps", lambda *_: 37 if chunked else 1000)
    monkeypatch.setattr(planning, "_UNROLLED_STATES", 8)  # so that 9 stands for any large X
    assert_equals_the_tensor_backend(gappy(states, 3, lengths, gaps, zeros), monkeypatch, 1e-12)


@pytest.mark.slow
@pytest.mark.parametrize("states", [1, 4, 5, 6, 7, 9, 10, 12, 13, 14, 17])
def test_the_kernels_that_quick_tests_do_not_unroll_give_the_same_answer(states, monkeypatch):
    case = gappy(states, 3, [300, 0, 1, 41], [70, 2], zeros=states > 1)
    for grammar in (Grammar(3), Grammar(3, 3, 40)):
        with monkeypatch.context() as patch:
            patch.setattr(driver, "grammar_for", lambda *_, own=grammar: own)
            patch.setattr(driver, "chunk_steps", lambda *_: 37)
            assert_equals_the_tensor_backend(case, patch, 1e-12)
    unrolled = forward_backward(*case, Order.FISHER_DIAGONAL).fisher_diagonal
    monkeypatch.setattr(planning, "_UNROLLED_STATES", 0)
    close(unrolled, forward_backward(*case, Order.FISHER_DIAGONAL).fisher_diagonal, 1e-12)


def test_threads_share_sequences_of_any_lengths(threads, monkeypatch):
    threads(3)
    case = gappy(3, 3, [100, 60_000, 5, 30_000, 7], [5000, 40])
    assert_equals_the_tensor_backend(case, monkeypatch, 1e-11)


def test_a_gap_takes_as_many_steps_as_its_length_has_binary_digits():
    codes = torch.full((1, 1, 1_000_001), khmm.MISSING, dtype=torch.int8)
    codes[..., [0, -1]] = 1
    parsed = parse(of_rows(codes), Grammar(2, powers=40))
    assert (parsed.lengths.item(), parsed.grammar.powers) == ((1_000_000).bit_count() + 1, 19)


@pytest.mark.parametrize("kind", [torch.int8, torch.int32])
def test_a_gap_of_any_length_hides_no_step(kind):
    lags = np.arange(2, 600)
    codes = torch.full((1, 1, lags.sum() + 1), khmm.MISSING, dtype=kind)
    codes[..., [0, *lags.cumsum()]] = 0
    assert count_windows(of_rows(codes), 2, 2).tolist() == [[len(lags) + 1, 0, 0, 0, 0, 0]]
    steps = parse(of_rows(codes), Grammar(2, powers=40)).lengths.item()
    assert steps == sum(int(lag).bit_count() for lag in lags) + 1


def test_a_long_gap_is_a_power_of_the_matrix_whatever_its_rows_sum_to():
    sensor, y = tensor([[0.9, 0.1], [0.3, 0.7]]), [0, *[khmm.MISSING] * 299_999, 1]
    slow = tensor([[1 - 1e-6, 1e-6], [3e-6, 1 - 3e-6]])
    expected = (sensor[:, 0] / 2 @ torch.linalg.matrix_power(slow, 300_000) @ sensor[:, 1]).log()
    for total in (1, 0.996, 1.004):
        value = khmm.log_likelihood(y, khmm.HMM(slow * total, sensor, [0.5, 0.5]))
        close(value, expected + 300_000 * math.log(total), 1e-9)


def test_the_fisher_diagonal_stays_a_fair_scale_in_long_gaps(monkeypatch):
    parameters, sequences = gappy(3, 3, [3000], [2000, 300, 77, 1500])
    parameters.distributions[:, :3].lerp_(torch.eye(3).double(), 0.99)
    rough = forward_backward(parameters, sequences, Order.FISHER_DIAGONAL).fisher_diagonal
    monkeypatch.setattr(compiled, "has_kernels", lambda device: False)
    exact = forward_backward(parameters, sequences, Order.FISHER_DIAGONAL).fisher_diagonal
    assert (rough / exact).log2().abs().median() < 0.1
    assert (rough / exact).log2().abs().max() < 5


# LLVM splits vectors that are wider than the processor's, so any machine can run that shape.
AS_ON_AVX_512 = "import llvmlite.binding as b; b.TargetMachine.emit_assembly = lambda *_: '%zmm'"


@pytest.mark.slow
@pytest.mark.parametrize(
    ("bits", "prelude"), [(128, "pass"), (512, AS_ON_AVX_512)], ids=["128", "512"]
)
@pytest.mark.skipif(platform.machine() != "x86_64", reason="the widths are those of x86")
def test_kernels_for_other_vectors_give_the_same_answer(tmp_path, bits, prelude):
    torch.save(case := gappy(5, 3, [9000], [300]), tmp_path / "case.pt")
    script = (
        f"{prelude}; import torch; from khmm_torch.runtime.simd import LANES, WIDE; "
        "from khmm_torch.inference.forward_backward import Order, forward_backward; "
        "result = forward_backward(*torch.load('case.pt', weights_only=False), Order.HESSIAN); "
        "torch.save((LANES, WIDE, result.hessian), 'case.pt')"
    )
    settings = os.environ | {"NUMBA_CPU_NAME": "generic", "NUMBA_CACHE_DIR": str(tmp_path)}
    subprocess.run([sys.executable, "-c", script], env=settings, cwd=tmp_path, check=True)
    lanes, wide, hessian = torch.load(tmp_path / "case.pt")
    assert (lanes, wide) == {128: (2, 4), 512: (8, 32)}[bits]
    close(hessian, forward_backward(*case, Order.HESSIAN).hessian, 1e-11)


def test_sparse_visits_get_no_table_of_words():
    codes, task = torch.zeros(1, 1, 1_000_000, dtype=torch.int8), records.Task(True, True, True)
    assert grammar_for(Shape(3, 4, 4), of_rows(codes), task).word > 4
    codes[..., torch.arange(1_000_000) % 50_000 > 0] = khmm.MISSING
    assert grammar_for(Shape(3, 4, 4), of_rows(codes), task).word < 4
