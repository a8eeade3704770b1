"""Inert records that represent the objects in a pickle or a skops file."""

import math
import re
from collections.abc import Callable, Iterator, Sized
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from functree.core.errors import InputError, LimitError
from functree.model_io.fields import replace_surrogates
from functree.model_io.source_model import make_damaged_error, require_valid

MAX_NESTING = 100
MAX_NAME_LENGTH = 500
_ITEM_OVERHEAD_BYTES = 200
"""The size counted for each item, in addition to its content, when a model is measured."""
_SCALAR_TYPES = (type(None), bool, int, float, str, bytes, bytearray)
_SIMPLE_DTYPE_PATTERN = re.compile(r"[biuf][1248]|[USVO]\d{1,7}")
_KNOWN_NAMES = re.compile(
    r"""(sklearn|_loss|imblearn|xgboost|lightgbm|_?catboost|joblib|numpy|scipy|pandas|pyarrow)\..+
    | (__builtin__|builtins)\.(set|frozenset|list|dict|tuple|slice|x?range|bytes|bytearray|object
        |int|long|float|str|unicode|bool|complex|NoneType)
    | copy_?reg\.(_reconstructor|__newobj__) | _codecs\.encode | functools\.partial
    | collections\.(OrderedDict|defaultdict) | datetime\.\w+ | pathlib\.[\w.]*Path""",
    re.VERBOSE,
)
"""Names from the model libraries and of built-in values. Any other may be user code."""
_PREDICTION_ATTRIBUTES = re.compile(r"_?((raw_)?predict(_\w+)?|transform|decision_function|loss)")
"""An instance attribute of one of these names replaces a part of its class's prediction."""
_FUNCTION_FACTORIES = ("_make_function", "_make_skel_func", "_fill_function", "_create_function")
"""cloudpickle and dill store a function as a call of one of these."""


@dataclass(frozen=True)
class QualifiedName:
    """The name of a class or function in a file. It is never imported or resolved."""

    module: str
    name: str

    def __post_init__(self) -> None:
        require_valid({type(self.module), type(self.name)} == {str}, "a class has no name")
        is_short = len(self.module) + len(self.name) <= MAX_NAME_LENGTH
        require_valid(is_short, f"a class has a name of more than {MAX_NAME_LENGTH} characters")

    def __str__(self) -> str:
        return f"{self.module}.{self.name}"

    @property
    def is_known(self) -> bool:
        return bool(_KNOWN_NAMES.fullmatch(str(self)))

    @property
    def key(self) -> tuple[str, str]:
        return self.module.partition(".")[0], self.name


_SKLEARN_REMEDY = (
    "Or convert it to ONNX, with `X` as its training rows, and send model.onnx (see docs/onnx.md): "
    "`import numpy, pathlib, skl2onnx; "
    "by_name = any(hasattr(step, 'transformers') for step in model.get_params().values()); "
    "rows = X.bfill().astype(dict.fromkeys(X.select_dtypes(['number', 'bool']), 'float32')) if by_name "
    "else numpy.asarray(X, 'float32'); "
    "pathlib.Path('model.onnx').write_bytes(skl2onnx.to_onnx(model, rows[:1]).SerializeToString())`"
)
"""The code has no line break or double quote, which the command line or JSON would escape.

Only a `ColumnTransformer` needs one input per column. Many converters accept nothing but one float32 matrix.
skl2onnx infers a text column's type from its first cell, which `bfill` fills.
"""
_OTHER_REMEDY = (
    "Or send an ONNX file, if its library has a converter (see docs/onnx.md). For trees behind steps that each "
    'transform one column, `functree.export_model(model, X, "model.json")` also writes a file.'
)


class Record:
    """An unevaluated call of ``origin`` with ``arguments``. ``state`` holds its attributes."""

    __slots__ = ("__weakref__", "arguments", "origin", "state")

    def __init__(self, origin: QualifiedName, arguments: Any = (), state: Any = None):
        self.origin, self.arguments, self.state = origin, arguments, state

    def __getattr__(self, key: str) -> Any:
        """Return ``state[key]``, except for dunder names.

        numpy would take a memory address from an attribute such as `__array_interface__`.
        """
        if isinstance(self.state, dict) and key in self.state and not key.endswith("__"):
            return self.state[key]
        raise AttributeError(f"its {self.origin.name:.60} has no `{key}`")


def cache_per_record[Result](compute: Callable[[Any], Result]) -> Callable[[Any], Result]:
    """Return ``compute`` with its result cached for the lifetime of each record."""
    results: WeakKeyDictionary[Record, Result] = WeakKeyDictionary()
    return lambda record: results[record] if record in results else results.setdefault(record, compute(record))


