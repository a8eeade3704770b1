"""Base classes of request and reply schemas, and formatting of validation errors."""

import json
import re
from collections.abc import Collection, Iterable, Mapping
from difflib import get_close_matches
from operator import itemgetter
from typing import Any

from pydantic import BaseModel, ConfigDict, GetCoreSchemaHandler, ValidationError, model_validator
from pydantic_core import CoreSchema, ErrorDetails, PydanticCustomError

from functree.core.errors import InputError

_MAX_ERRORS_SHOWN = 5
_MAX_NAME_LENGTH = 80
_UNION_TAG = re.compile(r"(constrained-)?(str|int|float|bool)|[a-z-]+\[.*\]")
_TYPE_DESCRIPTIONS = {
    "bool": "true or false",
    "int": "a whole number",
    "float": "a number",
    "string": "text",
    "list": "a list",
    "tuple": "a list",
}

Location = tuple[int | str, ...]


def _enable_fail_fast(schema: Any) -> None:
    """Set ``fail_fast`` on every list and dict in the core ``schema``, recursively.

    Otherwise a long list of invalid values takes seconds and far more memory than its JSON.
    """
    if isinstance(schema, dict):
        if schema.get("type") in ("list", "dict"):
            schema["fail_fast"] = True
        schema = list(schema.values())
    for child in schema if isinstance(schema, list | tuple) else ():
        _enable_fail_fast(child)


class RequestModel(BaseModel):
    """Base class of requests. Unknown fields and non-finite numbers are rejected."""

    model_config = ConfigDict(extra="forbid", allow_inf_nan=False, hide_input_in_errors=True)

    @classmethod
    def __get_pydantic_core_schema__(cls, source: type[BaseModel], handler: GetCoreSchemaHandler, /) -> CoreSchema:
        schema = handler(source)
        _enable_fail_fast(schema)
        return schema

    @model_validator(mode="before")
    @classmethod
    def _reject_unknown_fields(cls, value: Any) -> Any:
        """Raise a validation error if the mapping ``value`` has a key that is not a field."""
        if isinstance(value, Mapping):
            field_names = [field.alias or name for name, field in cls.model_fields.items()]
            for name in value:
                if name not in field_names:
                    message = format_unknown_name("field", str(name), field_names)
                    raise PydanticCustomError("unknown_field", "{message}", {"message": message})
        return value


class ReplyModel(BaseModel):
    """Base class of replies. Non-finite numbers are serialized as ``null``."""

    model_config = ConfigDict(ser_json_inf_nan="null", json_schema_serialization_defaults_required=True)

    def to_python(self) -> dict[str, Any]:
        """Return the reply in the form that the Python API returns."""
        return to_json_dict(self)


def to_json_dict(result: BaseModel) -> dict[str, Any]:
    """Return ``result`` as dicts and lists, exactly as an HTTP client would parse them."""
    reply: dict[str, Any] = json.loads(result.model_dump_json())
    return reply


def validate_fields[Schema: BaseModel](schema: type[Schema], fields: Mapping[str, Any]) -> Schema:
    """Build a ``schema`` instance from ``fields``. Raise ``InputError`` if they are invalid."""
    try:
        return schema.model_validate(fields)
    except ValidationError as errors:
        raise InputError(describe_errors(errors), "invalid_request") from None


def get_json_types(schema: Mapping[str, Any]) -> set[str]:
    """Return the JSON types that a field's ``schema`` allows. A ``$ref`` counts as an object."""
    if "anyOf" in schema:
        return {json_type for member in schema["anyOf"] for json_type in get_json_types(member)}
    return {"object" if "$ref" in schema else schema.get("type", "string")}


def format_unknown_name(kind: str, name: str, valid_names: Collection[str]) -> str:
    """Return the error message for an unknown field or parameter ``name``, with the closest of ``valid_names``."""
    name = name[:_MAX_NAME_LENGTH]
    if not valid_names:
        return f"Unknown {kind} {name!r}; none is accepted here."
    (closest_match,) = get_close_matches(name.lower(), valid_names, n=1, cutoff=0)
    return f"Unknown {kind} {name!r}; did you mean {closest_match!r}? Accepted: {', '.join(valid_names)}."


def describe_errors(errors: ValidationError | Iterable[ErrorDetails]) -> str:
    """Format pydantic ``errors`` as sentences that name each field and omit its value."""
    details = errors.errors(include_url=False) if isinstance(errors, ValidationError) else errors
    errors_by_path: dict[str, list[ErrorDetails]] = {}
    for error in _select_best_union_errors(list(details)):
        errors_by_path.setdefault(_format_field_path(_get_field_path(error)), []).append(error)
    sentences = [
        (f"{path}: " if path else "") + _format_value_errors(path_errors)
        for path, path_errors in list(errors_by_path.items())[:_MAX_ERRORS_SHOWN]
    ]
    if omitted_count := len(errors_by_path) - len(sentences):
        sentences.append(f"And {omitted_count} more.")
    return " ".join(sentences)


def _select_best_union_errors(errors: list[ErrorDetails]) -> list[ErrorDetails]:
    """Keep, for each union, the ``errors`` of the member whose validation got deepest.

    A value that matches no member of a union fails in all of them.
    """
    depth_by_member: dict[Location, tuple[int, list[int]]] = {}
    for error in errors:
        path = _get_field_path(error)
        indices = [segment for segment in path if isinstance(segment, int)]
        depth_by_member.setdefault(_get_union_member_location(error), (len(path), indices))
    max_depth_by_union = {member[:-1]: depth for member, depth in sorted(depth_by_member.items(), key=itemgetter(1))}
    best_members = {member for member, depth in depth_by_member.items() if depth == max_depth_by_union[member[:-1]]}
    return [error for error in errors if _get_union_member_location(error) in best_members]


def _is_union_tag(segment: int | str) -> bool:
    """Return True if the location ``segment`` names a union member, not a field or an index."""
    return isinstance(segment, str) and _UNION_TAG.fullmatch(segment) is not None


def _get_union_member_location(error: ErrorDetails) -> Location:
    """Return the location of ``error`` through its first union tag, or a unique key if it has none."""
    location = error["loc"]
    end_indices = (index + 1 for index, segment in enumerate(location) if _is_union_tag(segment))
    return (*location, "")[: next(end_indices, None)]


def _get_field_path(error: ErrorDetails) -> Location:
    """Return the location of ``error`` without union tags."""
    return tuple(segment for segment in error["loc"] if not _is_union_tag(segment))


def _format_field_path(path: Location) -> str:
    """Format a ``path`` such as ``("options", "forbid", 0)`` as ``options.forbid[0]``."""
    parts = (f"[{segment}]" if isinstance(segment, int) else f".{segment[:_MAX_NAME_LENGTH]}" for segment in path)
    return "".join(parts).removeprefix(".")


def _format_value_errors(errors: list[ErrorDetails]) -> str:
    """Return one sentence for the ``errors`` of one value, preferring any other error to a type error."""
    specific_messages = [error["msg"] for error in errors if not error["type"].endswith("_type")]
    if specific_messages:
        message = specific_messages[0].removeprefix("Value error, ")
        return message if message.endswith((".", "?")) else f"{message}."
    expected_types = (error["type"].removesuffix("_type") for error in errors)
    descriptions = (_TYPE_DESCRIPTIONS.get(name, "an object") for name in expected_types)
    return f"Should be {' or '.join(dict.fromkeys(descriptions))}."
