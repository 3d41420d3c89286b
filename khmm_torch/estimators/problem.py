"""An estimator's arguments, checked and merged into one batch of problems."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from jaxtyping import Bool, Float
from torch import Tensor

from khmm_torch import arguments
from khmm_torch.arguments import (
    CPU,
    ROUNDING,
    first_place,
    indexed,
    normalised,
    per_state,
    row_name,
)
from khmm_torch.estimators.objective import Chain, Objective
from khmm_torch.likelihood.chunks import SCORE
from khmm_torch.likelihood.decode import explain_impossible, impossible
from khmm_torch.model import Observations
from khmm_torch.observations import flat, observe
from khmm_torch.runtime.memory import blocks, require
from khmm_torch.runtime.transforms import active_transforms

_PULL = 4  # observations per entry that a start is pulled inside with


@dataclass(frozen=True)
class Problem:
    objective: Objective
    sensor: Float[Tensor, "G X Y"] | None
    offset: Float[Tensor, " G"]
    batch: tuple[int, ...]
    pooled: bool
    dtype: torch.dtype

    @property
    def states(self) -> int:
        return self.objective.table.shape[2]

    def blocks(self) -> list[tuple[slice, "Problem"]]:
        """Groups of problems whose small matrices fit the memory budget together."""
        count, rows, states = self.objective.table.shape
        size = self.objective.held[0].numel()
        floats = 12 * size * (size if self.objective.is_dense else states)
        floats += 3 * rows**2 if self.sensor is not None else 4 * rows * states
        require(floats, f"a problem with {states} states and {rows - 1} symbols or steps")
        return [(part, self.take(part)) for part in blocks(count, floats)]

    def take(self, problems: slice | Tensor) -> "Problem":
        sensor = None if self.sensor is None else self.sensor[problems]
        objective = self.objective.take(problems)
        return replace(self, objective=objective, sensor=sensor, offset=self.offset[problems])

    def spread(self, tensor: Tensor, name: str, axes: int) -> Tensor:
        """A further argument, with one item per problem."""
        own = tuple(tensor.shape[: tensor.ndim - axes])
        if arguments.common_batch(y=self.batch, **{name: own}) != self.batch:
            raise ValueError(f"{name} has the batch shape {own}, but the data has {self.batch}")
        return flat(tensor, self.batch, axes)

    def start(self, start: Any) -> Float[Tensor, "G X X"] | None:
        if start is None:
            return None
        matrix = arguments.probabilities(getattr(start, "transition", start), "start", 2, CPU)
        return self.spread(per_state(matrix.detach(), "start", 2, self.states), "start", 2)


def pose(
    y: Observations,
    sensor: Any,
    initial: Any,
    lengths: Any,
    pooled: bool,
    known: Any,
    pseudocount: Any,
) -> Problem:
    device = arguments.device_of(y=y, sensor=sensor)
    dtype = arguments.float_type(y if sensor is None else sensor)
    sensor = None if sensor is None else checked_sensor(sensor, device)
    sequences, table, offset, _ = observe(y, sensor, lengths, pooled, device)
    states = table.shape[-1]
    moves = held_moves(known, states)
    first = torch.full((states,), 1 / states, dtype=torch.float64, device=CPU)
    if initial is not None:
        first = arguments.probabilities(initial, "initial", 1, CPU)
        first = normalised(per_state(first, "initial", 1, states))
    elif sequences.starts.shape[-1] > 1:
        first = first * torch.nan
    batch = arguments.common_batch(
        y=sequences.starts.shape[:-1],
        sensor=table.shape[:-2],
        initial=first.shape[:-1],
        known=moves.shape[:-2],
    )
    held = torch.cat([flat(moves, batch, 2), flat(first, batch, 1)[:, None]], 1)
    pseudocount = arguments.non_negative(pseudocount, "pseudocount")
    objective = Objective(
        sequences.trimmed().flatten(batch), flat(table, batch, 2), held, pseudocount
    )
    sensor = None if sensor is None else flat(sensor, batch, 2)
    problem = Problem(objective, sensor, flat(offset, batch, 0), batch, bool(pooled), dtype)
    _refuse_too_few(problem)
    _refuse_impossible(problem)
    return problem


def checked_sensor(sensor: Any, device: torch.device) -> Float[Tensor, "*batch X Y"]:
    if active_transforms():
        raise RuntimeError(
            "the estimators do not run under torch.func transforms: "
            "they take a batch as it is, and give gradients through backward()"
        )
    sensor = arguments.probabilities(sensor, "sensor", 2, device)
    # Rounding may leave an entry just below zero; its gradient is kept.
    return normalised(sensor - sensor.detach().clamp(max=0))


def held_moves(known: Any, states: int) -> Float[Tensor, "*batch X X"]:
    if known is None:
        return torch.full((states, states), torch.nan, dtype=torch.float64, device=CPU)
    held = per_state(arguments.constant(known, "known"), "known", 2, states)
    if (wrong := (held < 0) | (held > 1)).any():
        place = first_place(wrong)
        raise ValueError(
            f"{indexed('known', place)} is {held[place].item():g}, in row {place[-2]}: "
            "held entries lie between 0 and 1, and NaN marks a free one"
        )
    sums, whole = held.nansum(-1), ~held.isnan().any(-1)
    if (wrong := (sums > 1 + ROUNDING) | (whole & (sums < 1 - ROUNDING))).any():
        place = first_place(wrong)
        raise ValueError(
            f"{row_name('known', place)} sums to {sums[place].item():.6g}: held entries may not "
            "exceed one in all, and must reach one if the row has no free entry (NaN)"
        )
    exhausted = (whole | (sums > 1 - 1e-7))[..., None]
    held = held.where(~exhausted, held.nan_to_num(0.0))
    return held.where(~exhausted | ((sums - 1).abs() < 1e-14)[..., None], held / sums[..., None])


def neutral(objective: Objective) -> Chain:
    """A start that knows nothing. It leans to staying, and is uneven to be no saddle point."""
    rows, states = objective.held.shape[1:]
    weights = np.ones((rows, states))
    weights[:states] += np.random.default_rng(0).random((states, states)) / 2
    weights[:states] += np.eye(states) * states / 2
    return objective.fill(torch.from_numpy(weights))


def pulled_inside(objective: Objective, chain: Chain, which: Bool[Tensor, " G"]) -> Chain:
    """Mix in a uniform chain: the more, the less data there is behind the chain's zeros."""
    share = (_PULL * chain.shape[2] ** 2 / objective.steps[:, None, None]).clamp(0.01, 0.5)
    mixed = chain.lerp(objective.fill(torch.ones_like(chain)), share)
    return mixed.where(which[:, None, None] & objective.free, chain)


