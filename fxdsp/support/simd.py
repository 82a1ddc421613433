"""A vector of 16 floats for Numba kernels, which LLVM maps to whatever the processor has.

The auto-vectorizer keeps a filter's running sums in memory. With explicit vectors they stay in
registers. Loads and stores are not bounds-checked: callers pad their rows.
"""

import math
import operator
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

WIDTH = 16
Vector = Any
Function = TypeVar("Function", bound=Callable[..., Any])

_LLVM_VECTOR = ir.VectorType(ir.FloatType(), WIDTH)
_OPTIONS = {"nogil": True, "fastmath": {"contract"}, "error_model": "numpy", "no_cfunc_wrapper": True}
_INTERNAL = {"_nrt": False, "no_cpython_wrapper": True}


def kernel(function: Function) -> Function:
    """Compile with Numba: cached on disk, free of the interpreter lock, fusing multiply-adds.

    Where neither the installation nor the home folder can be written, every process compiles anew.
    """
    return _cached(function, _OPTIONS)


def leaf_kernel(function: Function) -> Function:
    """The same for a kernel that allocates nothing. It counts no references to its arrays."""
    return _cached(function, _OPTIONS | {"_nrt": False})


def _cached(function: Function, options: dict[str, Any]) -> Function:
    try:
        return cast(Function, numba.njit(cache=True, **options)(function))
    except RuntimeError:  # Numba found no folder for its cache
        return cast(Function, numba.njit(**options)(function))


def internal(function: Function) -> Function:
    """Compile a function that only kernels call, and that allocates nothing. That is far quicker.

    Python cannot call the result, and crashes if it tries. It can call its `py_func`.
    """
    return cast(Function, numba.njit(**_INTERNAL, **_OPTIONS)(function))


def inlined(function: Function) -> Function:
    """The same for a small helper, whose machine code goes into each caller."""
    return cast(Function, numba.njit(forceinline=True, **_INTERNAL, **_OPTIONS)(function))


def spliced(function: Function) -> Function:
    """Paste a helper's source into each caller. Use it where the helper only chooses among others:
    compiled on its own, it would have all of those compiled once more.
    """
    return cast(Function, numba.njit(inline="always", **_INTERNAL, **_OPTIONS)(function))


class _VectorType(types.Type):
    def __init__(self) -> None:
        super().__init__(name="Vector")


_VECTOR = _VectorType()


@register_model(_VectorType)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, vector_type: Any) -> None:
        super().__init__(manager, vector_type, _LLVM_VECTOR)


def _as_vector(context: Any, builder: Any, value: Any, kind: Any) -> Any:
    if kind == _VECTOR:
        return value
    scalar = context.cast(builder, value, kind, types.float32)
    first = builder.insert_element(ir.Constant(_LLVM_VECTOR, None), scalar, ir.IntType(32)(0))
    return _shuffle(builder, first, first, [0] * WIDTH)


def _address(context: Any, builder: Any, kind: Any, args: Any) -> Any:
    array = context.make_array(kind)(context, builder, args[0])
    item = cgutils.get_item_pointer(context, builder, kind, array, args[1:3])
    return builder.bitcast(item, _LLVM_VECTOR.as_pointer())


def _is_rows(kind: Any) -> bool:
    return isinstance(kind, types.Array) and (kind.dtype, kind.ndim, kind.layout) == (types.float32, 2, "C")


@intrinsic
def load(typing: Any, rows: Any, row: Any, start: Any) -> Any:
    """Return rows[row, start : start + WIDTH]."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load(_address(context, builder, rows, args), align=4, typ=_LLVM_VECTOR)

    return (_VECTOR(rows, types.intp, types.intp), generate) if _is_rows(rows) else None


@intrinsic
def store(typing: Any, rows: Any, row: Any, start: Any, value: Any) -> Any:
    """Set rows[row, start : start + WIDTH]."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        builder.store(args[3], _address(context, builder, rows, args), align=4)

    return (types.void(rows, types.intp, types.intp, _VECTOR), generate) if _is_rows(rows) else None


def _shuffle(builder: Any, first: Any, second: Any, order: list[int]) -> Any:
    return builder.shuffle_vector(first, second, ir.Constant(ir.VectorType(ir.IntType(32), WIDTH), order))


@intrinsic
def unzip(typing: Any, first: Any, second: Any) -> Any:
    """Return the even and the odd entries of two vectors: the real and imaginary parts of pairs."""
    pair = types.UniTuple(_VECTOR, 2)

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        orders = (list(range(start, 2 * WIDTH, 2)) for start in (0, 1))
        return context.make_tuple(builder, pair, [_shuffle(builder, args[0], args[1], o) for o in orders])

    return pair(_VECTOR, _VECTOR), generate


