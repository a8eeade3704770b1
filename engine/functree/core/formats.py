"""The format version of stored records, and array serialization without pickle."""

import io
import json
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from functree.core.errors import UnknownFormatError

FORMAT_VERSION = 1

Arrays = Mapping[str, NDArray[Any] | None]


def check_format(record: Mapping[str, Any]) -> None:
    """Raise ``UnknownFormatError`` unless ``record`` has the current ``format_version``."""
    version = record.get("format_version")
    if version != FORMAT_VERSION:
        raise UnknownFormatError(
            f"A stored record has format {version}, and this release reads format "
            f"{FORMAT_VERSION}. Run the release that wrote it, or a later one."
        )


def pack_record(record: Mapping[str, Any], arrays: Arrays) -> bytes:
    """Serialize ``record`` and ``arrays`` as an ``.npz`` file, omitting arrays that are None."""
    text = json.dumps({"format_version": FORMAT_VERSION, **record}, allow_nan=False)
    stored_arrays: dict[str, Any] = {name: array for name, array in arrays.items() if array is not None}
    file = io.BytesIO()
    np.savez(file, record=np.frombuffer(text.encode(), dtype=np.uint8), **stored_arrays)
    return file.getvalue()


def unpack_record(content: bytes) -> tuple[dict[str, Any], dict[str, NDArray[Any]]]:
    """Deserialize the output of ``pack_record``, checking its format version."""
    with np.load(io.BytesIO(content), allow_pickle=False) as file:
        arrays = dict(file)
    record = json.loads(arrays.pop("record").tobytes())
    check_format(record)
    return record, arrays
