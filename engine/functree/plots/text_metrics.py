"""Text measurement, truncation and font fallback."""

import unicodedata
from functools import lru_cache
from pathlib import Path

from matplotlib import get_data_path
from matplotlib.font_manager import fontManager, get_font
from matplotlib.ft2font import LoadFlags

from functree.core.names import escape_control_characters

FONT_FAMILY = "DejaVu Sans"
"""The font in which text is measured. It is wide, so text that fits in it also fits in a browser's font."""

_FONT_FILE = Path(get_data_path(), "fonts", "ttf", "DejaVuSans.ttf")
_MAX_CHARACTERS = 200


def measure_text_width(text: str, font_size: float) -> float:
    return font_size * sum(map(_measure_character_width, text))


@lru_cache(maxsize=4096)
def truncate_text(text: str, max_width: float, font_size: float) -> str:
    """Remove the middle of ``text`` until it fits ``max_width``. Similar names usually differ at their ends."""
    text = escape_control_characters(text)
    if measure_text_width(text, font_size) <= max_width:
        return text
    for retained_length in range(min(len(text), _MAX_CHARACTERS) - 1, 1, -1):
        tail_length = retained_length * 2 // 5
        truncated = f"{text[: retained_length - tail_length]}…{text[len(text) - tail_length :]}"
        if measure_text_width(truncated, font_size) <= max_width:
            return truncated
    return f"{text[0]}…"


def find_fallback_families(text: str) -> list[str]:
    """Return installed font families for the characters of ``text`` that the default font lacks."""
    return sorted({name for name in map(_find_fallback_family, text) if name}, key=_get_family_sort_key)


@lru_cache(maxsize=4096)
def _measure_character_width(character: str) -> float:
    """Return the advance width of ``character`` in em."""
    if unicodedata.combining(character):
        return 0.0
    if not _has_glyph(_FONT_FILE, character):
        return 1.0
    font = get_font(_FONT_FILE)
    return font.load_char(ord(character), LoadFlags.NO_SCALE).horiAdvance / font.units_per_EM


@lru_cache(maxsize=4096)
def _find_fallback_family(character: str) -> str | None:
    if _has_glyph(_FONT_FILE, character):
        return None
    fonts = sorted(fontManager.ttflist, key=lambda font: _get_family_sort_key(font.name))
    return next((font.name for font in fonts if _has_glyph(font.fname, character)), None)


def _get_family_sort_key(family: str) -> tuple[bool, str]:
    """Return a sort key that puts the Last Resort font, whose glyphs are placeholders, last."""
    return family.startswith("Last Resort"), family


def _has_glyph(font_path: str | Path, character: str) -> bool:
    try:
        return get_font(font_path).get_char_index(ord(character)) != 0
    except OSError:
        return False
