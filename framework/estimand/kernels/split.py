"""Products with a polynomial design matrix that is never formed, as dense matrix products.

A term is a head, in the variables below some cut, times a tail, in those above it. Heads and tails,
together called parts, are few beside their products. So a sum over the terms is
``heads . C tails``, where the coefficients C are stored as a few dense patches.
`estimand.methods.bases.split` explains the layout, and builds it.

The patches are too thin for BLAS, which spends as long copying them as multiplying. The loops here
keep their sums in registers instead, through a SIMD type that holds a strip of consecutive points.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.codegen import get_host_cpu_features
from numba.extending import intrinsic, models, register_model

from estimand.kernels.jit import Array, Indices, kernel

STRIP = 16 if "+avx512f" in get_host_cpu_features() else 8  # Two vector registers.
# A patch's sides are multiples of these. The loops are unrolled by hand to six sums of two
# registers each, which with their operands is what AVX2's sixteen registers can hold.
SHORT_STEP, LONG_STEP = 6, 3

_VECTOR = ir.VectorType(ir.DoubleType(), STRIP)


class _Strip(types.Type):  # type: ignore[misc]
    """One number for each of `STRIP` points."""


@register_model(_Strip)
class _StripModel(models.PrimitiveModel):  # type: ignore[misc]
    def __init__(self, manager: Any, strip: Any) -> None:
        super().__init__(manager, strip, _VECTOR)


_STRIP = _Strip("Strip")
_intrinsic: Callable[[Callable[..., Any]], Callable[..., Any]] = intrinsic


def _address(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
    return builder.bitcast(builder.gep(data, [arguments[1]]), _VECTOR.as_pointer())


def _llvm(builder: Any, name: str, result: Any, *arguments: Any, **options: Any) -> Any:
    shape = ir.FunctionType(result, [argument.type for argument in arguments])
    function = cgutils.get_or_insert_function(builder.module, shape, f"llvm.{name}.v{STRIP}f64")
    return builder.call(function, arguments, **options)


@_intrinsic
def _load(typing: Any, array: Any, place: Any) -> Any:
    """The strip at a place in a contiguous array."""
    return _STRIP(array, types.intp), lambda *call: call[1].load(_address(*call), align=8)


@_intrinsic
def _store(typing: Any, array: Any, place: Any, strip: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        builder.store(arguments[2], _address(context, builder, signature, arguments), align=8)

    return types.void(array, types.intp, strip), generate


@_intrinsic
def _broadcast(typing: Any, number: Any) -> Any:
    """A strip that repeats one number."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        first = builder.insert_element(_VECTOR(None), arguments[0], ir.IntType(32)(0))
        return builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), STRIP)(None))

    return _STRIP(types.float64), generate


@_intrinsic
def _fma(typing: Any, a: Any, b: Any, c: Any) -> Any:
    """``a * b + c``."""
    return _STRIP(a, b, c), lambda _, builder, __, abc: _llvm(builder, "fmuladd", _VECTOR, *abc)


