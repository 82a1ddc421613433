"""A vector of 32 integers for Numba kernels: the twin of `support.simd`, with 32-bit or 64-bit elements.

Sums and products wrap. A number beside a vector stands for a vector of it. Nothing is bounds-checked.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

ELEMENTS = 32
IntVector = Any


class _IntVectorType(types.Type):
    def __init__(self, element: Any) -> None:
        self.element = element
        super().__init__(name=f"IntVector({element})")


@register_model(_IntVectorType)
class _IntVectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, ir.VectorType(ir.IntType(kind.element.bitwidth), ELEMENTS))


def _as_vector(context: Any, builder: Any, value: Any, kind: Any, wanted: Any) -> Any:
    if kind == wanted:
        return value
    empty = ir.Constant(context.get_value_type(wanted), None)
    index = ir.IntType(32)
    first = builder.insert_element(empty, context.cast(builder, value, kind, wanted.element), index(0))
    return builder.shuffle_vector(first, first, ir.Constant(ir.VectorType(index, ELEMENTS), None))


def _address(context: Any, builder: Any, kind: Any, args: Any) -> Any:
    data = context.make_array(kind)(context, builder, args[0]).data
    vectors = builder.bitcast(data, context.get_value_type(_IntVectorType(kind.dtype)).as_pointer())
    return builder.gep(vectors, [args[1]])


@intrinsic
def load(typing: Any, rows: Any, index: Any) -> Any:
    """Return rows[index], from a contiguous array of shape (n, ELEMENTS)."""
    result = _IntVectorType(rows.dtype)

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load(
            _address(context, builder, rows, args), align=4, typ=context.get_value_type(result)
        )

    return result(rows, types.intp), generate


@intrinsic
def store(typing: Any, rows: Any, index: Any, value: Any) -> Any:
    """Set rows[index]."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        builder.store(args[2], _address(context, builder, rows, args), align=4)

    return types.void(rows, types.intp, _IntVectorType(rows.dtype)), generate


@intrinsic
def zeros(typing: Any, rows: Any) -> Any:
    """Return zeros of the same element type as `rows`."""
    result = _IntVectorType(rows.dtype)
    return result(rows), lambda context, *_: ir.Constant(context.get_value_type(result), None)


@intrinsic
def saturate(typing: Any, value: Any, low: Any, high: Any) -> Any:
    """Return the vector saturated between two numbers, and a bit for each element that this changed."""
    result = types.Tuple((value, types.uint32))

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        held = args[0]
        for relation, bound, kind in (("<", args[1], low), (">", args[2], high)):
            bound = _as_vector(context, builder, bound, kind, value)
            held = builder.select(builder.icmp_signed(relation, held, bound), bound, held)
        changed = builder.bitcast(builder.icmp_signed("!=", held, args[0]), ir.IntType(ELEMENTS))
        return cgutils.make_anonymous_struct(builder, [held, changed])

    return result(value, low, high), generate


def _define(operation: Callable[..., Any], instruction: str) -> None:
    @type_callable(operation)
    def typing(context: Any) -> Any:
        return lambda left, right: left if isinstance(left, _IntVectorType) else None

    @lower_builtin(operation, _IntVectorType, types.Any)
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        right = _as_vector(context, builder, args[1], signature.args[1], signature.args[0])
        return getattr(builder, instruction)(args[0], right)


_define(operator.add, "add")
_define(operator.sub, "sub")
_define(operator.mul, "mul")
_define(operator.and_, "and_")
_define(operator.lshift, "shl")
_define(operator.rshift, "ashr")
