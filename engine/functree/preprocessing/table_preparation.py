"""Convert a table and a request to training data."""

from dataclasses import replace

from functree.core.errors import InputError
from functree.core.names import find_matching_names
from functree.preprocessing.columns import Column, to_columns
from functree.preprocessing.outcomes import Outcome
from functree.preprocessing.predictions import DEFAULT_OUTCOME_NAME, Scores
from functree.preprocessing.roles import (
    filter_one_hot_groups,
    get_role_columns,
    match_columns,
    resolve_feature_names,
    resolve_prediction_columns,
)
from functree.preprocessing.training_data import MIN_ROWS, TrainingData, prepare_training_data
from functree.schemas.reports import Source
from functree.schemas.requests import ExplainRequest
from functree.tables.splices import SpliceMetadata
from functree.tables.table import Table


def prepare_table(
    table: Table, request: ExplainRequest, scores: Scores | None = None, *, min_rows: int = MIN_ROWS
) -> TrainingData:
    """Build the training data. ``scores`` are the model's predictions if ``request`` has no outcome."""
    if table.splices is not None:
        request = _adapt_request_to_probes(request, table.splices)
    outcome_names = _resolve_outcome_names(table, request)
    names = resolve_feature_names(table, request, outcome_names)
    categorical = match_columns(table, request.categorical, "categorical")
    outcome = _build_outcome(table, request, scores, outcome_names, categorical)
    resolved_fields = {
        "features": request.features and names,
        "categorical": categorical,
        "one_hot": filter_one_hot_groups(table, request.one_hot, names),
    }
    training = prepare_training_data(
        to_columns(table, names, categorical),
        outcome,
        request=request.model_copy(update=resolved_fields),
        roles=_get_role_columns(table, request),
        splices=table.splices,
        min_rows=min_rows,
    )
    reported_codes = {notice.code for notice in training.notices}
    table_notices = [notice for notice in table.notices if notice.code not in reported_codes]
    notices = (*training.notices, *(scores.notices if scores else ()), *table_notices)
    probe_roles = _get_probe_roles(table.splices) if table.splices else {}
    roles = training.roles | {role: name for role, name in probe_roles.items() if name}
    return replace(training, notices=notices, roles=roles)


def _resolve_outcome_names(table: Table, request: ExplainRequest) -> list[str]:
    if request.target is not None:
        return match_columns(table, [request.target], "target")
    return resolve_prediction_columns(table, request)


def _build_outcome(
    table: Table, request: ExplainRequest, scores: Scores | None, names: list[str], categorical: list[str]
) -> Outcome:
    """Return the outcome in the columns ``names``, or else in ``scores`` or the request's predictions."""
    source: Source = "predictions" if table.splices is None else "probes"
    if names:
        table_columns = to_columns(table, names)
        columns = tuple(c.to_categorical() if c.name in categorical else c for c in table_columns)
        name = names[0] if len(names) == 1 else DEFAULT_OUTCOME_NAME
        source = source if request.target is None else "target"
        return Outcome(name, columns, source, request.scale, request.classes)
    scores = scores or Scores(request.predictions or [])
    classes = scores.classes or request.classes
    return Outcome(DEFAULT_OUTCOME_NAME, scores.to_columns(table.frame.height), source, request.scale, classes)


def _adapt_request_to_probes(request: ExplainRequest, splices: SpliceMetadata) -> ExplainRequest:
    """Validate ``request`` against ``splices``, whose groups and weights are already fixed."""
    if request.target is not None or request.prediction_column is not None:
        raise InputError("This dataset holds probes, which have no outcome. Send `predictions`.")
    if request.exposure is not None:
        raise InputError(
            "`exposure` requires a target or a column of predictions. For a model it is an ordinary "
            "input: keep it among the features, and set `scale` to log."
        )
    for role, name in _get_probe_roles(splices).items():
        if getattr(request, role) not in {None, name}:
            raise InputError(f"This dataset holds probes. Give `{role}` in the request that creates the probes.")

    def filter_present(names: list[str]) -> list[str]:
        return [name for name in names if not find_matching_names(name, splices.omitted)]

    one_hot_groups = {name: filter_present(members) for name, members in (request.one_hot or {}).items()}
    changes = {
        "features": request.features and filter_present(request.features),
        "ignore": filter_present(request.ignore),
        "categorical": filter_present(request.categorical),
        "one_hot": splices.one_hot if request.one_hot is None else one_hot_groups,
    }
    return request.model_copy(update=changes | dict.fromkeys(_get_probe_roles(splices)))


def _get_probe_roles(splices: SpliceMetadata) -> dict[str, str | None]:
    return {"weights": splices.weights_name, "group_by": splices.group_by, "time_order": splices.time_order}


def _get_role_columns(table: Table, request: ExplainRequest) -> dict[str, Column]:
    splices = table.splices
    if splices is not None and splices.weights is not None:
        return {"weights": Column(splices.weights_name or "weights", "numeric", splices.weights)}
    return get_role_columns(table, request)
