"""What only Triton's kernels need tested. Without a GPU they run in its interpreter."""

import kernels
import numpy as np
import pytest
import torch
from kernels import DEVICE
from packed import problem
from reference import close, enumerated, noise, simulate, tensor, with_zeros
from torch.nn.functional import pad
from torch.utils._pytree import tree_leaves, tree_map_only

import khmm_torch as khmm
from khmm_torch.inference.backends import BACKENDS
from khmm_torch.inference.backends.triton import planning
from khmm_torch.inference.forward_backward import forward_backward
from khmm_torch.markov import walks
from khmm_torch.markov.parameters import Order
from khmm_torch.runtime import gpu
from khmm_torch.runtime.batches import each

pytestmark = [*kernels.runs_kernels, pytest.mark.one_backend]
BAND = 4096  # entries on either side of an argument


@pytest.fixture(autouse=True)
def launched(monkeypatch):
    """The names of the kernels that ran."""
    kernels.hasten_the_interpreter()
    names, launch = [], gpu.launch

    def recording(kernel, *arguments, **constants):
        names.append(kernel.fn.__name__)
        launch(kernel, *arguments, **constants)

    monkeypatch.setattr(gpu, "launch", recording)
    return names


def in_triton(y, model, **options):
    model = each(lambda x: x.to(DEVICE), model)
    y = tree_map_only(torch.Tensor, lambda x: x.to(DEVICE), y)
    return khmm.log_likelihood(y, model, backend="triton", **options).cpu()


def by_kernels(case, order=Order.HESSIAN):
    result = forward_backward(*kernels.moved(*case), order, True, BACKENDS["triton"])
    return each(torch.Tensor.cpu, result)


def assert_same_pass(actual, expected):
    for name in ("value", "score", "hessian"):
        close(getattr(actual, name), getattr(expected, name), 1e-12)
    close(actual.emission_score[:, 1:], expected.emission_score[:, 1:], 1e-12)


@pytest.mark.parametrize("transform", [lambda f: f, torch.func.grad, torch.func.hessian])
def test_ragged_sequences_with_gaps_and_zeros_equal_enumeration(transform, launched):
    model, y = with_zeros(), [[0, 1, khmm.MISSING, 2, 0], [1], [1, khmm.MISSING, khmm.MISSING, 0]]

    def actual(transition):
        return in_triton(y, model._replace(transition=transition), pooled=True)

    def expected(transition):
        return sum(enumerated(one, model._replace(transition=transition)) for one in y)

    close(transform(actual)(model.transition), transform(expected)(model.transition), 1e-12)
    assert "pass_backward" in launched
    assert ("second_order" in launched) == (transform is torch.func.hessian)


def test_evidence_and_its_gradient_equal_the_scan():
    model = simulate(3, 3, 2)[0]._replace(sensor=None)
    logs = (30 * noise(2, 70, 3)).index_fill(1, torch.tensor([3, 32, 33]), 0)
    logs[0, 10, 1] = -torch.inf

    def slopes(function, **options):
        def value(logs, transition):
            own = model._replace(transition=transition)
            return function(khmm.Evidence(logs), own, lengths=[70, 33], **options).sum()

        return tree_leaves(torch.func.grad_and_value(value, (0, 1))(logs, model.transition))

    pairs = zip(slopes(in_triton), slopes(khmm.log_likelihood, backend="scan"), strict=True)
    for actual, expected in pairs:
        close(actual, expected, 1e-12)


@pytest.mark.parametrize("steps", [8, 90])
def test_data_that_speaks_against_zeros_is_exact_or_left_to_the_scan(steps):
    """State 1 falls 1e-30 behind with every step, and then is the only one that fits."""
    model = khmm.HMM(torch.eye(2).double(), tensor([[1, 0], [1e-30, 1]]), tensor([0.5, 0.5]))
    y = torch.tensor([0] * steps + [1] * 3)
    close(in_triton(y, model), np.log(0.5) + steps * np.log(1e-30), 1e-13)
    assert in_triton(y, model._replace(initial=tensor([1, 0]))) == -torch.inf


@pytest.mark.slow
def test_a_whole_two_step_gives_the_answer_of_the_cpu(monkeypatch, launched):
    model = khmm.HMM(tensor([[0.8, 0.2], [0.3, 0.7]]), tensor([[0.9, 0.1], [0.1, 0.9]]), [0.5, 0.5])
    y = khmm.sample(model, 600, seed=0)
    expected = khmm.two_step(y, model.sensor)
    with monkeypatch.context() as patch:
        patch.setattr("khmm_torch.runtime.compiled.has_kernels", lambda device: False)
        patch.setitem(BACKENDS, "tensor", BACKENDS["triton"])
        actual = khmm.two_step(y.to(DEVICE), model.sensor.to(DEVICE))
    assert {"second_order", "join_chunks"} <= set(launched)
    close(actual.transition.cpu(), expected.transition, 1e-12)
    close(actual.log_likelihood.cpu(), expected.log_likelihood, 1e-13)
    assert actual.status == expected.status.item() == 0


