"""The function by which Python enters a kernel: `entry(arguments, expected) -> result`.

It checks each argument against the signature while it fills the block of `structs.py`, so Python
types nothing. If one does not fit, it returns `expected`, which has the name "dtype" and then the
class or dtype of each value. It uses only CPython's stable ABI, so the same code serves every
release of Python and NumPy.
"""

import itertools
from typing import Any

from llvmlite import ir
from numba.core import cgutils, types

from dmdist.compiler.codegen.calls import call
from dmdist.compiler.codegen.structs import WORD, offsets, read, words
from dmdist.compiler.signatures import Array, Struct

_INT, _DOUBLE, _VOID, _POINTER = ir.IntType(32), ir.DoubleType(), ir.VoidType(), cgutils.voidptr_t
_PY_BUFFER = {"buf": _POINTER, "obj": _POINTER, "len": WORD, "itemsize": WORD, "readonly": _INT}
_PY_BUFFER |= {"ndim": _INT, "format": _POINTER, "shape": WORD.as_pointer()}
_PY_BUFFER |= {"strides": WORD.as_pointer(), "suboffsets": _POINTER, "internal": _POINTER}
_WRITABLE, _STRIDES, _C_CONTIGUOUS, _EQUAL = 0x1, 0x18, 0x38, 2


def entry_module(symbol: str, signature: Struct, kernel: Any) -> ir.Module:
    """The entry to a kernel, of which Numba's result is given."""
    context = kernel.target_context
    module = context.create_module(symbol)
    function = ir.Function(module, ir.FunctionType(_POINTER, [_POINTER] * 2), symbol)
    # The kernel takes the block for constant, so the stores that fill it must stay as they are.
    function.attributes.add("noinline")
    function.attributes.add("optnone")
    entry = _Entry(context, function, words(signature))
    entry.unbox(function.args[0], signature, 0)
    entry.run(kernel, signature)
    return module


