"""The HTTP client."""

import os
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, Self

import httpx

from functree_client._datasets import TemporaryDatasets, build_form_parts
from functree_client._errors import ServiceError
from functree_client._jobs import JobRunner
from functree_client._models import build_probe_fields, serialize_file, serialize_model, warn_not_readable
from functree_client._probes import ProbeScorer
from functree_client._results import Comparison, Surrogate
from functree_client._session import Session
from functree_common.arguments import (
    ColumnArguments,
    RoleArguments,
    ScaleName,
    SourceArguments,
    Values,
    add_optional_role_columns,
    build_explain_call,
    resolve_preprocessor,
)
from functree_common.fields import Json, Names, build_request_fields
from functree_common.files import list_paths
from functree_common.frames import Data
from functree_common.predictions import PredictFunction
from functree_common.progress import Progress, enter_progress_span, get_progress_callback, report_progress
from functree_common.s3 import get_s3_uri

_FIT_PROGRESS_FRACTION = 0.7
"""The fraction of the total progress that is complete before effects are measured."""


class Client:
    """A connection to a functree service. Use it in a ``with`` block, or call ``close``.

    Parameters
    ----------
    url : str, default "http://127.0.0.1:8000"
        The base URL of the service.
    api_key : str, optional
        The API key. By default, the environment variable FUNCTREE_API_KEY.
    timeout : float, default 300.0
        The timeout for one response, in seconds.
    job_timeout : float, optional
        The timeout for one job, in seconds, including its time in the queue. When it expires, the
        job is canceled and ``TimeoutError`` is raised. By default, there is none.
    retries : int, default 6
        The maximum number of retries after a connection error, a 429 or 503, or a proxy's 502 or
        504. A retry never queues a job twice.

    Examples
    --------
    >>> with Client(url) as client:
    ...     effects = client.explain(rows, predictions=predict(rows)).strengths()
    """

    def __init__(
        self,
        url: str = "http://127.0.0.1:8000",
        *,
        api_key: str | None = None,
        timeout: float = 300.0,
        job_timeout: float | None = None,
        retries: int = 6,
    ) -> None:
        resolved_api_key = os.environ.get("FUNCTREE_API_KEY") if api_key is None else api_key
        self._session = Session(url, resolved_api_key, timeout, retries)
        self._jobs = JobRunner(self._session, job_timeout)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def close(self) -> None:
        """Close the HTTP connections. Surrogates and comparisons from this client then stop
        working.

        >>> Client(url).close()
        """
        self._session.close()

    def explain(
        self,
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
    ) -> Surrogate:
        """Explain a model or a target on the service, and wait for the result.

        Pass exactly one source: ``predict``, ``model``, ``model_file``, ``predictions``,
        ``prediction_column`` or ``target``. A model may be combined with its predictions. A
        parameter of type "str or array-like" takes a column name or one value per row. The service
        itself reads an ``s3://`` file or directory. A model that scores probes runs in this
        process, so ``data`` must then be a frame or an array.

        Parameters
        ----------
        data : DataFrame, ndarray, path or list of paths
            The rows: a pandas or polars frame, a 2-D array, or a file, directory, glob or list of
            those.
        predict : callable, optional
            A prediction function. It is called on real and spliced rows (probes), as an object of
            the same type and dtypes as ``data``.
        model : object or path, optional
            A fitted model, or the path of a saved one. Tree models, linear models and ONNX graphs
            are sent to the service as files. Any other model is called like ``predict``, with its
            input columns in its order, or else with the feature columns; the service then has no
            model, and answers queries from the surrogate. A mapping describes a model endpoint,
            which the service calls.
        preprocessor : object, path, mapping or list of those, optional
            The fitted transformers that come before ``model``, in order. They are sent as files, so
            the service must be able to read them and ``model``.
        predictions : array-like, optional
            A model's predictions for ``data`` in row order: one value, or one list of values, per
            row. With ``model``, they verify that the model was read correctly.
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
            Feature names and their indicator columns. By default, obvious groups are detected;
            ``{}`` disables the detection.
        weights : str or array-like, optional
            Non-negative row weights.
        feature_groups : mapping of str to list of str, optional
            Named sets of features, each also reported as a single feature.
        group_by : str or array-like, optional
            The entity of each row. Validation keeps an entity on one side of the split. It is not a
            feature.
        time_order : str or array-like, optional
            The time order of the rows. Validation holds out contiguous periods. It is a feature
            only if ``features`` lists it.
        exposure : str or array-like, optional
            The factor by which the expected count or amount of each row is multiplied.
        model_file : path, optional
            The path of a saved model; equivalent to passing it as ``model``.
        model_columns : list of str, optional
            The column for each model input, in the model's order. Required if the model has no
            input names, or other names than ``data``.
        model_levels : mapping of str to list, optional
            By column, the levels that the model encodes as 0, 1, 2 and so on. Required if the model
            does not store their names.
        model_rounds : int, optional
            The number of boosting rounds to use from a booster's file. By default, those up to its
            ``best_iteration``, or else all.
        scale : {"auto", "identity", "logit", "log"}, optional
            The scale on which effects are additive. The default, "auto", is "logit" for class
            labels and for predictions that all lie in [0, 1], and otherwise "identity".
        options : mapping, optional
            Options of the function tree fit: ``max_order`` (1 to 8; 1 is additive), ``max_nodes``
            (1 to 2,000), ``forbid`` (feature sets that must not interact), ``smoother``, ``loss``,
            ``trees`` (1 to 32 trees to average) and ``seed``.
        probe_rows : int, optional
            The maximum total number of rows that ``predict`` or ``model`` scores, from 20 to
            2,000,000.
        summary_tree : bool, default False
            Whether to fit the function tree that summarizes an exact model now instead of on first
            use.
        read : mapping, optional
            Overrides for the file reader: ``encoding``, ``delimiter``, ``decimal``, ``date_order``,
            ``header``, ``skip_rows``, ``skip_footer``, ``sheet``, ``keep_index``, ``missing``,
            ``text``, ``numeric`` and ``dates``.
        name : str, optional
            A label by which the result can be listed.
        tags : mapping of str to str, optional
            Keys and values by which the result can be listed. A key must not contain a colon.
        pinned : bool, optional
            Whether to protect the result from retention and deletion.
        progress : bool or callable, default True
            True shows a progress bar on a terminal or in a notebook. A callable receives the stage
            and the completed fraction, and may raise to cancel the call.

        Returns
        -------
        Surrogate
            A handle to the result, which the service stores until it is deleted.

        Raises
        ------
        ServiceError
            If the request is rejected, the job fails or the service is unreachable.
        TimeoutError
            If a job exceeds ``job_timeout``.

        Examples
        --------
        >>> client.explain(rows, predict=predict).strengths()[0]["basis"]
        'measured'
        """
        fields = build_request_fields(classes=classes, one_hot=one_hot, feature_groups=feature_groups, name=name)
        fields |= build_request_fields(scale=scale, options=options, probe_rows=probe_rows)
        fields |= build_request_fields(model_levels=model_levels, model_rounds=model_rounds)
        fields |= build_request_fields(tags=tags, pinned=pinned)
        rows, fields, predict, model = build_explain_call(
            data,
            SourceArguments(predict, model, model_file, predictions, prediction_column, target),
            RoleArguments(weights, group_by, time_order, exposure),
            ColumnArguments(features, ignore, categorical, model_columns),
            fields,
        )
        steps = resolve_preprocessor(preprocessor, model)
        step_files = [("preprocessor_file", serialize_file(step)) for step in steps]
        if predict is not None and not steps and isinstance(rows, Path | tuple):
            raise TypeError("predict needs data as a frame or an array, because it is called with that type.")
        with TemporaryDatasets(self._session) as temporary_datasets, report_progress(progress):
            get_progress_callback("uploading")(0.0)
            dataset_id = temporary_datasets.upload_dataset(rows, build_request_fields(**(read or {})))
            exact_fields = fields | {"dataset_id": dataset_id, "summary_tree": summary_tree}
            if model_uri := get_s3_uri(model):
                surrogate_id = self._jobs.run_job("/v1/surrogates", exact_fields | {"model_uri": model_uri}, step_files)
            elif file_surrogate_id := self._explain_model_file(model, data, exact_fields, step_files):
                surrogate_id = file_surrogate_id
            elif predict is not None:
                get_progress_callback("scoring probes")(0.0)
                scorer = ProbeScorer(temporary_datasets, dataset_id, data, predict)
                surrogate_id = self._explain_with_probes(scorer, build_probe_fields(model, data, fields))
            else:
                surrogate_id = self._jobs.run_job("/v1/surrogates", fields | {"dataset_id": dataset_id})
            get_progress_callback("done")(1.0)
        surrogate = Surrogate(self._jobs, surrogate_id, progress)
        surrogate._source_paths = list_paths(rows, model, *steps)
        return surrogate

    def _explain_model_file(
        self, model: Any, data: Data, fields: Json, step_files: list[tuple[str, bytes]]
    ) -> str | None:
        """Send ``model`` as a file and return the surrogate's id, or None if the service cannot read it."""
        if (file := serialize_model(model, data, fields, has_preprocessor=bool(step_files))) is None:
            return None
        try:
            return self._jobs.run_job(
                "/v1/surrogates", file.fields | fields, [("model_file", file.content), *step_files]
            )
        except ServiceError as error:
            if not file.is_pickle or error.status != httpx.codes.UNPROCESSABLE_ENTITY:
                raise
            warn_not_readable(error)
            return None

    def _explain_with_probes(self, scorer: ProbeScorer, fields: Json) -> str:
        """Fit a surrogate to probes, replace it with one whose effects are measured, and return the id."""
        with enter_progress_span(0.0, _FIT_PROGRESS_FRACTION):
            initial_id = self._jobs.run_job("/v1/surrogates", scorer.score_fitting_probes(fields) | fields)
        with enter_progress_span(_FIT_PROGRESS_FRACTION, 1.0, "scoring probes"):
            try:
                body = scorer.score_measurement_probes(initial_id, fields)
            except ServiceError as error:
                if error.type.endswith(":not_measurable"):
                    # The report of the initial surrogate states why it cannot be measured.
                    return initial_id
                raise
            labels = {key: fields[key] for key in ("name", "tags", "pinned") if key in fields}
            measured_id = self._jobs.run_job("/v1/surrogates", body | labels)
        if fields.get("pinned"):
            self.request("PATCH", f"/v1/surrogates/{initial_id}", json={"pinned": False})
        self.surrogate(initial_id).delete()
        return measured_id

    def surrogate(self, id: str) -> Surrogate:
        """Return a handle to a stored surrogate. No request is sent until the handle is used.

        Parameters
        ----------
        id : str
            The id of the surrogate.

        Returns
        -------
        Surrogate
            The handle.

        Examples
        --------
        >>> client.surrogate(surrogate.id).report() == surrogate.report()
        True
        """
        return Surrogate(self._jobs, id)

    def compare(
        self,
        base: Surrogate | str,
        candidate: Surrogate | str,
        *,
        rules: Mapping[str, Any] | None = None,
        data: Data | None = None,
        history: Iterable[Surrogate | str] | None = None,
        target: Names | Values | None = None,
        classes: Sequence[Any] | None = None,
        weights: str | Values | None = None,
        exposure: str | Values | None = None,
        group_by: str | Values | None = None,
        time_order: str | Values | None = None,
        unweighted: bool | None = None,
        unit_exposure: bool | None = None,
        held_out: bool | None = None,
        read: Mapping[str, Any] | None = None,
        name: str | None = None,
        tags: Mapping[str, str] | None = None,
        pinned: bool | None = None,
        progress: Progress = True,
    ) -> Comparison:
        """Measure two surrogates on the same rows, and apply the release gate.

        Parameters
        ----------
        base : Surrogate or str
            The surrogate of the model in production, or its id.
        candidate : Surrogate or str
            The surrogate of its replacement, or its id.
        rules : mapping, optional
            The gate's limits, all of which must hold: ``max_change`` (on the difference of any
            effect), ``max_new_interaction`` (on the strength of a new interaction), ``features``
            (those two limits by feature), ``monotone`` ("increasing" or "decreasing" by feature),
            ``max_difference`` (on the difference of a whole output), ``max_loss_increase`` (a
            fraction; requires ``target``, and then defaults to 0) and ``keep_features`` (True, or
            the features that the candidate must still use).
        data : DataFrame, ndarray, path or list of paths, optional
            The rows on which both models are measured. By default, the base's reference rows.
        history : iterable of Surrogate or str, optional
            The accepted versions before ``base``, oldest first. The gate derives from them how much
            a retrain normally changes.
        target : str, list of str or array-like, optional
            The outcomes for ``data``: a column, one column per output, or the values. A
            significantly higher loss then fails the gate.
        classes : sequence, optional
            The labels that ``target`` uses for the model's classes, in the model's order.
        weights : str or array-like, optional
            Non-negative row weights for ``data``.
        exposure : str or array-like, optional
            The factor by which the expected value of each row is multiplied. Requires ``target``.
        group_by : str or array-like, optional
            The entity of each row. Requires ``target``.
        time_order : str or array-like, optional
            The time order of the rows. Requires ``target``.
        unweighted : bool, optional
            Give every row a weight of 1, although the explanation had ``weights``.
        unit_exposure : bool, optional
            Give every row an exposure of 1, although the explanation had ``exposure``.
        held_out : bool, optional
            Declare that neither model was trained on ``data``, which skips the check for training
            rows.
        read : mapping, optional
            Overrides for the file reader, as in ``explain``. By default, ``data`` is read with the
            base's options.
        name : str, optional
            A label by which the result can be listed.
        tags : mapping of str to str, optional
            Keys and values by which the result can be listed. A key must not contain a colon.
        pinned : bool, optional
            Whether to protect the result from retention and deletion.
        progress : bool or callable, default True
            True shows a progress bar on a terminal or in a notebook. A callable receives the stage
            and the completed fraction, and may raise to cancel the call.

        Returns
        -------
        Comparison
            A handle to the result. A violated rule raises no exception, so check ``passed``.

        Raises
        ------
        ServiceError
            If the request is rejected, the job fails or the service is unreachable.

        Examples
        --------
        >>> client.compare(surrogate, surrogate.id, rules={"max_change": 0.1}).passed
        True
        """
        roles = RoleArguments(weights, group_by, time_order, exposure)
        rows, role_columns = add_optional_role_columns(data, target=target, **roles._asdict())
        history_ids = [_get_surrogate_id(version) for version in history or ()]
        body = build_request_fields(base=_get_surrogate_id(base), candidate=_get_surrogate_id(candidate), rules=rules)
        body |= build_request_fields(unweighted=unweighted, unit_exposure=unit_exposure, held_out=held_out)
        body |= build_request_fields(history=history_ids or None, classes=classes, **role_columns)
        body |= build_request_fields(name=name, tags=tags, pinned=pinned)
        tables = {} if rows is None else {"data": rows}
        table_fields, files = build_form_parts(tables, build_request_fields(**(read or {})))
        with report_progress(progress):
            comparison_id = self._jobs.run_job("/v1/comparisons", body | table_fields, files)
            get_progress_callback("done")(1.0)
        return Comparison(self._jobs, comparison_id, progress)

    def request(
        self, method: str, path: str, *, params: Mapping[str, Any] | None = None, json: Any = None
    ) -> httpx.Response:
        """Send a request to any route, with the client's API key, retries and error handling.

        Parameters
        ----------
        method : str
            The HTTP method.
        path : str
            The path, with one leading slash, such as "/v1/jobs".
        params : mapping, optional
            The query parameters.
        json : object, optional
            The request body, which is encoded as JSON.

        Returns
        -------
        httpx.Response
            The successful response.

        Raises
        ------
        ServiceError
            If the status is not 2xx, or the service is unreachable.

        Examples
        --------
        >>> client.request("GET", "/v1/jobs", params={"limit": 1}).status_code
        200
        """
        return self._session.send_request(method, path, params=params, json=json)


def _get_surrogate_id(surrogate: Surrogate | str) -> str:
    return surrogate if isinstance(surrogate, str) else surrogate.id