def _refuse_too_few(problem: Problem) -> None:
    sequences = problem.objective.sequences
    # The sequences are trimmed, so their last steps are observed.
    ends = sequences.lengths.count_nonzero()
    if sequences.lengths.max() < 2 or (ends < 2 and (sequences.codes >= 0).count_nonzero() < 2):
        raise ValueError(
            "y has too few observations: a transition needs a sequence with at least two observed "
            "steps. Time is the last axis of y"
        )


def _refuse_impossible(problem: Problem) -> None:
    """Refuse data that no chain with the held entries can produce."""
    objective = problem.objective
    zeros = (objective.table == 0).to(CPU)
    suspect = zeros.all(2).any(1) | (zeros.any((1, 2)) & (objective.held == 0).any((1, 2)))
    if not suspect.any():
        return
    objective = objective.take(suspect)
    chain, table = neutral(objective).detach(), objective.table.detach()
    for index in (~objective.sweep(chain, SCORE).reliable).nonzero()[:, 0].tolist():
        own = objective.sequences.take(slice(index, index + 1))
        if found := explain_impossible(chain[index].to(table.device), table[index], own):
            number = int(suspect.nonzero()[index])
            raise ValueError(
                f"{impossible(number, *found[:2], problem.batch, problem.pooled)}: {found[2]}. "
                "Check the zeros in sensor, initial and known, or mark that step khmm.MISSING"
            )
