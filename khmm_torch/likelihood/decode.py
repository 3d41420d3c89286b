"""What the states were: filtering, smoothing and the best path."""

from typing import Any

import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor

from khmm_torch.arguments import first_place
from khmm_torch.likelihood import messages, scan
from khmm_torch.likelihood.value import Inference, prepare
from khmm_torch.model import HMM, MISSING, ArrayLike, Observations
from khmm_torch.observations import Sequences, is_list_of_sequences
from khmm_torch.runtime.prefix import Elements


def filtered(
    y: Observations, model: HMM, *, lengths: ArrayLike | None = None, pooled: bool = False
) -> Any:
    """Each state's probability at each step, given the observations up to it: (..., steps, X).

    Padding gets zeros, and a list of sequences gives a list.
    """
    inference, steps = _prepare(y, model, lengths, pooled)
    return _unpack(_shares(_forward(inference, steps, pooled)), 0, y, inference, pooled)


def smoothed(
    y: Observations, model: HMM, *, lengths: ArrayLike | None = None, pooled: bool = False
) -> Any:
    """Like `filtered`, but given the whole sequence."""
    inference, steps = _prepare(y, model, lengths, pooled)
    moves = inference.chain[:, :-1]
    mirrored = torch.cat([moves.mT, torch.ones_like(moves[:, :1])], 1)
    futures = tuple(part.flip(0) for part in messages.sums(mirrored, steps.reversed()))
    joint = scan.times(_forward(inference, steps, pooled), futures)
    return _unpack(_shares(joint), 0, y, inference, pooled)


def viterbi(
    y: Observations, model: HMM, *, lengths: ArrayLike | None = None, pooled: bool = False
) -> Any:
    """The most probable path of states: (..., steps). Padding gets `MISSING`."""
    with torch.no_grad():
        inference, steps = _prepare(y, model, lengths, pooled)
        scores = messages.maxima(inference.chain, steps) + steps.emitted.log()
        _refuse_impossible(
            (scores == -torch.inf).all(1), inference.observed.sequences, inference.batch, pooled
        )
        path = messages.backtrack(inference.chain, steps.reversed(), scores.flip(0)).flip(0)
    return _unpack(path, MISSING, y, inference, pooled)


def explain_impossible(
    chain: Float[Tensor, "origins X"], table: Float[Tensor, "rows X"], sequences: Sequences
) -> tuple[int, int, str] | None:
    """The first sequence and step that one problem's chain cannot produce, and the cause."""
    steps = messages.lay_out(table[None], sequences)
    dead = (messages.maxima(chain[None], steps) + steps.emitted.log() == -torch.inf).all(1)
    if not dead.any():
        return None
    _, sequence, step = _locate(dead, sequences)
    cause = "no allowed transition leads to a state that emits it"
    if not steps.emitted[first_place(dead)].any():
        cause = "the sensor cannot emit that symbol from any state"
    elif step == 0:
        cause = "initial rules out every state that emits it"
    return sequence, step, cause


def impossible(problem: int, sequence: int, step: int, batch: tuple[int, ...], pooled: bool) -> str:
    place = [
        int(i) for i in torch.unravel_index(torch.tensor(problem, device="cpu"), batch or (1,))
    ]
    place = place[: len(batch)] + [sequence] * pooled or [0]
    return f"the observation at sequence {', '.join(map(str, place))}, step {step} is impossible"


def _prepare(y: Any, model: HMM, lengths: Any, pooled: bool) -> tuple[Inference, messages.Steps]:
    inference = prepare(y, model, lengths, pooled)
    return inference, messages.lay_out(inference.observed.table, inference.observed.sequences)


def _forward(inference: Inference, steps: messages.Steps, pooled: bool) -> Elements:
    joint = scan.times(messages.sums(inference.chain, steps), scan.lift(steps.emitted))
    _refuse_impossible(
        (joint[0] == 0).all(1), inference.observed.sequences, inference.batch, pooled
    )
    return joint


def _shares(numbers: Elements) -> Float[Tensor, "steps X"]:
    mantissa, scale = scan.total(numbers, 1)
    return numbers[0] / mantissa[:, None] * (numbers[1] - scale[:, None]).clamp(max=300).exp()


def _locate(dead: Bool[Tensor, " steps"], sequences: Sequences) -> tuple[int, int, int]:
    (place,) = first_place(dead)
    ends = sequences.lengths.flatten().cumsum(0)
    index = int((ends <= place).sum())
    step = place - (int(ends[index - 1]) if index else 0)
    return (*divmod(index, sequences.lengths.shape[1]), step)


def _refuse_impossible(
    dead: Bool[Tensor, " steps"], sequences: Sequences, batch: tuple[int, ...], pooled: bool
) -> None:
    if dead.any():
        raise ValueError(
            f"{impossible(*_locate(dead, sequences), batch, pooled)} under this model: "
            "check the zeros in its sensor, transition and initial"
        )


def _unpack(
    values: Float[Tensor, "steps X"] | Int[Tensor, " steps"],
    padding: int,
    y: Any,
    inference: Inference,
    pooled: bool,
) -> Any:
    """Give one value per real step the layout of `y`."""
    lengths, longest = inference.observed.sequences.lengths, inference.observed.longest
    values = values.to(inference.dtype) if values.is_floating_point() else values
    shape = inference.batch + lengths.shape[1:] * pooled
    if is_list_of_sequences(y) and len(shape) == 1:
        return list(values.split(lengths.flatten().tolist()))
    if len(values) < lengths.numel() * longest:
        inside = torch.arange(longest, device=values.device) < lengths.to(values.device)[..., None]
        padded = values.new_full((inside.numel(), *values.shape[1:]), padding)
        values = padded.index_put((inside.flatten(),), values)
    return values.reshape(*shape, longest, *values.shape[1:])
