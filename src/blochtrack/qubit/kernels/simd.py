"""A numba type for PACK lanes at once, so that a kernel reads like scalar code.

A `Pack` is an LLVM vector. Arithmetic on it is vectorised by construction, for whichever
instruction set the CPU has, and a scalar operand stands for the same value in every lane.
"""

import operator
from collections.abc import Callable
from typing import Any, TypeAlias

from llvmlite import ir
from numba import extending, types
from numba.core import cgutils
from numba.core.registry import cpu_target
from numba.extending import lower_builtin, models, register_model, type_callable

# Two registers of float64 hide each other's latency. More would spill a generator's state.
PACK = 16 if "+avx512f" in cpu_target.target_context.codegen().magic_tuple()[2] else 8

Pack: TypeAlias = Any
intrinsic: Any = extending.intrinsic  # callers leave out its first parameter, the typing context


class PackType(types.Type):
    def __init__(self, dtype: Any) -> None:
        self.dtype = dtype
        super().__init__(name=f"Pack({dtype})")


@register_model(PackType)
class PackModel(models.PrimitiveModel):
    def __init__(self, manager: Any, pack: PackType) -> None:
        element = manager.lookup(pack.dtype).get_value_type()
        super().__init__(manager, pack, ir.VectorType(element, PACK))


def _broadcast(context: Any, builder: Any, value: Any, kind: Any, pack: PackType) -> Any:
    """`value` as a pack, copied to every lane if it is a scalar."""
    if isinstance(kind, PackType):
        return value
    empty = ir.Constant(context.get_value_type(pack), ir.Undefined)
    scalar = context.cast(builder, value, kind, pack.dtype)
    first = builder.insert_element(empty, scalar, ir.IntType(32)(0))
    return builder.shuffle_vector(first, empty, ir.VectorType(ir.IntType(32), PACK)(None))


def _common_pack(kinds: tuple[Any, ...]) -> PackType | None:
    packs = {kind for kind in kinds if isinstance(kind, PackType)}
    return packs.pop() if len(packs) == 1 else None


def _operands(context: Any, builder: Any, kinds: Any, values: Any) -> list[Any]:
    pack = _common_pack(kinds)
    assert pack is not None
    return [_broadcast(context, builder, v, k, pack) for v, k in zip(values, kinds, strict=True)]


def _define_operator(function: Any, emit: Callable[..., Any], result: Any = None) -> None:
    @type_callable(function)
    def _(context: Any) -> Any:
        return lambda a, b: (pack := _common_pack((a, b))) and (result or pack)

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return emit(builder, *_operands(context, builder, signature.args, values))

    for kinds in (PackType, PackType), (PackType, types.Number), (types.Number, PackType):
        lower_builtin(function, *kinds)(lower)


def _arithmetic(on_floats: str, on_integers: str) -> Callable[..., Any]:
    def emit(builder: Any, a: Any, b: Any) -> Any:
        if isinstance(a.type.element, ir.IntType):
            return getattr(builder, on_integers)(a, b)
        # Only float64 may fuse a*b + c where the CPU can. Random numbers are float32, and must
        # come out the same on every CPU.
        flags = ("contract",) if isinstance(a.type.element, ir.DoubleType) else ()
        return getattr(builder, on_floats)(a, b, flags=flags)

    return emit


for _name, _on_floats, _on_integers in (
    ("add", "fadd", "add"),
    ("sub", "fsub", "sub"),
    ("mul", "fmul", "mul"),
    ("truediv", "fdiv", ""),
    ("and", "", "and_"),
    ("or", "", "or_"),
    ("xor", "", "xor"),
    ("lshift", "", "shl"),
    ("rshift", "", "lshr"),
):
    for _form in f"__{_name}__", f"__i{_name}__":
        _define_operator(getattr(operator, _form), _arithmetic(_on_floats, _on_integers))
_define_operator(operator.lt, lambda b, x, y: b.fcmp_ordered("<", x, y), PackType(types.boolean))


def _llvm_function(name: str, builder: Any, *operands: Any) -> Any:
    vector = operands[0].type
    bits = 64 if isinstance(vector.element, ir.DoubleType) else 32
    kind = ir.FunctionType(vector, [vector] * len(operands))
    function = cgutils.get_or_insert_function(builder.module, kind, f"llvm.{name}.v{PACK}f{bits}")
    return builder.call(function, operands)