def make_unknown_class_error(name: object) -> InputError:
    """Return the `pickled_model` error for the unsupported class or function ``name``."""
    is_code = str(name).startswith(("cloudpickle.", "dill."))
    is_convertible = str(name).startswith(("sklearn.", "SelectFromModel"))
    return InputError(
        f"The model file holds {'custom code, serialized by ' * is_code}{str(name)!r:.120}, which functree does not "
        "know, and code in a file is never executed. Load the model where you trust it, and give the object to "
        f"`functree.explain` or to the client. {_SKLEARN_REMEDY if is_convertible else _OTHER_REMEDY}",
        "pickled_model",
    )


def get_class_keys(model: Any) -> list[tuple[str, str]]:
    """Return (library, name) for the class of a record, or for an object's class and its bases."""
    if isinstance(model, Record):
        return [model.origin.key]
    return [(base.__module__.partition(".")[0], base.__name__) for base in type(model).__mro__]


def build_class_registry[Entry](entries: dict[str, Entry]) -> dict[tuple[str, str], Entry]:
    """Index ``entries`` by class key. Each key of ``entries`` is a library name and then class names."""
    return {(key.split()[0], name): entry for key, entry in entries.items() for name in key.split()[1:]}


def get_class_name(model: Any) -> str:
    return get_class_keys(model)[0][1]


def get_state(model: Any) -> Any:
    """Return the pickled state of ``model``, so that one reader handles objects and records."""
    return model.state if isinstance(model, Record) else model.__getstate__()


def get_sklearn_version(model: Any) -> list[int]:
    """Return the major and minor version of scikit-learn that created ``model``."""
    return [int(part) for part in get_state(model).get("_sklearn_version", "9.9").split(".")[:2]]


def iter_records(value: Any) -> Iterator[Record]:
    """Yield every record in the normalized ``value``, breadth first."""
    queue, visited_ids = [value], set[int]()
    for item in queue:
        if isinstance(item, Record):
            yield item
            item = item.state
        if isinstance(item, dict | list) or getattr(item, "dtype", None) == "O":
            children = item.values() if isinstance(item, dict) else getattr(item, "flat", item)
            unvisited = {id(child): child for child in children if id(child) not in visited_ids}
            queue += (child for child in unvisited.values() if not isinstance(child, _SCALAR_TYPES))
            visited_ids.update(unvisited)


@contextmanager
def report_malformed_records() -> Iterator[None]:
    """Report type and lookup errors in the block as a damaged model file.

    A record may hold any value where a reader expects an array or another record.
    """
    try:
        with np.errstate(all="ignore"):
            yield
    except InputError:
        raise
    except (AttributeError, TypeError, ValueError, LookupError, ArithmeticError) as error:
        cause = replace_surrogates(str(error)[:160])
        message = f"The model file is damaged, or its model is not fitted or is from an unsupported release ({cause})."
        raise InputError(message, "damaged_model") from error
    except RecursionError:
        raise make_damaged_error("it is nested too deeply") from None


def normalize_value(value: Any, max_bytes: int) -> Any:
    """Return ``value`` with numpy records as arrays, tuples as lists, and cyclic references as
    None.

    A shared item counts against ``max_bytes`` once per reference, which also bounds a reader's
    work.
    """
    memo: dict[int, tuple[Any, int, int]] = {}
    total_bytes = 0

    def count_bytes(byte_count: int) -> None:
        nonlocal total_bytes
        total_bytes += byte_count
        if total_bytes > max_bytes:
            raise LimitError(f"The model file describes more than {max_bytes:,} bytes.")

    def visit_item(item: Any, depth: int) -> tuple[Any, int]:
        """Return the normalized ``item`` and its nesting height."""
        if isinstance(item, _SCALAR_TYPES):
            count_bytes(_ITEM_OVERHEAD_BYTES + (len(item) if isinstance(item, Sized) else 0))
            return item, 0
        if id(item) in memo:
            result, byte_count, height = memo[id(item)]
            count_bytes(byte_count + _ITEM_OVERHEAD_BYTES * (result is None))
            return result, height
        require_valid(depth < MAX_NESTING, "it is nested too deeply")
        memo[id(item)], start_bytes, height = (None, 0, 0), total_bytes, 0

        def visit_child(child: Any) -> Any:
            nonlocal height
            result, child_height = visit_item(child, depth + 1)
            height = max(height, child_height + 1)
            return result

        result = _rebuild_item(item, visit_child)
        require_valid(height < MAX_NESTING, "it is nested too deeply")
        count_bytes(_ITEM_OVERHEAD_BYTES + _measure_bytes(result))
        memo[id(item)] = result, total_bytes - start_bytes, height
        return result, height

    return visit_item(value, 0)[0]


def _measure_bytes(value: Any) -> int:
    """Return the size of an array or a string. A reader may widen any cell to 8 bytes."""
    if isinstance(value, np.ndarray):
        return max(value.itemsize, 8) * _count_cells(value.shape)
    return len(value) if isinstance(value, str | bytes | bytearray) else 0


