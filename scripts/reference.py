"""Generate docs/reference.md and the result types from the declarations: `make reference`."""

import inspect
import re
from pathlib import Path

from fastapi import FastAPI
from typer import Typer
from typer.main import get_command

import functree
import functree_client
from functree.api.comparison import ModelComparison
from functree.api.results import RESULT_TYPES
from functree.queries import ROUTES, load_query_class
from functree.schemas.read_options import ReadOptions
from functree_service import cli
from functree_service.api.openapi import complete_openapi_schema
from functree_service.api.routes import ROUTERS
from functree_service.cli.queries import build_query_command
from scripts import result_types

ROOT = Path(__file__).parents[1]
PAGE_HEADER = """# Reference

`make reference` writes this page from the code. It lists the [queries](#queries),
[routes](#routes), [objects](#objects), [commands](#commands) and [Python names](#python).
A request's field has the same name as a keyword in Python and, with hyphens, as a flag.
"""
EXAMPLES = """In the examples, `rows` is a frame with the columns `age` and `dose`. The function
`predict` and the tree ensemble `model` give `age * dose + 2 * age`. `explanation`, `surrogate` and
`regressor` explain that, and `comparison` is of it with a base that lacks the product. `later` has
other rows and their outcome `y`, and `check` is the evaluation on those. `moved` is the drift
of those rows with 1 added to `age`, under a `max_change` of 0.1. A client's results have the
methods that are listed for the library's results, but for `save` and the plots."""
BOUND_LABELS = {"minimum": "from", "exclusiveMinimum": "above", "maximum": "up to", "maxItems": "at most"}


def render_files():
    """Return the expected content of each generated file, by path."""
    sections = {
        "Queries": render_queries(),
        "Routes": render_routes(schema := build_openapi_schema()),
        "Objects": render_objects(schema["components"]["schemas"]),
        "Commands": render_commands(),
        "Python": render_python_api(),
    }
    parts = (f"## {title}\n\n" + "\n\n".join(body) + "\n" for title, body in sections.items())
    return {
        ROOT / "docs/reference.md": "\n".join([PAGE_HEADER, *parts]),
        ROOT / "common/functree_common/results.py": result_types.render_source(),
    }


def build_openapi_schema():
    app = FastAPI(generate_unique_id_function=lambda route: route.name)
    for router in ROUTERS:
        app.include_router(router)
    complete_openapi_schema(app)
    return app.openapi()


def get_method_name(route):
    """Return the Python method name of ``route``: its declared name, its job kind, or the route itself."""
    return load_query_class(route).python_name or load_query_class(route).job_kind or route.replace("-", "_")


def render_queries():
    """Yield the Markdown blocks of the query overview."""
    rows = [
        (
            f"`{route}`",
            f"`{get_method_name(route)}`",
            query_class.__doc__,
            ", ".join(f"`{name}`" for name in (*query_class.tables, *query_class.model_fields)),
            format_link(query_class.get_reply_type().__name__) + (", from a job" if query_class.job_kind else ""),
            ", ".join(query_class.formats),
        )
        for route in ROUTES
        for query_class in [load_query_class(route)]
    ]
    yield "Each is a route under `/v1/surrogates/{id}`, a command of the same name, and a method."
    yield format_table(("Question", "Method", "Answer", "Fields", "Reply", "Also as"), rows)


def render_routes(schema):
    """Yield the Markdown blocks for each operation in the OpenAPI ``schema``."""
    read_option_names = set(ReadOptions.model_fields)
    for path, operations in schema["paths"].items():
        for method, operation in operations.items():
            yield f"### {method.upper()} {path}"
            content = next(iter(operation["responses"].values())).get("content", {})
            response_schema = content.get("application/json", {}).get("schema")
            yield operation["description"] + (f" It returns {format_type(response_schema)}." if response_schema else "")
            parameters = {
                parameter["name"]: parameter
                for parameter in operation.get("parameters", ())
                if parameter["in"] != "path"
            }
            rows = [
                build_field_row(name, parameter["schema"], parameter["required"], parameter["in"])
                for name, parameter in parameters.items()
                if name not in read_option_names
            ]
            bodies = operation.get("requestBody", {}).get("content", {})
            body = bodies.get("application/json", {}).get("schema", {})
            if "$ref" in body:
                yield f"The body is a {format_type(body)}."
            rows += build_field_rows(body.get("anyOf", [body])[-1], "body")
            if rows:
                yield format_table(("Field", "In", "Type", "Default", "Meaning"), rows)
            if read_option_names <= parameters.keys():
                yield (f"A table may be a part of a form, and {format_link('ReadOptions')} apply to it.")


