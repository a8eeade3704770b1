"""Additions to the OpenAPI schema that FastAPI cannot derive."""

from typing import Any

from fastapi import FastAPI
from pydantic import BaseModel

from functree.schemas.base import get_json_types
from functree.schemas.read_options import ReadOptions
from functree_service.api.access import HEALTH_PATHS
from functree_service.api.errors import PROBLEM_MEDIA_TYPE
from functree_service.schemas.bodies import FILE_FIELDS
from functree_workers.schemas.jobs import ProblemInfo

_REF_TEMPLATE = "#/components/schemas/{model}"
_FILE_SCHEMA = {"type": "string", "format": "binary"}
_PROBLEM_CONTENT = {PROBLEM_MEDIA_TYPE: {"schema": {"$ref": _REF_TEMPLATE.format(model="ProblemInfo")}}}
_ERROR_RESPONSES = {
    "4XX": {"description": "The request was rejected; `detail` gives the cause.", "content": _PROBLEM_CONTENT},
    "5XX": {"description": "The service failed or is unavailable.", "content": _PROBLEM_CONTENT},
}


def build_table_body_schema(
    model: type[BaseModel], *, allow_raw_file: bool = False, json_field: str | None = None
) -> dict[str, Any]:
    """Return the ``openapi_extra`` for a ``model`` body that the route streams itself.

    With ``allow_raw_file``, the body may be the file itself. With ``json_field``, a JSON body may
    be the value of that field.
    """
    schema = model.model_json_schema(ref_template=_REF_TEMPLATE)
    definitions = schema.pop("$defs", {})
    fields = schema["properties"] | ReadOptions.model_json_schema()["properties"]
    if "model_file" in model.model_fields:
        fields |= {"model_file": {}, "preprocessor_file": {}}
    form_properties = {name: _build_form_field_schema(name, field) for name, field in fields.items()}
    content = {
        "multipart/form-data": {"schema": schema | {"properties": form_properties}},
        "application/json": {"schema": {"anyOf": [fields[json_field], schema]} if json_field else schema},
    }
    if "data" not in fields:
        del content["multipart/form-data"]
    if allow_raw_file:
        content["application/octet-stream"] = {"schema": _FILE_SCHEMA}
    is_required = allow_raw_file or "required" in schema or "model_file" in model.model_fields
    return {"requestBody": {"required": is_required, "content": content}, "$defs": definitions}


def complete_openapi_schema(app: FastAPI) -> None:
    """Add problem responses, security and body definitions to the cached schema of ``app``."""
    schema = app.openapi()
    components = schema["components"]["schemas"]
    for unused_name in ("HTTPValidationError", "ValidationError"):
        components.pop(unused_name, None)
    components["ProblemInfo"] = ProblemInfo.model_json_schema()
    schema["components"]["securitySchemes"] = {"key": {"type": "http", "scheme": "bearer"}}
    for path, operations in schema["paths"].items():
        for operation in operations.values():
            for name, definition in operation.pop("$defs", {}).items():
                components.setdefault(name, definition)
            _allow_empty_body(operation.get("requestBody", {}), components)
            operation["responses"].pop("422", None)
            operation["responses"] |= _ERROR_RESPONSES
            if path not in HEALTH_PATHS:
                operation["security"] = [{"key": []}, {}]


def _allow_empty_body(body: dict[str, Any], components: dict[str, Any]) -> None:
    """Mark ``body`` as optional if its schema has no required field; an empty body means ``{}``."""
    reference = body.get("content", {}).get("application/json", {}).get("schema", {}).get("$ref")
    if reference:
        body["required"] = "required" in components[reference.rpartition("/")[2]]


def _build_form_field_schema(name: str, field: dict[str, Any]) -> dict[str, Any]:
    """Convert the JSON schema ``field`` to the schema of the form field ``name``.

    Swagger UI submits whatever it shows in a field, so each field gets an empty example.
    """
    if name == "model_file":
        return _FILE_SCHEMA | {"description": "A saved model or an ONNX graph."}
    if name == "preprocessor_file":
        description = "The saved transformers that come before `model_file`, in order."
        return {"type": "array", "items": _FILE_SCHEMA, "description": description}
    if name in FILE_FIELDS:
        return _FILE_SCHEMA | {"description": "A table, as a file in any supported format."}
    types = get_json_types(field)
    if "object" in types:
        description = f"JSON text. {field.get('description', '')}".strip()
        field = {"type": "string", "description": description}
    empty_example: str | list[str] = [] if types - {"null"} == {"array"} else ""
    return {key: value for key, value in field.items() if key != "default"} | {"example": empty_example}
