"""Machines on which a card cannot do the work, imitated by what torch and Triton say there."""

import inspect
import subprocess
import warnings

import pytest
import torch

from khmm_torch.inference import device_choice
from khmm_torch.inference.device_choice import named_device
from khmm_torch.runtime import gpu, notes
from khmm_torch.runtime.devices import CPU
from khmm_torch.runtime.threads import once

pytestmark = pytest.mark.one_backend
CHECK = "khmm_torch.inference.backends.triton.check_kernels"


@pytest.fixture
def machine(monkeypatch):
    """Two sound cards, in a process that has checked and noted nothing."""
    monkeypatch.setattr(gpu, "_tried", once(inspect.unwrap(gpu._tried)))
    monkeypatch.setattr(gpu, "_failures", {})
    monkeypatch.setattr(gpu, "_triton", object)
    monkeypatch.setattr(device_choice, "note_once", once(notes.note))
    monkeypatch.setattr(CHECK, lambda *_: None)
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 2)
    monkeypatch.setattr(torch.cuda, "get_device_capability", lambda _: (8, 9))
    monkeypatch.setattr(torch.cuda, "get_arch_list", lambda: ["sm_75", "sm_86", "compute_120"])
    return monkeypatch


def failing(patch, error):
    def check(*_):
        raise error

    patch.setattr(CHECK, check)


def without_cards(patch):
    patch.setattr(torch.cuda, "is_available", lambda: False)
    patch.setattr(torch.cuda, "device_count", lambda: 0)
    patch.setattr("shutil.which", lambda _: None)


def cpu_build(patch):
    without_cards(patch)
    patch.setattr(torch.backends.cuda, "is_built", lambda: False)
    patch.setattr("shutil.which", str)


def old_driver(patch):
    text = "CUDA initialization: The NVIDIA driver on your system is too old (found version 12040)"
    patch.setattr(torch.cuda, "is_available", lambda: warnings.warn(f"{text}. More", stacklevel=1))


def old_driver_again(patch):
    patch.setattr(torch.cuda, "is_available", lambda: False)


def old_card(patch):
    patch.setattr(torch.cuda, "get_device_capability", lambda _: (7, 0))


def card_between_builds(patch):
    patch.setattr(torch.cuda, "get_device_capability", lambda _: (9, 0))


def no_compiler(patch):
    failing(patch, RuntimeError("Failed to find C compiler."))
    patch.setattr("shutil.which", lambda _: None)


def no_headers(patch):
    failing(patch, subprocess.CalledProcessError(1, ["/usr/bin/gcc", "-O3"]))
    patch.setattr("shutil.which", str)
    patch.setattr("sysconfig.get_config_var", lambda _: "/nowhere")


def full(patch):
    failing(patch, torch.OutOfMemoryError())


BEYOND_TORCH = [
    (cpu_build, ["for CPUs only", "TORCH="]),
    (old_driver, ["found version 12040", "update it", "TORCH="]),
    (old_driver_again, ["driver is too old", "TORCH="]),
    (old_card, ["sm_70", "sm_75, sm_86", "TORCH="]),
    (card_between_builds, ["sm_90", "TORCH="]),
]
BEYOND_THE_KERNELS = [
    (no_compiler, ["no C compiler", "build-essential"]),
    (no_headers, ["(gcc failed)", "headers are missing", "-dev"]),
    (full, ["memory is full"]),
]


@pytest.mark.parametrize(("spoil", "words"), BEYOND_TORCH + BEYOND_THE_KERNELS)
def test_auto_takes_the_cpu_and_gives_the_cause_with_its_remedy(machine, capsys, spoil, words):
    spoil(machine)
    assert named_device("auto", 5) == CPU
    said = capsys.readouterr().err
    assert [word for word in words if word not in said] == []


@pytest.mark.parametrize(("spoil", "words"), BEYOND_TORCH)
def test_cuda_is_refused_where_torch_cannot_use_it(machine, spoil, words):
    spoil(machine)
    with pytest.raises(ValueError, match=f"device=cuda is not available: .*{words[0]}"):
        named_device("cuda", 5)


@pytest.mark.parametrize("spoil", [spoil for spoil, _ in BEYOND_THE_KERNELS])
def test_cuda_insists_where_only_the_kernels_cannot_run(machine, spoil):
    spoil(machine)
    assert named_device("cuda", 5, 3) == torch.device("cuda", 1)


def test_auto_takes_the_cpu_for_more_states_than_the_kernels_have(machine, capsys):
    assert named_device("auto", 9) == CPU
    assert "at most 8 states" in capsys.readouterr().err


def test_auto_takes_the_sound_cards_in_turn(machine, capsys):
    assert [named_device("auto", 5, turn).index for turn in range(3)] == [0, 1, 0]
    assert not capsys.readouterr().err
    machine.setattr(torch.cuda, "get_device_capability", lambda x: [(6, 1), (13, 0)][x.index])
    assert [named_device("auto", 5, turn).index for turn in range(3)] == [1, 1, 1]
    assert capsys.readouterr().err.count("passing over cuda:0") == 1


def test_a_machine_without_cards_needs_no_note(machine, capsys):
    without_cards(machine)
    assert named_device("auto", 5) == CPU
    assert not capsys.readouterr().err
