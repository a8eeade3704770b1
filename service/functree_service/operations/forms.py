"""Conversion of a form's text fields to JSON values."""

from collections.abc import Mapping
from contextlib import suppress
from functools import cache
from typing import Any

from pydantic import BaseModel

from functree import InputError
from functree.backend.tables import Limits, parse_json
from functree.schemas.base import get_json_types
from functree_service.schemas.fields import add_error_context, build_duplicate_field_problem


def parse_form_values(
    form: Mapping[str, list[str]], models: tuple[type[BaseModel], ...], limits: Limits
) -> dict[str, Any]:
    """Convert the text fields of ``form`` to the JSON types that ``models`` declare.

    A list is a repeated field or JSON text, and an object is JSON text. Empty fields are omitted,
    because browsers submit unfilled inputs.
    """
    field_types = _get_field_types(models)
    non_empty_fields = {name: [text for text in texts if text] for name, texts in form.items()}
    return {
        name: _parse_field(name, texts, field_types[name], limits) for name, texts in non_empty_fields.items() if texts
    }


def _parse_field(name: str, texts: list[str], allowed_types: set[str], limits: Limits) -> Any:
    """Convert the ``texts`` of the field ``name`` to a value of one of ``allowed_types``."""
    if len(texts) > 1:
        if "array" not in allowed_types:
            raise build_duplicate_field_problem(name)
        return texts
    (text,) = texts
    first_character = text.lstrip()[:1]
    if "object" in allowed_types and (first_character == "{" or not allowed_types & {"string", "array"}):
        try:
            return parse_json(text.encode(), limits)
        except InputError as error:
            raise add_error_context(error, prefix=f"{name}: In a form, an object is JSON text.") from None
    if "array" in allowed_types and first_character == "[":
        with suppress(InputError):  # It may be a column name, such as "[kg] weight".
            return parse_json(text.encode(), limits)
    return [text] if "array" in allowed_types and "string" not in allowed_types else text


@cache
def _get_field_types(models: tuple[type[BaseModel], ...]) -> dict[str, set[str]]:
    """Return the JSON types that each field of ``models`` accepts."""
    return {
        name: get_json_types(field)
        for model in models
        for name, field in model.model_json_schema()["properties"].items()
    }
