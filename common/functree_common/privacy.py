"""Redaction of row-level values from HTML reports and MLflow logs, which are shared widely."""

import re
from collections.abc import Iterable
from typing import Any

MIN_LEVEL_ROWS = 5
"""A level in fewer rows may identify them, so it is pooled with the other such levels."""
RARE_LEVELS = "(rare levels)"
"""The label of the pooled levels."""

_CODES_QUOTING_CELLS = {
    "encoding_guessed",
    "footer_skipped",
    "one_hot_detected",
    "rows_skipped",
    "similar_categories",
    "stray_values",
    "unseen_category",
}
_STRING_LITERAL = re.compile(r"""\B'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*\"""")
_REDACTED = "[withheld]"


def redact_warning(code: str, message: str, features: Iterable[str]) -> str:
    """Return `message` without the cell values that it quotes. The names in `features` stay."""
    if code not in _CODES_QUOTING_CELLS:
        return message
    names = set(map(repr, features))
    message = _STRING_LITERAL.sub(lambda match: match[0] if match[0] in names else _REDACTED, message)
    return message.replace(f"{_REDACTED}, ", "")


def redact_result(value: Any) -> Any:
    """Return a copy of a JSON result without example rows, lists of levels and quoted cells."""
    match value:
        case {"code": str(code), "message": str(message), "features": features}:
            return value | {"message": redact_warning(code, message, features)}
        case {"rule": str(), "example": dict()}:
            return value | {"example": None}
        case {"text": str(), "levels": list()}:
            return {key: item for key, item in value.items() if key != "levels"}
        case {"type": str(), "indicators": [_, *_]}:
            return {key: item for key, item in value.items() if key != "indicators"}
        case dict():
            return {key: redact_result(item) for key, item in value.items()}
        case list():
            return list(map(redact_result, value))
    return value
