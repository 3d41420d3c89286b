"""The backend of Triton kernels, for GPUs. Triton itself is imported only once a pass needs it."""

from collections.abc import Iterator
from dataclasses import dataclass

import torch

from khmm_torch.data.sequences import Sequences
from khmm_torch.inference import scan
from khmm_torch.inference.backends import tensor
from khmm_torch.inference.backends.protocol import Pieces
from khmm_torch.inference.backends.triton.check import check_kernels
from khmm_torch.inference.backends.triton.planning import plan_of
from khmm_torch.markov.parameters import Order, Parameters
from khmm_torch.runtime import gpu
from khmm_torch.runtime.devices import is_gpu

# With more, the unrolled X² products outgrow the registers, and compile for minutes.
MOST_STATES = 8


@dataclass(frozen=True)
class Triton:
    """Where it cannot run, tensor operations take over, unless it was asked for by name."""

    by_name: bool
    posteriors = staticmethod(scan.posteriors)
    posterior_gradient = staticmethod(tensor.posterior_gradient)
    best_path = staticmethod(scan.best_path)

    def pieces(
        self, parameters: Parameters, sequences: Sequences, order: Order, with_emissions: bool
    ) -> Iterator[Pieces]:
        codes, picks, states = sequences.codes, sequences.picks, parameters.states
        with_emissions &= order >= Order.SCORE
        types = codes.dtype, None if picks is None else picks.dtype
        if reason := why_unusable(codes.device, states, *types, order, with_emissions):
            (refuse if self.by_name else gpu.note_fallback)(reason)
            return tensor.pieces(parameters, sequences, order, with_emissions)
        from khmm_torch.inference.backends.triton.driver import summed

        return iter([summed(parameters, sequences, plan_of(sequences), order, with_emissions)])


def why_unusable(
    device: torch.device,
    states: int,
    code_type: torch.dtype = torch.int8,
    pick_type: torch.dtype | None = None,
    order: Order = Order.HESSIAN,
    with_emissions: bool = False,
) -> str | None:
    """Tries the kernels of one kind of pass, by default that of a plain fit."""
    variant = (states, code_type, pick_type, order, with_emissions)
    return obstacle(device, states) or gpu.failure_of(check_kernels, device, *variant)


def obstacle(device: torch.device, states: int) -> str | None:
    """What rules the kernels out, before any is tried."""
    if reason := gpu.obstacle(device):
        return reason
    if states > MOST_STATES:
        return f"Triton's kernels take at most {MOST_STATES} states, and there are {states}"
    if is_gpu(device) and torch.are_deterministic_algorithms_enabled():
        return "torch is set to deterministic algorithms, and the kernels add in no fixed order"
    return None


def refuse(reason: str) -> None:
    raise ValueError(f"backend='triton' cannot run, since {reason}. backend='auto' always runs")
