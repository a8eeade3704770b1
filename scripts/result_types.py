"""Generate the Python source of the result types and of the client's route lists."""

from functree.queries import ROUTES, load_query_class
from functree.schemas.base import RequestModel
from functree.schemas.comparisons import ComparisonResult

MODULE_HEADER = '''"""Result types. `make reference` generates this file."""

from typing import Any, NotRequired, TypedDict
'''
SCALAR_TYPES = {"string": "str", "integer": "int", "number": "float", "boolean": "bool", "null": "None"}
UNTYPED_ROUTES = {"tree", "predict", "strengths"}
"""``tree`` returns a generic record. The methods of the other routes return part of the reply."""


def render_source():
    """Return the source of ``functree_common/results.py``."""
    query_classes = {route: load_query_class(route) for route in ROUTES}
    job_routes = [route for route, query_class in query_classes.items() if query_class.job_kind]
    table_routes = {
        route
        for route, query_class in query_classes.items()
        if any(table.required for table in query_class.tables.values())
    }
    post_routes = [
        route
        for route, query_class in query_classes.items()
        if (route in table_routes or query_class.query_string_model) and route not in job_routes
    ]
    replies = [
        query_class.get_reply_type() for route, query_class in query_classes.items() if route not in UNTYPED_ROUTES
    ]
    classes = {}
    for reply in [*replies, ComparisonResult]:
        schema = reply.model_json_schema(mode="serialization")
        define_typed_dict(reply.__name__, schema, schema.get("$defs", {}), classes)
    routes = f"JOB_ROUTES = {job_routes}\nPOST_ROUTES = {post_routes}\n".replace("'", '"')
    return "\n\n".join([f"{MODULE_HEADER}\n{routes}", *classes.values()])


def define_typed_dict(name, schema, definitions, classes):
    """Add the source of the TypedDict ``name`` to ``classes``, after its dependencies. Return ``name``."""
    lines = []
    for field, field_schema in schema["properties"].items():
        annotation = format_annotation(field_schema, definitions, classes)
        is_required = field in schema.get("required", ())
        lines.append(f"    {field}: {annotation if is_required else f'NotRequired[{annotation}]'}\n")
    classes.setdefault(name, f"class {name}(TypedDict):\n{''.join(lines)}")
    return name


def format_annotation(schema, definitions, classes):
    """Return the type annotation for the JSON ``schema``, adding referenced types to ``classes``."""

    def format_subschema(subschema):
        return format_annotation(subschema, definitions, classes) if isinstance(subschema, dict) else "Any"

    if "$ref" in schema:
        name = schema["$ref"].rpartition("/")[2]
        if name in collect_subclass_names(RequestModel):
            return "dict[str, Any]"
        return define_typed_dict(name, definitions[name], definitions, classes)
    if "anyOf" in schema:
        members = dict.fromkeys(map(format_subschema, schema["anyOf"]))
        return " | ".join(members) if len(members) < 4 else "Any"
    if schema.get("type") == "array":
        return f"list[{format_subschema(schema.get('prefixItems', [schema.get('items')])[0])}]"
    if schema.get("type") == "object":
        return f"dict[str, {format_subschema(schema.get('additionalProperties'))}]"
    return SCALAR_TYPES.get(schema.get("type"), "Any")


def collect_subclass_names(base):
    return {
        name for subclass in base.__subclasses__() for name in (subclass.__name__, *collect_subclass_names(subclass))
    }
