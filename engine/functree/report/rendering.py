"""Page rendering: the templates, the scripts, and the content security policy that allows only those scripts."""

import base64
import hashlib
import json
import re
from collections.abc import Sequence
from dataclasses import replace
from functools import cache
from importlib.resources import files
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from jinja2 import Environment, PackageLoader, StrictUndefined
from markupsafe import Markup

from functree.core.errors import Notice
from functree.core.names import escape_control_characters
from functree.presentation import labels
from functree.presentation.cautions import collect_cautions, describe_intervals, get_cautions, is_unreliable
from functree.report import sentences
from functree_common.fields import Json
from functree_common.privacy import redact_warning
from functree_common.version import VERSION

_PAGE_SCRIPTS = ("charts.js", "page.js")


def _escape_unprintable(value: object) -> object:
    return escape_control_characters(value) if isinstance(value, str) and not isinstance(value, Markup) else value


def _format_inline_code(message: str) -> Markup:
    """Wrap the backticked parameters of ``message`` in <code>. Quoted text is user data and is left unchanged."""
    parts = re.split(r"""(\B'.*?'\B|".*?"|`[^`]+`)""", escape_control_characters(message))
    return Markup("").join(
        Markup("<code>{}</code>").format(part[1:-1]) if index % 2 and part[0] == "`" else part
        for index, part in enumerate(parts)
    )


def _sort_distinct_codes_first(warnings: list[Notice]) -> list[Notice]:
    """Move the first warning of each code to the front, so that one repeated for every class does
    not hide the others.
    """
    first_by_code = {warning.code: warning for warning in reversed(warnings)}
    return sorted(warnings, key=lambda warning: warning is not first_by_code[warning.code])


def _redact_warnings(warnings: list[Notice]) -> list[Notice]:
    return [
        replace(warning, message=redact_warning(warning.code, warning.message, warning.features))
        for warning in warnings
    ]


_TEMPLATE_ENVIRONMENT = Environment(
    loader=PackageLoader("functree.report"),
    autoescape=True,
    undefined=StrictUndefined,
    finalize=_escape_unprintable,
    trim_blocks=True,
    lstrip_blocks=True,
)
_TEMPLATE_ENVIRONMENT.filters.update(
    format_name=sentences.format_name,
    escape_control_characters=escape_control_characters,
    format_effect_name=sentences.format_effect_name,
    format_names=lambda names: sentences.format_list([sentences.format_name(name) for name in names]),
    format_strength=labels.format_strength,
    format_count=labels.format_count,
    format_number=labels.format_number,
    format_signed=labels.format_signed,
    format_percent=labels.format_percent,
    format_level=labels.format_level,
    format_range=lambda bounds: " to ".join(map(labels.format_number, bounds)),
    get_cautions=get_cautions,
    collect_cautions=collect_cautions,
    is_unreliable=is_unreliable,
    format_interval=labels.format_interval,
    describe_intervals=describe_intervals,
    sort_stable_first=sentences.sort_stable_first,
    sort_distinct_codes_first=_sort_distinct_codes_first,
    redact_warnings=_redact_warnings,
    format_inline_code=_format_inline_code,
)


@cache
def _load_scripts() -> tuple[Markup, ...]:
    """Return plotly.js from the plotly package, which is not imported, followed by the page scripts."""
    package = find_spec("plotly")
    if package is None or package.origin is None:
        raise ModuleNotFoundError("HTML pages require the package plotly, which is not installed.")
    plotly_path = Path(package.origin).with_name("package_data") / "plotly.min.js"
    script_files = (files("functree.report") / "templates" / name for name in _PAGE_SCRIPTS)
    page_script = "".join(script_file.read_text("utf-8") for script_file in script_files)
    return Markup(plotly_path.read_text("utf-8")), Markup(page_script)


@cache
def build_content_security_policy() -> str:
    """Return the content security policy of every page, which allows the bundled scripts and no network access."""
    hashes = (base64.b64encode(hashlib.sha256(item.encode()).digest()) for item in _load_scripts())
    script_sources = " ".join(f"'sha256-{item.decode()}'" for item in hashes)
    return (
        f"default-src 'none'; script-src {script_sources}; style-src 'unsafe-inline'; img-src "
        "data:; base-uri 'none'; form-action 'none'"
    )


def render_template(template_name: str, views: Sequence[tuple[str, list[Json]]] = (), **variables: Any) -> str:
    """Render ``template_name``. ``views`` are grouped by output. In a template, `register_chart(...)`
    registers a chart and returns its index.
    """
    charts: list[Json] = []
    axis_indices: dict[str, int] = {}

    def deduplicate_axes(chart: Json) -> Json:
        serialized_axes = {axis_name: json.dumps(chart[axis_name]) for axis_name in "xy" if axis_name in chart}
        return chart | {
            axis_name: axis_indices.setdefault(text, len(axis_indices)) for axis_name, text in serialized_axes.items()
        }

    def register_chart(chart: Json) -> int:
        charts.append(deduplicate_axes(chart))
        return len(charts) - 1

    def serialize_page_data() -> Markup:
        for view in (view for _, item in views for view in item):
            view["charts"] = {key: deduplicate_axes(item) for key, item in view["charts"].items()}
        page_data = {"views": views, "charts": charts, "axes": list(map(json.loads, axis_indices))}
        return Markup(json.dumps(page_data, separators=(",", ":"), allow_nan=False).replace("<", r"\u003c"))

    variables |= {
        "register_chart": register_chart,
        "serialize_page_data": serialize_page_data,
        "scripts": _load_scripts(),
        "policy": Markup(build_content_security_policy()),
    }
    return _TEMPLATE_ENVIRONMENT.get_template(template_name).render(version=VERSION, **variables)


def wrap_in_iframe(page: str) -> str:
    """Wrap ``page`` in a sandboxed iframe, which isolates its styles and scripts from a notebook's."""
    template = '<iframe sandbox="allow-scripts allow-downloads" style="{}" srcdoc="{}"></iframe>'
    return Markup(template).format("width: 100%; height: 720px; border: 0", str(page))
