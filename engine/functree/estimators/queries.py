"""The query methods of a fitted estimator: the replies of ``explanation_``, with NumPy arrays."""

from collections.abc import Iterable, Mapping
from numbers import Integral
from typing import Any

from sklearn.utils import check_scalar
from sklearn.utils.validation import check_is_fitted

from functree.effects.search import REPORTED_ORDER
from functree.estimators.base import BaseFunctionTree
from functree.estimators.inputs import Name, resolve_names, validate_rows
from functree.queries import load_query_class
from functree.queries.query import run_query
from functree.schemas.base import validate_fields
from functree.schemas.effects import MAX_ORDER, Method
from functree.tables.sources import TableSource
from functree_common.fields import Json, build_request_fields
from functree_common.methods import build_grid_fields
from functree_common.results import Effect
from functree_common.tabular import issue_warnings

Names = Name | Iterable[Name]
Values = Mapping[Name, Iterable[Any] | None]


class QueryableFunctionTree(BaseFunctionTree):
    """An estimator with query methods. A feature is given by name or by integer position."""

    def strengths(self, *, max_order: int = REPORTED_ORDER, output: Any = None) -> list[Effect]:
        """Return the main effects and pure interactions, strongest first.

        Each of ``warnings_`` is issued as a ``UserWarning``.

        Parameters
        ----------
        max_order : int, default=4
            The maximum number of features in an effect.
        output : label, optional
            The class to explain, if there are three or more. By default the first.

        Returns
        -------
        list of dict
            For each effect: its ``features``, its ``order``, its ``strength`` (its standard
            deviation divided by the model's), and flags such as ``unstable`` and ``entangled``.

        Examples
        --------
        >>> regressor.strengths()[1]["features"]
        ['age', 'dose']
        """
        name = self._resolve_output(output)
        check_scalar(max_order, "max_order", Integral, min_val=1)
        issue_warnings({"warnings": self.warnings_})
        return self.explanation_.strengths(max_order=min(max_order, MAX_ORDER), output=name)

    def partial_dependence(
        self,
        features: Names,
        *,
        given: Names | Values | None = None,
        grid: Values | None = None,
        points: int | None = None,
        method: Method = "pd",
        output: Any = None,
    ) -> Json:
        """Compute the centered partial dependence on a grid.

        Parameters
        ----------
        features : column or list of columns
            One to four features, by name or position.
        given : column, list of columns or dict, optional
            Features to condition on, with one slice for each combination of their values.
            A dict maps each column to its values, or to None for the default values.
        grid : dict, optional
            The grid values of some of ``features``, by column.
        points : int, optional
            The number of grid points on a numeric axis.
        method : {"pd", "pa"}, default="pd"
            Partial dependence or partial association.
        output : label, optional
            The class to explain, if there are three or more. By default the first.

        Returns
        -------
        dict
            The ``axes`` and ``slices`` of the grid. Each slice has its ``given`` values, and
            the arrays ``values`` and ``support`` with one dimension per feature.

        Examples
        --------
        >>> regressor.partial_dependence(0, points=5)["slices"][0]["values"].shape
        (5,)
        """
        fields = {"points": points, "method": method, "output": output}
        return self._run_grid_query("partial-dependence", features, given, grid, **fields)

    def interaction(
        self,
        features: Names,
        *,
        given: Names | Values | None = None,
        grid: Values | None = None,
        points: int | None = None,
        method: Method = "pd",
        output: Any = None,
    ) -> Json:
        """Compute the pure interaction on a grid: the joint effect that no subset of features has.

        Parameters
        ----------
        features : column or list of columns
            The interacting features, by name or position.
        given : column, list of columns or dict, optional
            Features to condition on, with one slice for each combination of their values.
            A dict maps each column to its values, or to None for the default values.
        grid : dict, optional
            The grid values of some of ``features``, by column.
        points : int, optional
            The number of grid points on a numeric axis.
        method : {"pd", "pa"}, default="pd"
            Partial dependence or partial association.
        output : label, optional
            The class to explain, if there are three or more. By default the first.

        Returns
        -------
        dict
            The ``axes`` and ``slices`` of the grid, as for ``partial_dependence``.

        Examples
        --------
        >>> regressor.interaction(["age", "dose"], points=5)["slices"][0]["values"].shape
        (5, 5)
        """
        fields = {"points": points, "method": method, "output": output}
        return self._run_grid_query("interaction", features, given, grid, **fields)

    def ale(self, feature: Name, *, points: int | None = None, output: Any = None) -> Json:
        """Compute the accumulated local effects of one feature on a grid.

        Parameters
        ----------
        feature : str or int
            The feature's name or position.
        points : int, optional
            The number of grid points, for a numeric feature.
        output : label, optional
            The class to explain, if there are three or more. By default the first.

        Returns
        -------
        dict
            The ``axes`` and ``slices`` of the grid, as for ``partial_dependence``.

        Examples
        --------
        >>> regressor.ale("age", points=5)["slices"][0]["values"].shape
        (5,)
        """
        output, (name,) = self._resolve_output(output), resolve_names(self, feature)
        return self._run_query("ale", build_request_fields(feature=name, points=points, output=output))

    def attributions(self, X: Any, *, output: Any = None) -> Json:
        """Compute the Shapley values of each row.

        Parameters
        ----------
        X : DataFrame or array-like of shape (n_samples, n_features)
            Rows with the same columns as in ``fit``.
        output : label, optional
            The class to explain, if there are three or more. By default the first.

        Returns
        -------
        dict
            ``values`` is an array with a row per sample and a column for each of ``features``.
            ``base`` plus the sum of a row equals the tree's value, on the reply's ``scale``.

        Examples
        --------
        >>> regressor.attributions(rows.head(3))["values"].shape
        (3, 2)
        """
        output, rows = self._resolve_output(output), validate_rows(self, X, reset=False)
        issue_warnings(reply := self._run_query("attributions", {"output": output}, data=TableSource(rows)))
        return reply

    def _run_query(self, route: str, fields: Json, **tables: TableSource) -> Json:
        """Run the query for ``route`` on ``explanation_``, and return its reply as a dict."""
        reply = run_query(self.explanation_._analysis, validate_fields(load_query_class(route), fields), tables)
        return {**reply.model_dump(), **reply.model_dump(mode="json", include={"warnings"})}

    def _resolve_output(self, output: Any) -> str | None:
        """Return the report's name for ``output``, or None for the default output."""
        check_is_fitted(self)
        return None if output is None else self._outputs.get(output, str(output))

    def _run_grid_query(self, route: str, features: Names, given: Any, grid: Any, **fields: Any) -> Json:
        fields["output"] = self._resolve_output(fields["output"])
        fields["grid"] = {name: values for name, values in self._resolve_values(grid).items() if values is not None}
        fields = build_grid_fields(resolve_names(self, features), self._resolve_values(given), **fields)
        return self._run_query(route, fields)

    def _resolve_values(self, selection: Names | Values | None) -> dict[str, list[Any] | None]:
        """Map each column name in ``selection`` to its list of values, or to None for the defaults."""
        if not isinstance(selection, Mapping):
            return dict.fromkeys(resolve_names(self, () if selection is None else selection))
        value_lists = (None if values is None else list(values) for values in selection.values())
        return dict(zip(resolve_names(self, selection), value_lists, strict=True))
