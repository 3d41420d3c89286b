"""Packed sequences, whose cost follows the number of observations and not the longest of them."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor

from khmm_torch.runtime.batches import Absent, Index, flat, is_all
from khmm_torch.runtime.devices import CPU


class Steps(NamedTuple):
    """Every real step of every sequence, end to end. `picks` is zero where none were given."""

    codes: Int[Tensor, " steps"]
    picks: Int[Tensor, " steps"]
    problem: Int[Tensor, " steps"]
    opens: Bool[Tensor, " steps"]

    @property
    def closes(self) -> Bool[Tensor, " steps"]:
        return self.opens.roll(-1)

    def emitted(self, emissions: Float[Tensor, "problems codes X"]) -> Float[Tensor, "steps X"]:
        return emissions[self.problem, self.codes.long() + 1]


class Sequences(NamedTuple):
    """Each problem's sequences, as stretches of one run of codes.

    Code c selects row c + 1 of the problem's emissions, whose row 0 serves missing steps. The pick
    beside a code selects the matrix of the transition that follows that step; without `picks`
    there is one matrix. A sequence counts `weights` times. Only codes and picks live on the data's
    device, so that planning a pass never waits for it.
    """

    codes: Int[Tensor, "*mapped steps"]
    starts: Int[Tensor, "*batch sequences"]
    lengths: Int[Tensor, "*batch sequences"]
    weights: Float[Tensor, "*batch sequences"]
    picks: Int[Tensor, "*mapped steps"] | Absent = None

    @property
    def is_weighted(self) -> bool:
        return bool((self.weights.numpy() != 1).any())

    def weights_of_steps(self) -> Float[Tensor, " steps"]:
        """Beside `steps`, on the data's device."""
        weights = np.repeat(self.weights.numpy().ravel(), self.lengths.numpy().ravel())
        return torch.from_numpy(weights).to(self.codes.device)

    def weights_of_codes(self) -> Float[Tensor, "*batch steps"]:
        """The same by place in the run, where a problem's sequences lie in order along it."""
        places = torch.arange(len(self.codes), device=CPU).repeat(*self.starts.shape[:-1], 1)
        owners = torch.searchsorted(self.starts.contiguous(), places, right=True) - 1
        return self.weights.gather(-1, owners).to(self.codes.device)

    def arranged(self, how: Callable[[Tensor], Tensor]) -> "Sequences":
        """The same codes, with `how` applied to what is kept per sequence."""
        starts, lengths, weights = map(how, (self.starts, self.lengths, self.weights))
        return Sequences(self.codes, starts, lengths, weights, self.picks)

    def take(self, problems: Index) -> "Sequences":
        return self if is_all(problems, self.starts) else self.arranged(lambda part: part[problems])

    def to(self, device: torch.device) -> "Sequences":
        """What is kept per sequence stays on the CPU."""
        picks = None if self.picks is None else self.picks.to(device)
        return self._replace(codes=self.codes.to(device), picks=picks)

    def flatten(self, batch: tuple[int, ...]) -> "Sequences":
        return self.arranged(lambda part: flat(part, batch, 1))

    def picking(self, picks: Int[np.ndarray, " steps"]) -> "Sequences":
        """With picks beside `steps`. Every problem gets a run of its own, since it has its own."""
        starts = (self.lengths.flatten().cumsum(0).view(self.lengths.shape)) - self.lengths
        picked = torch.from_numpy(picks).to(self.codes.device)
        return Sequences(self.steps().codes, starts, self.lengths, self.weights, picked)

    def trimmed(self) -> "Sequences":
        """Without the missing steps at each sequence's end, which say nothing."""
        if not len(self.codes) or int(self.codes.min()) >= 0:
            return self
        ends, device = self.starts + self.lengths, self.codes.device
        if (self.codes[(ends - 1).clamp(min=0).to(device)] >= 0).all():
            return self
        stops = torch.nn.functional.pad((self.codes >= 0).nonzero()[:, 0] + 1, (1, 0))
        last = stops[torch.searchsorted(stops, ends.contiguous().to(device), right=True) - 1]
        return self._replace(lengths=(last.to(CPU) - self.starts).clamp(min=0))

    def steps(self, part: slice = slice(0, None)) -> Steps:
        """Of a run of sequences, which are counted through all problems."""
        starts, lengths = (x.flatten().numpy()[part] for x in (self.starts, self.lengths))
        owner, time = ragged_range(lengths)
        arrays = (starts[owner] + time, (part.start + owner) // self.starts.shape[1], time == 0)
        places, problem, opens = (torch.as_tensor(x, device=self.codes.device) for x in arrays)
        picks = places.new_zeros(1).expand_as(places) if self.picks is None else self.picks[places]
        return Steps(self.codes[places], picks, problem, opens)


def unweighted(codes: Tensor, starts: Tensor, lengths: Tensor) -> Sequences:
    one = torch.ones((), dtype=torch.float64, device=CPU)
    return Sequences(codes, starts, lengths, one.expand(starts.shape))


def of_rows(codes: Int[Tensor, "problems sequences steps"]) -> Sequences:
    """Sequences of equal length."""
    *shape, length = codes.shape
    starts = torch.arange(shape[0] * shape[1], device=CPU).reshape(shape) * length
    return unweighted(codes.flatten(), starts, torch.full_like(starts, length))


def spell(symbols: int, length: int) -> Int[Tensor, "words length"]:
    """Every word of one length, in lexicographic order."""
    powers = symbols ** torch.arange(length - 1, -1, -1, device=CPU)
    digits = torch.arange(symbols**length, device=CPU)[:, None] // powers % symbols
    return digits.to(code_type(symbols))


def code_type(symbols: int) -> torch.dtype:
    """The smallest type that the kernels are compiled for, and that holds a code plus one."""
    return torch.int8 if symbols < torch.iinfo(torch.int8).max else torch.int32


def ragged_range(counts: Int[np.ndarray, " groups"]) -> tuple[np.ndarray, np.ndarray]:
    """For groups of items laid end to end: each item's group, and its place within it."""
    owner = np.repeat(np.arange(len(counts)), counts)
    return owner, np.arange(len(owner)) - (np.cumsum(counts) - counts)[owner]


def sequence_name(place: Sequence[Any], names: Sequence[object] = ()) -> str:
    """`names` are those along the last axis, where a frame gave any."""
    named = f" (named {names[place[-1]]!r})" if len(place) and place[-1] < len(names) else ""
    return f"sequence {', '.join(map(str, place)) or 0}{named}"


def locate(place: int, lengths: Int[Tensor, " groups"]) -> tuple[int, int]:
    """`ragged_range` at one item."""
    group = int((lengths.cumsum(0) <= place).sum())
    return group, place - int(lengths[:group].sum())
