"""Compile the kernels for GPUs that are not here, and print what each binary uses, as JSON.

    python tests/inference/backends/compile_kernels.py [--quick] ARCHITECTURE STATES [STATES ...]

The launches are those of real calls, so no kernel and no signature is listed by hand. `--quick`
leaves out the compiler's slowest pass, which spreads a tensor over lanes for wide loads. With one
item in each lane it has no choice to make, and a test compares the binaries.
"""

import hashlib
import json
import re
import subprocess
import sys
import tempfile
from types import SimpleNamespace
from unittest.mock import patch

import torch
import triton
from triton.backends.compiler import GPUTarget

from khmm_torch.inference.backends.triton import check, driver, planning
from khmm_torch.markov import triton_walk
from khmm_torch.markov.parameters import Order
from khmm_torch.runtime import gpu


def launches(states):
    """Without states, those of sampling, whose kernels serve any number."""
    with patch.object(gpu, "launch") as launch:
        for codes, picks in ((torch.int8, None), (torch.int32, torch.int64)) if states else ():
            parameters, sequences = check.tiny_input(states, codes, picks)
            plan = planning.planned(sequences, 2)
            driver.summed(parameters, sequences, plan, Order.HESSIAN, True)
        for dtype in () if states else (torch.int8, torch.int64):
            tables = torch.zeros(1, 3, 1).double(), torch.zeros(1, 2, 1).double()
            streams, symbols = torch.zeros(1, 5).long(), torch.zeros(1, 9, dtype=dtype)
            triton_walk.walk(*tables, streams, symbols, None)
    return launch.call_args_list


def compiled(kernel, device, *arguments, **constants):
    """By the path of a launch, which decides the signature, but short of loading the binary."""
    return kernel.warmup(*arguments, **constants, LANES=gpu.WARP, **gpu.OPTIONS, grid=(1,))


def usage(binary):
    with tempfile.NamedTemporaryFile(suffix=".cubin") as file:
        file.write(binary.asm["cubin"])
        file.flush()
        tool = [triton.knobs.nvidia.cuobjdump.path, "-res-usage", file.name]
        report = subprocess.check_output(tool, text=True)
    used = {name.lower(): int(size) for name, size in re.findall(r"([A-Z]+):(\d+)", report)}
    code = binary.asm["ttir"]
    # Offsets that are not constants must have 64 bits.
    constants = set(re.findall(r"(%[\w.-]+) = arith\.constant", code))
    narrow = set(re.findall(r"tt\.addptr \S+, (\S+) : .*[x ]i32\b", code)) - constants
    return used | {
        "narrow_offsets": sorted(narrow),
        "single": bool(re.search(r"[x ]f32\b", code)),
        "assumes_alignment": "tt.divisibility" in code,
    }


def main(architecture, *states):
    stand_in = SimpleNamespace(
        get_current_target=lambda: GPUTarget("cuda", architecture, gpu.WARP),
        get_current_device=lambda: 0,
        get_current_stream=lambda device: 0,
    )
    triton.runtime.driver.set_active(stand_in)
    found = []
    for call in (call for count in states for call in launches(count)):
        binary = compiled(*call.args, **call.kwargs)
        digest = hashlib.sha256(binary.asm["cubin"]).hexdigest()
        found.append({"kernel": binary.name, **call.kwargs, **usage(binary), "digest": digest})
    print(json.dumps(found))


if __name__ == "__main__":
    if is_quick := sys.argv[1] == "--quick":
        triton._C.libtriton.passes.ttgpuir.add_coalesce = lambda manager: None
    main(*map(int, sys.argv[1 + is_quick :]))
