"""Parser from pickle and joblib opcodes to records. It imports and calls nothing in the file."""

import math
import pickletools
import re
import sys
from collections.abc import Iterator
from typing import IO, Any

from functree.core.errors import InputError, LimitError
from functree.model_io.pickles.records import (
    MAX_NESTING,
    QualifiedName,
    Record,
    build_array,
    build_dtype,
    make_unknown_class_error,
)
from functree.model_io.source_model import make_damaged_error, require_valid

MAX_OPCODES = 5_000_000
"""A scikit-learn tree takes about 150 opcodes, regardless of its size."""
_MAX_STACK_SIZE = 100_000
_LITERAL_OPCODES = frozenset(
    op.name for op in pickletools.opcodes if op.arg and op.stack_after and op.stack_after[0].obtype is not object
)
"""The opcodes that carry a number, text or bytes."""
_SIDE_EFFECT_FUNCTIONS = re.compile(r"(numpy|scipy|pandas|joblib)\.(\w+\.)*(?!dtype|scalar)[a-z]\w*")
"""Public functions of these libraries reconstruct no object, so a model file never calls one."""
_STDLIB_CONSTRUCTORS = re.compile(
    r"""(__builtin__|builtins)\.(getattr|type) | re\._compile | logging\.getLogger | random\.Random
    | (argparse|collections|decimal|enum|fractions|typing|types|uuid|zoneinfo)\.\w+
    | _?operator\.(item|attr)getter""",
    re.VERBOSE,
)
"""Standard library calls that only reconstruct a value. Any other could alter the model."""
_STDLIB_MODULES = sys.stdlib_module_names | {"__builtin__", "copy_reg"}
_CONSTANTS = {"NONE": None, "NEWTRUE": True, "NEWFALSE": False, "EMPTY_TUPLE": ()}
_TUPLE_SIZES = {"TUPLE1": 1, "TUPLE2": 2, "TUPLE3": 3}


def read_pickle(stream: IO[bytes], max_opcodes: int = MAX_OPCODES) -> Any:
    """Parse the pickle in ``stream`` into records, reading at most ``max_opcodes`` opcodes.

    A read from ``stream`` must be bounded by its remaining bytes, whatever size is requested.
    """
    return _PickleParser(stream, _OpcodeCounter(min(max_opcodes, MAX_OPCODES))).parse()


class _OpcodeCounter:
    """An opcode count that a pickle shares with the pickles that joblib nests in it."""

    def __init__(self, limit: int):
        self._limit, self._count = limit, 0

    def add_opcodes(self, opcode_count: int) -> None:
        self._count += opcode_count
        if self._count > self._limit:
            raise LimitError(f"The pickle has more than {self._limit:,} opcodes.")


