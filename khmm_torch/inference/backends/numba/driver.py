"""Running the kernels on torch's number of threads."""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor

from khmm_torch.data.sequences import Sequences
from khmm_torch.inference.backends.chunks import Chunks, cut
from khmm_torch.inference.backends.numba import decoding, kernels
from khmm_torch.inference.backends.numba import records as r
from khmm_torch.inference.backends.numba.parsing import Grammar, Parsed, parse
from khmm_torch.inference.backends.numba.planning import (
    NO_SUMS,
    Plan,
    Shape,
    chunk_steps,
    grammar_for,
    padded,
    plan_of,
)
from khmm_torch.inference.backends.protocol import Pieces
from khmm_torch.inference.semiring import Semiring
from khmm_torch.markov.parameters import Order, Parameters
from khmm_torch.runtime.batches import each, take
from khmm_torch.runtime.compiled import Routine
from khmm_torch.runtime.devices import CPU
from khmm_torch.runtime.memory import blocks
from khmm_torch.runtime.sharing import in_threads, interruptibly, threads_for

_HESSIAN_COST = 10  # in passes for the score, when sharing work among threads
_STEPS_TO_BEGIN = 20  # what a problem costs besides its steps
_SHARED_STEPS = 2**12  # the chunks of a sequence that several threads share
_PROBLEMS_A_THREAD = 4  # fewer cannot be shared evenly as wholes
_WORTH_WORDS = 5000  # from so many steps on, a Hessian is better off with words
_WORTH_UNROLLING = 200_000  # decoding fewer steps never earns back a compilation for each X
_BOUNDARIES = r.Task(boundaries=True)


def pieces(
    parameters: Parameters, sequences: Sequences, order: Order, with_emissions: bool
) -> Iterator[Pieces]:
    shape, second = _shape(parameters), order == Order.HESSIAN
    task = r.Task(
        boundaries=True,
        value=True,
        score=order >= Order.SCORE,
        fisher_diagonal=order >= Order.FISHER_DIAGONAL,
        hessian=second,
        emission_score=with_emissions and order >= Order.SCORE,
    )
    steps = sequences.lengths.numpy().sum(1)
    if second and steps.max() > _WORTH_WORDS:  # the Fisher diagonal takes no words
        lean = task._replace(fisher_diagonal=False)
        task = lean if grammar_for(shape, sequences, lean).word > 1 else task
    floats = shape.rows * shape.states * (4 + 3 * shape.rows * shape.states * second)
    floats += shape.codes * shape.width * 3 * with_emissions + int(steps.max()) // 2
    cost = shape.step_cost * (_HESSIAN_COST if second else 1)

    def of_problems(grammar: Grammar, at: int, first: int, stop: int) -> Pieces | None:
        problems = slice(at + first, at + stop)
        if not steps[problems].any():
            return None
        parsed, weights = parse(data := sequences.take(problems), grammar), data.weights.numpy()
        piece = _summed(shape, take(parameters, problems), parsed, weights, task, cost)
        if stop - first == len(steps) == len(piece.value) and steps.all():
            return piece._replace(problem=None)
        rows = each(lambda x: x + problems.start * shape.codes, piece.emission_rows)
        return piece._replace(problem=piece.problem + problems.start, emission_rows=rows)

    for part in blocks(len(steps), floats, CPU):
        work = partial(of_problems, grammar_for(shape, sequences.take(part), task), part.start)
        costs = (steps[part] + _STEPS_TO_BEGIN) * cost
        whole = len(costs) >= _PROBLEMS_A_THREAD * threads_for(costs.sum())
        yield from filter(None, in_threads(work, costs) if whole else [work(0, len(costs))])


def _summed(
    shape: Shape,
    parameters: Parameters,
    parsed: Parsed,
    weights: Float[np.ndarray, "problems sequences"],
    task: r.Task,
    cost: int,
) -> Pieces:
    """A few long problems are shared among threads here, in pieces."""
    threads, longest = threads_for(int(parsed.lengths.sum()) * cost), int(parsed.lengths.max())
    shared = task.score and threads > 1
    most = chunk_steps(shape, longest, task.score)
    most = min(most, _SHARED_STEPS) if shared and task.hessian else most
    chunks = cut(parsed.starts, parsed.lengths, weights, most)
    plan = plan_of(shape, padded(parameters.emissions.numpy(), shape), parsed, chunks)
    distributions, routine = _distributions(parameters), shape.compiled(kernels.sum_pieces)
    before = np.concatenate([[0], np.cumsum(chunks.steps + 1)]) * cost

    def run(task: r.Task, edges: Int[np.ndarray, " pieces+1"]) -> r.Sums:
        sums = _sums(shape, task, len(edges) - 1)
        in_threads(
            partial(_call, routine, plan, task, distributions, edges, sums),
            before[edges[1:]] - before[edges[:-1]],
        )
        return sums

    edges = _edges(_begins(chunks.problem))
    if shared:
        if not chunks.opens.all():
            run(_BOUNDARIES, edges)
        task, edges = task._replace(boundaries=False), _shared_edges(chunks, before, threads)
    return _pieces(shape, plan, task, edges[:-1], run(task, edges))


