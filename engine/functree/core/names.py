"""Match user-supplied names, and format user-supplied text for messages."""

import re
import unicodedata
from collections.abc import Iterable
from difflib import get_close_matches

from functree.core.errors import InputError

_MAX_LISTED_NAMES = 12
_MAX_DISPLAY_LENGTH = 80
_CONTROL_CHARACTERS = re.compile("[\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069\ud800-\udfff\ufffe\uffff]")


def match_name(requested_name: str, known_names: Iterable[str], kind: str = "column") -> str:
    """Return the entry of ``known_names`` that equals ``requested_name`` up to case and whitespace.

    An exact match takes precedence. Raise ``InputError`` if no name or several names match.
    """
    names = list(known_names)
    matches = find_matching_names(requested_name, names)
    if len(matches) == 1:
        return matches[0]
    if matches:
        raise InputError(
            f"The {kind} {quote_text(requested_name)} could be any of {format_list(matches)}. Spell it exactly."
        )
    nearest = find_nearest_name(requested_name, names)
    hint = "" if nearest is None else f" Did you mean {quote_text(nearest)}?"
    if "," in requested_name and {part.strip() for part in requested_name.split(",")} <= set(names):
        hint = " To give several names, repeat the parameter or send a list."
    choices = f" The choices are {format_list(names)}." if names else ""
    raise InputError(f"There is no {kind} {quote_text(requested_name)}.{hint}{choices}")


def find_matching_names(requested_name: str, known_names: list[str]) -> list[str]:
    """Return the exact match for ``requested_name``, or else all matches up to case and whitespace."""
    if requested_name in known_names:
        return [requested_name]
    normalized_name = _normalize_name(requested_name)
    return [name for name in known_names if _normalize_name(name) == normalized_name]


def find_nearest_name(requested_name: str, known_names: Iterable[str]) -> str | None:
    """Return the entry of ``known_names`` most similar to ``requested_name``, or None."""
    by_normalized_name = {_normalize_name(name)[:_MAX_DISPLAY_LENGTH]: name for name in known_names}
    matches = get_close_matches(_normalize_name(requested_name)[:_MAX_DISPLAY_LENGTH], by_normalized_name, n=1)
    return by_normalized_name[matches[0]] if matches else None


def quote_text(text: str) -> str:
    """Return ``text`` quoted, on one line and truncated, for use in a message."""
    return repr(text if len(text) <= _MAX_DISPLAY_LENGTH else text[:_MAX_DISPLAY_LENGTH] + "…")


def format_list(texts: Iterable[str]) -> str:
    """Return the first ``_MAX_LISTED_NAMES`` of ``texts``, quoted, and the count of the remainder."""
    items = list(texts)
    joined = ", ".join(quote_text(text) for text in items[:_MAX_LISTED_NAMES])
    return joined if len(items) <= _MAX_LISTED_NAMES else f"{joined} and {len(items) - _MAX_LISTED_NAMES:,} more"


def format_columns(names: list[str]) -> str:
    """Return the phrase "the column ..." or "the columns ..." for ``names``."""
    return f"the column{'' if len(names) == 1 else 's'} {format_list(names)}"


def escape_control_characters(text: str) -> str:
    """Return ``text`` on one line, with terminal escapes and direction overrides escaped.

    These are also the characters that XML, and therefore SVG, cannot contain.
    """
    return _CONTROL_CHARACTERS.sub(lambda match: ascii(match[0])[1:-1], text)


def _normalize_name(name: str) -> str:
    return unicodedata.normalize("NFC", name).strip().casefold()
