"""``FunctionTreeRegressor``, the scikit-learn regressor."""

from typing import Any, Self

from sklearn.base import RegressorMixin
from sklearn.utils.validation import check_array, check_consistent_length, column_or_1d

from functree.core.arrays import Floats
from functree.core.errors import InputError
from functree.core.links import apply_inverse_link
from functree.estimators.queries import QueryableFunctionTree
from functree.preprocessing.columns import Column, to_columns
from functree.preprocessing.loss_selection import validate_exposure
from functree_common.fields import Json


class FunctionTreeRegressor(RegressorMixin, QueryableFunctionTree):  # type: ignore[misc]
    """A function tree regressor, whose effects are computed exactly.

    ``X`` is a pandas or polars frame or an array. A column is given by name or by integer position.

    Parameters
    ----------
    max_order : int, optional
        The maximum number of features in an interaction, from 1 (an additive fit) to 8.
    max_nodes : int, optional
        The maximum number of nodes, shared by the averaged trees. Held-out rows choose
        the size within this limit.
    forbid : list of lists of columns, optional
        Sets of features that may not all interact. Their subsets may.
    smoother : {"auto", "level_means", "local_average", "local_linear"} or dict
        The estimator of node functions, for all features or by column. The default,
        "auto", selects one for each node by marginal likelihood.
    loss : {"auto", "squared", "logistic", "poisson", "gamma", "tweedie"}, default="auto"
        The loss to minimize; by default the squared error. Under the last three, and with an
        exposure, effects are on the log scale.
    trees : int, optional
        The number of function trees to average. By default up to four; 1 is fastest.
    categorical : list of columns, optional
        Numeric columns to treat as categorical. Text, boolean and category dtypes always are.
    one_hot : dict, optional
        Feature names and their indicator columns. By default the groups are detected;
        ``{}`` disables detection.
    random_state : int, RandomState or None, default=0
        The seed for the held-out rows and the search.
    n_jobs : int, optional
        The number of threads; -1 for all cores. The result does not depend on it.

    Attributes
    ----------
    explanation_ : Explanation
        The report, its HTML page and its plots. Built on first use, as is ``warnings_``.
    fidelity_ : dict
        By output, ``r2`` and ``relative_rmse`` on held-out rows, and their count ``rows``.
    warnings_ : list of dict
        The report's warnings, each with a ``code``, a ``message`` and its ``features``.
    n_features_in_ : int
        The number of columns of ``X`` in ``fit``.
    feature_names_in_ : ndarray of shape (n_features_in_,)
        The column names of ``X`` in ``fit``. Defined only if they were all strings.

    Examples
    --------
    >>> regressor = functree.FunctionTreeRegressor(max_order=2, trees=1).fit(rows, predict(rows))
    """

    def fit(
        self,
        X: Any,
        y: Any,
        sample_weight: Any = None,
        *,
        group_by: Any = None,
        time_order: Any = None,
        exposure: Any = None,
    ) -> Self:
        """Fit the function tree, choosing its size on held-out rows.

        Parameters
        ----------
        X : DataFrame or array-like of shape (n_samples, n_features)
            At least five rows. Columns may contain text, dates and missing values.
        y : array-like of shape (n_samples,)
            The observed outcome. To explain another model, use ``functree.explain``.
        sample_weight : array-like of shape (n_samples,), optional
            The weight of each row.
        group_by : str or array-like of shape (n_samples,), optional
            For dependent rows, each row's entity, or the name of that column of ``X``.
        time_order : str or array-like of shape (n_samples,), optional
            For dependent rows, each row's time, or the name of that column of ``X``.
        exposure : str or array-like of shape (n_samples,), optional
            The multiplier of each row's expected count or amount, or the name of that column.

        Returns
        -------
        self
            The fitted estimator.

        Examples
        --------
        >>> regressor = functree.FunctionTreeRegressor(trees=1).fit(rows, predict(rows))
        """
        self._has_exposure = exposure is not None
        roles = {"group_by": group_by, "time_order": time_order, "exposure": exposure}
        return self._fit_with_roles(X, y, sample_weight, **roles)

    def predict(self, X: Any, exposure: Any = None) -> Floats:
        """Predict the expected outcome of each row.

        Parameters
        ----------
        X : DataFrame or array-like of shape (n_samples, n_features)
            Rows with the same columns as in ``fit``.
        exposure : array-like of shape (n_samples,), optional
            Each row's exposure; allowed only after a fit with an exposure. By default the
            column of ``X`` that was named in ``fit``, or else 1.

        Returns
        -------
        ndarray of shape (n_samples,)
            The expected outcome in its original units, also if effects are on the log scale.

        Examples
        --------
        >>> regressor.predict(rows.head(1).assign(age=0.5, dose=0.4)).round(1)
        array([1.2])
        """
        table = self._read_table(X)
        (tree,) = self._fitted.model.trees.values()
        expected = apply_inverse_link(tree.predict(self._encode_table(table)), self._fitted.model.scale)
        column = self._exposure
        if exposure is not None:
            if column is None:
                raise InputError("`exposure` was passed to `predict`, but not to `fit`.")
            values = column_or_1d(exposure, dtype=float)
            check_consistent_length(expected, values)
            return expected * validate_exposure(Column("exposure", "numeric", values))
        if column in table.frame.columns:
            return expected * validate_exposure(*to_columns(table, [column]))
        return expected

    def _prepare_outcome(self, y: Any, weights: Floats | None) -> tuple[Floats, Json]:
        values = check_array(y, ensure_2d=False, dtype=float, copy=True, input_name="y")
        is_identity_scale = self.loss in ("auto", "squared") and not self._has_exposure
        return column_or_1d(values, warn=True), {"scale": "identity" if is_identity_scale else "auto"}
