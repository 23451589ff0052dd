"""Vectors of four or eight doubles as a numba type.

The kernel's loops are short and triangular, where the automatic vectoriser spends most of its time on remainders, and
it sums in order unless fast-math is on. LLVM splits these vectors into whatever the processor has.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.codegen import get_host_cpu_features
from numba.extending import intrinsic, models, register_model

from koopstream.learning.compiling import inlined

# Vectors wider than the processor's take two registers each, and the kernels' loops would run out of registers.
LANES = 8 if "+avx512f" in get_host_cpu_features() else 4
_DOUBLE = ir.DoubleType()
_VECTOR = ir.VectorType(_DOUBLE, LANES)
_INDEX = ir.IntType(32)


class _VectorType(types.Type):
    def __init__(self) -> None:
        super().__init__(name=f"float64x{LANES}")


vector = _VectorType()


@register_model(_VectorType)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, registry: Any, numba_type: Any) -> None:
        super().__init__(registry, numba_type, _VECTOR)  # type: ignore[no-untyped-call]


def _address(context: Any, builder: Any, matrix_type: Any, matrix: Any, row: Any, column: Any) -> Any:
    array = context.make_array(matrix_type)(context, builder, matrix)
    element = cgutils.get_item_pointer(context, builder, matrix_type, array, [row, column])
    return builder.bitcast(element, _VECTOR.as_pointer())


def _shuffle(builder: Any, value: Any, lanes: list[int]) -> Any:
    return builder.shuffle_vector(value, value, ir.Constant(ir.VectorType(_INDEX, len(lanes)), lanes))


def _load(_typing: Any, matrix: Any, row: Any, column: Any) -> Any:
    """matrix[row, column : column + LANES], unchecked."""

    def emit(context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        # Loops over these vectors are shaped by hand. Unrolling them as well only spills registers and slows compiling.
        builder.function.attributes.add("optsize")
        return builder.load(_address(context, builder, matrix, *arguments), align=8)

    return vector(matrix, types.intp, types.intp), emit


def _store(_typing: Any, matrix: Any, row: Any, column: Any, value: Any) -> Any:
    """matrix[row, column : column + LANES] = value, unchecked."""

    def emit(context: Any, builder: Any, _signature: Any, arguments: Any) -> None:
        builder.store(arguments[3], _address(context, builder, matrix, *arguments[:3]), align=8)

    return types.void(matrix, types.intp, types.intp, vector), emit


def _prefetch(_typing: Any, matrix: Any, row: Any, column: Any) -> Any:
    """Start bringing matrix[row, column] into the nearest cache. An address outside the matrix does no harm."""

    def emit(context: Any, builder: Any, _signature: Any, arguments: Any) -> None:
        address = builder.bitcast(_address(context, builder, matrix, *arguments), cgutils.voidptr_t)
        kind = ir.FunctionType(ir.VoidType(), [address.type, _INDEX, _INDEX, _INDEX])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(function, [address, _INDEX(0), _INDEX(3), _INDEX(1)])  # to read, to keep, as data

    return types.void(matrix, types.intp, types.intp), emit


def _at(_typing: Any, matrix: Any, row: Any, column: Any) -> Any:
    """matrix[row, column], without the test for a negative index."""

    def emit(context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        return builder.load(builder.bitcast(_address(context, builder, matrix, *arguments), _DOUBLE.as_pointer()))

    return types.float64(matrix, types.intp, types.intp), emit


def _put(_typing: Any, matrix: Any, row: Any, column: Any, value: Any) -> Any:
    """matrix[row, column] = value, without the test for a negative index."""

    def emit(context: Any, builder: Any, _signature: Any, arguments: Any) -> None:
        address = _address(context, builder, matrix, *arguments[:3])
        builder.store(arguments[3], builder.bitcast(address, _DOUBLE.as_pointer()))

    return types.void(matrix, types.intp, types.intp, types.float64), emit


def _from_lane(_typing: Any, value: Any, first: Any) -> Any:
    """`value`, with zeros before lane `first`."""

    def emit(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        lanes = ir.Constant(ir.VectorType(arguments[1].type, LANES), list(range(LANES)))
        firsts = _shuffle(builder, builder.insert_element(lanes, arguments[1], _INDEX(0)), [0] * LANES)
        return builder.select(builder.icmp_signed(">=", lanes, firsts), arguments[0], ir.Constant(_VECTOR, None))

    return vector(vector, types.intp), emit


def _splat(_typing: Any, number: Any) -> Any:
    """One number in every lane."""

    def emit(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        first = builder.insert_element(ir.Constant(_VECTOR, None), arguments[0], _INDEX(0))
        return _shuffle(builder, first, [0] * LANES)

    return vector(types.float64), emit


def _times(_typing: Any, a: Any, b: Any) -> Any:
    """a * b."""
    return vector(vector, vector), lambda _context, builder, _signature, arguments: builder.fmul(*arguments)


def _times_plus(_typing: Any, a: Any, b: Any, c: Any) -> Any:
    """a * b + c, fused where the processor can, for three vectors or three doubles."""
    operand, name = (vector, f"v{LANES}f64") if a == vector else (types.float64, "f64")

    def emit(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        kind = ir.FunctionType(arguments[0].type, [arguments[0].type] * 3)
        return builder.call(cgutils.get_or_insert_function(builder.module, kind, f"llvm.fmuladd.{name}"), arguments)

    return operand(operand, operand, operand), emit


def _total(_typing: Any, value: Any) -> Any:
    """The sum of the lanes."""

    def emit(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        partial, width = arguments[0], LANES
        while width > 1:
            halves = list(range(width // 2)), list(range(width // 2, width))
            partial, width = builder.fadd(*(_shuffle(builder, partial, half) for half in halves)), width // 2
        return builder.extract_element(partial, _INDEX(0))

    return types.float64(vector), emit


load: Any = intrinsic(_load)
store: Any = intrinsic(_store)
prefetch: Any = intrinsic(_prefetch)
at: Any = intrinsic(_at)
put: Any = intrinsic(_put)
from_lane: Any = intrinsic(_from_lane)
splat: Any = intrinsic(_splat)
times: Any = intrinsic(_times)
times_plus: Any = intrinsic(_times_plus)
total: Any = intrinsic(_total)


@inlined
def load_four(matrix: Any, row: int, column: int, down: int, across: int) -> Any:
    """Four vectors from matrix[row, column] on, each `down` rows and `across` columns from the one before."""
    a, b = load(matrix, row, column), load(matrix, row + down, column + across)
    return a, b, load(matrix, row + 2 * down, column + 2 * across), load(matrix, row + 3 * down, column + 3 * across)


@inlined
def store_four(matrix: Any, row: int, column: int, down: int, across: int, vectors: Any) -> None:
    """The inverse of `load_four`."""
    store(matrix, row, column, vectors[0])
    store(matrix, row + down, column + across, vectors[1])
    store(matrix, row + 2 * down, column + 2 * across, vectors[2])
    store(matrix, row + 3 * down, column + 3 * across, vectors[3])