@_intrinsic
def _reduce_add(typing: Any, start: Any, strip: Any) -> Any:
    """A number plus the sum of a strip."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        name = "vector.reduce.fadd"
        return _llvm(builder, name, ir.DoubleType(), *arguments, fastmath=("reassoc",))

    return types.float64(types.float64, strip), generate


@kernel
def _aligned_zeros(size: int) -> Array:
    """Zeros that start on a cache values of 8 numbers, so that no load straddles two."""
    padded = np.zeros(size + 8)
    skip = (8 - np.int64(padded.ctypes.data) // 8 % 8) % 8
    return padded[skip : skip + size]


@kernel
def split_product(
    table: Array,
    part_tree: Indices,
    patches: Indices,
    cuts: Indices,
    tile: int,
    max_parts: int,
    packed: Array,
    values: Array,
    transposed: bool,
) -> None:
    """Add the matrix times `packed` to `values`, or its transpose times `values` to `packed`.

    Parameters
    ----------
    table : ndarray, shape (variables, degree + 1, n)
        The factor of each variable and degree at each point.
    part_tree : ndarray, shape (parts, 3)
        The parent, variable and degree of every head and tail, cut after cut.
    patches : ndarray, shape (patches, 5)
        The first part and the length of the short side, the same of the long side, and the patch's
        place in `packed`.
    cuts : ndarray, shape (cuts + 1, 2)
        Where each cut's parts and patches start.
    tile : int
        The points to take at a time, a multiple of `STRIP`.
    max_parts : int
        The most parts that any cut defines, or its padded patches read.
    packed : ndarray, shape (outputs, entries)
        A number for each term, laid out in patches.
    values : ndarray, shape (outputs, n)
        A number for each point.
    transposed : bool
        Whether `packed` is added to. If not, `values` is.
    """
    variables, degrees, points = table.shape
    outputs, zero = len(packed), _broadcast(0.0)
    factors = _aligned_zeros(variables * degrees * tile)
    tile_values = _aligned_zeros(outputs * tile)
    parts, scaled = _aligned_zeros(max_parts * tile), _aligned_zeros(max_parts * tile)
    for i in range(tile):
        parts[i] = 1.0

    for start in range(0, points, tile):
        count = min(tile, points - start)
        # Copy the tile into aligned buffers. Its values are padded with zeros to whole strips.
        for row in range(variables * degrees):
            source, copy = table[row // degrees, row % degrees, start:], factors[row * tile :]
            for i in range(count):
                copy[i] = source[i]
        for output in range(outputs):
            for i in range(tile):
                tile_values[output * tile + i] = values[output, start + i] if i < count else 0.0
        span = (count + STRIP - 1) // STRIP * STRIP

        for cut in range(len(cuts) - 1):
            # Each part is its parent times one factor. Part 0 is the constant 1.
            for node in range(cuts[cut, 0] + 1, cuts[cut + 1, 0]):
                part, parent = (node - cuts[cut, 0]) * tile, part_tree[node, 0] * tile
                factor = (part_tree[node, 1] * degrees + part_tree[node, 2]) * tile
                for i in range(0, span, STRIP):
                    product = _fma(_load(parts, parent + i), _load(factors, factor + i), zero)
                    _store(parts, part + i, product)
            for output in range(outputs):
                entries, block = packed[output], tile_values[output * tile :]
                for patch in range(cuts[cut, 1], cuts[cut + 1, 1]):
                    if transposed:
                        _correlate(parts, tile, span, patches[patch], entries, block, scaled)
                    else:
                        _combine(parts, tile, span, patches[patch], entries, block)

        if not transposed:
            for output in range(outputs):
                for i in range(count):
                    values[output, start + i] = tile_values[output * tile + i]


@kernel
def _combine(
    parts: Array, tile: int, span: int, patch: Indices, entries: Array, values: Array
) -> None:
    """Add ``short.T @ patch @ long`` to each point's value, six rows of the patch at a time."""
    short, height, long, width, place = patch[0], patch[1], patch[2], patch[3], patch[4]
    for i in range(0, span, STRIP):
        total = _load(values, i)
        for row in range(0, height, SHORT_STEP):
            s0 = s1 = s2 = s3 = s4 = s5 = _broadcast(0.0)
            for column in range(width):
                x = _load(parts, (long + column) * tile + i)
                at = np.uint64(place + row * width + column * SHORT_STEP)
                s0 = _fma(_broadcast(entries[at]), x, s0)
                s1 = _fma(_broadcast(entries[at + np.uint64(1)]), x, s1)
                s2 = _fma(_broadcast(entries[at + np.uint64(2)]), x, s2)
                s3 = _fma(_broadcast(entries[at + np.uint64(3)]), x, s3)
                s4 = _fma(_broadcast(entries[at + np.uint64(4)]), x, s4)
                s5 = _fma(_broadcast(entries[at + np.uint64(5)]), x, s5)
            for k, s in enumerate((s0, s1, s2, s3, s4, s5)):
                total = _fma(_load(parts, (short + row + k) * tile + i), s, total)
        _store(values, i, total)


@kernel
def _correlate(
    parts: Array, tile: int, span: int, patch: Indices, entries: Array, values: Array, scaled: Array
) -> None:
    """Add ``(short * values) @ long.T`` to the patch, two rows by three columns at a time."""
    short, height, long, width, place = patch[0], patch[1], patch[2], patch[3], patch[4]
    zero = _broadcast(0.0)
    for row in range(height):
        for i in range(0, span, STRIP):
            product = _fma(_load(parts, (short + row) * tile + i), _load(values, i), zero)
            _store(scaled, row * tile + i, product)
    for column in range(0, width, LONG_STEP):
        first = (long + column) * tile
        for row in range(0, height, 2):
            s0 = s1 = s2 = s3 = s4 = s5 = zero
            for i in range(0, span, STRIP):
                a, b = _load(scaled, row * tile + i), _load(scaled, (row + 1) * tile + i)
                x = _load(parts, first + i)
                s0, s1 = _fma(a, x, s0), _fma(b, x, s1)
                x = _load(parts, first + tile + i)
                s2, s3 = _fma(a, x, s2), _fma(b, x, s3)
                x = _load(parts, first + 2 * tile + i)
                s4, s5 = _fma(a, x, s4), _fma(b, x, s5)
            within = np.uint64(row) % np.uint64(SHORT_STEP)
            corner = place + (row - np.int64(within)) * width + column * SHORT_STEP
            for k, s in enumerate((s0, s1, s2, s3, s4, s5)):
                at = np.uint64(corner + k // 2 * SHORT_STEP + k % 2) + within
                entries[at] = _reduce_add(entries[at], s)
