"""Thirty-two bytes, a quad of doubles or 32 labels, as one value in a kernel.

Left to itself, the compiler makes vector code only of long, plain loops, and is slow to do it. Each
operation is given twice: in NumPy, which says what it means and serves when compiling is switched
off, and in LLVM's instructions, which suit any processor. Arrays are flat and contiguous, and
indices are not checked.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core.cgutils import intp_t, pack_array
from numba.extending import lower_builtin, models, register_model, type_callable

from gmrfdask.engine._workspace import workspace

LANES, LABELS = 4, 32
_INDEX = ir.IntType(32)


def aligned(name: str, size: int) -> np.ndarray:
    """Return a ``workspace`` of doubles that starts a cache line, so that no quad straddles two."""
    room = workspace(name, size + 8, np.float64)
    return room[-room.ctypes.data % 64 // 8 :][:size]


class _Vector(types.Type):
    def __init__(self, element: ir.Type, lanes: int) -> None:
        self.machine = ir.VectorType(element, lanes)
        super().__init__(str(self.machine))


@register_model(_Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, vector: _Vector) -> None:
        super().__init__(manager, vector, vector.machine)


_QUAD, _BYTES = _Vector(ir.DoubleType(), LANES), _Vector(ir.IntType(8), LABELS)
_OF = {types.float64: _QUAD, types.uint8: _BYTES}
_INT, _FLOAT, _TWO_QUADS = types.intp, types.float64, types.UniTuple(_QUAD, 2)


def _compiled(signature: Callable[..., Any], write: Callable[..., Any]) -> Any:
    """In kernels, replace a function by ``write(builder, *arguments)``; arrays come as pointers."""

    def lower(context: Any, builder: Any, typed: Any, values: Any) -> Any:
        plain = [
            context.make_array(kind)(context, builder, value).data
            if isinstance(kind, types.Array)
            else value
            for kind, value in zip(typed.args, values, strict=True)
        ]
        result = write(builder, *plain)
        return context.get_dummy_value() if typed.return_type == types.void else result

    def decorate(function: Callable[..., Any]) -> Callable[..., Any]:
        type_callable(function)(lambda _: signature)
        lower_builtin(function, types.VarArg(types.Any))(lower)
        return function

    return decorate


def _vector_at(builder: Any, array: Any, index: Any) -> Any:
    vector = _QUAD if isinstance(array.type.pointee, ir.DoubleType) else _BYTES
    return builder.bitcast(builder.gep(array, [index]), vector.machine.as_pointer())


def _load(builder: Any, array: Any, index: Any) -> Any:
    return builder.load(_vector_at(builder, array, index), align=1)


def _store(builder: Any, array: Any, index: Any, vector: Any) -> None:
    builder.store(vector, _vector_at(builder, array, index), align=1)


def _item(builder: Any, array: Any, index: Any) -> Any:
    return builder.load(builder.gep(array, [index]))


def _pick(builder: Any, one: Any, other: Any, *lanes: int) -> Any:
    mask = ir.Constant(ir.VectorType(_INDEX, len(lanes)), lanes)
    return builder.shuffle_vector(one, other, mask)


def _vector(builder: Any, lanes: int, *values: Any) -> Any:
    """Make a vector of some values, or of one value in every lane."""
    vector = ir.Constant(ir.VectorType(values[0].type, lanes), ir.Undefined)
    for lane, value in enumerate(values):
        vector = builder.insert_element(vector, value, _INDEX(lane))
    return vector if len(values) > 1 else _pick(builder, vector, vector, *[0] * lanes)


@_compiled(lambda array, index: array.dtype(array, _INT), _item)
def item(array: np.ndarray, index: int) -> Any:
    """Return one value, without the test for a negative index."""
    return array.item(index)


@_compiled(lambda array, index: _OF[array.dtype](array, _INT), _load)
def load(array: np.ndarray, index: int) -> np.ndarray:
    return array[index : index + (LANES if array.dtype == np.float64 else LABELS)].copy()


@_compiled(lambda array, index, vector: types.void(array, _INT, vector), _store)
def store(array: np.ndarray, index: int, vector: np.ndarray) -> None:
    array[index : index + len(vector)] = vector


def _prefetch(builder: Any, array: Any, index: Any) -> None:
    address = builder.bitcast(builder.gep(array, [index]), ir.IntType(8).as_pointer())
    kind = ir.FunctionType(ir.VoidType(), [address.type, _INDEX, _INDEX, _INDEX])
    function = builder.module.declare_intrinsic("llvm.prefetch.p0", fnty=kind)
    builder.call(function, [address, _INDEX(0), _INDEX(3), _INDEX(1)])  # data to read, soon


@_compiled(lambda array, index: types.void(array, _INT), _prefetch)
def prefetch(array: np.ndarray, index: int) -> None:
    """Start bringing a value into the cache. The index may lie outside the array."""


@_compiled(lambda value: _QUAD(_FLOAT), lambda builder, value: _vector(builder, LANES, value))
def quad_of(value: float) -> np.ndarray:
    return np.full(LANES, value)


def _gather(builder: Any, array: Any, index: Any, offsets: Any) -> Any:
    first = builder.gep(array, [index])
    values = (_item(builder, first, builder.extract_value(offsets, i)) for i in range(LANES))
    return _vector(builder, LANES, *values)


@_compiled(lambda array, index, offsets: _QUAD(array, _INT, types.UniTuple(_INT, LANES)), _gather)
def gather(array: np.ndarray, index: int, offsets: tuple[int, int, int, int]) -> np.ndarray:
    return array[np.add(index, offsets)]


def _add_product(builder: Any, total: Any, a: Any, b: Any) -> Any:
    return builder.fadd(total, builder.fmul(a, b, flags=["contract"]), flags=["contract"])


@_compiled(lambda total, a, b: _QUAD(_QUAD, _QUAD, _QUAD), _add_product)
def add_product(total: np.ndarray, a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return total + a * b


def _butterfly(builder: Any, a: Any, b: Any) -> Any:
    return pack_array(builder, [builder.fadd(a, b), builder.fsub(a, b)])


@_compiled(lambda a, b: _TWO_QUADS(_QUAD, _QUAD), _butterfly)
def butterfly(a: np.ndarray, b: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return a + b, a - b


def _rotated(builder: Any, re: Any, im: Any, *turn: Any) -> Any:
    cos, sin = (_vector(builder, LANES, part) for part in turn)
    real = _add_product(builder, builder.fmul(cos, re), builder.fneg(sin), im)
    return pack_array(builder, [real, _add_product(builder, builder.fmul(cos, im), sin, re)])


@_compiled(lambda re, im, cos, sin: _TWO_QUADS(_QUAD, _QUAD, _FLOAT, _FLOAT), _rotated)
def rotated(
    re: np.ndarray, im: np.ndarray, cos: float, sin: float
) -> tuple[np.ndarray, np.ndarray]:
    return cos * re - sin * im, cos * im + sin * re


def _add_conjugate_product(builder: Any, re: Any, im: Any, *factors: Any) -> Any:
    ar, ai, br, bi = factors
    re = _add_product(builder, _add_product(builder, re, ar, br), ai, bi)
    im = _add_product(builder, _add_product(builder, im, ar, bi), builder.fneg(ai), br)
    return pack_array(builder, [re, im])


@_compiled(lambda re, im, ar, ai, br, bi: _TWO_QUADS(*[_QUAD] * 6), _add_conjugate_product)
def add_conjugate_product(
    re: np.ndarray, im: np.ndarray, ar: np.ndarray, ai: np.ndarray, br: np.ndarray, bi: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Add the conjugate of a times b to a complex total, all in real and imaginary parts."""
    return re + ar * br + ai * bi, im + ar * bi - ai * br