@intrinsic
def zip_up(typing: Any, even: Any, odd: Any) -> Any:
    """Undo `unzip`."""
    pair = types.UniTuple(_VECTOR, 2)

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        orders = ([start + k // 2 + WIDTH * (k % 2) for k in range(WIDTH)] for start in (0, WIDTH // 2))
        return context.make_tuple(builder, pair, [_shuffle(builder, args[0], args[1], o) for o in orders])

    return pair(_VECTOR, _VECTOR), generate


@intrinsic(prefer_literal=True)
def exchange(typing: Any, first: Any, second: Any, size: Any) -> Any:
    """Swap the first vector's odd runs of `size` entries with the second's even ones. `size` is a literal."""
    pair = types.UniTuple(_VECTOR, 2)

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        run = size.literal_value
        low = [k + (WIDTH - run) * (k // run % 2) for k in range(WIDTH)]
        orders = (low, [k + run for k in low])
        return context.make_tuple(builder, pair, [_shuffle(builder, args[0], args[1], o) for o in orders])

    return (pair(_VECTOR, _VECTOR, size), generate) if isinstance(size, types.IntegerLiteral) else None


@intrinsic
def zero(typing: Any) -> Any:
    """Return a vector of zeros."""
    return _VECTOR(), lambda *_: ir.Constant(_LLVM_VECTOR, None)


@intrinsic
def total(typing: Any, vector: Any) -> Any:
    """Return the sum of a vector's entries."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        terms = [builder.extract_element(args[0], ir.IntType(32)(i)) for i in range(WIDTH)]
        while len(terms) > 1:
            terms = [builder.fadd(a, b) for a, b in zip(terms[::2], terms[1::2], strict=True)]
        return terms[0]

    return types.float32(_VECTOR), generate


@intrinsic
def nearest(typing: Any, value: Any) -> Any:
    """Round a float or a vector to the nearest whole number."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        suffix = f"v{WIDTH}f32" if value == _VECTOR else f"f{value.bitwidth}"
        shape = ir.FunctionType(args[0].type, [args[0].type])
        return builder.call(
            cgutils.get_or_insert_function(builder.module, shape, f"llvm.rint.{suffix}"), args
        )

    return value(value), generate


@intrinsic
def like(typing: Any, model: Any, constant: Any) -> Any:
    """Return `constant` in the type of `model`, so that float32 arithmetic is not widened."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        convert = _as_vector if model == _VECTOR else lambda c, b, v, k: c.cast(b, v, k, model)
        return convert(context, builder, args[1], constant)

    return model(model, constant), generate


@intrinsic
def shifted_right(typing: Any, value: Any, count: Any) -> Any:
    """Shift an integer by less than its width. Numba's `>>` widens it to 64 bits, which halves a vector."""
    return value(value, value), lambda context, builder, signature, args: builder.ashr(*args)


@intrinsic
def shifted_left(typing: Any, value: Any, count: Any) -> Any:
    """The same for `<<`."""
    return value(value, value), lambda context, builder, signature, args: builder.shl(*args)


def _define(operations: tuple[Any, ...], instruction: str) -> None:
    def typing(context: Any) -> Any:
        return lambda left, right: _VECTOR if _VECTOR in (left, right) else None

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        pairs = zip(args, signature.args, strict=True)
        operands = [_as_vector(context, builder, value, kind) for value, kind in pairs]
        return getattr(builder, instruction)(*operands, flags=("contract",))

    for operation in operations:
        type_callable(operation)(typing)
        for kinds in ((_VectorType, _VectorType), (_VectorType, types.Number), (types.Number, _VectorType)):
            lower_builtin(operation, *kinds)(generate)


_define((operator.add, operator.iadd), "fadd")
_define((operator.sub, operator.isub), "fsub")
_define((operator.mul, operator.imul), "fmul")

_COSINE = tuple((-1) ** k / math.factorial(2 * k) for k in range(7, -1, -1))
_SINE = tuple((-1) ** k / math.factorial(2 * k + 1) for k in range(6, -1, -1))


@kernel
def phasor(phase: Vector) -> tuple[Vector, Vector]:
    """Return cos and sin of a float or a vector, from series for half the angle, within 3e-9."""
    half = phase * like(phase, 0.5)
    half -= nearest(half * like(phase, 1 / math.pi)) * like(phase, math.pi)
    square = half * half
    cos = sin = like(phase, 0.0)
    for term in _COSINE:
        cos = cos * square + like(phase, term)
    for term in _SINE:
        sin = sin * square + like(phase, term)
    sin *= half
    return like(phase, 1.0) - (sin + sin) * sin, (sin + sin) * cos
