"""Formatting of numbers, levels and effect names for display."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from itertools import takewhile

from functree.core.features import Level

MISSING_LABEL = "(missing)"
_CONTEXT_CHARACTERS = 4
"""The characters that a truncated name keeps at its start, and before its first difference from other names."""


def format_number(value: float, digits: int = 3) -> str:
    """Format ``value`` with ``digits`` significant digits, keeping the full integer part up to ten million."""
    magnitude = abs(value)
    if magnitude and not 1e-4 <= magnitude < 1e7:
        mantissa, exponent = f"{value:.{digits - 1}e}".split("e")
        text = f"{mantissa.rstrip('0').rstrip('.')}e{int(exponent)}"
    elif magnitude >= 10 ** (digits - 1):
        text = f"{value:,.0f}" if magnitude >= 10_000 else f"{value:.0f}"
    else:
        text = f"{value + 0.0:.{digits}g}"
    return text.replace("-", "−")


def format_signed(value: float) -> str:
    return f"+{format_number(value)}" if value > 0 else format_number(value)


def format_distinct_numbers(values: Sequence[float]) -> list[str]:
    """Format ``values`` with the fewest digits, from 3, that keep them distinct."""
    for digits in range(3, 17):
        labels = [format_number(value, digits) for value in values]
        if len(set(labels)) == len(set(values)):
            break
    return labels


def format_level(value: Level | None) -> str:
    """Format a category level, with placeholders for a missing value and for an empty string."""
    if value is None:
        return MISSING_LABEL
    return str(value).lower() if isinstance(value, bool) else str(value) or "(empty)"


def format_percent(share: float) -> str:
    """Format ``share`` as a percentage that is 0% or 100% only if ``share`` is exactly 0 or 1."""
    if 0 < share < 0.001:
        return "<0.1%"
    if 0.999 < share < 1:
        return ">99.9%"
    return f"{share:.1%}" if 0 < share < 0.0095 or 0.99 < share < 1 else f"{share:.0%}"


def format_strength(value: float) -> str:
    return "<0.001" if 0 < value < 0.0005 else f"{value:.3f}"


def format_interval(bounds: tuple[float, float]) -> str:
    return f"{bounds[0]:.3f}–{bounds[1]:.3f}"


def format_factors(features: Iterable[str]) -> list[str]:
    """Return ``features`` as the factors of a product, with parentheses around a group that is named as a sum."""
    names = list(features)
    return [f"({name})" if " + " in name and len(names) > 1 else name for name in names]


def format_effect_name(features: Iterable[str]) -> str:
    return " × ".join(format_factors(features))


def truncate_distinct(names: Sequence[str], truncation: int | Callable[[str], str]) -> list[str]:
    """Remove the middle of each of ``names``, keeping them distinct. ``truncation`` is a maximum
    length or a truncating function.
    """

    def truncate_name(name: str) -> str:
        if not isinstance(truncation, int):
            return truncation(name)
        tail_length = truncation // 3
        return name if len(name) <= truncation else f"{name[: truncation - tail_length - 1]}…{name[-tail_length:]}"

    names_by_text = defaultdict(list)
    for name in dict.fromkeys(names):
        names_by_text[truncate_name(name)].append(name)
    text_by_name = {name: text for text, colliding_names in names_by_text.items() for name in colliding_names}
    for colliding_names in (colliding_names for colliding_names in names_by_text.values() if len(colliding_names) > 1):
        common_prefix = takewhile(lambda characters: len(set(characters)) == 1, zip(*colliding_names, strict=False))
        start = len(list(common_prefix)) - _CONTEXT_CHARACTERS
        if start > _CONTEXT_CHARACTERS + 1:
            shortened_names = [f"{name[:_CONTEXT_CHARACTERS]}…{name[start:]}" for name in colliding_names]
            texts = truncate_distinct(shortened_names, truncation)
        else:
            texts = [f"{truncate_name(name)} ({number})" for number, name in enumerate(colliding_names, 1)]
        text_by_name |= zip(colliding_names, texts, strict=True)
    return [text_by_name[name] for name in names]


def format_count(count: int, noun: str) -> str:
    """Format ``count`` with ``noun``, pluralized if necessary."""
    return f"1 {noun}" if count == 1 else f"{count:,} {noun}s"


def describe_prediction(scale: str, units: str, has_calibrator: bool) -> str:
    """Return the name of the quantity whose mean a drift reports, for ``scale`` and ``units``."""
    if has_calibrator:
        return "probability" if units == "outcome" else "uncalibrated score"
    if units == "outcome":
        return "probability" if scale == "logit" else "prediction"
    return {"logit": "score in log-odds", "log": "score on the log scale"}.get(scale, "prediction")


def describe_omitted_changes(changes: Sequence[float]) -> list[str]:
    """Return a note on the total of the ``changes`` of features that a drift chart omits, if there are any."""
    note = f"The other {format_count(len(changes), 'feature')}: {format_signed(sum(changes))} in all."
    return [note] if changes else []


def describe_basis(basis: str, sampled_rows: int | None = None) -> str:
    """Return the sentence that says whether a chart shows the model's predictions or the function tree's."""
    source = "calls to the model" if basis == "model" else "the function tree"
    return f"Computed from {source}" + (f", on {sampled_rows:,} of the rows." if sampled_rows else ".")
