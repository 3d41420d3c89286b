"""The interpreter accepts what the compiler rejects, so kernels are compiled for GPUs too."""

import json
import os
import re
import subprocess
import sys
from pathlib import Path

import pytest
from kernels import needs_triton
from reference import survey

import khmm_torch as khmm
from khmm_torch.inference.backends.triton import MOST_STATES

pytestmark = [needs_triton, pytest.mark.one_backend, pytest.mark.slow]
SCRIPT = Path(__file__).with_name("compile_kernels.py")
UNSPILLED_STATES = 6


def all_kernels():
    sources = (file.read_text("utf-8") for file in Path(khmm.__file__).parent.rglob("*.py"))
    return {name for text in sources for name in re.findall(r"@lanes\.kernel\ndef (\w+)", text)}


def compiled(architecture, states, cache, is_quick=True):
    environment = os.environ | {"TRITON_INTERPRET": "0", "TRITON_CACHE_DIR": str(cache)}
    line = [sys.executable, SCRIPT, *["--quick"] * is_quick, *map(str, (architecture, *states))]
    return json.loads(
        subprocess.run(line, env=environment, stdout=subprocess.PIPE, check=True).stdout
    )


# Zero stands for the sampler, whose kernels serve any number of states.
@pytest.mark.parametrize("states", [range(UNSPILLED_STATES + 1), survey((0, 7, MOST_STATES))])
@pytest.mark.parametrize("architecture", [80, 90])
def test_every_kernel_compiles_in_double_precision_without_spills(architecture, states, tmp_path):
    binaries = compiled(architecture, states, tmp_path)
    assert {x["kernel"] for x in binaries} == all_kernels()
    for binary in binaries:
        assert not binary["narrow_offsets"], binary
        assert not binary["single"], binary
        assert not binary["assumes_alignment"], binary
        assert binary["shared"] == 0, binary  # lanes that share no memory need no barriers
        if binary.get("X", 0) <= UNSPILLED_STATES:
            assert binary["stack"] == binary["local"] == 0, binary


@pytest.mark.parametrize(
    ("architecture", "states"),
    [(90, (0, 2)), *(survey(x, range(UNSPILLED_STATES + 1)) for x in (80, 90))],
)
def test_the_quick_compilation_gives_the_same_binaries(architecture, states, tmp_path):
    quick, whole = (compiled(architecture, states, tmp_path / str(x), x) for x in (True, False))
    assert quick == whole
