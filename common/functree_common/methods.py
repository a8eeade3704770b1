"""The public methods of explanations and comparisons, shared by the library and the client.

Each method runs the query of the route with the same name. In the examples, ``explanation``
explains a model of ``rows`` that predicts ``age * dose + 2 * age``, and ``comparison`` compares it
with a model that lacks the product term.
"""

import json
import os
import warnings
from abc import abstractmethod
from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property
from pathlib import Path
from typing import Any, Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

from functree_common import results
from functree_common.arguments import Values, add_prediction_columns, add_role_columns
from functree_common.errors import InputError
from functree_common.fields import Json, Names, build_request_fields, to_name_list
from functree_common.files import Files
from functree_common.frames import ArrowTable, Data, Frame, SmallBatch, check_index_order, normalize_data
from functree_common.mlflow_logging import build_comparison_metrics, build_report_metrics, log_run
from functree_common.progress import Progress
from functree_common.report_methods import DriftMethods, EvaluationMethods, PageMethods
from functree_common.tabular import issue_warnings, to_frame

UnitsName = Literal["scale", "outcome"]
MethodName = Literal["pd", "pa"]
_APPROXIMATION_MESSAGE = (
    "These are the function tree's predictions, which approximate the model's, because there is no model to call. "
    "Give the model to `functree.load`, or set `basis` to 'surrogate' to accept them."
)

BasisName = Literal["exact", "model", "surrogate"]
GivenFeatures = Names | Mapping[str, Any]
ReadOverrides = Mapping[str, Any] | None


class QueryCall(NamedTuple):
    """One invocation of a query. ``read`` overrides the saved options for reading its ``tables``.

    ``out`` is the path of the table that the query writes. ``for_frame`` is True if the reply is
    only converted to a frame. ``labels`` apply to the query's job, if it runs as one on a service.
    """

    route: str
    fields: Json
    tables: Mapping[str, Files | ArrowTable | SmallBatch] = {}
    read: Json = {}  # noqa: RUF012
    format: str = "json"
    out: Path | None = None
    for_frame: bool = False
    labels: Json = {}  # noqa: RUF012


def build_grid_fields(features: Names, given: GivenFeatures | None = None, **extra_fields: Any) -> Json:
    """Return the request fields of a grid query, with a list or None for each feature in ``given``."""
    given_values = given if isinstance(given, Mapping) else dict.fromkeys(to_name_list(given) or ())
    value_lists = {
        name: value if value is None or isinstance(value, list) else [value]
        for name, value in build_request_fields(given=given_values)["given"].items()
    }
    return build_request_fields(features=to_name_list(features), given=value_lists, **extra_fields)


