"""Passes that compiled code runs again and again, over one problem's data at a time."""

import threading
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Float64, Int

from khmm_torch.data.sequences import Sequences, of_rows, spell
from khmm_torch.inference.backends.chunks import Chunks, cut
from khmm_torch.inference.backends.numba import kernels
from khmm_torch.inference.backends.numba import records as r
from khmm_torch.inference.backends.numba.parsing import Grammar, Parsed, parse
from khmm_torch.inference.backends.numba.planning import (
    NO_SUMS,
    Shape,
    chunk_steps,
    grammar_for,
    padded,
    plan_of,
)
from khmm_torch.markov.parameters import LEAK
from khmm_torch.runtime.records import Packed, room
from khmm_torch.runtime.sharing import Halt

_SCORE = r.Task(boundaries=True, value=True, score=True)
_HESSIAN = _SCORE._replace(hessian=True)
_SAMPLED_FROM, _LEAST_SAMPLE = 30_000, 2500  # symbols in a problem, and parsed steps in its sample
_SAMPLE_SHARE = 0.1
_KEPT_DOUBLES = 2**16


class Passes(NamedTuple):
    """As `CompiledObjective` describes them."""

    routine: int
    score: Packed
    hessian: Packed
    sample: Packed
    sampled: Bool[np.ndarray, " problems"]
    steps: int
    hessian_cost: int
    theta: Float[np.ndarray, " n"]
    value: Float[np.ndarray, " 1"]
    gradient: Float[np.ndarray, " n"]
    half_hessian: Float[np.ndarray, "n n"]
    halt: Halt


def repeated_passes(
    emissions: Float[np.ndarray, "problems codes X"], sequences: Sequences, size: int
) -> Passes:
    """`size` counts the entries of the distributions."""
    count, codes, states = emissions.shape
    shape = Shape(states, size // states, codes)
    emissions, weights = padded(emissions, shape), sequences.weights.numpy()
    theta, value, gradient, half = np.empty(size), np.empty(1), np.empty(size), np.empty(size**2)
    halt = np.zeros(1, bool)
    sums = NO_SUMS._replace(
        value=value, score=gradient, half_hessian=half, carry=room(size, states)
    )

    def job(task: r.Task, parsed: Parsed, lengths: np.ndarray, weights: np.ndarray) -> Packed:
        chunks = cut(parsed.starts, lengths, weights, chunk_steps(shape, int(lengths.max()), True))
        edges = np.searchsorted(chunks.problem, np.arange(count + 1))
        # A problem without data reads the emissions of the chunk that follows it.
        chunks = chunks._replace(problem=np.append(chunks.problem, 0))
        plan = plan_of(shape, emissions, parsed, chunks)
        return plan.job(task, theta, edges, sums, halt, LEAK, apart=False)

    steps = sequences.lengths.numpy().sum(1)
    sampled = (steps > _SAMPLED_FROM) & (sequences.picks is None)  # a sample may miss a matrix
    for_score = grammar_for(shape, sequences, _SCORE)
    for_hessian = for_score if sampled.all() else grammar_for(shape, sequences, _HESSIAN)
    parsed = parse(sequences, for_hessian)
    hessian = job(_HESSIAN, parsed, parsed.lengths, weights)
    score = hessian.replace("task", Packed(_SCORE))
    if for_score.word != for_hessian.word:
        reparsed = parse(sequences, for_score)
        score = job(_SCORE, reparsed, reparsed.lengths, weights)
    sample, sampled = hessian, sampled & (parsed.lengths.sum(1) > 2 * _LEAST_SAMPLE)
    if sampled.any():
        lengths, factor = _first_part(parsed.lengths)
        sample = job(_HESSIAN, parsed, lengths, weights * factor)
    address, costs = (
        shape.compiled(kernels.sum_pieces).address,
        (int(steps.sum()), shape.hessian_cost),
    )
    return Passes(
        address, score, hessian, sample, sampled, *costs, theta, value, gradient, half, halt
    )


def _first_part(
    lengths: Int[np.ndarray, "problems sequences"],
) -> tuple[Int[np.ndarray, "problems sequences"], Float[np.ndarray, "problems 1"]]:
    """The lengths of a sample, and the factor by which it stands for the whole."""
    totals = lengths.sum(1, keepdims=True)
    wanted = np.maximum(totals * _SAMPLE_SHARE, _LEAST_SAMPLE).astype(np.int64)
    return np.clip(wanted - lengths.cumsum(1) + lengths, 0, lengths), totals / wanted


class WordScores(NamedTuple):
    """`call(routine, job, 0, words)` gives each word's sums under the model that stands here."""

    routine: int
    job: Packed
    width: int
    distributions: Float64[np.ndarray, "X+1 X"]
    emissions: Float64[np.ndarray, "codes width"]
    value: Float64[np.ndarray, " words"]
    score: Float64[np.ndarray, "words X+1 X"]
    emission_score: Float64[np.ndarray, "words codes width"]


def word_scores(states: int, symbols: int, length: int, with_emissions: bool) -> WordScores:
    """For every word of one length, in lexicographic order. Only this thread may use them."""
    sizes = (states, symbols, length, with_emissions)
    if symbols**length * states * (states + symbols) > _KEPT_DOUBLES:
        return _new_word_scores(*sizes)
    return _kept_word_scores(threading.get_ident(), sizes)


@lru_cache(maxsize=8)
def _kept_word_scores(thread: int, sizes: tuple[int, int, int, bool]) -> WordScores:
    """Making their room would take a twentieth of a small fit."""
    return _new_word_scores(*sizes)


def _new_word_scores(states: int, symbols: int, length: int, with_emissions: bool) -> WordScores:
    shape, (parsed, chunks) = Shape(states, states + 1, symbols + 1), _words(symbols, length)
    count, width = symbols**length, shape.width
    task = _SCORE._replace(emission_score=with_emissions)
    distributions, emissions = np.empty((shape.rows, states)), np.zeros((1, shape.codes, width))
    emissions[0, 0, :states] = 1
    value, score = np.empty(count), np.empty((count, shape.rows, states))
    slopes = np.empty((count * with_emissions, shape.codes, width))
    sums = NO_SUMS._replace(value=value, score=score, emission_score=slopes)
    plan, edges = plan_of(shape, emissions, parsed, chunks), np.arange(count + 1)
    job = plan.job(task, distributions, edges, sums, leak=LEAK)
    address = shape.compiled(kernels.sum_pieces).address
    return WordScores(address, job, width, distributions, emissions, value, score, slopes)


@lru_cache(maxsize=8)
def _words(symbols: int, length: int) -> tuple[Parsed, Chunks]:
    words = of_rows(spell(symbols, length)[None])
    parsed = parse(words, Grammar(symbols))
    return parsed, cut(parsed.starts, parsed.lengths, words.weights.numpy(), length)
