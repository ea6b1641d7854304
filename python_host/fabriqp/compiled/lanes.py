"""Vectors of float32 at the processor's own width, as values that routines compute with.

``+``, ``-`` and ``*`` work lane by lane. ``<`` and ``<=`` give masks, which ``&`` combines. As in `vectors`,
each function is its own specification, and is followed by the code that kernels get for it. Only `gather`
names a processor's instruction: LLVM chooses the others.
"""

import operator
from contextlib import suppress
from typing import Annotated, Any

import numpy as np
from llvmlite import binding, ir
from numba import types
from numba.extending import lower_builtin, models, register_model, type_callable
from numpy.typing import NDArray

from fabriqp.compiled.jit import SETTINGS
from fabriqp.compiled.routines import name_type
from fabriqp.compiled.structs import Singles
from fabriqp.compiled.vectors import emits

#: For each vector unit, best first: its feature, its lanes, and the instruction that permutes a register.
_UNITS = (
    ("+avx512f", 16, "llvm.x86.avx512.permvar.sf.512"),
    ("+avx2", 8, "llvm.x86.avx2.permps"),
    ("+ssse3", 4, "llvm.x86.ssse3.pshuf.b.128"),
    ("+neon", 4, "llvm.aarch64.neon.tbl1.v16i8"),
)


def _vector_unit() -> tuple[int, str | None]:
    """That of the processor which numba compiles for. Without one, four lanes are moved one by one."""
    features = SETTINGS.CPU_FEATURES
    if features is None:
        with suppress(RuntimeError):
            features = binding.get_host_cpu_features().flatten()
    if not features and binding.get_process_triple().startswith(("aarch64", "arm64")):
        features = "+neon"
    return next((unit[1:] for unit in _UNITS if unit[0] in (features or "").split(",")), (4, None))


WIDTH, _PERMUTE = _vector_unit()

Lanes = Annotated[NDArray[Any], "lanes"]
LanesPair = tuple[Lanes, Lanes]
Mask = Annotated[NDArray[np.bool_], "mask"]
#: For each lane of a result, the lane that it is taken from.
Picks = Annotated[NDArray[np.int64], "picks"]

_REAL, _BYTE, _LANE, _WORD = ir.FloatType(), ir.IntType(8), ir.IntType(32), ir.IntType(64)
_LANES, _MASK, _BITS = ir.VectorType(_REAL, WIDTH), ir.VectorType(ir.IntType(1), WIDTH), ir.IntType(WIDTH)
#: NEON and SSE permute only bytes by a register, and the wider units whole lanes.
_PIECES = 4 if WIDTH == 4 else 1
_PICKS = ir.VectorType(_BYTE if WIDTH == 4 else _LANE, WIDTH * _PIECES)


class _VectorType(types.Type):
    def __init__(self, name: str, form: ir.Type) -> None:
        self.form = form
        super().__init__(name)


@register_model(_VectorType)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: _VectorType) -> None:
        super().__init__(manager, numba_type, numba_type.form)


_LANES_TYPE, _MASK_TYPE = _VectorType("lanes", _LANES), _VectorType("mask", _MASK)
name_type(Lanes, _LANES_TYPE)
name_type(LanesPair, types.UniTuple(_LANES_TYPE, 2))
name_type(Mask, _MASK_TYPE)
name_type(Picks, _VectorType("picks", _PICKS))


def _operator(function: Any, operand: types.Type, result: types.Type, emit: Any) -> None:
    type_callable(function)(lambda _: lambda a, b: result if a == b == operand else None)
    lower_builtin(function, operand, operand)(lambda _, builder, __, pair: emit(builder, *pair))


_operator(operator.add, _LANES_TYPE, _LANES_TYPE, lambda it, a, b: it.fadd(a, b, flags=("contract",)))
_operator(operator.sub, _LANES_TYPE, _LANES_TYPE, lambda it, a, b: it.fsub(a, b, flags=("contract",)))
_operator(operator.mul, _LANES_TYPE, _LANES_TYPE, lambda it, a, b: it.fmul(a, b, flags=("contract",)))
_operator(operator.lt, _LANES_TYPE, _MASK_TYPE, lambda it, a, b: it.fcmp_ordered("<", a, b))
_operator(operator.le, _LANES_TYPE, _MASK_TYPE, lambda it, a, b: it.fcmp_ordered("<=", a, b))
_operator(operator.and_, _MASK_TYPE, _MASK_TYPE, lambda it, a, b: it.and_(a, b))


def _call(builder: ir.IRBuilder, name: str, *operands: ir.Value) -> ir.Value:
    """One of LLVM's own functions, whose result is of the kind of its first operand."""
    signature = ir.FunctionType(operands[0].type, [operand.type for operand in operands])
    return builder.call(
        builder.module.globals.get(name) or ir.Function(builder.module, signature, name), operands
    )


def _place(builder: ir.IRBuilder, vector: ir.Value, at: ir.Value) -> ir.Value:
    return builder.bitcast(builder.gep(vector, [at]), _LANES.as_pointer())


def _repeat(builder: ir.IRBuilder, single: ir.Value) -> ir.Value:
    first = builder.insert_element(_LANES(None), single, _LANE(0))
    return builder.shuffle_vector(first, first, ir.VectorType(_LANE, WIDTH)(None))


def load(vector: Singles, at: int) -> Lanes:
    return vector[at : at + WIDTH].copy()


@emits(load)
def _load(builder: ir.IRBuilder, vector: Any, at: Any) -> Any:
    return builder.load(_place(builder, vector, at), align=4)


def store(vector: Singles, at: int, lanes: Lanes) -> None:
    vector[at : at + WIDTH] = lanes


