"""Detection of a model file's format from its content. No code in a file is executed."""

import json
import re
from collections.abc import Callable
from typing import Any

from functree.core.errors import InputError, LimitError
from functree.model_io.catboost import cbm_format
from functree.model_io.catboost.reader import read_catboost
from functree.model_io.export_format import EXPORT_FORMAT, read_export
from functree.model_io.lightgbm.reader import read_lightgbm
from functree.model_io.source_model import SourceModel, make_damaged_error, make_mismatch_error
from functree.model_io.xgboost import binary_format
from functree.model_io.xgboost.reader import read_xgboost
from functree.model_io.xgboost.ubjson import read_ubjson

MAX_PARSED_BYTES = 2**29
"""Size limit for these formats, which take several times their size in memory. Not for pickles."""
ROUNDS_REQUIRE_BOOSTER_MESSAGE = "`model_rounds` requires a native XGBoost, LightGBM or CatBoost model file."

ONNX_PATTERN = re.compile(rb"\x08[\x01-\x1f][\x12\x1a\x22\x28\x32\x3a\x42]")
"""A `ModelProto` starts with its `ir_version`, and then the tag of another of its fields."""

_SAVE_HINT = (
    "Save the model with `joblib.dump`, with its library's `save_model`, as in `model.save_model(\""
    'model.ubj")`, or as an ONNX file.'
)
_UNSUPPORTED_HINT = (
    "which functree does not read. Convert it to ONNX, give a function that calls it in `predict`, or serve it and "
    "explain it as a live model"
)
_UNSUPPORTED_FORMATS = {
    rb"version https://git-lfs": "a Git LFS pointer, not the model. Run `git lfs pull` to fetch it",
    rb"outs:\r?\n": "a DVC pointer, not the model. Run `dvc pull` and give the file that it names",
    rb"(?i)\s*<(!doctype )?html": "a web page, not the model. Download the raw file",
    rb"PAR1": "a Parquet table. The model and the data may be swapped",
    rb"(?s).{0,200}<PMML": f"a PMML document, {_UNSUPPORTED_HINT}",
    rb"\x89HDF": f"an HDF5 file, as Keras writes, {_UNSUPPORTED_HINT}",
    rb"(RDX[23]\n)?X\n\0\0\0[\x02\x03]": f"a serialized R object, {_UNSUPPORTED_HINT}",
}
"""Descriptions of files that are passed by mistake, by header pattern."""
_LEADING_WHITESPACE = rb"(\xef\xbb\xbf)?\s*"

Parser = Callable[[bytes], Any]
"""Converts a file's content to a record or to text."""


class OnnxFileError(InputError):
    """Raised if a model file is an ONNX graph, which is run and not parsed. ``content`` is the unpacked file."""

    def __init__(self, content: bytes):
        super().__init__("The file is an ONNX graph, which can be used only as the whole model.", "unreadable_model")
        self.content = content


def parse_json(content: bytes) -> Any:
    try:
        return json.loads(content)
    except (ValueError, RecursionError) as error:
        raise make_damaged_error(f"it is not valid JSON ({str(error)[:100]})") from None


_PARSERS: dict[bytes, Parser] = {
    binary_format.HEADER_PATTERN: binary_format.parse_binary,
    rb"CBM1": cbm_format.parse_cbm,
    rb"\{[LlIUi#]": read_ubjson,
    _LEADING_WHITESPACE + rb"\{": parse_json,
    _LEADING_WHITESPACE + rb"tree\r?\n": lambda text: text.decode("utf-8-sig", "replace"),
}
"""The parser of each format, by header pattern. Objects and pickles are read by ``fitted_objects``."""


def find_parser(header: bytes) -> Parser | None:
    """Return the first of ``_PARSERS`` whose pattern matches ``header``, or None."""
    return next((parse for pattern, parse in _PARSERS.items() if re.match(pattern, header, re.DOTALL)), None)


def identify_unsupported_format(header: bytes) -> str | None:
    """Return the description in ``_UNSUPPORTED_FORMATS`` that matches ``header``, or None."""
    return next((description for magic, description in _UNSUPPORTED_FORMATS.items() if re.match(magic, header)), None)


def parse_content(content: bytes) -> Any:
    """Parse ``content`` in its detected format, and raise if the format is not supported."""
    check_parsed_bytes(len(content))
    if (parse := find_parser(content)) is None:
        if description := identify_unsupported_format(content):
            raise InputError(f"The model file is {description}.", "unreadable_model")
        raise make_unreadable_error(f"The model file is {'in no known format' if content else 'empty'}.")
    return parse(content)


def check_parsed_bytes(byte_count: int) -> None:
    if byte_count > MAX_PARSED_BYTES:
        raise LimitError(
            f"The model has more than {MAX_PARSED_BYTES:,} bytes, the limit for formats other than pickle."
        )


def read_model_file(content: bytes, rounds: int | None = None, *, use_best_iteration: bool = True) -> SourceModel:
    """Read the model in ``content``.

    ``rounds`` limits a booster to its first rounds. ``use_best_iteration`` limits XGBoost to the
    rounds up to its `best_iteration`.
    """
    if isinstance(record := parse_content(content), str):
        return read_lightgbm(record.lstrip(), rounds)
    if record.get("format") == EXPORT_FORMAT:
        if rounds is not None:
            raise make_mismatch_error(ROUNDS_REQUIRE_BOOSTER_MESSAGE)
        return read_export(record)
    if "learner" in record or "Model" in record:
        return read_xgboost(record.get("Model", record), rounds, use_best_iteration=use_best_iteration)
    if "features_info" in record:
        return read_catboost(record, rounds)
    raise make_unreadable_error("The JSON file is not a saved model. A dump of the trees is not enough.")


def make_unreadable_error(cause: str) -> InputError:
    """Return an `unreadable_model` error that states ``cause`` and how to save a model."""
    return InputError(f"{cause} {_SAVE_HINT}", "unreadable_model")
