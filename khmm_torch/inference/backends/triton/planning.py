"""The chunks that the kernels work on, as a table on the device."""

import math
import weakref
from typing import NamedTuple

import numpy as np
import torch
from jaxtyping import Int
from torch import Tensor

from khmm_torch.data.sequences import Sequences
from khmm_torch.inference.backends.chunks import cut

COLUMNS = ("start", "steps", "problem", "opens", "closes", "weight", "messages_before")
_FEWEST_STEPS = 32  # a shorter chunk costs more to join than it saves


class Plan(NamedTuple):
    """Sequences from the longest down, so that the lanes of a warp end together.

    Those that are cut into several chunks therefore come first. `heads` has the first chunk of each
    of them, and then the chunk after their last. A chunk has one more message than it has steps.
    """

    table: Int[Tensor, "chunks columns"]
    heads: Int[Tensor, " cut+1"]
    heads_on_host: Int[np.ndarray, " cut+1"]
    messages_before: Int[np.ndarray, " chunks+1"]


# By the identity of `starts`, since a weak dictionary would compare tensors by their values.
_plans: dict[int, tuple[Tensor, Tensor, Plan]] = {}


def plan_of(sequences: Sequences) -> Plan:
    """A search passes over the same sequences many times, and an upload waits for the device."""
    _, starts, lengths, weights, _ = sequences
    device, known = sequences.codes.device, _plans.get(id(starts))
    if known and known[0] is lengths and known[1] is weights and known[2].table.device == device:
        return known[2]
    # The steps of a chunk follow each other, and so do the chunks of a sequence in the scan.
    plan = planned(sequences, max(math.isqrt(lengths.numpy().max()), _FEWEST_STEPS))
    if not known:
        weakref.finalize(starts, _plans.pop, id(starts), None)
    _plans[id(starts)] = lengths, weights, plan
    return plan


def planned(sequences: Sequences, most_steps: int) -> Plan:
    layout = [x.numpy() for x in (sequences.starts, sequences.lengths, sequences.weights)]
    order = np.argsort(-layout[1].ravel(), kind="stable")
    starts, lengths, weights = (x.reshape(-1, 1)[order] for x in layout)
    chunks = cut(starts, lengths, weights, most_steps)
    before = np.concatenate([[0], np.cumsum(chunks.steps + 1)])
    columns = chunks._asdict() | {
        "problem": order[chunks.problem] // layout[1].shape[1],
        "weight": chunks.weight.view(np.int64),
        "messages_before": before[:-1],
    }
    table = np.stack([columns[name] for name in COLUMNS], 1, dtype=np.int64)
    heads = np.concatenate([[0], np.flatnonzero(chunks.closes & ~chunks.opens) + 1])
    table_there, heads_there = (
        torch.from_numpy(x).to(sequences.codes.device) for x in (table, heads)
    )
    return Plan(table_there, heads_there, heads, before)