@emits(store)
def _store(builder: ir.IRBuilder, vector: Any, at: Any, lanes: Any) -> None:
    builder.store(lanes, _place(builder, vector, at), align=4)


def spread(vector: Singles, at: int) -> Lanes:
    """One entry in every lane."""
    return np.full(WIDTH, vector[at])


@emits(spread)
def _spread(builder: ir.IRBuilder, vector: Any, at: Any) -> Any:
    return _repeat(builder, builder.load(builder.gep(vector, [at])))


def every(value: float) -> Lanes:
    """A number in every lane."""
    return np.full(WIDTH, value, np.float32)


@emits(every)
def _every(builder: ir.IRBuilder, value: Any) -> Any:
    return _repeat(builder, builder.fptrunc(value, _REAL))


def numbered(first: int) -> Lanes:
    """``first``, ``first + 1`` and so on."""
    return np.arange(first, first + WIDTH, dtype=np.float32)


@emits(numbered)
def _numbered(builder: ir.IRBuilder, first: Any) -> Any:
    steps = _LANES([float(lane) for lane in range(WIDTH)])
    return builder.fadd(_repeat(builder, builder.sitofp(first, _REAL)), steps)


def where(mask: Mask, a: Lanes, b: Lanes) -> Lanes:
    return np.where(mask, a, b)


@emits(where)
def _where(builder: ir.IRBuilder, mask: Any, a: Any, b: Any) -> Any:
    return builder.select(mask, a, b)


def clamp(lanes: Lanes, low: Lanes, high: Lanes) -> Lanes:
    """``low`` wins if it is above ``high``."""
    return np.maximum(np.minimum(lanes, high), low)


@emits(clamp)
def _clamp(builder: ir.IRBuilder, lanes: Any, low: Any, high: Any) -> Any:
    lanes = builder.select(builder.fcmp_ordered("<", lanes, high), lanes, high)
    return builder.select(builder.fcmp_ordered(">", lanes, low), lanes, low)


def nearest(lanes: Lanes) -> Lanes:
    return np.rint(lanes)


@emits(nearest)
def _nearest(builder: ir.IRBuilder, lanes: Any) -> Any:
    return _call(builder, f"llvm.rint.v{WIDTH}f32", lanes)


def magnitude(lanes: Lanes) -> Lanes:
    return np.abs(lanes)


@emits(magnitude)
def _magnitude(builder: ir.IRBuilder, lanes: Any) -> Any:
    return _call(builder, f"llvm.fabs.v{WIDTH}f32", lanes)


def bits(mask: Mask) -> int:
    """Bit i is lane i."""
    return int(mask @ (1 << np.arange(WIDTH)))


@emits(bits)
def _bits(builder: ir.IRBuilder, mask: Any) -> Any:
    return builder.zext(builder.bitcast(mask, _BITS), _WORD)


def count(chosen: int) -> int:
    return int(chosen).bit_count()


@emits(count)
def _count(builder: ir.IRBuilder, chosen: Any) -> Any:
    return builder.ctpop(chosen)


def picks(chosen: int) -> Picks:
    """The lanes whose bits are set, in order. What follows them is arbitrary."""
    return np.resize([lane for lane in range(WIDTH) if chosen >> lane & 1] + [0], WIDTH)


@emits(picks)
def _picks(builder: ir.IRBuilder, chosen: Any) -> Any:
    if WIDTH < 16:
        row = _picks_of_byte(builder, chosen)
        return row if WIDTH == 4 else builder.zext(row, _PICKS)
    # A table of 2^16 rows would not stay in the cache, so the upper half's row is shifted in after the
    # lower's.
    wide, low = ir.IntType(128), builder.and_(chosen, _WORD(255))
    first, second = (
        builder.bitcast(_picks_of_byte(builder, half), _WORD)
        for half in (low, builder.lshr(chosen, _WORD(8)))
    )
    second = builder.zext(builder.or_(second, _WORD(0x0808080808080808)), wide)
    second = builder.shl(second, builder.zext(builder.shl(builder.ctpop(low), _WORD(3)), wide))
    both = builder.or_(builder.zext(first, wide), second)
    return builder.zext(builder.bitcast(both, ir.VectorType(_BYTE, 16)), _PICKS)


def _picks_of_byte(builder: ir.IRBuilder, chosen: ir.Value) -> ir.Value:
    """A row of a table: a byte for each piece of each chosen lane, and then zeros."""
    lanes, name = min(WIDTH, 8), "fabriqp.picks"
    length = lanes * _PIECES
    if name not in builder.module.globals:
        rows = ([i for i in range(length) if row >> i // _PIECES & 1] for row in range(1 << lanes))
        content = bytearray(b"".join(bytes(row).ljust(length, b"\0") for row in rows))
        table = ir.GlobalVariable(builder.module, ir.ArrayType(_BYTE, len(content)), name)
        table.initializer, table.global_constant, table.linkage = table.value_type(content), True, "internal"
    start = builder.gep(builder.module.globals[name], [_WORD(0), builder.mul(chosen, _WORD(length))])
    return builder.load(builder.bitcast(start, ir.VectorType(_BYTE, length).as_pointer()), align=1)


def gather(lanes: Lanes, order: Picks) -> Lanes:
    return lanes[order]


@emits(gather)
def _gather(builder: ir.IRBuilder, lanes: Any, order: Any) -> Any:
    source = builder.bitcast(lanes, _PICKS) if WIDTH == 4 else lanes
    if _PERMUTE:
        return builder.bitcast(_call(builder, _PERMUTE, source, order), _LANES)
    result = source.type(None)
    for at in map(_LANE, range(_PICKS.count)):
        result = builder.insert_element(
            result, builder.extract_element(source, builder.extract_element(order, at)), at
        )
    return builder.bitcast(result, _LANES)