def _lanewise(name: str, *kinds: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return _llvm_function(name, builder, *_operands(context, builder, signature.args, values))

    pack = _common_pack(kinds)
    return pack and (pack(*kinds), emit)


@intrinsic
def sqrt(_: Any, x: Any) -> Any:
    return _lanewise("sqrt", x)


@intrinsic
def absolute(_: Any, x: Any) -> Any:
    return _lanewise("fabs", x)


@intrinsic
def fma(_: Any, a: Any, b: Any, c: Any) -> Any:
    """a*b + c, rounded once on every CPU."""
    return _lanewise("fma", a, b, c)


@intrinsic
def where(_: Any, condition: Any, a: Any, b: Any) -> Any:
    pack = _common_pack((a, b)) or PackType(a if a == b == types.float32 else types.float64)

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        yes, no = (_broadcast(context, builder, values[i], signature.args[i], pack) for i in (1, 2))
        return builder.select(values[0], yes, no)

    return pack(condition, a, b), emit


@intrinsic
def full(_: Any, value: Any) -> Any:
    pack = PackType(types.float64)

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return _broadcast(context, builder, values[0], signature.args[0], pack)

    return pack(value), emit


def _conversion(instruction: str, dtype: Any) -> Any:
    def typer(_: Any, x: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            target = context.get_value_type(signature.return_type)
            return getattr(builder, instruction)(values[0], target)

        return PackType(dtype)(x), emit

    return intrinsic(typer)


low_half = _conversion("trunc", types.uint32)
signed_to_float32 = _conversion("sitofp", types.float32)
to_float64 = _conversion("fpext", types.float64)
float32_bits = _conversion("bitcast", types.uint32)
float32_from_bits = _conversion("bitcast", types.float32)
float64_bits = _conversion("bitcast", types.uint64)
float64_from_bits = _conversion("bitcast", types.float64)


@intrinsic
def cast(_: Any, x: Any, array: Any) -> Any:
    """Give floats the precision of an array."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        if x.dtype == array.dtype:
            return values[0]
        convert = builder.fpext if array.dtype == types.float64 else builder.fptrunc
        return convert(values[0], context.get_value_type(signature.return_type))

    return PackType(array.dtype)(x, array), emit


def _address(context: Any, builder: Any, kinds: Any, values: Any) -> Any:
    array = context.make_array(kinds[0])(context, builder, values[0])
    index = [
        context.cast(builder, value, kind, types.intp)
        for value, kind in zip(cgutils.unpack_tuple(builder, values[1]), kinds[1], strict=True)
    ]
    pointer = cgutils.get_item_pointer(context, builder, kinds[0], array, index)
    return builder.bitcast(pointer, context.get_value_type(PackType(kinds[0].dtype)).as_pointer())


def _load(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    return builder.load(_address(context, builder, signature.args, values), align=4)


@intrinsic
def load(_: Any, array: Any, index: Any) -> Any:
    """The PACK elements of a C-ordered array from `index` on. Bounds are not checked."""
    if array.layout == "C" and array.ndim == len(index):
        return PackType(array.dtype)(array, index), _load
    return None


@intrinsic
def load_contiguous(_: Any, array: Any, index: Any) -> Any:
    """As `load`, from an array of any layout. The caller has checked its strides."""
    return PackType(array.dtype)(array, index), _load


@intrinsic
def store(_: Any, array: Any, index: Any, value: Any) -> Any:
    """The inverse of `load`."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        builder.store(values[2], _address(context, builder, signature.args, values), align=4)
        return context.get_dummy_value()

    if array.layout == "C" and array.ndim == len(index) and value == PackType(array.dtype):
        return types.none(array, index, value), emit
    return None


@intrinsic
def anywhere(_: Any, condition: Any) -> Any:
    """Whether it holds in any lane."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        bits = ir.IntType(PACK)
        return builder.icmp_unsigned("!=", builder.bitcast(values[0], bits), bits(0))

    return types.boolean(condition), emit


TILE = 4  # rows and columns of what `transpose` moves


@intrinsic
def transpose(_: Any, source: Any, origin: Any, target: Any, place: Any) -> Any:
    """Copy a square of float64 between two arrays, and turn its rows into columns.

    `origin` and `place` each give the bytes before the first row, and those from row to row. A row
    must be contiguous. Bounds are not checked.
    """

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        def rows(i: int) -> list[Any]:
            data = context.make_array(signature.args[i])(context, builder, values[i]).data
            first, stride = cgutils.unpack_tuple(builder, values[i + 1])
            offsets = (builder.add(first, builder.mul(stride, stride.type(n))) for n in range(TILE))
            kind = ir.VectorType(ir.DoubleType(), TILE).as_pointer()
            return [cgutils.pointer_add(builder, data, offset, kind) for offset in offsets]

        def shuffle(a: Any, b: Any, *order: int) -> Any:
            return builder.shuffle_vector(a, b, ir.VectorType(ir.IntType(32), TILE)(order))

        a, b, c, d = (builder.load(row, align=8) for row in rows(0))
        even = shuffle(a, b, 0, 4, 2, 6), shuffle(c, d, 0, 4, 2, 6)
        odd = shuffle(a, b, 1, 5, 3, 7), shuffle(c, d, 1, 5, 3, 7)
        columns = [shuffle(*pair, n, n + 1, n + 4, n + 5) for n in (0, 2) for pair in (even, odd)]
        for column, row in zip(columns, rows(2), strict=True):
            builder.store(column, row, align=8)
        return context.get_dummy_value()

    if source.dtype == target.dtype == types.float64:
        return types.none(source, origin, target, place), emit
    return None