class GridMethods(PageMethods):
    """The methods that explanations and comparisons share."""

    @abstractmethod
    def _send_call(self, call: QueryCall) -> bytes:
        """Execute ``call`` and return the serialized reply, as its HTTP route would."""

    def _get_reply(self, call: QueryCall) -> Any:
        """Execute ``call`` and return the parsed JSON reply."""
        return json.loads(self._send_call(call))

    def _prepare_table(self, rows: Data) -> Files | ArrowTable | SmallBatch:
        """Convert ``rows`` to the form in which a ``QueryCall`` holds a table."""
        return normalize_data(rows)

    def _build_call(self, route: str, fields: Json, read: ReadOverrides, **tables: Data) -> QueryCall:
        prepared_tables = {name: self._prepare_table(rows) for name, rows in tables.items() if rows is not None}
        return QueryCall(route, fields, prepared_tables, build_request_fields(**read) if read else {})

    def _run_query(
        self,
        route: str,
        fields: Json,
        read: ReadOverrides = None,
        progress: Progress = True,
        labels: Json | None = None,
        **tables: Data,
    ) -> Any:
        """Run the query at ``route``, reporting to ``progress``, and return the parsed reply."""
        call = self._build_call(route, fields, read, **tables)
        with self._report_progress(progress):
            return self._get_reply(call._replace(labels=labels) if labels else call)

    def partial_dependence(
        self,
        features: Names,
        *,
        given: GivenFeatures | None = None,
        grid: Mapping[str, Iterable[Any]] | None = None,
        points: int | None = None,
        method: MethodName | None = None,
        units: UnitsName | None = None,
        rows: int | None = None,
        output: str | None = None,
        basis: BasisName | None = None,
        as_frame: bool = False,
    ) -> results.Grid | Frame:
        """Compute the centered partial dependence on one to four features.

        Parameters
        ----------
        features : str or list of str
            The features, one for each axis of the grid.
        given : str, list of str or dict, optional
            Up to two features to hold fixed, with one slice for each of their values. A dict
            selects the values.
        grid : dict, optional
            The axis values, by feature.
        points : int, optional
            The number of values on a numeric axis: by default 32, or 12 and 8 with 3 and 4 axes. A
            categorical axis has its 64 most frequent levels, or ``points`` if that is more.
        method : {"pd", "pa"}, default "pd"
            Partial dependence or partial association.
        units : {"scale", "outcome"}, default "scale"
            "outcome" returns probabilities or amounts instead of values on the report's scale.
        rows : int, optional
            In outcome units or with ``basis="model"``, the number of reference rows to average
            over, at least 10. By default all, or 20 to 2,000 if the model is called.
        output : str, optional
            The class of a multiclass model. By default the first.
        basis : {"exact", "model", "surrogate"}, optional
            "model" calls the model, which is the default in outcome units. "surrogate" uses the
            function tree.
        as_frame : bool, default False
            Return a DataFrame with one row per grid cell.

        Returns
        -------
        dict or DataFrame
            ``axes`` and ``slices``; each slice has ``values`` and ``support``. ``values`` plus
            ``base`` is the mean prediction. Where ``support`` is 0, no real row is near the cell.

        Examples
        --------
        >>> list(explanation.partial_dependence("age", given={"dose": [0, 1]}, as_frame=True))
        ['dose', 'age', 'value', 'support']
        """
        fields = build_grid_fields(features, given, grid=grid, points=points, method=method, output=output, basis=basis)
        reply = self._run_query("partial-dependence", fields | build_request_fields(units=units, rows=rows))
        return to_frame(reply) if as_frame else reply

    def interaction(
        self,
        features: Names,
        *,
        given: GivenFeatures | None = None,
        grid: Mapping[str, Iterable[Any]] | None = None,
        points: int | None = None,
        method: MethodName | None = None,
        units: UnitsName | None = None,
        rows: int | None = None,
        output: str | None = None,
        basis: BasisName | None = None,
        as_frame: bool = False,
    ) -> results.Grid | Frame:
        """Compute the pure interaction: the joint effect that no subset of the features has.

        Parameters
        ----------
        features : str or list of str
            One to four features, one for each axis of the grid.
        given : str, list of str or dict, optional
            Up to two features to hold fixed, with one slice for each of their values. A dict
            selects the values.
        grid : dict, optional
            The axis values, by feature.
        points : int, optional
            The number of values on a numeric axis: by default 32, or 12 and 8 with 3 and 4 axes. A
            categorical axis has its 64 most frequent levels, or ``points`` if that is more.
        method : {"pd", "pa"}, default "pd"
            Partial dependence or partial association.
        units : {"scale", "outcome"}, default "scale"
            "outcome" returns probabilities or amounts instead of values on the report's scale.
        rows : int, optional
            In outcome units or with ``basis="model"``, the number of reference rows to average
            over, at least 10. By default all, or 20 to 2,000 if the model is called.
        output : str, optional
            The class of a multiclass model. By default the first.
        basis : {"exact", "model", "surrogate"}, optional
            "model" calls the model, which is the default in outcome units. "surrogate" uses the
            function tree.
        as_frame : bool, default False
            Return a DataFrame with one row per grid cell.

        Returns
        -------
        dict or DataFrame
            ``axes`` and ``slices``; each slice has ``values`` and ``support``. Where ``support`` is
            0, no real row is near the cell.

        Examples
        --------
        >>> explanation.interaction(["age", "dose"], points=5, as_frame=True).shape
        (25, 4)
        """
        fields = build_grid_fields(features, given, grid=grid, points=points, method=method, output=output, basis=basis)
        reply = self._run_query("interaction", fields | build_request_fields(units=units, rows=rows))
        return to_frame(reply) if as_frame else reply


