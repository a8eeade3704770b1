"""HTML pages of results, and text summaries that a terminal can lay out."""

from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

from markupsafe import Markup

from functree.analysis.analysis import Analysis
from functree.comparison.compare import ModelDifference
from functree.core.errors import Notice
from functree.presentation import labels
from functree.presentation.cautions import ENTANGLED, collect_cautions, describe_intervals, get_cautions
from functree.report import comparison_summary, sentences
from functree.report.comparison_page import render_comparison_page
from functree.report.reliability import describe_reliability
from functree.report.rendering import build_content_security_policy
from functree.report.report_page import render_report_page
from functree.report.results import render_result_page, summarize_result
from functree.schemas.comparisons import ComparisonResult, EffectChange
from functree.schemas.effects import Effect
from functree.schemas.reports import OutputReport, Report

__all__ = [
    "MAX_SUMMARY_ROWS",
    "Block",
    "Line",
    "Span",
    "SummaryTable",
    "build_content_security_policy",
    "render_page",
    "summarize_reply",
    "summarize_warnings",
]

MAX_SUMMARY_ROWS = 15
_MAX_COMPACT_ROWS = 6
_MAX_BAR_WIDTH = 20


class Span(NamedTuple):
    """Plain text in a ``style``: a color, "bold" or "dim". Control characters are not escaped."""

    text: str
    style: str = ""


type Line = list[Span]
"""Spans that are separated by spaces."""


class SummaryTable(NamedTuple):
    """The leading ``rows`` of ``total_count`` effects, each with a name, formatted numbers and notes."""

    title: str
    numeric_titles: list[str]
    rows: list[tuple[str, list[str], Line]]
    total_count: int


type Block = Line | SummaryTable
_BLANK_LINE: Line = []


def render_page(result: Any) -> str:
    """Return the HTML page of an analysis, a comparison, or the reply of a query that has a page."""
    if isinstance(result, Analysis):
        return render_report_page(result)
    return render_comparison_page(result) if isinstance(result, ModelDifference) else render_result_page(result)


def summarize_reply(reply: Any) -> Iterable[Block]:
    """Return the summary of a report, a comparison's result, or the reply of a query that has a page."""
    if isinstance(reply, Report):
        return _summarize_report(reply)
    if isinstance(reply, ComparisonResult):
        return _summarize_comparison(reply)
    return [*map(_build_line, summarize_result(reply)), *summarize_warnings(reply.warnings)]


def summarize_warnings(warnings: Iterable[Notice]) -> Iterator[Line]:
    for warning in warnings:
        yield from [_BLANK_LINE, [Span("Warning:", "yellow"), *_build_line(warning.message)]]


def _summarize_report(report: Report) -> Iterator[Block]:
    """Yield the summary sentences, effect tables and warnings of ``report``."""
    is_multi_output = len(report.outputs) > 1
    displayed: list[Effect] = []
    yield _build_line(describe_reliability(report))
    for output in report.outputs:
        yield from ([_BLANK_LINE, _build_line(output.name, "bold")] if is_multi_output else [_BLANK_LINE])
        yield _build_line(sentences.describe_top_features(output))
        if output.effects:
            yield _build_line(sentences.describe_interactions(report, output))
        for title, all_effects, max_rows in _list_effect_tables(report, output):
            effects = sentences.sort_stable_first(all_effects[: _MAX_COMPACT_ROWS if is_multi_output else max_rows])
            yield _BLANK_LINE
            yield _build_effects_table(effects, title, len(all_effects))
            displayed += effects
    if interval_description := describe_intervals(displayed):
        yield _build_line(f"Interval: {interval_description}.", "dim")
    for caution in collect_cautions(displayed):
        yield _build_line(f"{caution.word}: {caution.meaning}.", "dim")
    yield from summarize_warnings(report.warnings)
    if report.id is not None:
        yield from [_BLANK_LINE, _build_line(f"Surrogate id: {report.id}")]


def _summarize_comparison(result: ComparisonResult) -> Iterator[Block]:
    """Yield the change tables, warnings and verdict of ``result``."""
    is_multi_output = len(result.outputs) > 1
    yield _build_line(comparison_summary.describe_methodology(result))
    for output in result.outputs:
        yield from ([_BLANK_LINE, _build_line(output.name, "bold")] if is_multi_output else [_BLANK_LINE])
        yield _build_line(comparison_summary.describe_output_change(result, output))
        if effects := [effect for effect in result.effects if effect.output == output.name]:
            displayed = effects[: _MAX_COMPACT_ROWS if is_multi_output else MAX_SUMMARY_ROWS]
            yield _BLANK_LINE
            yield _build_changes_table(displayed, len(effects))
    yield from ([_BLANK_LINE, _build_line(comparison_summary.describe_loss_change(result))] if result.loss else [])
    yield from summarize_warnings(result.warnings)
    yield _BLANK_LINE
    yield _build_line(comparison_summary.describe_verdict(result), "bold" if result.passed else "bold red")
    yield from (_build_line(f"- {violation.message}") for violation in result.violations)
    yield from (_build_line(f"- Undecided: {change.message}", "yellow") for change in result.undecided)


def _list_effect_tables(report: Report, output: OutputReport) -> list[tuple[Markup, list[Effect], int]]:
    """Return each table's title, effects and row limit, with groups first if they dominate."""
    title = Markup("Effect on {}").format(sentences.describe_quantity(report, output))
    tables = [
        (title, output.effects, MAX_SUMMARY_ROWS),
        (title + ", in groups", output.group_effects, _MAX_COMPACT_ROWS),
    ]
    return [table for table in (tables[::-1] if sentences.should_prefer_groups(output) else tables) if table[1]]


def _build_effects_table(effects: list[Effect], title: Markup, total_count: int) -> SummaryTable:
    """Tabulate the strength, interval and cautions of ``effects``."""
    titles = ["Strength", "Interval"] if any(effect.interval for effect in effects) else ["Strength"]
    max_strength = max(effect.strength for effect in effects) or 1.0
    rows = []
    for effect in effects:
        bar = "#" * round((_MAX_BAR_WIDTH // len(titles)) * effect.strength / max_strength)
        cautions = ", ".join(caution.word for caution in get_cautions(effect))
        interval = labels.format_interval(effect.interval) if effect.interval else ""
        numbers = [labels.format_strength(effect.strength), interval][: len(titles)]
        rows.append(
            (labels.format_effect_name(effect.features), numbers, [Span(bar, "cyan"), Span(cautions, "yellow")])
        )
    return SummaryTable(title.striptags(), titles, rows, total_count)


def _build_changes_table(effects: list[EffectChange], total_count: int) -> SummaryTable:
    """Tabulate the base strength, candidate strength and difference of ``effects``."""
    titles = ["Base", "Candidate", "Difference"]
    if any(effect.uncertainty for effect in effects):
        titles.append("Uncertainty")
    rows = []
    for effect in effects:
        statistics = (effect.base, effect.candidate, effect.difference, effect.uncertainty)
        numbers = [labels.format_strength(statistic) for statistic in statistics[: len(titles)]]
        flags = {"new": effect.new, ENTANGLED.word: effect.entangled}
        notes = ", ".join(label for label, applies in flags.items() if applies)
        rows.append((labels.format_effect_name(effect.features), numbers, [Span(notes, "yellow")]))
    return SummaryTable("Effect", titles, rows, total_count)


def _build_line(content: str, style: str = "") -> Line:
    """Return ``content`` as a line, without its tags if it is HTML."""
    return [Span(content.striptags() if isinstance(content, Markup) else content, style)]
