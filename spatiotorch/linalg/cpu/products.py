"""Dense products for compiled loops: in vector registers if they are small, and by SciPy's BLAS if they are large.

Matrices are two-dimensional views. The result and the right factor have contiguous rows, and the result's sides are
multiples of `BLOCK`. The left factor may be a transpose.
"""

from typing import Any

import numpy as np
from llvmlite import binding, ir
from numba import types
from numba.core import cgutils
from numba.extending import get_cython_function_address, intrinsic

from spatiotorch.linalg.compiling import compiled

BLOCK = 4
_HAS_WIDE_REGISTERS = bool(binding.get_host_cpu_features().get("avx512f"))
# The columns of a tile. With its four rows they fill half of the vector registers.
WIDE = 32 if _HAS_WIDE_REGISTERS else 8
# BLAS first copies its factors, which pays from about this many multiplications.
LARGE = 100_000_000 if _HAS_WIDE_REGISTERS else 3_000_000
_WORD = 8
_DEEPEST = 24_576 // (_WORD * WIDE)  # the rows of a strip of B that fit the first-level cache
_instructions: Any = intrinsic(prefer_literal=True)


def _blas(name: str, arguments: int) -> Any:
    """Linked by name, and not by address, so that the compiled code can be kept on disk."""
    binding.add_symbol(f"spatiotorch_{name}", get_cython_function_address("scipy.linalg.cython_blas", name))
    return types.ExternalFunction(f"spatiotorch_{name}", types.void(*[types.intp] * arguments))


_dgemm, _dsyrk = _blas("dgemm", 13), _blas("dsyrk", 10)


