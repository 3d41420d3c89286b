"""Triton's kernels on a GPU, beside tensor operations there and the kernels on the CPU."""

from collections.abc import Iterator
from functools import partial
from unittest.mock import patch

import torch

from benchmarks.meter import Figures, measured
from benchmarks.tools import TOOLS, paper_trials
from khmm_torch.inference import backends
from khmm_torch.runtime.devices import CPU

_STATES = 5


def beside_peers(tool: str, trials: int, steps: int, device: torch.device) -> list[Figures]:
    """`ratio` is a row's time over Triton's, and `difference` the largest from the CPU's answer."""
    found = {
        name: (matrix, figures) for name, matrix, figures in _runs(tool, trials, steps, device)
    }
    return [
        {
            "work": f"{tool}, {trials} × {steps:.0e}, {name}",
            "seconds": figures["seconds"],
            "ratio": figures["seconds"] / found["triton"][1]["seconds"],
            "difference": float((matrix - found["CPU"][0]).abs().max()),
        }
        | {key: figures[key] for key in figures.keys() & {"gpu_gb"}}
        for name, (matrix, figures) in found.items()
    ]


def _runs(
    tool: str, trials: int, steps: int, device: torch.device
) -> Iterator[tuple[str, torch.Tensor, Figures]]:
    for name, place in (("triton", device), ("tensor", device), ("CPU", CPU)):
        work = partial(TOOLS[tool], paper_trials(_STATES, trials, steps, place))
        # Triton by name raises, where it would otherwise leave its row to tensor operations.
        with patch.object(backends, "ON_A_GPU", backends.BACKENDS.get(name)):
            work()
            (transition, _), figures = measured(work, place)
        yield name, transition.detach().cpu(), figures
