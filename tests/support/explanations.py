"""Helpers that build a surrogate from columns and read its report."""

import numpy as np
import polars as pl

from functree.analysis.builders.dispatch import build_analysis
from functree.comparison.compare import ComparisonRequest, ComparisonSubject
from functree.preprocessing.columns import Column
from functree.probing.probes import build_probes
from functree.queries.query import QueryContext, build_context, run_query
from functree.schemas.requests import ExplainRequest, ProbesRequest
from functree.tables import Table
from functree.tables.sources import TableSource
from functree_common.frames import normalize_data


def make_uniform_columns(row_count, column_count, seed=0):
    """Return independent columns x0, x1, ... that are uniform on [-1, 1]."""
    values = np.random.default_rng(seed).uniform(-1, 1, (column_count, row_count))
    return {f"x{j}": column for j, column in enumerate(values)}


def make_noise(row_count, sd):
    return np.random.default_rng(99).normal(0, sd, row_count)


def apply_sigmoid(z):
    return 1 / (1 + np.exp(-z))


def make_numeric_column(name, values):
    return Column(name, "numeric", np.asarray(values, dtype=float))


def make_numeric_columns(columns):
    return [make_numeric_column(name, values) for name, values in columns.items()]


def make_table(columns):
    return Table(pl.DataFrame(columns, nan_to_null=True))


def explain_columns(columns, **request):
    return build_analysis(make_table(columns), ExplainRequest(**request))


def explain_with_probes(columns, model, **request):
    """Explain ``model``, a function of a polars frame, by scoring probes of ``columns``."""
    probes, _ = build_probes(make_table(columns), ProbesRequest(**request))
    predictions = np.asarray(model(probes.frame)).tolist()
    return build_analysis(probes, ExplainRequest(predictions=predictions))


def get_effects(surrogate, output=0):
    return {tuple(effect.features): effect for effect in surrogate.report.outputs[output].effects}


def get_strengths(surrogate, output=0):
    return {features: effect.strength for features, effect in get_effects(surrogate, output).items()}


def get_warnings(surrogate):
    return {warning.code: warning for warning in surrogate.report.warnings}


def get_notice_codes(notices):
    return [notice.code for notice in notices]


def get_feature_names(surrogate):
    return [feature.name for feature in surrogate.report.features]


def read_rows(data, features=()):
    return TableSource(normalize_data(data)).read(None, features)


def run_query_on_tables(subject, request, **tables):
    return run_query(
        subject, request, {name: TableSource(table) for name, table in tables.items() if table is not None}
    )


def check_query(subject, request, limits=None, **tables):
    """Validate ``request`` as the service does before it queues a job."""
    sources = {name: TableSource(rows) for name, rows in tables.items() if rows is not None}
    request.check_request(subject, build_context(subject, request, sources, limits))


def measure_difference(base, candidate, rules, table=None):
    context = QueryContext({} if table is None else {"data": table})
    return ComparisonRequest(rules=rules).execute(ComparisonSubject(base, candidate), context)
