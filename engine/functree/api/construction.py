"""``functree.explain``, which builds an ``Explanation``."""

import os
import warnings
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from functree.analysis.builders.dispatch import build_analysis
from functree.api.explanation import Explanation
from functree.api.local import parse_read_options, resolve_thread_count
from functree.model_io.pickles.bundles import split_model_argument
from functree.schemas.base import validate_fields
from functree.schemas.requests import ExplainRequest
from functree.tables.sources import TableSource
from functree.warm_up import compile_in_background
from functree_common.arguments import (
    ColumnArguments,
    RoleArguments,
    ScaleName,
    SourceArguments,
    Values,
    build_explain_call,
    resolve_preprocessor,
)
from functree_common.fields import Names, build_request_fields
from functree_common.files import list_paths
from functree_common.frames import Data
from functree_common.predictions import PredictFunction
from functree_common.progress import Progress, get_progress_callback, report_progress


def explain(
    data: Data,
    *,
    predict: PredictFunction | None = None,
    model: Any = None,
    preprocessor: Any = None,
    predictions: Values | None = None,
    prediction_column: Names | None = None,
    target: str | Values | None = None,
    classes: Iterable[Any] | None = None,
    features: Names | None = None,
    ignore: Names | None = None,
    categorical: Names | None = None,
    one_hot: Mapping[str, Iterable[str]] | None = None,
    weights: str | Values | None = None,
    feature_groups: Mapping[str, Iterable[str]] | None = None,
    group_by: str | Values | None = None,
    time_order: str | Values | None = None,
    exposure: str | Values | None = None,
    model_file: str | os.PathLike[str] | None = None,
    model_columns: Names | None = None,
    model_levels: Mapping[str, Iterable[Any]] | None = None,
    model_rounds: int | None = None,
    scale: ScaleName | None = None,
    options: Mapping[str, Any] | None = None,
    probe_rows: int | None = None,
    summary_tree: bool = False,
    read: Mapping[str, Any] | None = None,
    name: str | None = None,
    tags: Mapping[str, str] | None = None,
    pinned: bool | None = None,
    progress: Progress = True,
    n_jobs: int | None = -1,
) -> Explanation:
    """Find the main effects and interactions of a model or a target.

    Pass exactly one source: ``predict``, ``model``, ``model_file``, ``predictions``,
    ``prediction_column`` or ``target``. A model may be combined with its predictions. A parameter
    of type "str or array-like" takes a column name or, unless ``data`` is a file, one value per
    row.

    Parameters
    ----------
    data : DataFrame, ndarray, path or list of paths
        The rows: a pandas or polars frame, a 2-D array, or a file, directory, glob or list of
        those.
    predict : callable, optional
        A prediction function. It is called on real and spliced rows (probes), as an object of the
        same type and dtypes as ``data``.
    model : object or path, optional
        A fitted model, or the path of a saved one. XGBoost, LightGBM, CatBoost and scikit-learn
        tree models are read exactly. Any other model is called like ``predict``, with its input
        columns in its order, or else with the feature columns. A dictionary or tuple may hold the
        model with its transformers and feature names.
    preprocessor : object, path, mapping or list of those, optional
        The fitted transformers that come before ``model``, in order. A step that was fitted on some
        of the columns transforms only those. A mapping assigns a transformer, such as a
        ``LabelEncoder``, to each column name.
    predictions : array-like, optional
        A model's predictions for ``data`` in row order: one value, or one list of values, per row.
        With ``model``, they verify that the model was read correctly.
    prediction_column : str or list of str, optional
        The column of ``data`` that holds the predictions, or one column per class.
    target : str or array-like, optional
        Observed numbers or class labels, to explain the data instead of a model.
    classes : iterable, optional
        The classes, in the order of the prediction columns. Of two classes, the second is
        explained. Listing a subset of three or more classes explains only that subset.
    features : str or list of str, optional
        The feature columns. By default, all columns that have no other role.
    ignore : str or list of str, optional
        Columns to exclude.
    categorical : str or list of str, optional
        Numeric columns to treat as category codes. The target may be one of them.
    one_hot : mapping of str to list of str, optional
        Feature names and their indicator columns. By default, obvious groups are detected; ``{}``
        disables the detection.
    weights : str or array-like, optional
        Non-negative row weights.
    feature_groups : mapping of str to list of str, optional
        Named sets of features, each also reported as a single feature.
    group_by : str or array-like, optional
        The entity of each row. Validation keeps an entity on one side of the split. It is not a
        feature.
    time_order : str or array-like, optional
        The time order of the rows. Validation holds out contiguous periods. It is a feature only if
        ``features`` lists it.
    exposure : str or array-like, optional
        The factor by which the expected count or amount of each row is multiplied.
    model_file : path, optional
        The path of a saved model; equivalent to passing it as ``model``.
    model_columns : list of str, optional
        The column for each model input, in the model's order. Required if the model has no input
        names, or other names than ``data``.
    model_levels : mapping of str to list, optional
        By column, the levels that the model encodes as 0, 1, 2 and so on. Required if the model
        does not store their names.
    model_rounds : int, optional
        The number of boosting rounds to use from a booster's file. By default, those up to its
        ``best_iteration``, or else all.
    scale : {"auto", "identity", "logit", "log"}, optional
        The scale on which effects are additive. The default, "auto", is "logit" for class labels
        and for predictions that all lie in [0, 1], and otherwise "identity".
    options : mapping, optional
        Options of the function tree fit: ``max_order`` (1 to 8; 1 is additive), ``max_nodes`` (1 to
        2,000), ``forbid`` (feature sets that must not interact), ``smoother``, ``loss``, ``trees``
        (1 to 32 trees to average) and ``seed``.
    probe_rows : int, optional
        The maximum total number of rows that ``predict`` or ``model`` scores, from 20 to 2,000,000.
    summary_tree : bool, default False
        Whether to fit the function tree that summarizes an exact model now instead of on first use.
    read : mapping, optional
        Overrides for the file reader: ``encoding``, ``delimiter``, ``decimal``, ``date_order``,
        ``header``, ``skip_rows``, ``skip_footer``, ``sheet``, ``keep_index``, ``missing``,
        ``text``, ``numeric`` and ``dates``.
    name : str, optional
        A label for the explanation.
    tags, pinned : optional
        Labels of a job on a service, accepted for compatibility with the client.
    progress : bool or callable, default True
        True shows a progress bar on a terminal or in a notebook. A callable receives the stage and
        the completed fraction, and may raise to cancel the call.
    n_jobs : int or None, default -1
        The number of threads; -1 uses all cores. The result does not depend on it.

    Returns
    -------
    Explanation
        The explained model, with methods such as ``strengths``, ``attributions``, ``plot``,
        ``html`` and ``save``.

    Raises
    ------
    InputError
        If the data, the model or an option cannot be used.
    TypeError
        If the call does not have exactly one source.

    Examples
    --------
    >>> functree.explain(rows, model=model).strengths()[0]["basis"]
    'exact'
    """
    fields = build_request_fields(classes=classes, one_hot=one_hot, feature_groups=feature_groups, name=name)
    fields |= build_request_fields(scale=scale, options=options, probe_rows=probe_rows)
    fields |= build_request_fields(model_levels=model_levels, model_rounds=model_rounds)
    fields |= build_request_fields(tags=tags, pinned=pinned)
    fields |= {"summary_tree": summary_tree}
    model, bundles = split_model_argument(model)
    rows, fields, predict, model = build_explain_call(
        data,
        SourceArguments(predict, model, model_file, predictions, prediction_column, target),
        RoleArguments(weights, group_by, time_order, exposure),
        ColumnArguments(features, ignore, categorical, model_columns),
        fields,
    )
    if "model" in fields:
        raise TypeError("To explain a served model, use functree_client or the command line.")
    steps = [*resolve_preprocessor(preprocessor, model), *bundles]
    request, threads = validate_fields(ExplainRequest, fields), resolve_thread_count(n_jobs)
    source = TableSource(rows, parse_read_options(read))
    with report_progress(progress), compile_in_background(threads):
        get_progress_callback("reading")(0.0)
        frame = None if isinstance(rows, Path | tuple) else data
        analysis = build_analysis(
            source.read(), request, model, preprocessor=steps, predict=predict, frame=frame, threads=threads
        )
        get_progress_callback("done")(1.0)
    for notice in analysis.report.warnings:
        if notice.code == "not_exact" and request.scale == "auto":
            warnings.warn(notice.message, stacklevel=2)
    explanation = Explanation(analysis, threads, progress)
    explanation._source_paths = list_paths(rows, model, *steps)
    if analysis.scorer:
        explanation._model_arguments = {"model": model, "preprocessor": steps, "predict": predict}
    return explanation