class _Entry:
    def __init__(self, context: Any, function: ir.Function, size: int) -> None:
        self._context, self._expected = context, function.args[1]
        self._builder = builder = ir.IRBuilder(function.append_basic_block())
        self._block = builder.alloca(WORD, size)
        self._view = builder.alloca(ir.LiteralStructType(_PY_BUFFER.values()))
        self._places = itertools.count()
        self._dtype_name = self._next_expected()
        self._misfit = function.append_basic_block()
        with builder.goto_block(self._misfit):
            self._api(_VOID, "PyErr_Clear")
            self._api(_VOID, "Py_IncRef", self._expected)
            builder.ret(self._expected)

    def unbox(self, value: Any, described: Any, offset: int) -> None:
        """Checks a Python object, and writes it into the block."""
        expected = self._next_expected()
        if isinstance(described, Struct):
            self._unbox_tuple(value, described, expected, offset)
        elif isinstance(described, Array):
            self._unbox_array(value, described, expected, offset)
        else:
            self._require(self._api(_INT, "PyObject_IsInstance", value, expected), 1)
            if described is bool:
                number = self._builder.zext(self._api(_INT, "PyObject_IsTrue", value), WORD)
            elif described is int:
                number = self._api(WORD, "PyLong_AsLongLong", value)
                self._require(self._api(_POINTER, "PyErr_Occurred"), None)
            else:
                number = self._api(_DOUBLE, "PyFloat_AsDouble", value)
            self._write(offset, number)

    def run(self, kernel: Any, signature: Struct) -> None:
        """Calls the kernel without the GIL, and returns its result."""
        context, builder = self._context, self._builder
        fields = zip(signature.fields, offsets(signature))
        values = [read(context, builder, field, self._block, at) for field, at in fields]
        thread = self._api(_POINTER, "PyEval_SaveThread")
        status, value = call(context, builder, kernel.fndesc.mangled_name, kernel.signature, values)
        self._api(_VOID, "PyEval_RestoreThread", thread)
        with builder.if_then(status.is_error):
            error = builder.load(ir.GlobalVariable(builder.module, _POINTER, "PyExc_RuntimeError"))
            text = f"dmdist's kernel {kernel.fndesc.qualname} failed. Please report this."
            self._api(_VOID, "PyErr_SetString", error, self._text(text))
            builder.ret(_POINTER(None))
        builder.ret(self._boxed(value, kernel.signature.return_type))

    def _unbox_tuple(self, value: Any, struct: Struct, cls: Any, offset: int) -> None:
        actual = self._api(_POINTER, "PyObject_Type", value)
        self._api(_VOID, "Py_DecRef", actual)
        self._require(actual, cls)
        self._require(self._api(WORD, "PyTuple_Size", value), len(struct.fields))
        for k, (field, at) in enumerate(zip(struct.fields, offsets(struct))):
            self.unbox(self._api(_POINTER, "PyTuple_GetItem", value, WORD(k)), field, offset + at)

    def _unbox_array(self, value: Any, array: Array, dtype: Any, offset: int) -> None:
        builder, view = self._builder, self._view
        actual = self._api(_POINTER, "PyObject_GetAttr", value, self._dtype_name)
        self._require(builder.icmp_unsigned("!=", actual, _POINTER(None)), True)
        same = self._api(_INT, "PyObject_RichCompareBool", actual, dtype, _INT(_EQUAL))
        self._api(_VOID, "Py_DecRef", actual)
        self._require(same, 1)
        flags = _C_CONTIGUOUS if array.layout == "C" else _STRIDES
        flags |= _WRITABLE if array.writable and array.ndim else 0  # A record's buffer never is.
        self._require(self._api(_INT, "PyObject_GetBuffer", value, view, _INT(flags)), 0)

        def field(name: str) -> Any:
            return builder.load(builder.gep(view, [_INT(0), _INT([*_PY_BUFFER].index(name))]))

        fits = builder.icmp_signed("==", field("ndim"), _INT(array.ndim))
        with builder.if_then(fits):
            self._write(offset, field("buf"))
            for k, (name, axis) in enumerate(
                itertools.product(("shape", "strides"), range(array.ndim))
            ):
                self._write(offset + 1 + k, builder.load(builder.gep(field(name), [WORD(axis)])))
        self._api(_VOID, "PyBuffer_Release", view)  # The caller's tuple keeps the array alive.
        self._require(fits, True)

    def _boxed(self, value: Any, returned: Any) -> Any:
        builder = self._builder
        if returned == types.none:
            return self._api(_POINTER, "Py_BuildValue", self._text(""))
        if isinstance(returned, types.BaseTuple):
            boxed = self._api(_POINTER, "PyTuple_New", WORD(len(returned)))
            for k, kind in enumerate(returned):
                item = self._boxed(builder.extract_value(value, k), kind)
                self._api(_INT, "PyTuple_SetItem", boxed, WORD(k), item)
            return boxed
        if isinstance(returned, types.Boolean):
            return self._api(_POINTER, "PyBool_FromLong", builder.zext(value, WORD))
        name = {types.int64: "PyLong_FromLongLong", types.float64: "PyFloat_FromDouble"}
        return self._api(_POINTER, name[types.unliteral(returned)], value)

    def _next_expected(self) -> Any:
        return self._api(_POINTER, "PyTuple_GetItem", self._expected, WORD(next(self._places)))

    def _require(self, value: Any, wanted: Any) -> None:
        builder = self._builder
        wanted = wanted if isinstance(wanted, ir.Value) else value.type(wanted)
        onward = builder.append_basic_block()
        builder.cbranch(builder.icmp_unsigned("==", value, wanted), onward, self._misfit)
        builder.position_at_end(onward)

    def _write(self, offset: int, value: Any) -> None:
        place = self._builder.gep(self._block, [WORD(offset)])
        self._builder.store(value, self._builder.bitcast(place, value.type.as_pointer()))

    def _text(self, text: str) -> Any:
        return self._context.insert_const_string(self._builder.module, text)

    def _api(self, returned: Any, name: str, *arguments: Any) -> Any:
        prototype = ir.FunctionType(returned, [argument.type for argument in arguments])
        callee = cgutils.get_or_insert_function(self._builder.module, prototype, name)
        return self._builder.call(callee, arguments)