def _add_totals(builder: Any, array: Any, index: Any, *quads: Any) -> None:
    ab, cd = (
        builder.fadd(_pick(builder, *two, 0, 4, 2, 6), _pick(builder, *two, 1, 5, 3, 7))
        for two in (quads[:2], quads[2:])
    )
    totals = builder.fadd(_pick(builder, ab, cd, 0, 1, 6, 7), _pick(builder, ab, cd, 2, 3, 4, 5))
    _store(builder, array, index, builder.fadd(_load(builder, array, index), totals))


@_compiled(lambda array, index, a, b, c, d: types.void(array, _INT, a, b, c, d), _add_totals)
def add_totals(
    array: np.ndarray, index: int, a: np.ndarray, b: np.ndarray, c: np.ndarray, d: np.ndarray
) -> None:
    array[index : index + LANES] += [a.sum(), b.sum(), c.sum(), d.sum()]


def _labels_of(builder: Any, value: Any) -> Any:
    return _vector(builder, LABELS, builder.trunc(value, _BYTES.machine.element))


@_compiled(lambda value: _BYTES(_INT), _labels_of)
def labels_of(value: int) -> np.ndarray:
    return np.full(LABELS, value, np.uint8)


def _least(builder: Any, a: Any, b: Any) -> Any:
    return builder.select(builder.icmp_unsigned("<", a, b), a, b)


@_compiled(lambda a, b: _BYTES(_BYTES, _BYTES), _least)
def least(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return np.minimum(a, b)


def _add_up_to_255(builder: Any, a: Any, b: Any) -> Any:
    return builder.add(_least(builder, a, builder.not_(b)), b)


@_compiled(lambda a, b: _BYTES(_BYTES, _BYTES), _add_up_to_255)
def add_up_to_255(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return np.minimum(a, 255 - b) + b


def _alike(builder: Any, a: Any, b: Any) -> Any:
    changes = builder.bitcast(builder.icmp_unsigned("!=", a, b), ir.IntType(LABELS))
    return builder.zext(builder.cttz(changes, ir.IntType(1)(0)), intp_t)


@_compiled(lambda a, b: _INT(_BYTES, _BYTES), _alike)
def alike(a: np.ndarray, b: np.ndarray) -> int:
    """Count the equal labels before the first that differ."""
    return int(np.append(a != b, True).argmax())
