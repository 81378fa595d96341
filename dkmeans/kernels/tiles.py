"""Gather scattered rows into a tile whose lanes are rows."""

from typing import Any

import numpy as np
from numba import types
from numba.extending import intrinsic

from dkmeans.kernels.compiling import inline
from dkmeans.kernels.vectors import (
    address,
    convert,
    full,
    lanes,
    load,
    multiply_add,
    prefetch,
    shuffle,
    splat,
    spread,
)


def _join(builder: Any, parts: list[Any]) -> Any:
    while len(parts) > 1:
        picks = range(2 * parts[0].type.count)
        parts = [shuffle(builder, parts[i], parts[i + 1], picks) for i in range(0, len(parts), 2)]
    return parts[0]


def _transpose_fours(builder: Any, a: Any, b: Any, c: Any, d: Any) -> list[Any]:
    """Transpose each 4 x 4 square of four vectors: shuffles that stay inside 128 bits are cheap."""
    count = a.type.count

    def mix(x: Any, y: Any, *square: int) -> Any:
        picks = [base + i % 4 + count * (i // 4) for base in range(0, count, 4) for i in square]
        return shuffle(builder, x, y, picks)

    low = mix(a, b, 0, 4, 1, 5), mix(c, d, 0, 4, 1, 5)
    high = mix(a, b, 2, 6, 3, 7), mix(c, d, 2, 6, 3, 7)
    return [mix(*pair, *half) for pair in (low, high) for half in ((0, 1, 4, 5), (2, 3, 6, 7))]


@intrinsic
def _gather_four(_: Any, rows: Any, starts: Any, f: Any, origin: Any, scale: Any, tile: Any) -> Any:  # noqa: ARG001
    """tile[f + q, r] = (rows.flat[starts[r] + f + q] - origin[f + q]) * scale, for q < 4."""
    count = full(tile.dtype).count

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        def at(which: int, offset: Any, length: int) -> Any:
            return address(context, builder, signature.args[which], args[which], offset, length)

        def item(which: int, offset: Any) -> Any:
            return builder.extract_element(builder.load(at(which, offset, 1), align=1), number(0))

        number = args[2].type
        fours = [
            builder.load(at(0, builder.add(item(1, number(r)), args[2]), 4), align=1)
            for r in range(count)
        ]
        columns = _transpose_fours(builder, *(_join(builder, fours[q::4]) for q in range(4)))
        for q, column in enumerate(columns):
            feature = builder.add(args[2], number(q))
            column = convert(context, builder, column, rows.dtype, origin.dtype)
            column = builder.fsub(column, spread(builder, item(3, feature), count))
            column = builder.fmul(column, spread(builder, args[4], count))
            column = convert(context, builder, column, origin.dtype, tile.dtype)
            builder.store(column, at(5, builder.mul(feature, number(count)), count), 1)

    return types.void(rows, starts, types.intp, origin, origin.dtype, tile), generate


@inline
def gather(
    rows: np.ndarray,
    index: np.ndarray,
    first: int,
    origin: np.ndarray,
    scale: float,
    starts: np.ndarray,
    tile: np.ndarray,
) -> Any:
    """Fill the tile from `index[first:]`, repeating the last row. Returns the squared norms."""
    d, width, last = rows.shape[1], lanes(tile), len(index) - 1
    for r in range(width):
        starts[r] = index[np.uintp(min(first + r, last))] * d
        ahead = index[np.uintp(min(first + 2 * width + r, last))] * d
        prefetch(rows, ahead)
        if d > 4:  # the processor follows a longer row by itself
            prefetch(rows, ahead + min(d - 1, 16))
            prefetch(rows, ahead + min(d - 1, 32))
    if d >= 4:
        for f in range(0, d, 4):  # the last four may overlap those before
            _gather_four(rows, starts, min(f, d - 4), origin, scale, tile)
    else:
        for f in range(d):
            for r in range(width):
                tile[f, r] = (rows.flat[np.uintp(starts[r] + f)] - origin[f]) * scale
    even = odd = splat(0, tile)
    for f in range(d):
        x = load(tile, f * width)
        even, odd = odd, multiply_add(x, x, even)
    return even + odd