@pytest.fixture
def guarded(monkeypatch):
    """Programs of a GPU's size, with every argument between bands, and NaN in all scratch space.

    A stray read leaves no trace there, but could stop a GPU, so the interpreter's are watched too.
    """
    from triton.runtime.interpreter import interpreter_builder

    launch, new_empty, spans = gpu.launch, torch.Tensor.new_empty, []
    load = interpreter_builder.create_masked_load

    def watched_load(pointers, mask, *rest):
        read = pointers.data[mask.data]
        assert np.any([(first <= read) & (read < stop) for first, stop in spans], 0).all()
        return load(pointers, mask, *rest)

    def between_bands(kernel, device, *arguments, **constants):
        given = {id(x): x for x in tree_leaves(arguments) if isinstance(x, torch.Tensor)}
        padded = {key: pad(x.flatten(), (BAND, BAND), value=1) for key, x in given.items()}
        inside = {key: x[BAND:-BAND] for key, x in padded.items()}
        spans[:] = [(x.data_ptr(), x.data_ptr() + x.nbytes) for x in inside.values()]
        arguments = tree_map_only(torch.Tensor, lambda x: inside[id(x)], arguments)
        launch(kernel, device, *arguments, **constants)
        for key, x in given.items():
            assert torch.cat([padded[key][:BAND], padded[key][-BAND:]]).eq(1).all(), kernel
            x.copy_(inside[key].view_as(x))

    def poisoned(x, *size, **options):
        return new_empty(x, *size, **options).fill_(torch.nan if x.is_floating_point() else 0)

    monkeypatch.setattr(interpreter_builder, "create_masked_load", watched_load)
    monkeypatch.setattr(gpu, "launch", between_bands)
    monkeypatch.setattr(gpu, "_lanes", lambda count: gpu.WARP)
    monkeypatch.setattr(gpu, "failure_of", lambda *_: None)
    monkeypatch.setattr(torch.Tensor, "new_empty", poisoned)


@pytest.mark.parametrize(("matrices", "gigabytes"), [(1, 1), (2, 1), (1, 4e-6)])
def test_a_pass_stays_between_guard_bands(guarded, launched, matrices, gigabytes, monkeypatch):
    monkeypatch.setattr(planning, "_FEWEST_STEPS", 1)
    case = problem(2, matrices, [8, 0, 1, 4, 3])
    expected = forward_backward(*case, Order.HESSIAN, True)
    with khmm.memory_budget(gigabytes):
        assert_same_pass(by_kernels(case), expected)
    assert launched.count("join_chunks") > 2 if gigabytes < 1 else "join_chunks" in launched


def test_a_long_sequence_is_passed_over_in_blocks_that_fit(launched, monkeypatch):
    monkeypatch.setattr(planning, "_FEWEST_STEPS", 1)
    monkeypatch.setattr(gpu, "failure_of", lambda *_: None)
    parameters, sequences = problem(2, 1, [150])
    case = each(lambda x: x[:1], parameters), sequences.take(slice(1))
    with khmm.memory_budget(3e-6):
        actual = by_kernels(case)
    assert_same_pass(actual, forward_backward(*case, Order.HESSIAN, True))
    assert launched.count("second_order") > launched.count("join_chunks") == 1


def test_symbols_beyond_32_bits_are_found():
    parameters, sequences = case = problem(2, 1, [40, 3])
    far = 2**32 + 5
    codes = torch.empty(far + len(sequences.codes), dtype=torch.int8, device=DEVICE)
    codes[far:] = sequences.codes  # the rest is never touched, and so takes no memory on a CPU
    moved = sequences._replace(codes=codes, starts=sequences.starts + far)
    assert_same_pass(by_kernels((parameters, moved)), forward_backward(*case, Order.HESSIAN, True))


def test_a_plan_is_kept_only_for_the_same_lengths_and_weights():
    parameters, sequences = problem(2, 1, [5, 3])
    assert planning.plan_of(sequences) is planning.plan_of(sequences)
    for change in ({}, {"weights": 2 * sequences.weights}, {"lengths": sequences.lengths - 1}):
        case = parameters, sequences._replace(**change)
        close(
            by_kernels(case, Order.VALUE).value, forward_backward(*case, Order.VALUE).value, 1e-13
        )


def drawn(fill, model, seeds, length, device):
    rows = torch.cat([model.transition, model.initial[:, None]], 1)
    thresholds = walks.Thresholds(walks.cumulative(rows), walks.cumulative(model.sensor))
    symbols, path = torch.full((2, len(rows), length), -1, device=device)
    fill(thresholds, [np.random.SeedSequence(seed) for seed in seeds], symbols, path)
    return torch.stack([symbols, path]).cpu()


@pytest.mark.parametrize(
    ("states", "symbols", "length", "seeds"),
    [(3, 4, 50, [0]), (2, 2, 17, [1, 2**70, 3]), (1, 1, 3, [4]), (11, 12, 1, [5])],
)
def test_sampling_gives_the_symbols_of_the_cpu(guarded, states, symbols, length, seeds):
    given = khmm.random_hmm(states, symbols, batch=3, seed=0, system="noisy"), seeds, length
    assert drawn(walks._in_triton, *given, DEVICE).equal(drawn(walks.walk, *given, "cpu"))


def test_sampling_jumps_beyond_32_bits_of_the_stream():
    from khmm_torch.markov.triton_walk import walk

    generator, skipped = np.random.PCG64(0), 3 * 2**40 + 1
    words = [x for value in generator.state["state"].values() for x in divmod(value, 2**64)]
    streams = torch.from_numpy(np.array([[*words, skipped]], np.uint64).view(np.int64))
    tenths, symbols = torch.arange(1, 10).double() / 10, torch.zeros(1, 20, device=DEVICE).long()
    walk(
        *(x.to(DEVICE) for x in (torch.zeros(1, 2, 0).double(), tenths[None, None], streams)),
        symbols,
        None,
    )
    draws = np.random.Generator(generator.advance(2 * skipped)).random((20, 2))
    assert symbols[0].tolist() == (10 * draws[:, 1]).astype(int).tolist()
