"""Where Triton cannot run: one note and tensor operations, or an error if it was named."""

import inspect
import sys

import kernels
import pytest
import torch
from reference import close, simulate

import khmm_torch as khmm
from benchmarks.stand_in import DEVICE, stand_in
from khmm_torch.runtime import gpu, notes
from khmm_torch.runtime.batches import each
from khmm_torch.runtime.threads import once

pytestmark = [kernels.needs_triton, pytest.mark.one_backend]


@pytest.fixture
def device(monkeypatch):
    """A stand-in GPU, in a process that has checked and noted nothing."""
    for name in ("_triton", "_tried"):
        monkeypatch.setattr(gpu, name, once(inspect.unwrap(getattr(gpu, name))))
    monkeypatch.setattr(gpu, "_failures", {})
    monkeypatch.setattr(gpu, "note_once", once(notes.note))
    with stand_in() as mode, pytest.MonkeyPatch.context() as patch:
        yield mode, patch


def without_triton(patch):
    patch.setitem(sys.modules, "triton", None)


def with_an_old_triton(patch):
    patch.setattr("triton.__version__", "3.4.0")


def without_a_compiler(patch):
    def launch(*_, **__):
        raise RuntimeError("Failed to find C compiler.")

    patch.setattr(gpu, "launch", launch)


def with_wrong_sums(patch):
    from khmm_torch.inference.backends.triton import driver

    def summed(*arguments, right=driver.summed):
        return (pieces := right(*arguments))._replace(value=pieces.value.float().double())

    patch.setattr(driver, "summed", summed)


def deterministic(patch):
    patch.setattr(torch, "are_deterministic_algorithms_enabled", lambda: True)


CAUSES = [
    (without_triton, 3, r"Triton is not installed"),
    (with_an_old_triton, 3, r"Triton is at 3\.4\.0, and the kernels need 3\.5"),
    (without_a_compiler, 3, r"could not build or run its kernels \(RuntimeError: Failed to find C"),
    (with_wrong_sums, 3, r"failed their check: the value for 3 states is off by"),
    (deterministic, 3, r"deterministic algorithms"),
    (lambda patch: None, 9, r"at most 8 states, and there are 9"),
]


def notes_in(capsys):
    return [line for line in capsys.readouterr().err.splitlines() if "tensor operations" in line]


@pytest.mark.slow
@pytest.mark.parametrize(("spoil", "states", "reason"), CAUSES)
def test_auto_notes_the_cause_once_and_a_named_backend_raises(
    device, capsys, spoil, states, reason
):
    model, y = simulate(states, states, 40)
    there = y.to(DEVICE), each(lambda x: x.to(DEVICE), model)
    spoil(device[1])
    with pytest.raises(ValueError, match=f"backend='triton' cannot run, since .*{reason}") as error:
        khmm.log_likelihood(*there, backend="triton")
    assert not notes_in(capsys)
    for _ in range(2):
        close(khmm.log_likelihood(*there).cpu(), khmm.log_likelihood(y, model), 1e-13)
        transition = there[1].transition.clone().requires_grad_()
        khmm.log_likelihood(there[0], there[1]._replace(transition=transition)).backward()
    [note] = notes_in(capsys)
    assert note.partition("since ")[2] in str(error.value)


def test_auto_takes_the_kernels_in_silence_and_checks_them_once(device, capsys):
    model, y = simulate(3, 3, 40)
    there = y.to(DEVICE), each(lambda x: x.to(DEVICE), model)
    launches = [device[0].counted(lambda: khmm.log_likelihood(*there)).launches for _ in range(3)]
    assert launches == [6, 3, 3]
    assert not notes_in(capsys)


@pytest.mark.parametrize("spoil", [without_triton, without_a_compiler])
def test_sampling_falls_back_to_the_same_symbols_under_the_same_note(device, capsys, spoil):
    model, y = simulate(3, 3, 40, batch=2)
    there = each(lambda x: x.to(DEVICE), model)
    spoil(device[1])
    khmm.log_likelihood(drawn := khmm.sample(there, 40, seed=1), there)
    assert drawn.cpu().equal(y)
    assert len(notes_in(capsys)) == 1


def test_a_check_that_runs_out_of_memory_is_tried_again(device):
    model, y = simulate(3, 3, 40)
    there = y.to(DEVICE), each(lambda x: x.to(DEVICE), model)

    def launch(*_, **__):
        raise torch.OutOfMemoryError

    with device[1].context() as patch:
        patch.setattr(gpu, "launch", launch)
        with pytest.raises(torch.OutOfMemoryError):
            khmm.log_likelihood(*there, backend="triton")
    close(khmm.log_likelihood(*there, backend="triton").cpu(), khmm.log_likelihood(y, model))


def test_cpu_tensors_need_the_interpreter(monkeypatch):
    monkeypatch.setattr(gpu, "is_interpreted", lambda: False)
    model, y = simulate(3, 3, 40)
    with pytest.raises(ValueError, match=r"the tensors are on cpu.*TRITON_INTERPRET=1"):
        khmm.log_likelihood(y, model, backend="triton")