def _call(
    routine: Routine,
    plan: Plan,
    task: r.Task,
    distributions: Float[np.ndarray, "problems rows X"],
    edges: Int[np.ndarray, " pieces+1"],
    sums: r.Sums,
    first: int,
    stop: int,
) -> None:
    halt = np.zeros(1, bool)
    job = plan.job(task, distributions, edges, sums, halt)
    interruptibly(lambda: routine(job, first, stop), halt, plan.cost(task, edges[first : stop + 1]))


def _edges(begins: Bool[np.ndarray, " chunks"]) -> Int[np.ndarray, " pieces+1"]:
    return np.concatenate([begins, [True]]).nonzero()[0]


def _begins(groups: Int[np.ndarray, " items"]) -> Bool[np.ndarray, " items"]:
    return np.concatenate([[True], groups[1:] != groups[:-1]])


def _shared_edges(
    chunks: Chunks, before: Int[np.ndarray, " chunks+1"], threads: int
) -> Int[np.ndarray, " pieces+1"]:
    """Equal shares. A piece has one first message, so one that begins in a sequence ends there."""
    share = (before[:-1] + before[1:]) * threads // (2 * before[-1])
    begins = _begins(chunks.problem) | _begins(share)
    sequence = np.cumsum(chunks.opens)
    begins[1:] |= chunks.opens[1:] & np.isin(sequence[:-1], sequence[begins & ~chunks.opens])
    return _edges(begins)


def _sums(shape: Shape, task: r.Task, count: int) -> r.Sums:
    entries = shape.rows * shape.states
    return r.Sums(
        value=np.empty(count),
        score=np.empty((count * task.score, shape.rows, shape.states)),
        fisher_diagonal=np.empty((count * task.fisher_diagonal, shape.rows, shape.states)),
        half_hessian=np.empty((count * task.hessian, entries, entries)),
        carry=np.empty((count * task.hessian, entries, shape.states)),
        emission_score=np.empty((count * task.emission_score, shape.codes, shape.width)),
    )


def _pieces(
    shape: Shape, plan: Plan, task: r.Task, heads: Int[np.ndarray, " pieces"], sums: r.Sums
) -> Pieces:
    problem, opens = plan.chunks.problem[heads], plan.chunks.opens[heads]
    value, score, fisher, half, carry, _ = (x if len(x) else None for x in sums)
    result = Pieces._make([problem, opens, value, score, fisher, half, *[None] * 5])
    if task.emission_score:
        rows = (problem[:, None] * shape.codes + np.arange(shape.codes)).ravel()
        slopes = sums.emission_score.reshape(-1, shape.width)[:, : shape.states]
        result = result._replace(emission_rows=rows, emission_score=slopes)
    return each(torch.from_numpy, result._replace(carry=None if opens.all() else carry))


def posteriors(
    parameters: Parameters, sequences: Sequences, semiring: Semiring, smooth: bool
) -> Float[Tensor, "steps X"]:
    found = np.empty((int(sequences.lengths.sum()), parameters.states))
    maximum, sums = semiring is Semiring.MAX, NO_SUMS._replace(score=found)
    _decode(decoding.find_posteriors, maximum, parameters, sequences, r.Task(score=smooth), sums)
    return torch.from_numpy(found)


def best_path(parameters: Parameters, sequences: Sequences) -> Int[Tensor, " steps"]:
    path = _decode(decoding.find_path, True, parameters, sequences, r.Task(), NO_SUMS)
    return torch.from_numpy(path.astype(np.int64))


def _decode(
    function: Callable[..., None],
    maximum: bool,
    parameters: Parameters,
    sequences: Sequences,
    task: r.Task,
    sums: r.Sums,
) -> Int[np.ndarray, " steps"]:
    """Returns the parsed rows, which the kernel may have written over."""
    shape, emissions = _shape(parameters), parameters.emissions.detach().numpy()
    parsed = parse(sequences, Grammar(shape.codes - 1))
    most = chunk_steps(shape, int(parsed.lengths.max()), True)
    chunks = cut(parsed.starts, parsed.lengths, sequences.weights.numpy(), most)
    if not len(chunks.start):
        return parsed.rows
    # A symbol that is rare in every state would otherwise take a message out of range.
    peaks = parameters.emissions.detach().amax(2, keepdim=True).numpy()
    plan = plan_of(shape, padded(emissions / np.where(peaks > 0, peaks, 1), shape), parsed, chunks)
    routine = shape.compiled(function, maximum, unroll=len(parsed.rows) > _WORTH_UNROLLING)
    distributions = _distributions(parameters)
    edges = _edges(chunks.opens)
    in_threads(
        partial(_call, routine, plan, task, distributions, edges, sums),
        parsed.lengths[parsed.lengths > 0],
    )
    return parsed.rows


def _shape(parameters: Parameters) -> Shape:
    return Shape(
        parameters.states, parameters.distributions.shape[1], parameters.emissions.shape[1]
    )


def _distributions(parameters: Parameters) -> Float[np.ndarray, "problems rows X"]:
    return np.ascontiguousarray(parameters.distributions.detach().numpy())
