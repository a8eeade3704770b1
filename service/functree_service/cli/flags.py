"""Command-line flags generated from the fields of request models."""

import csv
import json
from collections.abc import Callable
from functools import wraps
from inspect import Parameter, Signature, signature
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import BaseModel, Field
from typer import Option

from functree import InputError
from functree.schemas.base import get_json_types
from functree.schemas.labels import parse_tags
from functree.schemas.read_options import ReadOptions

Fields = dict[str, Any]
FormatOption = Annotated[
    Literal["table", "json"] | None,
    Option(metavar="table|json", help="What to print: by default a table only on a terminal."),
]
UrlOption = Annotated[
    str | None, Option("--url", metavar="URL", help="Use this service, with the key in FUNCTREE_API_KEY.")
]
OutputOption = Annotated[
    list[Path] | None, Option(metavar="FILE", help="Also write this file, in the format of its suffix. Repeatable.")
]

_SINGULAR_FLAGS = {"features": "--feature", "classes": "--class", "model_columns": "--model-column"}
_SINGULAR_FLAGS |= {"tags": "--tag"}
_SCALAR_TYPES: Fields = {"integer": (int, "N"), "number": (float, "X"), "boolean": (bool, None)}


def _parse_objects(flag: str, texts: list[str]) -> list[Fields]:
    """Parse each of the ``texts`` of ``flag`` as a JSON object."""
    try:
        return [{**json.loads(text)} for text in texts]
    except ValueError, TypeError:
        raise InputError(f'{flag} takes JSON such as {{"size": ["S", "L"]}}.') from None


def parse_mapping(flag: str, texts: list[str]) -> Fields:
    """Parse ``texts`` as JSON objects, and merge them."""
    return {key: value for mapping in _parse_objects(flag, texts) for key, value in mapping.items()}


def _parse_given(flag: str, texts: list[str]) -> Fields:
    """Parse the ``--given`` values in ``texts``: column names or JSON objects."""
    return parse_mapping(flag, [text if text.startswith("{") else json.dumps({text: None}) for text in texts])


def _parse_tag_flags(flag: str, texts: list[str]) -> Fields:
    """Parse the ``--tag`` values in ``texts``: KEY:VALUE pairs or JSON objects."""
    objects = [text for text in texts if text.startswith("{")]
    return parse_mapping(flag, objects) | parse_tags([text for text in texts if text not in objects])


def _parse_smoother(flag: str, texts: list[str]) -> Any:
    """Parse the ``--smoother`` values in ``texts``: one NAME, or COL=NAME for each feature."""
    smoother_by_feature = dict(choice.rpartition("=")[::2] for choice in texts)
    if "" in smoother_by_feature and len(smoother_by_feature) > 1:
        raise InputError("Give --smoother either one NAME, or COL=NAME for each feature.")
    return smoother_by_feature.get("", smoother_by_feature)


_SHORTHAND_PARSERS: dict[str, tuple[str, Callable[[str, list[str]], Any]]] = {
    "given": ("COL|JSON", _parse_given),
    "tags": ("KEY:VALUE|JSON", _parse_tag_flags),
    "smoother": ("[COL=]NAME", _parse_smoother),
    "forbid": ("COL,COL", lambda _, texts: [next(csv.reader([names]), []) for names in texts]),
}


class FlagGroup:
    """One flag for each field of ``model``. A list is a repeated flag, and an object is JSON."""

    def __init__(self, model: type[BaseModel], *excluded_fields: str) -> None:
        self._parsers: dict[str, Callable[[str, list[str]], Any]] = {}
        self.parameters: list[Parameter] = []
        for name, schema in model.model_json_schema()["properties"].items():
            if name not in excluded_fields:
                self.add_parameter(name, self._build_option(name, schema))

    def add_parameter(self, name: str, annotation: Any, *, required: bool = False) -> None:
        """Add the keyword-only parameter ``name``, which defaults to None unless ``required``."""
        default = Parameter.empty if required else None
        self.parameters.append(Parameter(name, Parameter.KEYWORD_ONLY, default=default, annotation=annotation))

    def pop_fields(self, values: Fields) -> Fields:
        """Remove this group's flags from ``values``, and return the fields that were set."""
        flag_values = {flag.name: values.pop(flag.name) for flag in self.parameters}
        fields = {name: value for name, value in flag_values.items() if value not in (None, [])}
        for name in fields.keys() & self._parsers:
            fields[name] = self._parsers[name](_format_flag_name(name), fields[name])
        return fields

    def _build_option(self, name: str, schema: Fields) -> Any:
        """Return the Typer annotation for the field ``name`` with the JSON ``schema``."""
        types, first_schema = get_json_types(schema), schema.get("anyOf", [schema])[0]
        python_type, metavar = _SCALAR_TYPES.get(first_schema.get("type"), (str, "TEXT"))
        if choices := first_schema.get("enum"):
            python_type, metavar = Literal[tuple(choices)], "|".join(choices)
        if name in _SHORTHAND_PARSERS:
            metavar, self._parsers[name] = _SHORTHAND_PARSERS[name]
        elif "object" in types | get_json_types(first_schema.get("items", {})):
            metavar, self._parsers[name] = ("JSON", parse_mapping if "object" in types else _parse_objects)
        help_text = schema.get("description", "").replace("`", "")
        if types & {"array", "object"}:
            python_type, help_text = list[str], f"{help_text} Repeatable."
        flag_names = [_SINGULAR_FLAGS[name], _format_flag_name(name)] if name in _SINGULAR_FLAGS else []
        return Annotated[python_type | None, Option(*flag_names, metavar=metavar, help=help_text)]


def _format_flag_name(name: str) -> str:
    return f"--{name.replace('_', '-')}"


class SavedModelFlags(BaseModel):
    """The flags that give a saved explanation its model again."""

    model: str = Field(description="The explained model, to call again: a file, or the JSON object of a live model.")
    predict: str = Field(description="MODULE:NAME of the explained Python function or fitted model, to call again.")
    preprocessor: list[str] = Field(description="A saved transformer that comes before the model.")


ReadFlags = Annotated[Fields, FlagGroup(ReadOptions)]


def expand_flag_groups(command: Callable[..., None], **extra_groups: FlagGroup) -> Callable[..., None]:
    """Wrap ``command`` so that Typer sees the individual flags of each flag group.

    The groups are the ``FlagGroup`` annotations of its parameters, and ``extra_groups``.
    """
    parameters = signature(command).parameters
    groups = dict(extra_groups)
    for name, parameter in parameters.items():
        if isinstance(metadata := getattr(parameter.annotation, "__metadata__", [None])[0], FlagGroup):
            groups.setdefault(name, metadata)
    expanded_parameters = [
        flag.replace(kind=Parameter.KEYWORD_ONLY)
        for name, parameter in parameters.items()
        for flag in (groups[name].parameters if name in groups else [parameter])
    ]

    @wraps(command)
    def run_command(**values: Any) -> None:
        fields = {name: group.pop_fields(values) for name, group in groups.items()}
        command(**values, **fields)

    vars(run_command)["__signature__"] = Signature(expanded_parameters)
    run_command.__annotations__ = {flag.name: flag.annotation for flag in expanded_parameters}
    return run_command
