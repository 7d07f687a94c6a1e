"""Four float64 numbers that compiled loops treat as one vector.

Quads have `+`, `-`, `*`, `/`, `abs` and indexing, and numpy's `minimum`, `maximum`, `floor` and `rint`.
Numba vectorises long loops, but not the algebra of one point. Here each operation is one instruction of LLVM, which
any processor can run. In plain Python a quad is an array, and the functions below say what they mean.
"""

import functools
import itertools
import operator
from collections.abc import Callable
from typing import Any

import numpy as np

Quad = np.ndarray
_Number = float | np.floating


def quad(first: _Number, second: _Number, third: _Number, fourth: _Number) -> Quad:
    return np.array([first, second, third, fourth], dtype=float)


def load(row: np.ndarray) -> Quad:
    """The first four of a contiguous row."""
    return row[:4].copy()


def store(row: np.ndarray, values: Quad) -> None:
    row[:4] = values


def total(values: Quad) -> float:
    return float(values.sum())


@functools.cache
def teach_numba() -> None:
    from llvmlite import ir
    from numba import types
    from numba.core.cgutils import get_or_insert_function
    from numba.extending import lower_builtin, models, register_model, type_callable

    class QuadType(types.Type):
        pass

    kind, vector = QuadType("quad"), ir.VectorType(ir.DoubleType(), 4)
    register_model(QuadType)(lambda manager, own: models.PrimitiveModel(manager, own, vector))
    row = types.Array(types.float64, 1, "C")

    def define(function: Any, result: Any, wanted: tuple[Any, ...], emit: Callable[..., Any]) -> None:
        """`emit` gets quads as vectors, rows as pointers to vectors, and numbers as float64 unless they index."""

        def typer(*given: Any) -> Any:
            return result if len(given) == len(wanted) and all(map(fits, given, wanted)) else None

        def fits(given: Any, own: Any) -> bool:
            if own is types.Number and given == types.boolean:
                return True
            return isinstance(given, own) if isinstance(own, type) else given == own

        def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            def unpacked(value: Any, given: Any, own: Any) -> Any:
                if own is row:
                    return builder.bitcast(context.make_array(given)(context, builder, value).data, vector.as_pointer())
                return context.cast(builder, value, given, types.float64) if own is types.Number else value

            made = emit(builder, *map(unpacked, values, signature.args, wanted))
            return context.get_dummy_value() if result is types.none else made

        # Numba reads a typer's parameters, so they cannot be starred.
        fixed = {1: lambda a: typer(a), 2: lambda a, b: typer(a, b), 4: lambda a, b, c, d: typer(a, b, c, d)}
        type_callable(function)(lambda context: fixed[len(wanted)])
        for taken in itertools.product(*([own, types.boolean] if own is types.Number else [own] for own in wanted)):
            lower_builtin(function, *taken)(lower)

    def packed(builder: Any, *values: Any) -> Any:
        made = ir.Constant(vector, None)
        for lane, value in enumerate(values):
            made = builder.insert_element(made, value, ir.IntType(32)(lane))
        return made

    def define_pair(function: Any, emit: Callable[..., Any]) -> None:
        """For two quads, or a quad and a number in either order."""

        def spread(builder: Any, *values: Any) -> Any:
            return emit(builder, *(each if each.type == vector else packed(builder, *[each] * 4) for each in values))

        for wanted in ((kind, kind), (kind, types.Number), (types.Number, kind)):
            define(function, kind, wanted, spread)

    def arithmetic(name: str) -> Callable[..., Any]:
        return lambda builder, first, second: getattr(builder, name)(first, second, flags=["contract"])

    def chosen(test: str) -> Callable[..., Any]:
        return lambda builder, first, second: builder.select(builder.fcmp_ordered(test, first, second), first, second)

    def intrinsic(name: str) -> Callable[..., Any]:
        shape = ir.FunctionType(vector, [vector])
        return lambda builder, values: builder.call(get_or_insert_function(builder.module, shape, name), [values])

    def added_up(builder: Any, values: Any) -> Any:
        for order in ([2, 3, 0, 1], [1, 0, 3, 2]):
            lanes = ir.Constant(ir.VectorType(ir.IntType(32), 4), order)
            values = builder.fadd(values, builder.shuffle_vector(values, values, lanes))
        return builder.extract_element(values, ir.IntType(32)(0))

    for function, name in ((operator.add, "fadd"), (operator.sub, "fsub"), (operator.mul, "fmul")):
        define_pair(function, arithmetic(name))
    define_pair(operator.truediv, arithmetic("fdiv"))
    define_pair(np.minimum, chosen("<"))
    define_pair(np.maximum, chosen(">"))
    define(abs, kind, (kind,), intrinsic("llvm.fabs.v4f64"))
    define(np.rint, kind, (kind,), intrinsic("llvm.rint.v4f64"))
    define(np.floor, kind, (kind,), intrinsic("llvm.floor.v4f64"))
    define(total, types.float64, (kind,), added_up)
    define(quad, kind, (types.Number,) * 4, packed)
    define(operator.getitem, types.float64, (kind, types.Integer), ir.IRBuilder.extract_element)
    define(load, kind, (row,), lambda builder, pointer: builder.load(pointer, align=8, typ=vector))
    define(store, types.none, (row, kind), lambda builder, pointer, values: builder.store(values, pointer, align=8))
