"""Triton kernels that draw sequences, with the very random numbers that NumPy would give.

NumPy's default generator is PCG64, a linear congruence on 128 bits, so a lane can jump to its own
place in the stream. A 128-bit number here is a pair of halves, the high one first.
"""

import math

import torch
import triton
import triton.language as tl
from jaxtyping import Float, Int
from torch import Tensor

from khmm_torch.runtime import gpu, lanes
from khmm_torch.runtime.lanes import Number, Pointer, Vector

_MULTIPLIER_HIGH = tl.constexpr(2549297995355413924)
_MULTIPLIER_LOW = tl.constexpr(4865540595714422341)
_LAST_PLACE = tl.constexpr(2**-53)  # of a double below one, whose mantissa takes the top 53 bits


def walk(
    transition: Float[Tensor, "problems X+1 X-1"],
    sensor: Float[Tensor, "problems X Y-1"],
    streams: Int[Tensor, "problems 5"],
    symbols: Int[Tensor, "problems steps"],
    path: Int[Tensor, "problems steps"] | None,
) -> None:
    """Fill `symbols` and `path`. The other arguments are as `walks.py` makes them."""
    (count, length), states, device = symbols.shape, sensor.shape[1], symbols.device
    steps = math.isqrt(length - 1) + 1
    chunks = -(-length // steps)
    maps = torch.empty(count, chunks, states + 1, dtype=torch.int32, device=device)
    common = (transition, streams, maps, states, length, steps, chunks)
    gpu.launch(map_chunks, device, maps.numel(), *common)
    outputs = (symbols, symbols if path is None else path, int(path is not None))
    gpu.launch(walk_chunks, device, count * chunks, *common, sensor, sensor.shape[2], *outputs)


@lanes.kernel
def map_chunks(
    count: tl.int64,
    transition: Pointer,
    streams: Pointer,
    maps: Pointer,
    states: tl.int64,
    length: tl.int64,
    steps: tl.int64,
    chunks: tl.int64,
    LANES: tl.constexpr,
) -> None:
    """An item is a chunk and a state before it. It finds the state in which that chunk ends."""
    item, real = lanes.item_index(count, LANES)
    state, chunk = item % (states + 1), item // (states + 1)
    problem = chunk // chunks
    seed, increment = _stream_at(streams + problem * 5, chunk % chunks * steps)
    for _ in range(steps):
        seed, state = _moved(transition, problem, states, state, seed, increment)
        seed = _stepped(seed, increment)  # past the symbol's draw
    tl.store(maps + item, state.to(tl.int32), real)


@lanes.kernel
def walk_chunks(
    count: tl.int64,
    transition: Pointer,
    streams: Pointer,
    maps: Pointer,
    states: tl.int64,
    length: tl.int64,
    steps: tl.int64,
    chunks: tl.int64,
    sensor: Pointer,
    thresholds: tl.int64,
    symbols: Pointer,
    path: Pointer,
    with_path: tl.int64,
    LANES: tl.constexpr,
) -> None:
    """An item is a chunk. The maps of those before it give the state from which it sets out."""
    item, real = lanes.item_index(count, LANES)
    problem, chunk = item // chunks, item % chunks
    state = 0 * item + states
    for earlier in range(tl.max(chunk)):
        mapped = tl.load(maps + (problem * chunks + earlier) * (states + 1) + state)
        state = tl.where(earlier < chunk, mapped.to(tl.int64), state)
    seed, increment = _stream_at(streams + problem * 5, chunk * steps)
    for done in range(steps):
        seed, state = _moved(transition, problem, states, state, seed, increment)
        seed = _stepped(seed, increment)
        symbol = _outcome(sensor + (problem * states + state) * thresholds, thresholds, seed)
        t = chunk * steps + done
        inside = real & (t < length)
        tl.store(symbols + problem * length + t, symbol, inside)
        tl.store(path + problem * length + t, state, tl.where(inside, with_path, 0) != 0)


@triton.jit
def _moved(
    transition: Pointer,
    problem: Number,
    states: Number,
    state: Number,
    seed: Vector,
    increment: Vector,
) -> tuple[Vector, Number]:
    seed, row = _stepped(seed, increment), problem * (states + 1) + state
    return seed, _outcome(transition + row * (states - 1), states - 1, seed)


@triton.jit
def _outcome(thresholds: Pointer, size: Number, seed: Vector) -> Number:
    """How many of the rising thresholds the seed's uniform number reaches."""
    folded, turn = seed[0] ^ seed[1], seed[0] >> 58
    bits = (folded >> turn) | (folded << ((64 - turn) & 63))
    draw = (bits >> 11).to(tl.float64) * _LAST_PLACE
    reached = tl.zeros(draw.shape, tl.int64)
    for k in range(size):
        reached += tl.load(thresholds + (0 * reached + k)) <= draw
    return reached


@triton.jit
def _stream_at(stream: Pointer, step: Number) -> tuple[Vector, Vector]:
    """The seed before a step's two draws, and the increment. Squaring doubles a jump's length."""
    words = [word.to(tl.uint64, bitcast=True) for word in lanes.load(stream, 4)]
    seed, increment = (words[0], words[1]), (words[2], words[3])
    draws, zero = 2 * (tl.load(stream + 4) + step), 0 * words[0]
    factor, addend = (zero + _MULTIPLIER_HIGH, zero + _MULTIPLIER_LOW), increment
    while tl.max(draws) > 0:
        seed = lanes.choose((draws & 1) != 0, _multiply_add(factor, seed, addend), seed)
        addend = _multiply_add(factor, addend, addend)
        factor, draws = _multiply_add(factor, factor, (zero, zero)), draws >> 1
    return seed, increment


@triton.jit
def _stepped(seed: Vector, increment: Vector) -> Vector:
    zero = 0 * seed[0]
    return _multiply_add((zero + _MULTIPLIER_HIGH, zero + _MULTIPLIER_LOW), seed, increment)


@triton.jit
def _multiply_add(first: Vector, second: Vector, addend: Vector) -> Vector:
    low = first[1] * second[1] + addend[1]
    high = tl.umulhi(first[1], second[1]) + first[0] * second[1] + first[1] * second[0]
    return high + addend[0] + (low < addend[1]).to(tl.uint64), low