class _PickleParser:
    """A pickle stack machine that converts sets to lists, and calls to ``Record`` objects."""

    def __init__(self, stream: IO[bytes], counter: _OpcodeCounter):
        self._stream, self._counter = stream, counter
        self._stack: list[Any] = []
        self._marks: list[int] = []
        self._memo: dict[int, Any] = {}

    def parse(self) -> Any:
        """Interpret all opcodes and return the value on top of the stack."""
        stack, memo = self._stack, self._memo
        for name, value in self._iter_opcodes():
            if name == "MEMOIZE":
                memo[len(memo)] = stack[-1]
            elif name in ("BINGET", "LONG_BINGET", "GET"):
                stack.append(memo[value])
            elif name in _LITERAL_OPCODES:
                require_valid(type(value) is not int or value.bit_length() < 1000, "a number is too long")
                stack.append(value)
            elif name in ("BINPUT", "LONG_BINPUT", "PUT"):
                memo[_sanitize_key(value)] = stack[-1]
            elif name in _CONSTANTS:
                stack.append(_CONSTANTS[name])
            elif name in _TUPLE_SIZES:
                stack.append(tuple(self._pop_items(len(stack) - _TUPLE_SIZES[name])))
            elif name not in ("PROTO", "FRAME", "STOP", "READONLY_BUFFER"):
                self._apply_opcode(name, value)
            if len(stack) > _MAX_STACK_SIZE or len(self._marks) > MAX_NESTING:
                raise make_damaged_error("it is nested too deeply")
        return stack[-1]

    def _iter_opcodes(self) -> Iterator[tuple[str, Any]]:
        """Yield each opcode's name and argument, counting them against the limit."""
        try:
            for opcode, value, _ in pickletools.genops(self._stream):
                self._counter.add_opcodes(1)
                yield opcode.name, value
        except InputError:
            raise
        except (ValueError, DeprecationWarning) as error:
            is_truncated = not self._stream.read(1)
            raise make_damaged_error("it is truncated" if is_truncated else "it is not a valid pickle") from error

    def _apply_opcode(self, name: str, value: Any) -> None:
        """Apply the container, name or call opcode ``name`` with the argument ``value``."""
        stack = self._stack
        match name:
            case "MARK":
                self._marks.append(len(stack))
            case "EMPTY_LIST" | "EMPTY_SET" | "EMPTY_DICT":
                stack.append({} if name == "EMPTY_DICT" else [])
            case "LIST" | "TUPLE" | "FROZENSET":
                stack.append(self._pop_items(self._marks.pop()))
            case "DICT":
                stack.append(_build_dict(self._pop_items(self._marks.pop())))
            case "APPEND" | "APPENDS" | "ADDITEMS":
                items = self._pop_items(len(stack) - 1 if name == "APPEND" else self._marks.pop())
                if not isinstance(stack[-1], Record):
                    stack[-1].extend(items)
            case "SETITEM" | "SETITEMS":
                items = self._pop_items(len(stack) - 2 if name == "SETITEM" else self._marks.pop())
                if not isinstance(stack[-1], Record):
                    stack[-1].update(_build_dict(items))
            case "GLOBAL":
                stack.append(QualifiedName(*value.split(" ", 1)))
            case "STACK_GLOBAL":
                stack.append(QualifiedName(*self._pop_items(len(stack) - 2)))
            case "REDUCE" | "NEWOBJ" | "NEWOBJ_EX":
                origin, arguments, *_ = self._pop_items(len(stack) - 2 - (name == "NEWOBJ_EX"))
                stack.append(_record_call(origin, arguments, is_function=name == "REDUCE"))
            case "BUILD":
                state, record = stack.pop(), stack[-1]
                require_valid(isinstance(record, Record), "it sets the state of a value that is not an object")
                record.state = state
                if record.origin.name == "NumpyArrayWrapper":
                    stack[-1] = self._read_joblib_array(record)
            case "POP" | "POP_MARK":
                at_mark = name == "POP_MARK" or self._marks[-1:] == [len(stack)]
                self._pop_items(self._marks.pop() if at_mark else len(stack) - 1)
            case "INST":
                raise make_damaged_error(f"it holds a {QualifiedName(*value.split(' ', 1))!s:.80} of Python 2")
            case _:
                raise make_damaged_error(f"it has the opcode {name}, which is not supported")

    def _pop_items(self, start: int) -> list[Any]:
        """Remove and return the stack items from index ``start`` on."""
        require_valid(0 <= start <= len(self._stack), "it is not a valid pickle")
        items = self._stack[start:]
        del self._stack[start:]
        return items

    def _read_joblib_array(self, wrapper: Record) -> Any:
        """Read the array that joblib writes after ``wrapper``, as bytes or as a nested pickle."""
        dtype, stream = build_dtype(wrapper.dtype), self._stream
        # Arrays may share a dtype's fields.
        self._counter.add_opcodes(len(wrapper.dtype.state[3] or ()))
        if dtype == "O":
            return _PickleParser(stream, self._counter).parse()
        if getattr(wrapper, "numpy_array_alignment_bytes", None):
            stream.read(int.from_bytes(stream.read(1)))
        shape = wrapper.shape
        require_valid(
            len(shape) <= 32 and all(type(dimension) is int for dimension in shape), "an array has an invalid shape"
        )
        buffer = stream.read(byte_count := math.prod(shape) * dtype.itemsize)
        require_valid(len(buffer) == byte_count, "it is truncated")
        return build_array(dtype, shape, buffer, wrapper.order == "F")


def _record_call(origin: Any, arguments: Any, *, is_function: bool) -> Record | QualifiedName:
    """Return the record or name that represents ``origin(*arguments)``."""
    if isinstance(origin, Record):  # A class or a method that was stored by value
        is_code = origin.origin.key[0] in ("cloudpickle", "dill") or origin.origin.name == "getattr"
        require_valid(is_code, "it calls an object that is not a class or function")
        return Record(origin.origin)
    require_valid(isinstance(origin, QualifiedName), "it calls an object that is not a class or function")
    match origin.key:
        case ("dill", "_load_type"):
            return QualifiedName("dill", arguments[0])
        case ("dill", "_create_array") if isinstance(arguments[0], QualifiedName):
            return Record(*arguments[:3])
        case (module, _) if module in _STDLIB_MODULES:
            if not (origin.is_known or _STDLIB_CONSTRUCTORS.fullmatch(str(origin))):
                raise make_unknown_class_error(origin)
    if is_function and _SIDE_EFFECT_FUNCTIONS.fullmatch(str(origin)):
        raise make_unknown_class_error(origin)
    return Record(origin, arguments)


def _build_dict(items: list[Any]) -> dict[Any, Any]:
    """Return a dictionary from ``items``, which alternates keys and values."""
    return dict(zip(map(_sanitize_key, items[::2]), items[1::2], strict=True))


def _sanitize_key(value: Any) -> Any:
    """Return ``value`` if it is a string, a small integer or a short tuple of column names, and otherwise None.

    A short tuple of indices becomes a string such as "0 2". No reader needs other keys, and their
    hashes could be crafted to collide or to recurse.
    """
    if isinstance(value, tuple | list) and len(value) <= 8 and all(type(i) is int and 0 <= i < 2**16 for i in value):
        return " ".join(map(str, value))
    if type(value) is tuple and len(value) <= 200 and all(type(name) is str for name in value):
        return value
    is_safe = isinstance(value, str) or (type(value) is int and abs(value) < 2**60)
    return value if is_safe else None