def view_bytes(content: Any, dtype: np.dtype[Any]) -> Any:
    """Return ``content`` as an array. An array of objects as a buffer would expose its pointers."""
    require_valid(isinstance(content, bytes | bytearray | memoryview), "an array's buffer is not bytes")
    return np.frombuffer(content, dtype) if len(content) else np.zeros(0, dtype)


def build_array(dtype: np.dtype[Any], shape: Any, cells: Any, is_fortran: object = False) -> Any:
    """Return an array of ``dtype`` and ``shape`` from ``cells``.

    ``cells`` is a list in C order for an object array, and otherwise the array's bytes.
    """
    require_valid(all(type(size) is int and size >= 0 for size in shape), "an array has an invalid shape")
    require_valid(len(shape) <= 32 and _count_cells(shape) <= len(cells) + 2**16, "an array is truncated")
    if dtype == "O":
        require_valid(isinstance(cells, list), "an array of objects has no list of items")
        return np.fromiter(cells, object, len(cells)).reshape(shape)
    cells = cells.encode("latin-1") if isinstance(cells, str) else cells  # From Python 2
    array = view_bytes(cells, dtype)
    if dtype.kind == "U":
        code_points = np.frombuffer(cells, f"{dtype.byteorder}u4")
        require_valid((code_points < 0x110000).all(), "a string array has an invalid code point")
    return array.reshape(shape, order="F" if is_fortran else "C")


def build_dtype(record: Any) -> np.dtype[Any]:
    """Return the simple or flat structured dtype in ``record``. Dates and similar types stay bytes."""
    code, state = record.arguments[0], record.state
    code = f"V{code[1:]}" if code in ("M8", "m8", "c8", "c16", "f16") else code
    require_valid(_SIMPLE_DTYPE_PATTERN.fullmatch(code), "an array has an unsupported dtype")
    if not state[3]:
        return np.dtype("O" if code[0] == "O" else (">" if state[1] == ">" else "<") + code)
    formats, offsets = zip(*(state[4][name][:2] for name in state[3]), strict=True)
    require_valid(not any(field_format.state[3] for field_format in formats), "an array has an unsupported dtype")
    layout = {"names": list(state[3]), "formats": list(map(build_dtype, formats)), "offsets": offsets}
    dtype: np.dtype[Any] = np.dtype(layout | {"itemsize": state[5]})  # type: ignore[call-overload]
    return np.dtype(code) if dtype.hasobject else dtype


def _count_cells(shape: Any) -> int:
    """Return the cell count of ``shape``, with 0 as 1: an empty array can still have many rows."""
    return math.prod(max(size, 1) for size in shape)


def _rebuild_item(item: Any, visit_child: Any) -> Any:
    """Return ``item`` with ``visit_child`` applied to its children, and numpy records evaluated."""
    if isinstance(item, list | tuple):
        return list(map(visit_child, item))
    if isinstance(item, dict):
        return {key: visit_child(value) for key, value in item.items()}
    if isinstance(item, np.ndarray) and item.dtype == object:
        return build_array(item.dtype, item.shape, list(map(visit_child, item.flat)))
    if not isinstance(item, Record):
        return item
    if item.origin.key[0] in ("cloudpickle", "dill") and item.origin.name in _FUNCTION_FACTORIES:
        return item.origin
    arguments, state = visit_child(item.arguments), visit_child(item.state)
    match item.origin.key:
        case ("numpy", "_reconstruct"):
            return build_array(build_dtype(state[2]), state[1], state[4], state[3])
        case ("numpy", "_frombuffer"):
            array = build_array(build_dtype(arguments[1]), arguments[2], arguments[0], arguments[3] == "F")
            return array.transpose(arguments[4]) if arguments[4:] and arguments[4] else array
        case ("numpy", "scalar"):
            return build_array(build_dtype(arguments[0]), (), arguments[1]).item() if len(arguments[1]) else ""
        case ("numpy", "_ufunc_reconstruct"):
            return QualifiedName(*arguments)
        case ("_codecs", "encode") | (_, "bytes" | "bytearray"):
            text = arguments[0] if arguments else b""
            require_valid(isinstance(text, str | bytes | bytearray), "a byte string has no content")
            return text.encode("latin-1") if isinstance(text, str) else text
        case (_, "_reconstructor" | "__newobj__"):
            require_valid(isinstance(arguments[0], QualifiedName), "an object has no class")
            return _check_attributes(Record(arguments[0], arguments[1:], state))
    return _check_attributes(Record(item.origin, arguments, state))


def _check_attributes(record: Record) -> Record:
    """Return ``record``. Raise if an instance attribute overrides a library class's prediction."""
    for key, value in record.state.items() if isinstance(record.state, dict) else ():
        name = value.origin if isinstance(value, Record) else value
        if isinstance(name, QualifiedName) and _PREDICTION_ATTRIBUTES.fullmatch(str(key)[:100]):
            is_callable = not name.is_known or name.key == ("functools", "partial")
            if is_callable and record.origin.is_known:
                raise make_unknown_class_error(name)
    return record
