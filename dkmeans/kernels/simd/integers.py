"""Products of small integers. In the time of an FMA, x86 does two of int16, or four of bytes."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from dkmeans.kernels.simd import vectors as simd

# Adding this to a float32 below 2^22 leaves its nearest integer in the low bits.
ROUNDER = 1.5 * 2**23


@intrinsic
def pair_up(_: Any, first: Any, second: Any) -> Any:
    """The low 16 bits of two float32 vectors, side by side in one of int32."""

    def generate(_: Any, builder: Any, __: Any, args: Any) -> Any:
        words = ir.VectorType(ir.IntType(32), first.count)
        low, high = (builder.bitcast(value, words) for value in args)
        mask, shift = (simd.spread(builder, ir.IntType(32)(n), first.count) for n in (0xFFFF, 16))
        return builder.or_(builder.and_(low, mask), builder.shl(high, shift))

    return simd.Vector(types.int32, first.count)(first, second), generate


@intrinsic
def dot_pairs(_: Any, a: Any, b: Any, total: Any) -> Any:
    """total + a.low * b.low + a.high * b.high in each lane: the pattern LLVM knows as pmaddwd."""

    def generate(_: Any, builder: Any, __: Any, args: Any) -> Any:
        return _add_pairs(builder, *args)

    return a(a, b, total), generate


@intrinsic
def dot_quads(_: Any, unsigned: Any, signed: Any, total: Any) -> Any:
    """total + the dot product of four bytes in each lane. Only under `HAS_BYTE_MULTIPLY`."""

    def generate(_: Any, builder: Any, __: Any, args: Any) -> Any:
        half = total.count // 2
        low, high = (
            _add_quads(builder, *(simd.shuffle(builder, v, v, range(i, i + half)) for v in args))
            for i in (0, half)
        )
        return simd.shuffle(builder, low, high, range(total.count))

    return total(unsigned, signed, total), generate


@intrinsic
def no_products(_: Any) -> Any:
    """The zeros that `dot_bytes` starts from."""
    return simd.Vector(types.int32, 8)(), lambda *_: _integers(32, 8)(None)


@intrinsic
def dot_bytes(_: Any, unsigned: Any, i: Any, signed: Any, j: Any, total: Any) -> Any:  # noqa: ARG001
    """`total`, with the products of 32 bytes of each array, from these offsets, added somewhere."""

    def generate(context: Any, builder: Any, _: Any, args: Any) -> Any:
        a, b = (
            builder.load(simd.address(context, builder, kind, args[at], args[at + 1], 32), align=1)
            for kind, at in ((unsigned, 0), (signed, 2))
        )
        if simd.HAS_BYTE_MULTIPLY:
            return _add_quads(builder, a, b, args[4])
        sums = args[4]
        for half in range(16), range(16, 32):
            x, y = (simd.shuffle(builder, v, v, half) for v in (a, b))
            wide = _integers(16, 16)
            sums = _add_pairs(builder, builder.zext(x, wide), builder.sext(y, wide), sums)
        return sums

    return total(unsigned, types.intp, signed, types.intp, total), generate


def _integers(bits: int, count: int) -> Any:
    return ir.VectorType(ir.IntType(bits), count)


def _add_pairs(builder: Any, a: Any, b: Any, total: Any) -> Any:
    count = 2 * total.type.count
    halves, words = _integers(16, count), _integers(32, count)
    products = builder.mul(*(builder.sext(builder.bitcast(v, halves), words) for v in (a, b)))
    even, odd = (simd.shuffle(builder, products, products, range(i, count, 2)) for i in (0, 1))
    return builder.add(total, builder.add(even, odd))


def _add_quads(builder: Any, unsigned: Any, signed: Any, total: Any) -> Any:
    """One register's vpdpbusd. Newer LLVMs take bytes, and upgrade this form as they parse it."""
    operands = [total, *(builder.bitcast(v, total.type) for v in (unsigned, signed))]
    bits = str(32 * total.type.count)
    return simd.call_llvm(builder, "x86.avx512.vpdpbusd", bits, total.type, operands)


@intrinsic
def as_floats(_: Any, a: Any) -> Any:
    """An int32 vector as float32. One of floats stays as it is."""
    kind = types.float32 if a.dtype == types.int32 else a.dtype

    def generate(context: Any, builder: Any, _: Any, args: Any) -> Any:
        return simd.convert(context, builder, args[0], a.dtype, kind)

    return simd.Vector(kind, a.count)(a), generate
