"""A pass as a handful of launches. Nothing here reads a value back from the device."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int
from torch import Tensor

from khmm_torch.data.sequences import Sequences
from khmm_torch.inference.backends.protocol import Pieces
from khmm_torch.inference.backends.triton import derivatives, messages
from khmm_torch.inference.backends.triton.planning import Plan
from khmm_torch.inference.backends.triton.recursion import Data
from khmm_torch.markov.parameters import Order, Parameters
from khmm_torch.runtime import gpu
from khmm_torch.runtime.batches import take
from khmm_torch.runtime.memory import uneven_blocks

_MOST_STRIPES = 256  # sums that a value is split among, since a million terms in a row lose digits


class _Joints(NamedTuple):
    """What is kept for each chunk of a cut sequence."""

    boundaries: Float[Tensor, "chunks 2 X"]
    message_rows: Float[Tensor, "chunks D X"]
    carries: Float[Tensor, "chunks D X"]


def summed(
    parameters: Parameters, sequences: Sequences, plan: Plan, order: Order, with_emissions: bool
) -> Pieces:
    """Each problem as one whole piece."""
    return _Pass(parameters, sequences, plan, order, with_emissions).run()


class _Pass:
    def __init__(
        self,
        parameters: Parameters,
        sequences: Sequences,
        plan: Plan,
        order: Order,
        with_emissions: bool,
    ) -> None:
        codes, picks = sequences.codes, sequences.picks
        count, rows, self.states = parameters.distributions.shape
        given = (x.contiguous() for x in (codes, codes if picks is None else picks, *parameters))
        self.data = Data._make([plan.table, *given, rows, parameters.emissions.shape[1]])
        self.plan = plan
        self.size, self.device = rows * self.states, codes.device
        self.constants = {"X": self.states, "PICKS": picks is not None}
        zeros = parameters.distributions.new_zeros
        self.values = zeros(count, min(-(-len(plan.table) // count), _MOST_STRIPES) or 1)
        shapes = {
            "score": order >= Order.SCORE and parameters.distributions.shape,
            "fisher_diagonal": order >= Order.FISHER_DIAGONAL and parameters.distributions.shape,
            "emission_score": with_emissions and parameters.emissions.shape,
        }
        self.sums = {name: zeros(shape) for name, shape in shapes.items() if shape}
        self.halves = zeros(count, self.size, self.size) if order == Order.HESSIAN else None

    def run(self) -> Pieces:
        heads, states = self.plan.heads_on_host, self.states
        each_chunk = states * (states + 3 + 2 * self.size * (self.halves is not None))
        groups = uneven_blocks(heads, each_chunk, self.device) or [slice(0, 0)]
        for group in groups:
            # The sequences that are not cut need no joints, and go with the last group.
            stop = len(self.plan.table) if group is groups[-1] else heads[group.stop]
            self._of_group(group, slice(int(heads[group.start]), int(stop)))
        return Pieces(None, None, self.values.sum(1), half_hessian=self.halves, **self.sums)

    def _of_group(self, group: slice, chunks: slice) -> None:
        data, count = self.data._replace(table=take(self.data.table, chunks)), _length(group)
        heads = take(self.plan.heads, slice(group.start, group.stop + 1))
        joints = self._joints(data, heads, int(self.plan.heads_on_host[group.stop]) - chunks.start)
        before = self.plan.messages_before[chunks.start : chunks.stop + 1]
        for part in uneven_blocks(before, self.states * bool(self.sums), self.device):
            self._of_chunks(data, joints, part, before)
        if self.halves is not None:
            rest = (heads, self.halves, joints.message_rows, joints.carries)
            self._launch(derivatives.join_chunks, count * self.size**2, data, *rest, X=self.states)

    def _joints(self, data: Data, heads: Int[Tensor, " cut+1"], chunks: int) -> _Joints:
        states, unused = self.states, self.values  # a kernel needs some pointer all the same
        if not chunks:
            return _Joints(unused, unused, unused)
        columns = unused.new_empty(chunks, states, states + 1)
        self._launch(messages.transfer, chunks * states, data, columns, **self.constants)
        boundaries = unused.new_empty(chunks, 2, states)
        rest = (heads, columns, boundaries)
        self._launch(messages.scan_boundaries, len(heads) - 1, data, *rest, X=states)
        if self.halves is None:
            return _Joints(boundaries, unused, unused)
        shape = (chunks, self.size, states)
        return _Joints(boundaries, unused.new_zeros(shape), unused.new_empty(shape))

    def _of_chunks(
        self, data: Data, joints: _Joints, part: slice, before: Int[np.ndarray, " chunks+1"]
    ) -> None:
        count, trails, constants = _length(part), self.values, self.constants
        if self.sums:
            trails = trails.new_empty(int(before[part.stop] - before[part.start]), self.states)
        rest: Any = (joints.boundaries, trails, len(self.sums), self.values, self.values.shape[1])
        self._launch(messages.pass_backward, count, data, part.start, *rest, **constants)
        rest = (part.start, joints.boundaries, trails)
        for name, sums in self.sums.items():
            self._launch(derivatives.first_order, count, data, *rest, sums, SUMS=name, **constants)
        if self.halves is not None:
            rest += (self.halves, joints.message_rows, joints.carries)
            self._launch(derivatives.second_order, count * self.size, data, *rest, **constants)

    def _launch(self, kernel: Any, count: int, data: Data, *rest: Any, **constants: Any) -> None:
        if count:
            gpu.launch(kernel, self.device, count, *data, *rest, **constants)


def _length(part: slice) -> int:
    return part.stop - part.start