@_instructions
def _reference(typing: Any, value: Any) -> Any:
    """The address of a copy of a number, since Fortran takes every argument by reference."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.ptrtoint(cgutils.alloca_once_value(builder, arguments[0]), cgutils.intp_t)

    return types.intp(value), generate


@_instructions
def _tile(
    typing: Any, width: Any, depth: Any, c: Any, c_row: Any, a: Any, a_row: Any, a_col: Any, b: Any, b_row: Any,
    scale: Any, add: Any,
) -> Any:  # fmt: skip
    """`BLOCK` rows by `width` columns of C ← scale · A B (+ C), with a vector for each row. Addresses are in bytes."""
    if not isinstance(width, types.IntegerLiteral):
        return None
    vector = ir.VectorType(ir.DoubleType(), width.literal_value)

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        _, depth, c, c_row, a, a_row, a_col, b, b_row, scale, add = arguments
        zeros, fused = vector([0.0] * vector.count), ("contract",)

        def stepped(address: Any, stride: Any, steps: Any) -> Any:
            return builder.add(address, builder.mul(stride, steps))

        def load(address: Any, kind: Any) -> Any:
            return builder.load(builder.inttoptr(address, kind.as_pointer()), align=_WORD)

        def repeated(number: Any) -> Any:
            first = builder.insert_element(zeros, number, cgutils.int32_t(0))
            return builder.shuffle_vector(first, zeros, ir.VectorType(cgutils.int32_t, vector.count)(None))

        sums = {cgutils.intp_t(row): cgutils.alloca_once_value(builder, zeros) for row in range(BLOCK)}
        with cgutils.for_range(builder, depth) as loop:
            right, column = load(stepped(b, b_row, loop.index), vector), stepped(a, a_col, loop.index)
            for row, total in sums.items():
                left = repeated(load(stepped(column, a_row, row), ir.DoubleType()))
                term = builder.fmul(left, right, flags=fused)
                builder.store(builder.fadd(builder.load(total), term, flags=fused), total)
        for row, total in sums.items():
            target = stepped(c, c_row, row)
            result = builder.fmul(repeated(scale), builder.load(total))
            result = builder.fadd(result, builder.select(add, load(target, vector), zeros))
            builder.store(result, builder.inttoptr(target, vector.as_pointer()), align=_WORD)

    return types.void(width, *[types.intp] * 8, types.float64, types.boolean), generate


@_instructions
def move_block(typing: Any, memory: Any, target: Any, source: Any, add: Any) -> Any:
    """Copy or add `BLOCK` numbers from one place of a vector to another, as one instruction."""
    pointer = ir.VectorType(ir.DoubleType(), BLOCK).as_pointer()

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        data = context.make_array(memory)(context, builder, arguments[0]).data
        to, of = (builder.bitcast(builder.gep(data, [place]), pointer) for place in arguments[1:3])
        values = builder.load(of, align=_WORD)
        added = builder.fadd(builder.load(to, align=_WORD), values)
        builder.store(builder.select(arguments[3], added, values), to, align=_WORD)

    return types.void(memory, types.uint64, types.uint64, types.boolean), generate


@compiled
def _product(
    shape: tuple[int, int, int],
    result: tuple[int, int],
    left: tuple[int, int, int],
    right: tuple[int, int],
    scale: float,
    add: bool,
    upper: bool,
) -> None:
    """Each matrix is its address and strides. With `upper`, A is Bᵀ, and only the upper triangle of C is needed."""
    (rows, cols, depth), (c, c_row), (a, a_row, a_col), (b, b_row) = shape, result, left, right
    if rows * cols * depth < LARGE:
        for k in range(0, max(depth, 1), _DEEPEST):
            j, part, adds = 0, min(_DEEPEST, depth - k), add or k > 0
            while j < cols:
                # A strip of B stays in the cache while all rows of A pass it.
                width = WIDE
                while j + width > cols:
                    width //= 2
                for i in range(0, j + width if upper else rows, BLOCK):
                    target, of_a, of_b = c + i * c_row + j * _WORD, a + i * a_row + k * a_col, b + k * b_row + j * _WORD
                    if width == WIDE:
                        _tile(WIDE, part, target, c_row, of_a, a_row, a_col, of_b, b_row, scale, adds)
                    elif width == 16:
                        _tile(16, part, target, c_row, of_a, a_row, a_col, of_b, b_row, scale, adds)
                    elif width == 8:
                        _tile(8, part, target, c_row, of_a, a_row, a_col, of_b, b_row, scale, adds)
                    else:
                        _tile(BLOCK, part, target, c_row, of_a, a_row, a_col, of_b, b_row, scale, adds)
                j += width
        return
    # To BLAS, whose columns are contiguous, this is Cᵀ ← Bᵀ Aᵀ.
    m, n, k = _reference(np.int32(cols)), _reference(np.int32(rows)), _reference(np.int32(depth))
    alpha, beta, plain = _reference(scale), _reference(1.0 if add else 0.0), _reference(np.uint8(ord("N")))
    ldb, ldc = _reference(np.int32(b_row // _WORD)), _reference(np.int32(c_row // _WORD))
    if upper:
        _dsyrk(_reference(np.uint8(ord("L"))), plain, m, k, alpha, b, ldb, beta, c, ldc)
    else:
        of_a = _reference(np.uint8(ord("N") if a_col == _WORD else ord("T")))
        _dgemm(plain, of_a, m, n, k, alpha, b, ldb, a, _reference(np.int32(max(a_row, a_col) // _WORD)), beta, c, ldc)


@compiled
def multiply(c: np.ndarray, a: np.ndarray, b: np.ndarray, scale: float, add: bool, upper: bool) -> None:
    """C ← scale · A B, plus C if `add`. With `upper`, A must be Bᵀ, and only C's upper triangle is right."""
    _product(
        (c.shape[0], c.shape[1], b.shape[0]),
        (np.intp(c.ctypes.data), c.strides[0]),
        (np.intp(a.ctypes.data), a.strides[0], a.strides[1]),
        (np.intp(b.ctypes.data), b.strides[0]),
        scale,
        add,
        upper,
    )
