"""Parser for skops files: a JSON tree that describes the objects, and one file per array."""

import io
import json
import re
import warnings
from collections.abc import Callable
from functools import cache
from tokenize import TokenError
from typing import Any

import numpy as np

from functree.core.names import escape_control_characters
from functree.model_io.format_versions import UnknownValueError, report_newer_format
from functree.model_io.pickles.records import QualifiedName, Record, build_array, report_malformed_records
from functree.model_io.source_model import make_damaged_error, require_valid

SCHEMA_FILE = "schema.json"
_OBJECT_LOADERS = ("ObjectNode", "TreeNode")
_IGNORED_LOADERS = re.compile(
    r"""(ConstructorFromReduce|DefaultDict|Loss|MaskedArray|Method|OperatorFunc|QuantileForest
    |RandomGenerator|RandomState|SGD|Slice|SparseMatrix|Bunch|_DictWithDeprecatedKeys)Node""",
    re.VERBOSE,
)
"""The loaders whose content no reader needs."""
_LATEST_TESTED_PROTOCOL = 2


def read_skops(schema: Any, read_member: Callable[[str], bytes]) -> Any:
    """Parse the skops ``schema`` into the same records as a pickle.

    ``read_member`` returns the bytes of a file in the archive.
    """
    read_cached_member = cache(read_member)
    read_array = cache(lambda name: _parse_npy(read_cached_member(name)))

    def parse_node(node: Any) -> Any:
        loader, content = node["__loader__"], node.get("content")
        match loader:
            case "JsonNode":
                return json.loads(content)
            case "ListNode" | "TupleNode" | "SetNode":
                return list(map(parse_node, content))
            case "DictNode":
                return {key: parse_node(child) for key, child in content.items()}
            case "BytesNode" | "BytearrayNode":
                return read_cached_member(node["file"])
            case "NdArrayNode" if node["type"] == "numpy":
                return read_array(node["file"])
            case "NdArrayNode":
                shape, cells = parse_node(node["shape"]), list(map(parse_node, content))
                require_valid(len(shape) <= 32, "an array has an invalid shape")
                for _ in shape[1:]:
                    require_valid(all(type(row) is list for row in cells), "an array's row is not a list")
                    cells = [cell for row in cells for cell in row]
                return build_array(np.dtype(object), shape, cells)
            case "FunctionNode" | "TypeNode":
                if isinstance(content, dict):  # Before protocol 1
                    return QualifiedName(content["module_path"], content["function"])
                return QualifiedName(node["__module__"], node["__class__"])
            case "DTypeNode":  # An empty array of that dtype
                return parse_node(content)
            case "PartialNode":
                return Record(QualifiedName("functools", "partial"), [parse_node(content["func"])])
        if loader not in _OBJECT_LOADERS and not _IGNORED_LOADERS.fullmatch(loader):
            raise UnknownValueError("__loader__", loader)
        state = parse_node(content) if content and loader in _OBJECT_LOADERS else None
        return Record(QualifiedName(node["__module__"], node["__class__"]), (), state)

    writer = f"skops {escape_control_characters(str(schema.get('_skops_version'))[:20])}"
    is_newer = schema.get("protocol", 0) > _LATEST_TESTED_PROTOCOL
    with report_newer_format(writer, is_newer), report_malformed_records():
        return parse_node(schema)


def _parse_npy(content: bytes) -> Any:
    """Parse the `.npy` file ``content``, and reject an array of objects."""
    stream, npy_format = io.BytesIO(content), np.lib.format
    is_version_1 = npy_format.read_magic(stream) == (1, 0)
    read_header = npy_format.read_array_header_1_0 if is_version_1 else npy_format.read_array_header_2_0
    try:
        with warnings.catch_warnings(action="ignore"):
            shape, is_fortran, dtype = read_header(stream)
    except SyntaxError, TokenError:
        raise make_damaged_error("an array has no header") from None
    require_valid(not dtype.hasobject, "an array of objects is stored as a pickle")
    array = build_array(dtype, shape, memoryview(content)[stream.tell() :], is_fortran)
    return array if array.ndim else array.item()
