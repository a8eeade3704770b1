"""The model in the pickle of an explanation. It is a nested pickle, which ``functree.load`` never opens."""

import pickle
import warnings
from pathlib import Path
from typing import Any

from functree.analysis.analysis import Analysis
from functree.analysis.builders.attachment import attach_model
from functree_common.model_inspection import is_onnx_session, read_session_file

ModelArguments = dict[str, Any]
"""The keyword arguments of ``attach_model`` that hold the user's model."""

_REMEDY = "`functree.load(path, model=...)` attaches it again."


def pack_model(arguments: ModelArguments) -> bytes | None:
    """Pickle ``arguments``, with the content of each file. Warn and return None if that fails."""
    try:
        return pickle.dumps(_read_files(arguments))
    except Exception as error:  # A user's class can raise anything.
        message = f"The model cannot be pickled ({error}), so the pickled explanation will use its function tree."
        warnings.warn(f"{message} {_REMEDY}", stacklevel=2)
        return None


def restore_model(analysis: Analysis, content: bytes) -> tuple[Analysis, ModelArguments]:
    """Attach the model in ``content`` to ``analysis``. Warn instead if it cannot be loaded, or has changed.

    This unpickles ``content``, so only ``__setstate__`` may call it, when the caller already trusts the pickle.
    """
    try:
        arguments = pickle.loads(content)
        return attach_model(analysis, **arguments), arguments
    except Exception as error:
        message = f"The explanation uses its function tree, because its model was not restored ({error})."
        warnings.warn(f"{message} {_REMEDY}", stacklevel=2)
        return analysis, {}


def _read_files(value: Any) -> Any:
    if is_onnx_session(value):
        return read_session_file(value)
    if type(value) is dict:
        return {key: _read_files(item) for key, item in value.items()}
    if type(value) is list:
        return list(map(_read_files, value))
    return value.read_bytes() if isinstance(value, Path) and not value.is_dir() else value