class ExplanationMethods(GridMethods):
    """The methods of an explanation.

    ``output`` selects a class. Files are parsed with the options of the explained table, unless
    ``read`` overrides them.
    """

    @abstractmethod
    def _wrap_job_reply(self, job_kind: str, reply: Any) -> Any:
        """Wrap the ``reply`` of a ``job_kind`` job in the result object that renders its HTML report."""

    def report(self) -> results.Report:
        """Return the fidelity, effects and warnings. Read the warnings before you trust the
        effects.

        Returns
        -------
        dict
            ``outputs``, each with its ``fidelity`` and ``effects``, and ``features``, ``scale``,
            ``options``, row counts and ``warnings``.

        Examples
        --------
        >>> explanation.report()["warnings"]
        []
        """
        report: results.Report = self._run_query("report", {})
        return report

    def strengths(
        self,
        *,
        min_order: int | None = None,
        max_order: int | None = None,
        min_strength: float | None = None,
        feature: Names | None = None,
        limit: int | None = None,
        output: str | None = None,
        basis: BasisName | None = None,
        as_frame: bool = False,
    ) -> list[results.Effect] | Frame:
        """List main effects and pure interactions, strongest first.

        Parameters
        ----------
        min_order : int, default 1
            The minimum number of features in an effect.
        max_order : int, default 4
            The maximum number of features in an effect, up to 8. Higher orders take longer.
        min_strength : float, default 0
            Keep only effects at least this strong.
        feature : str or list of str, optional
            Keep only effects that involve all of these features.
        limit : int, optional
            The maximum number of effects.
        output : str, optional
            The class of a multiclass model. By default the first.
        basis : {"exact", "surrogate"}, optional
            "surrogate" uses the function tree even if the exact model is available.
        as_frame : bool, default False
            Return a DataFrame with one row per effect.

        Returns
        -------
        list of dict or DataFrame
            Each effect's ``features``, ``order``, ``strength``, ``basis``, ``interval`` and flags
            such as ``entangled``. ``strength`` is the effect's standard deviation divided by the
            model's.

        Examples
        --------
        >>> [effect["features"] for effect in explanation.strengths(limit=2)]
        [['age'], ['age', 'dose']]
        """
        fields = build_request_fields(min_order=min_order, max_order=max_order, min_strength=min_strength)
        fields |= build_request_fields(feature=to_name_list(feature), limit=limit, output=output, basis=basis)
        reply = self._run_query("strengths", fields)
        if as_frame:
            return to_frame(reply)
        issue_warnings(reply)
        return reply["effects"]

    def ale(
        self,
        feature: str,
        *,
        points: int | None = None,
        units: UnitsName | None = None,
        rows: int | None = None,
        output: str | None = None,
        basis: BasisName | None = None,
        as_frame: bool = False,
    ) -> results.Grid | Frame:
        """Compute the accumulated local effects (ALE) of one feature, which stay near real rows.

        Parameters
        ----------
        feature : str
            The feature to vary.
        points : int, default 32
            The number of values on a numeric axis.
        units : {"scale", "outcome"}, default "scale"
            "outcome" returns probabilities or amounts instead of values on the report's scale.
        rows : int, optional
            In outcome units or with ``basis="model"``, the number of reference rows to average
            over, at least 10. By default all, or 20 to 2,000 if the model is called.
        output : str, optional
            The class of a multiclass model. By default the first.
        basis : {"exact", "model", "surrogate"}, optional
            "model" calls the model, which is the default in outcome units. "surrogate" uses the
            function tree.
        as_frame : bool, default False
            Return a DataFrame with one row per grid cell.

        Returns
        -------
        dict or DataFrame
            A grid as from ``partial_dependence``. ``base`` is the mean prediction to which
            ``values`` add.

        Examples
        --------
        >>> len(explanation.ale("age", points=10)["slices"][0]["values"])
        10
        """
        fields = build_request_fields(feature=str(feature), points=points, output=output, basis=basis)
        reply = self._run_query("ale", fields | build_request_fields(units=units, rows=rows))
        return to_frame(reply) if as_frame else reply

    def ice(
        self,
        feature: str,
        *,
        data: Data | None = None,
        rows: int | None = None,
        centered: bool | None = None,
        points: int | None = None,
        units: UnitsName | None = None,
        output: str | None = None,
        basis: BasisName | None = None,
        read: ReadOverrides = None,
    ) -> results.IceCurves:
        """Compute individual conditional expectation (ICE) curves: each row's prediction as a
        feature varies.

        Parameters
        ----------
        feature : str
            The feature to vary.
        data : DataFrame, array, mapping or path, optional
            The rows to compute curves for. By default a sample of the reference rows.
        rows : int, default 50
            The number of reference rows to sample, up to 20,000.
        centered : bool, default False
            Start each curve at zero.
        points : int, default 32
            The number of values on a numeric axis, from 2 to 256.
        units : {"scale", "outcome"}, default "scale"
            "outcome" returns probabilities or amounts instead of values on the report's scale.
        output : str, optional
            The class of a multiclass model. By default the first.
        basis : {"exact", "model", "surrogate"}, optional
            "model" calls the model, and "surrogate" uses the function tree. By default, the first
            of the three that is available.
        read : dict, optional
            Options for parsing files. They override those saved with the explanation.

        Returns
        -------
        dict
            ``axis``, ``curves`` (for each row, one number per axis value) and ``rows`` (each
            curve's row index).

        Examples
        --------
        >>> len(explanation.ice("age", rows=20)["curves"])
        20
        """
        fields = build_request_fields(rows=rows, centered=centered, points=points, output=output, basis=basis)
        fields |= build_request_fields(feature=str(feature), units=units)
        curves: results.IceCurves = self._run_query("ice", fields, read, data=data)
        return curves

    def regions(
        self,
        feature: str,
        *,
        max_regions: int | None = None,
        points: int | None = None,
        output: str | None = None,
        basis: BasisName | None = None,
    ) -> results.Regions:
        """Partition the reference rows into the regions between which a feature's effect differs
        most.

        Parameters
        ----------
        feature : str
            The feature to vary.
        max_regions : int, default 4
            The maximum number of regions, up to 16.
        points : int, default 32
            The number of values on a numeric axis, from 2 to 256.
        output : str, optional
            The class of a multiclass model. By default the first.
        basis : {"exact", "surrogate"}, optional
            "surrogate" uses the function tree even if the exact model is available.

        Returns
        -------
        dict
            ``axis``, ``regions`` with their conditions and curves, and ``explained``: the fraction
            of the variation between the rows' curves that the regions account for.

        Examples
        --------
        >>> explanation.regions("age")["regions"][0]["conditions"][0]["feature"]
        'dose'
        """
        fields = build_request_fields(max_regions=max_regions, points=points, output=output, basis=basis)
        regions: results.Regions = self._run_query("regions", {"feature": str(feature)} | fields)
        return regions

    def tree(self, *, output: str | None = None) -> Json:
        """Return the function tree's nodes and node functions, which suffice for prediction.

        Parameters
        ----------
        output : str, optional
            The class of a multiclass model whose tree to return.

        Returns
        -------
        dict
            ``scale``, ``features`` and ``outputs``, each output with its ``nodes``.

        Examples
        --------
        >>> explanation.tree()["outputs"][0]["nodes"][0]["feature"]
        'age'
        """
        return dict(self._run_query("tree", build_request_fields(output=output)))

    def sql(self, table: str = "data", *, keep: Names | None = None, output: str | None = None) -> str:
        """Export the function tree as a SQL SELECT statement.

        Parameters
        ----------
        table : str, default "data"
            The table to score.
        keep : str or list of str, optional
            Columns to select in addition to ``prediction``.
        output : str, optional
            The class of a multiclass model whose tree to export.

        Returns
        -------
        str
            The statement.

        Examples
        --------
        >>> 'FROM "patients"' in explanation.sql("patients", keep="id")
        True
        """
        fields = build_request_fields(table=table, keep=to_name_list(keep), output=output)
        with self._report_progress(True):
            return self._send_call(QueryCall("tree", fields, format="sql")).decode()

    def log_to_mlflow(self, run_id: str | None = None) -> str:
        """Log the HTML report, the JSON report, the fidelity and the leading strengths to MLflow.

        Parameters
        ----------
        run_id : str, optional
            The MLflow run. By default the active run, or a new run if none is active.

        Returns
        -------
        str
            The id of the run.

        Examples
        --------
        >>> run_id = explanation.log_to_mlflow()
        """
        report = self.report()
        return log_run("report", self.html(), report, build_report_metrics(report), run_id)

    def predict(
        self,
        data: Data,
        *,
        units: UnitsName | None = None,
        output: str | None = None,
        basis: BasisName | None = None,
        read: ReadOverrides = None,
        as_frame: bool = False,
    ) -> NDArray[np.float64] | Frame:
        """Predict the value of each row.

        Parameters
        ----------
        data : DataFrame, array, mapping or path
            The rows to score. A mapping is one row.
        units : {"scale", "outcome"}, default "scale"
            "outcome" returns probabilities or amounts instead of values on the report's scale.
        output : str, optional
            The class of a multiclass model. By default all outputs are predicted.
        basis : {"exact", "model", "surrogate"}, optional
            "model" calls the model, and "surrogate" uses the function tree. By default, the first
            of the three that is available.
        read : dict, optional
            Options for parsing files. They override those saved with the explanation.
        as_frame : bool, default False
            Return a DataFrame, with the index of ``data`` if it has one.

        Returns
        -------
        ndarray or DataFrame
            Shape (rows,), or (rows, outputs) for several outputs.

        Examples
        --------
        >>> explanation.predict({"age": 0.5, "dose": 0.4}).round(1)
        array([1.2])
        """
        fields = build_request_fields(units=units, output=output, basis=basis)
        reply = self._run_query("predict", fields, read, data=data)
        if basis is None and reply.get("is_approximate"):
            warnings.warn(_APPROXIMATION_MESSAGE, stacklevel=2)
        if as_frame:
            return to_frame(reply, data)
        issue_warnings(reply)
        return np.array(reply["predictions"], dtype=float)

    def attributions(
        self,
        data: Data,
        *,
        interactions: int | None = None,
        baseline: Data | None = None,
        top: int | None = None,
        direction: Literal["up", "down"] | None = None,
        keep: Names | None = None,
        units: UnitsName | None = None,
        by: Literal["feature", "group"] | None = None,
        output: str | None = None,
        basis: BasisName | None = None,
        max_model_rows: int | None = None,
        read: ReadOverrides = None,
        as_frame: bool = False,
        format: Literal["csv", "parquet"] | None = None,
        progress: Progress = True,
    ) -> results.Attributions | Frame | bytes:
        """Compute the interventional Shapley values of each row.

        Parameters
        ----------
        data : DataFrame, array, mapping or path
            The rows to explain. A mapping is one row.
        interactions : int, default 0
            The number of leading interaction terms to list for each row, up to 100.
        baseline : DataFrame, array, mapping or path, optional
            The rows to compare with. By default the reference rows.
        top : int, optional
            The number of reasons (largest values) to list for each row, up to 100.
        direction : {"up", "down"}, optional
            With ``top``, list only reasons that move the prediction in this direction.
        keep : str or list of str, optional
            Columns, such as an id, to copy to the result.
        units : {"scale", "outcome"}, default "scale"
            "outcome" returns probabilities or amounts instead of values on the report's scale.
        by : {"feature", "group"}, default "feature"
            "group" treats each of the report's ``feature_groups`` as one feature.
        output : str, optional
            The class of a multiclass model. By default the first.
        basis : {"exact", "model", "surrogate"}, optional
            By default the truest that is available. "surrogate" uses the function tree.
        max_model_rows : int, optional
            If the model is called, the most rows that it may score for each explained row. By default
            2,000, or 60 for each feature if that is more, and four times as many with ``top``.
        read : dict, optional
            Options for parsing files. They override those saved with the explanation.
        as_frame : bool, default False
            Return a DataFrame with one row per row of ``data``.
        format : {"csv", "parquet"}, optional
            Return the bytes of a file with the columns of that frame. Cannot be combined with
            ``as_frame``.
        progress : bool or callable, default True
            False hides the progress bar. A callable receives the stage name and the completed
            fraction.

        Returns
        -------
        dict, DataFrame or bytes
            ``features``, ``values`` (for each row, one number per feature), ``base``, ``reasons``,
            ``interactions``, ``kept`` and ``warnings``. ``base`` plus the sum of a row's ``values``
            is its entry of ``predictions``. If ``basis`` is "model", the values are sampled and have
            ``standard_errors``.

        Examples
        --------
        >>> list(explanation.attributions(rows, top=1, as_frame=True))
        ['prediction', 'reason_1', 'value_1']
        """
        fields = build_request_fields(interactions=interactions, top=top, direction=direction, units=units)
        fields |= build_request_fields(keep=to_name_list(keep), by=by, output=output, basis=basis)
        fields |= build_request_fields(max_model_rows=max_model_rows)
        call = self._build_call("attributions", fields, read, data=data, baseline=baseline)
        if format not in (None, "csv", "parquet") or (format and as_frame):
            raise InputError("`format` must be 'csv' or 'parquet', and cannot be combined with `as_frame`.")
        with self._report_progress(progress):
            if format:
                return self._send_call(call._replace(format=format))
            reply = self._get_reply(call._replace(for_frame=True) if as_frame else call)
        if as_frame:
            return to_frame(reply, data, fields)
        reply.update({name: value.tolist() for name, value in reply.items() if isinstance(value, np.ndarray)})
        return reply

    def batch(
        self,
        data: Data,
        out: str | os.PathLike[str],
        *,
        interactions: int | None = None,
        baseline: Data | None = None,
        top: int | None = None,
        direction: Literal["up", "down"] | None = None,
        keep: Names | None = None,
        units: UnitsName | None = None,
        by: Literal["feature", "group"] | None = None,
        output: str | None = None,
        basis: BasisName | None = None,
        max_model_rows: int | None = None,
        read: ReadOverrides = None,
        format: Literal["csv", "parquet"] | None = None,
        progress: Progress = True,
    ) -> results.Batch:
        """Write the ``attributions`` of a large table to a file, one chunk of rows at a time.

        Parameters
        ----------
        data : DataFrame, array or path
            The rows to explain.
        out : str or path
            The file to write.
        interactions : int, default 0
            The number of leading interaction terms to list for each row, up to 100.
        baseline : DataFrame, array, mapping or path, optional
            The rows to compare with. By default the reference rows.
        top : int, optional
            The number of reasons (largest values) to list for each row, up to 100.
        direction : {"up", "down"}, optional
            With ``top``, list only reasons that move the prediction in this direction.
        keep : str or list of str, optional
            Columns, such as an id, to copy to the result.
        units : {"scale", "outcome"}, default "scale"
            "outcome" returns probabilities or amounts instead of values on the report's scale.
        by : {"feature", "group"}, default "feature"
            "group" treats each of the report's ``feature_groups`` as one feature.
        output : str, optional
            The class of a multiclass model. By default the first.
        basis : {"exact", "model", "surrogate"}, optional
            By default the truest that is available. "surrogate" uses the function tree.
        max_model_rows : int, optional
            If the model is called, the most rows that it may score for each explained row. By default
            2,000, or 60 for each feature if that is more, and four times as many with ``top``.
        read : dict, optional
            Options for parsing files. They override those saved with the explanation.
        format : {"csv", "parquet"}, optional
            The file format. By default it follows the suffix of ``out``.
        progress : bool or callable, default True
            False hides the progress bar. A callable receives the stage name and the completed
            fraction.

        Returns
        -------
        dict
            The number of ``rows`` and the ``columns`` written, ``base``, and ``warnings``, which
            you should read.

        Examples
        --------
        >>> explanation.batch(rows, "reasons.parquet", top=1, keep="age")["columns"]
        ['age', 'prediction', 'reason_1', 'value_1']
        """
        fields = build_request_fields(interactions=interactions, top=top, direction=direction, units=units)
        fields |= build_request_fields(keep=to_name_list(keep), by=by, output=output, basis=basis)
        fields |= build_request_fields(max_model_rows=max_model_rows)
        fields["format"] = format or Path(out).suffix.lower()[1:]
        call = self._build_call("batches", fields, read, data=data, baseline=baseline)
        with self._report_progress(progress):
            result: results.Batch = self._get_reply(call._replace(out=Path(out)))
        return result

    def search(
        self,
        *,
        max_order: int | None = None,
        method: MethodName | None = None,
        data: Data | None = None,
        weights: str | None = None,
        unweighted: bool | None = None,
        output: str | None = None,
        read: ReadOverrides = None,
        progress: Progress = True,
    ) -> results.SearchResult:
        """Search for effects to a higher order, by partial association, or over other rows.

        Parameters
        ----------
        max_order : int, default 4
            The maximum number of features in an effect, up to 8.
        method : {"pd", "pa"}, default "pd"
            Partial dependence or partial association.
        data : DataFrame, array or path, optional
            The rows to average over. By default the reference rows.
        weights : str, optional
            The column of row weights in ``data``.
        unweighted : bool, default False
            Use a weight of 1 for every row, although the explanation had ``weights``.
        output : str, optional
            The class of a multiclass model. By default the first.
        read : dict, optional
            Options for parsing files. They override those saved with the explanation.
        progress : bool or callable, default True
            False hides the progress bar. A callable receives the stage name and the completed
            fraction.

        Returns
        -------
        dict
            ``effects`` as from ``strengths``, ``method``, the number of ``rows``, and ``warnings``.

        Examples
        --------
        >>> explanation.search(data=rows.head(100))["rows"]
        100
        """
        fields = build_request_fields(max_order=max_order, method=method, output=output)
        fields |= build_request_fields(weights=weights, unweighted=unweighted)
        result: results.SearchResult = self._run_query("searches", fields, read, progress, data=data)
        return result

    def bootstrap(
        self,
        *,
        replicates: int | None = None,
        variants: Sequence[Mapping[str, Any]] | None = None,
        seed: int | None = None,
        output: str | None = None,
        progress: Progress = True,
    ) -> results.BootstrapResult:
        """Refit on resampled rows to estimate each effect's interval and the test error of
        variants.

        Parameters
        ----------
        replicates : int, default 20
            The number of refits of each variant, at least 2.
        variants : list of dict, optional
            Up to 16 variants, each with a ``name`` and fit ``options`` that override the
            explanation's. By default, orders 1, 2 and 3, and no constraint on interactions.
        seed : int, default 0
            The random seed.
        output : str, optional
            The class of a multiclass model. By default the first.
        progress : bool or callable, default True
            False hides the progress bar. A callable receives the stage name and the completed
            fraction.

        Returns
        -------
        dict
            The errors of the ``variants``, the ``effects`` with their intervals, and ``warnings``.

        Examples
        --------
        >>> explanation.bootstrap(replicates=2, variants=[{"name": "same"}])["replicates"]
        2
        """
        fields = build_request_fields(replicates=replicates, variants=variants, seed=seed, output=output)
        result: results.BootstrapResult = self._run_query("bootstraps", fields, None, progress)
        return result

    def evaluate(
        self,
        data: Data,
        *,
        target: Names | Values | None = None,
        classes: Iterable[Any] | None = None,
        weights: str | Values | None = None,
        exposure: str | Values | None = None,
        group_by: str | Values | None = None,
        time_order: str | Values | None = None,
        unweighted: bool | None = None,
        unit_exposure: bool | None = None,
        held_out: bool | None = None,
        split_by: str | Values | None = None,
        predictions: Values | None = None,
        prediction_column: Names | None = None,
        basis: BasisName | None = None,
        read: ReadOverrides = None,
        name: str | None = None,
        tags: Mapping[str, str] | None = None,
        pinned: bool | None = None,
        progress: Progress = True,
    ) -> EvaluationMethods:
        """Evaluate the model against the outcomes of rows that it was not trained on.

        Parameters
        ----------
        data : DataFrame, array or path
            The rows.
        target : str, list of str or array-like, optional
            The outcomes: a column name, one name for each output, or the values.
        classes : list, optional
            The outcome's labels for the model's classes, in the model's order.
        weights : str or array-like, optional
            Non-negative row weights, as a column name or values.
        exposure : str or array-like, optional
            The multiplier of each row's expected value.
        group_by : str or array-like, optional
            The entity that each row belongs to.
        time_order : str or array-like, optional
            The order of the rows in time.
        unweighted : bool, default False
            Use a weight of 1 for every row, although the explanation had ``weights``.
        unit_exposure : bool, default False
            Use an exposure of 1 for every row, although the explanation had ``exposure``.
        held_out : bool, default False
            Declare that the model was not trained on these rows, and skip the check for that.
        split_by : str or array-like, optional
            Also compute the metrics for each value of this column.
        predictions : array-like, optional
            A black box's own predictions, for an explanation that cannot call it.
        prediction_column : str or list of str, optional
            The column of those predictions, or one column per class.
        basis : {"exact", "model", "surrogate"}, optional
            The source of the predictions. By default the model, if it is available. "surrogate" uses
            the function tree.
        read : dict, optional
            Options for parsing files. They override those saved with the explanation.
        name : str, optional
            On a service, a name by which to list the job.
        tags : dict of str, optional
            On a service, keys and values by which to list the job.
        pinned : bool, default False
            On a service, protect the job from retention and deletion.
        progress : bool or callable, default True
            False hides the progress bar. A callable receives the stage name and the completed
            fraction.

        Returns
        -------
        Evaluation
            Its ``result`` has the metrics, the effects that the outcomes confirm, and the segments
            with the largest errors. ``html()`` renders it.

        Examples
        --------
        >>> check = explanation.evaluate(later, target="y")
        >>> [each["features"] for each in check.result["outputs"][0]["effects"][:2]]
        [['age'], ['age', 'dose']]
        """
        roles = {"group_by": group_by, "time_order": time_order, "split_by": split_by}
        rows, role_columns = add_role_columns(data, target=target, weights=weights, exposure=exposure, **roles)
        if predictions is not None:
            check_index_order(data, "predictions", predictions)
            rows, prediction_column = add_prediction_columns(rows, predictions)
        fields = build_request_fields(classes=classes, prediction_column=to_name_list(prediction_column))
        fields |= build_request_fields(unweighted=unweighted, unit_exposure=unit_exposure, held_out=held_out)
        fields |= build_request_fields(basis=basis, **role_columns)
        labels = build_request_fields(name=name, tags=tags, pinned=pinned)
        reply = self._run_query("evaluations", fields, read, progress, labels, data=rows)
        evaluation: EvaluationMethods = self._wrap_job_reply("evaluation", reply)
        return evaluation

    def drift(
        self,
        data: Data,
        *,
        baseline: Data | None = None,
        split_by: str | Values | None = None,
        weights: str | None = None,
        unweighted: bool | None = None,
        units: UnitsName | None = None,
        rules: Mapping[str, Any] | None = None,
        basis: BasisName | None = None,
        read: ReadOverrides = None,
        name: str | None = None,
        tags: Mapping[str, str] | None = None,
        pinned: bool | None = None,
        progress: Progress = True,
    ) -> DriftMethods:
        """Attribute the change in the mean prediction between two tables to features and effects.

        Parameters
        ----------
        data : DataFrame, array or path
            The new rows.
        baseline : DataFrame, array or path, optional
            The rows to compare with. By default the reference rows.
        split_by : str or array-like, optional
            A column of ``data``, such as the month, or its values. Each value gets a separate
            result.
        weights : str, optional
            The column of row weights. By default the explanation's.
        unweighted : bool, default False
            Use a weight of 1 in a table that lacks the explanation's ``weights``.
        units : {"scale", "outcome"}, default "scale"
            "outcome" returns probabilities or amounts instead of values on the report's scale.
        rules : dict, optional
            Upper limits. ``max_change`` limits a significant change of the mean, a feature or an
            interaction, in standard deviations of the baseline's predictions. ``max_distance``
            limits the ``distance`` of an important input that moved.
        basis : {"exact", "model", "surrogate"}, optional
            The source of the predictions. By default the model, if it is available. "surrogate" uses
            the function tree.
        read : dict, optional
            Options for parsing files. They override those saved with the explanation.
        name : str, optional
            On a service, a name by which to list the job.
        tags : dict of str, optional
            On a service, keys and values by which to list the job.
        pinned : bool, default False
            On a service, protect the job from retention and deletion.
        progress : bool or callable, default True
            False hides the progress bar. A callable receives the stage name and the completed
            fraction.

        Returns
        -------
        Drift
            Its ``result`` has the changes of the inputs and outputs, and ``passed`` tells whether
            the rules hold. ``html()`` renders it.

        Examples
        --------
        >>> moved = explanation.drift(later.assign(age=later.age / 2 + 0.5), baseline=later)
        >>> moved.result["groups"][0]["outputs"][0]["features"][0]["feature"]
        'age'
        """
        rows, role_columns = add_role_columns(data, split_by=split_by)
        fields = build_request_fields(weights=weights, unweighted=unweighted, units=units, rules=rules, **role_columns)
        fields |= build_request_fields(basis=basis)
        labels = build_request_fields(name=name, tags=tags, pinned=pinned)
        reply = self._run_query("drifts", fields, read, progress, labels, data=rows, baseline=baseline)
        drift: DriftMethods = self._wrap_job_reply("drift", reply)
        return drift


class ComparisonMethods(GridMethods):
    """Two models compared on the same rows. Grids show the candidate minus the base."""

    @abstractmethod
    def _load_result(self) -> Any: ...

    @cached_property
    def result(self) -> results.ComparisonResult:
        """The ``effects`` in both models, and the ``violations`` of the rules with messages, as a
        dict.

        >>> comparison.result["violations"][0]["features"]
        ['age', 'dose']
        """
        result: results.ComparisonResult = self._load_result()
        return result

    @property
    def passed(self) -> bool | None:
        """Whether every rule holds. None if nothing was checked, or a finding rests on a surrogate alone.

        >>> comparison.passed
        False
        """
        return self.result["passed"]

    def log_to_mlflow(self, run_id: str | None = None) -> str:
        """Log the HTML report, the result, ``passed`` and the leading differences to MLflow.

        Parameters
        ----------
        run_id : str, optional
            The MLflow run. By default the active run, or a new run if none is active.

        Returns
        -------
        str
            The id of the run.

        Examples
        --------
        >>> run_id = comparison.log_to_mlflow()
        """
        metrics = build_comparison_metrics(self.result)
        return log_run("comparison", self.html(), self.result, metrics, run_id)
