"""Explicit SIMD vectors for Numba, whose own vectoriser gives up on loops this short.

Their sizes suit the processor that Numba compiles for. Addresses are the pointers of `records`.
"""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

from llvmlite import binding, ir
from numba import config, extending, types
from numba.extending import models, register_model

# An intrinsic is called without its first argument, which type checkers cannot follow.
intrinsic: Any = extending.intrinsic
_MANTISSA_BITS, _EXPONENT_BIAS = 52, 1023
_PROBE = """
define void @twice(<8 x double>* %at) {
  %x = load <8 x double>, <8 x double>* %at
  %y = fadd <8 x double> %x, %x
  store <8 x double> %y, <8 x double>* %at
  ret void
}
"""


def _host_features() -> str:
    """As Numba takes them. Turning AVX off turns off all that builds on it."""
    settings: Any = config
    with suppress(RuntimeError):  # LLVM cannot tell on every system
        return binding.get_host_cpu_features().flatten() + ("" if settings.ENABLE_AVX else ",-avx")
    return ""


def _registers() -> tuple[int, int]:
    """The doubles in one, and their number. LLVM knows what a processor's name implies."""
    binding.initialize_native_target()
    binding.initialize_native_asmprinter()
    settings: Any = config
    name = binding.get_host_cpu_name() if settings.CPU_NAME is None else settings.CPU_NAME
    features = settings.CPU_FEATURES
    machine = binding.Target.from_triple(binding.get_process_triple()).create_target_machine(
        name, _host_features() if features is None else features
    )
    code = machine.emit_assembly(binding.parse_assembly(_PROBE))
    on_x86 = {"%zmm": (8, 32), "%ymm": (4, 16), "%xmm": (2, 16)}
    return next((shape for kind, shape in on_x86.items() if kind in code), (2, 32))


LANES, _REGISTERS = _registers()
WIDE = LANES * _REGISTERS // 8  # five such vectors and an operand fill most of the registers


class _Vector(types.Type):
    def __init__(self, lanes: int) -> None:
        self.lanes = lanes
        super().__init__(f"Vector{lanes}")


@register_model(_Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, vector: _Vector) -> None:
        super().__init__(manager, vector, ir.VectorType(ir.DoubleType(), vector.lanes))


def _emitting(emit: Callable[..., Any]) -> Callable[..., Any]:
    return lambda context, builder, signature, arguments: emit(builder, *arguments)


def _spread(builder: Any, value: Any, like: Any) -> Any:
    """A scalar in every lane; a vector stays as it is."""
    if value.type == like.type:
        return value
    first = builder.insert_element(like.type(ir.Undefined), value, ir.IntType(32)(0))
    zeros = ir.VectorType(ir.IntType(32), like.type.count)(None)
    return builder.shuffle_vector(first, first, zeros)


def _loader(lanes: int) -> Any:
    @intrinsic
    def load(_: Any, pointer: Any) -> Any:
        def emit(builder: Any, at: Any) -> Any:
            kind = ir.VectorType(ir.DoubleType(), lanes)
            return builder.load(builder.bitcast(at, kind.as_pointer()), align=8)

        return _Vector(lanes)(pointer), _emitting(emit)

    return load


load = _loader(LANES)
load_wide = _loader(WIDE)


@intrinsic
def store(_: Any, pointer: Any, vector: Any) -> Any:
    def emit(builder: Any, at: Any, value: Any) -> None:
        builder.store(value, builder.bitcast(at, value.type.as_pointer()), align=8)

    return types.void(pointer, vector), _emitting(emit)


@intrinsic
def zeros(_: Any) -> Any:
    return _Vector(LANES)(), _emitting(lambda _: ir.VectorType(ir.DoubleType(), LANES)(None))


@intrinsic
def zeros_like(_: Any, vector: Any) -> Any:
    return vector(vector), _emitting(lambda builder, value: value.type(None))


@intrinsic
def times(_: Any, factor: Any, vector: Any) -> Any:
    """factor * vector, for a scalar or a vector factor."""

    def emit(builder: Any, factor: Any, vector: Any) -> Any:
        return builder.fmul(_spread(builder, factor, vector), vector)

    return vector(factor, vector), _emitting(emit)


@intrinsic
def multiply_add(_: Any, factor: Any, vector: Any, addend: Any) -> Any:
    """factor * vector + addend, fused where the processor can."""

    def emit(builder: Any, factor: Any, vector: Any, addend: Any) -> Any:
        kind = vector.type
        name, signature = f"llvm.fmuladd.v{kind.count}f64", ir.FunctionType(kind, [kind] * 3)
        fused = builder.module.globals.get(name) or ir.Function(builder.module, signature, name)
        return builder.call(fused, [_spread(builder, factor, vector), vector, addend])

    return vector(factor, vector, vector), _emitting(emit)


@intrinsic
def multiply_max(_: Any, factor: Any, vector: Any, other: Any) -> Any:
    """The larger of factor * vector and other, lane by lane."""

    def emit(builder: Any, factor: Any, vector: Any, other: Any) -> Any:
        product = builder.fmul(_spread(builder, factor, vector), vector)
        return builder.select(builder.fcmp_ordered(">", product, other), product, other)

    return vector(factor, vector, vector), _emitting(emit)


@intrinsic
def total(_: Any, vector: Any) -> Any:
    """The sum of the lanes."""

    def emit(builder: Any, value: Any) -> Any:
        lanes = vector.lanes
        while lanes > 1:
            lanes //= 2
            picks = ir.VectorType(ir.IntType(32), lanes)
            low = builder.shuffle_vector(value, value, picks(list(range(lanes))))
            high = builder.shuffle_vector(value, value, picks(list(range(lanes, 2 * lanes))))
            value = builder.fadd(low, high)
        return builder.extract_element(value, ir.IntType(32)(0))

    return types.float64(vector), _emitting(emit)


@intrinsic
def exceeds(_: Any, vector: Any, bound: Any) -> Any:
    """Whether any lane is above `bound`."""

    def emit(builder: Any, value: Any, bound: Any) -> Any:
        above = builder.fcmp_ordered(">", value, _spread(builder, bound, value))
        bits = ir.IntType(vector.lanes)
        return builder.icmp_unsigned("!=", builder.bitcast(above, bits), bits(0))

    return types.boolean(vector, types.float64), _emitting(emit)


@intrinsic
def exponent_of(_: Any, number: Any) -> Any:
    """The k that puts a positive number in [2 ** (k - 1), 2 ** k)."""

    def emit(builder: Any, number: Any) -> Any:
        word = ir.IntType(64)
        biased = builder.lshr(builder.bitcast(number, word), word(_MANTISSA_BITS))
        return builder.sub(biased, word(_EXPONENT_BIAS - 1))

    return types.int64(types.float64), _emitting(emit)


@intrinsic
def power_of_two(_: Any, exponent: Any) -> Any:
    """For an exponent that a double can have. Scaling by such a power rounds nothing."""

    def emit(builder: Any, exponent: Any) -> Any:
        biased = builder.add(exponent, exponent.type(_EXPONENT_BIAS))
        return builder.bitcast(builder.shl(biased, exponent.type(_MANTISSA_BITS)), ir.DoubleType())

    return types.float64(types.int64), _emitting(emit)
