"""Named tuples from Python, which compiled code holds behind one pointer.

Numba would pass each as hundreds of separate arguments, and most of a compile would go to those.
Here the fields lie in a block of words that never changes during a call: a number or a record's
address is one word, an array is its address, shape and strides, and a tuple is its fields.
"""

import functools
from typing import Any

from llvmlite import ir
from numba.core import types
from numba.extending import lower_getattr_generic, models, register_model
from numba.np.numpy_support import from_dtype

from dmdist.compiler.signatures import Array, Struct, spelling

WORD = ir.IntType(64)
NUMBER_TYPES = {bool: types.boolean, int: types.int64, float: types.float64}


class StructType(types.Type):
    """Numba's type for such a tuple."""

    def __init__(self, struct: Struct) -> None:
        self.struct = struct
        self.fields = dict(zip(struct.cls._fields, zip(struct.fields, offsets(struct))))
        super().__init__(f"{struct.cls.__name__}#{abs(hash(struct)):x}")

    def __reduce__(self) -> tuple[Any, ...]:
        return numba_type, (self.struct,)

    @property
    def key(self) -> str:
        return str(self.name)


@register_model(StructType)
class _StructModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: StructType) -> None:
        super().__init__(manager, numba_type, WORD.as_pointer())


@functools.cache
def numba_type(described: Any) -> Any:
    """Numba's type for one of `signatures`."""
    if isinstance(described, Struct):
        if hasattr(described.cls, "_fields"):
            return StructType(described)
        return types.BaseTuple.from_types([*map(numba_type, described.fields)])
    if isinstance(described, Array):
        element, ndim = from_dtype(described.dtype), described.ndim
        if element.__class__ is types.Record and ndim == 0:
            return element
        return types.Array(element, ndim, described.layout, readonly=not described.writable)
    return NUMBER_TYPES[described]


def numba_spelling(numba_type: Any) -> str:
    """One of Numba's types as text that is the same in every process."""
    if isinstance(numba_type, StructType):
        return spelling(numba_type.struct)
    if isinstance(numba_type, types.BaseTuple):
        name = getattr(numba_type, "instance_class", tuple).__qualname__
        return f"{name}[{', '.join(map(numba_spelling, numba_type))}]"
    return str(numba_type)


@functools.cache
def words(described: Any) -> int:
    """How many words a value of this type takes in the block."""
    if isinstance(described, Struct):
        return sum(map(words, described.fields))
    return 1 + 2 * described.ndim if isinstance(described, Array) else 1


def offsets(struct: Struct) -> list[int]:
    """Where each field starts."""
    return [sum(map(words, struct.fields[:k])) for k in range(len(struct.fields))]


def read(context: Any, builder: Any, described: Any, block: Any, offset: int) -> Any:
    """Numba's value for what lies at this offset."""
    wanted = numba_type(described)

    def place(at: int) -> Any:
        return builder.gep(block, [WORD(at)], inbounds=True)

    def load(at: int, kind: Any = WORD) -> Any:
        value = builder.load(builder.bitcast(place(at), kind.as_pointer()))
        value.set_metadata("invariant.load", builder.module.add_metadata([]))
        return value

    if isinstance(wanted, StructType):
        return place(offset)
    if isinstance(wanted, types.BaseTuple):
        fields = zip(described.fields, offsets(described))
        items = [read(context, builder, field, block, offset + at) for field, at in fields]
        return context.make_tuple(builder, wanted, items)
    if isinstance(wanted, types.Array):
        return _array(context, builder, described, lambda at, *kind: load(offset + at, *kind))
    if wanted == types.boolean:
        return builder.trunc(load(offset), ir.IntType(1))
    return load(offset, context.get_value_type(wanted))


def _array(context: Any, builder: Any, described: Array, load: Any) -> Any:
    model, ndim = context.data_model_manager[numba_type(described)], described.ndim
    itemsize = WORD(described.dtype.itemsize)
    shape = [load(1 + axis) for axis in range(ndim)]
    if described.layout == "C":  # Then the optimiser knows the last stride.
        strides = [itemsize]
        for length in reversed(shape[1:]):
            strides.insert(0, builder.mul(strides[0], length, flags=["nsw"]))
    else:
        strides = [load(1 + ndim + axis) for axis in range(ndim)]
    array, position = ir.Constant(model.get_value_type(), None), model.get_field_position
    for name, value in (
        ("data", load(0, array.type.elements[position("data")])),
        ("itemsize", itemsize),
        ("nitems", functools.reduce(builder.mul, shape or [WORD(1)])),
    ):
        array = builder.insert_value(array, value, position(name))
    for axis in range(ndim):
        array = builder.insert_value(array, shape[axis], [position("shape"), axis])
        array = builder.insert_value(array, strides[axis], [position("strides"), axis])
    return array


@lower_getattr_generic(StructType)
def _read_field(context: Any, builder: Any, owner: StructType, block: Any, name: str) -> Any:
    field, offset = owner.fields[name]
    return read(context, builder, field, block, offset)