def render_objects(schemas):
    """Yield a heading, a description and a field table for each of ``schemas``."""
    schemas = schemas | {"ReadOptions": ReadOptions.model_json_schema()}
    for name, schema in sorted(schemas.items()):
        yield f"### {name}"
        yield from filter(None, [schema.get("description")])
        yield format_table(("Field", "Type", "Default", "Meaning"), build_field_rows(schema))


def build_field_rows(schema, *location):
    required, properties = schema.get("required", ()), schema.get("properties", {})
    return [
        build_field_row(name, field_schema, name in required, *location) for name, field_schema in properties.items()
    ]


def build_field_row(name, schema, required, *location):
    """Return the table cells that describe the field ``name``."""
    has_default = not required and schema.get("default") not in (None, [], {})
    default = f"`{schema['default']}`" if has_default and "$ref" not in schema else ""
    label = f"`{name}`" + ("" if required else " (optional)")
    return label, *location, format_type(schema), default, schema.get("description", "")


def format_type(schema):
    """Format the type of the JSON ``schema`` as Markdown."""
    if "$ref" in schema:
        return format_link(schema["$ref"].rpartition("/")[2])
    if "anyOf" in schema:
        return " or ".join(dict.fromkeys(map(format_type, schema["anyOf"])))
    if "enum" in schema or "const" in schema:
        return ", ".join(f"`{value}`" for value in schema.get("enum") or [schema["const"]])
    name = schema.get("type", "any")
    item_schema = schema.get("items") or schema.get("additionalProperties")
    if isinstance(item_schema, dict):
        name += f" of ({format_type(item_schema)})" if "anyOf" in item_schema else f" of {format_type(item_schema)}"
    bounds = [f"{label} {schema[key]:,.0f}" for key, label in BOUND_LABELS.items() if key in schema]
    return " ".join([name, *bounds])


def render_commands():
    """Yield the Markdown blocks for each CLI command."""
    app = Typer(add_completion=False, rich_markup_mode=None)
    app.registered_commands = [c for c in cli.app.registered_commands if c.name not in ROUTES]
    for route in ROUTES:
        app.command(route)(build_query_command(route))
    for name, command in get_command(app).commands.items():
        yield f"### functree {name}"
        yield inspect.cleandoc(command.help)
        if rows := [(format_cli_parameter(parameter), parameter.help or "") for parameter in command.params]:
            yield format_table(("Argument or flag", "Meaning"), rows)


def format_cli_parameter(parameter):
    if parameter.param_type_name == "argument":
        return f"`{parameter.metavar}`"
    flags = ", ".join(f"`{flag}`" for flag in (*parameter.opts, *parameter.secondary_opts))
    return f"{flags} {parameter.metavar or ''}"


def collect_public_objects():
    """Return the public API objects by qualified name. A shared method is listed under its first class."""
    objects = {
        f"{module.__name__}.{name}": getattr(module, name)
        for module in (functree, functree_client)
        for name in module.__all__
    }
    objects |= {
        f"functree.{result_class.__name__}": result_class for result_class in (ModelComparison, *RESULT_TYPES.values())
    }
    for name, public_object in list(objects.items()):
        for base in getattr(public_object, "__mro__", ()):
            for member, value in vars(base).items() if base.__module__.startswith("functree") else ():
                is_public = not member.startswith(("_", "set_"))  # scikit-learn adds set_fit_request.
                if (
                    is_public
                    and inspect.getattr_static(public_object, member) is value
                    and value not in objects.values()
                ):
                    objects[f"{name}.{member}"] = value
    return objects


def render_python_api():
    """Yield the signature, docstring and example of each public object as Markdown."""
    yield EXAMPLES
    for name, public_object in sorted(collect_public_objects().items()):
        yield f"### {name}"
        if callable(public_object):
            signature = inspect.signature(public_object)
            unannotated_parameters = [
                parameter.replace(annotation=parameter.empty)
                for parameter in signature.parameters.values()
                if parameter.name != "self"
            ]
            yield f"`{name.rpartition('.')[2]}{inspect.Signature(unannotated_parameters)}`"
        text, prompt, example = inspect.getdoc(public_object).partition(">>>")
        prose, *sections = re.split(r"\n(?=\w+\n-+\n)", text)
        yield prose.strip().replace("``", "`")
        yield from (f"```text\n{section.strip()}\n```" for section in sections if not section.startswith("Examples"))
        yield f"```pycon\n{prompt}{example}\n```"


def format_link(name):
    return f"[{name}](#{name.lower()})"


def format_table(titles, rows):
    lines = [titles, ["---"] * len(titles), *rows]
    cells = ([" ".join(cell.split()).replace("|", "\\|") for cell in line] for line in lines)
    return "\n".join(f"| {' | '.join(line)} |" for line in cells)


if __name__ == "__main__":
    for path, content in render_files().items():
        path.write_text(content, "utf-8")
