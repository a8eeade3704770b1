"""The fitting and input handling that both estimators share."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from numbers import Integral
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray
from sklearn.base import BaseEstimator
from sklearn.utils import check_random_state, check_scalar
from sklearn.utils.validation import check_array, check_consistent_length, check_is_fitted

from functree.analysis.analysis import Analysis
from functree.analysis.builders.surrogate import FittedTrees
from functree.api.explanation import Explanation
from functree.api.local import resolve_thread_count
from functree.core.arrays import Floats
from functree.core.errors import InputError
from functree.core.names import match_name
from functree.core.tree import MAX_PATH_FEATURES
from functree.estimators.inputs import Name, get_column_names, resolve_names, validate_rows
from functree.fitting.problem import Smoother
from functree.preprocessing.table_preparation import prepare_table
from functree.schemas.base import to_json_dict, validate_fields
from functree.schemas.read_options import ReadOptions
from functree.schemas.requests import ExplainRequest, FitOptions
from functree.serialization.pickle_state import Picklable
from functree.tables import Table
from functree.tables.sources import TableSource
from functree_common import results
from functree_common.fields import Json, build_request_fields
from functree_common.frames import append_role_column
from functree_common.progress import report_progress

_MIN_ROWS = 5
"""Lower than the service's minimum, because folds and zero weights leave an estimator fewer rows."""


class BaseFunctionTree(Picklable, BaseEstimator):  # type: ignore[misc]
    """The base estimator. A subclass defines the meaning of ``y`` in ``_prepare_outcome``."""

    _fitted: FittedTrees | Analysis
    """The fit or, if the estimator was pickled with its ``explanation_``, the analysis of that."""
    _read_options = ReadOptions()

    def __init__(
        self,
        *,
        max_order: int | None = None,
        max_nodes: int | None = None,
        forbid: Sequence[Sequence[Name]] | None = None,
        smoother: Smoother | Mapping[Name, Smoother] = "auto",
        loss: str = "auto",
        trees: int | None = None,
        categorical: Sequence[Name] | None = None,
        one_hot: Mapping[str, Sequence[Name]] | None = None,
        random_state: int | np.random.RandomState | None = 0,
        n_jobs: int | None = None,
    ) -> None:
        self.max_order = max_order
        self.max_nodes = max_nodes
        self.forbid = forbid
        self.smoother = smoother
        self.loss = loss
        self.trees = trees
        self.categorical = categorical
        self.one_hot = one_hot
        self.random_state = random_state
        self.n_jobs = n_jobs

    def fit(self, X: Any, y: Any, sample_weight: Any = None, *, group_by: Any = None, time_order: Any = None) -> Self:
        """Fit the function trees, choosing their size on held-out rows.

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

        Returns
        -------
        self
            The fitted estimator.

        Examples
        --------
        >>> classifier = functree.FunctionTreeClassifier(trees=1).fit(rows, rows.age > 0.2)
        """
        return self._fit_with_roles(X, y, sample_weight, group_by=group_by, time_order=time_order)

    def _fit_with_roles(self, X: Any, y: Any, sample_weight: Any, **roles: Any) -> Self:
        """Fit to ``X`` and ``y``. Each of ``roles`` is a column name, per-row values or None."""
        for name in ("_fitted", "fidelity_", "explanation_", "warnings_"):
            # Clear the previous fit first, so that a failed fit leaves the estimator unfitted.
            self.__dict__.pop(name, None)
        rows = validate_rows(self, X, reset=True)
        if y is None:
            raise InputError(f"{type(self).__name__} requires y to be passed, but the target y is None.")
        weights = None if sample_weight is None else _validate_weights(sample_weight)
        target, fields = self._prepare_outcome(y, weights)
        check_consistent_length(range(rows.num_rows), target, weights)
        rows, fields["target"] = append_role_column(rows, _get_outcome_name(y), target)
        if weights is not None:
            rows, fields["weights"] = append_role_column(rows, "sample_weight", weights)
        for role, role_value in roles.items():
            if isinstance(role_value, str):
                fields[role] = match_name(role_value, get_column_names(self))
            elif role_value is not None:
                rows, fields[role] = append_role_column(rows, role, role_value)
        request = self._build_request(fields)
        # Drop the reader's notices about types: they refer to file options that an estimator lacks.
        table = replace(TableSource(rows).read(), notices=())
        threads = resolve_thread_count(self.n_jobs)
        training = prepare_table(table, request, min_rows=_MIN_ROWS)
        self._read_options = table.read_options
        del table, rows  # Free memory for the fit.
        self._store_fit(FittedTrees.from_training(training, request.options, threads), _get_outcome_name(y))
        return self

    def _store_fit(self, fitted: FittedTrees, outcome_name: str) -> None:
        """Store ``fitted`` and set ``fidelity_``.

        The report renames the outcome if a column of X is also called ``outcome_name``.
        """
        outputs = list(fitted.fits)
        self._fitted = fitted
        self._exposure = fitted.training.roles.get("exposure")
        self._outputs = {outcome_name: outputs[0]} if len(outputs) == 1 else {}
        fidelities = map(to_json_dict, fitted.fidelity.values())
        self.fidelity_ = dict(zip(self._outputs or outputs, fidelities, strict=True))

    @cached_property
    def explanation_(self) -> Explanation:
        """The ``Explanation`` of the fit, which runs every query.

        It is built on first use, because the folds of a parameter search only predict.

        >>> regressor.explanation_.report()["source"]
        'target'
        """
        check_is_fitted(self)
        fitted, threads = self._fitted, resolve_thread_count(self.n_jobs)
        if isinstance(fitted, FittedTrees):
            with report_progress(True):
                fitted = replace(fitted.build_analysis(threads), read_options=self._read_options)
        return Explanation(fitted, threads)

    @cached_property
    def warnings_(self) -> list[results.Notice]:
        """The report's warnings, each a dict with a ``code``, a ``message`` and its ``features``.

        >>> regressor.warnings_
        []
        """
        return list(self.explanation_.report()["warnings"])

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "fidelity_")

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        return tags

    def _prepare_outcome(self, y: Any, weights: Floats | None) -> tuple[NDArray[Any], Json]:
        """Validate ``y``. Return the outcome and the request fields that describe it."""
        raise NotImplementedError

    def _read_table(self, X: Any) -> Table:
        """Validate ``X`` against the fit, and read it with the fit's column types."""
        check_is_fitted(self)
        rows = TableSource(validate_rows(self, X, reset=False))
        return rows.read(self._read_options, self._fitted.model.features)

    def _encode_table(self, table: Table) -> Floats:
        """Encode ``table`` as a matrix, issuing its notices as warnings."""
        x, notices = self._fitted.encode_table(table)
        for notice in (*table.notices, *notices):
            warnings.warn(notice.message, stacklevel=3)
        return x

    def _build_request(self, fields: Json) -> ExplainRequest:
        """Build the request from the estimator's parameters and ``fields``, resolving columns to names."""

        def resolve_columns(names: Sequence[Name] | None) -> list[str]:
            requested_names = resolve_names(self, () if names is None else names)
            return [match_name(name, get_column_names(self)) for name in requested_names]

        groups = self.one_hot
        one_hot = None if groups is None else {name: resolve_columns(groups[name]) for name in groups}
        return ExplainRequest.model_construct(
            **fields, categorical=resolve_columns(self.categorical), one_hot=one_hot, options=self._build_fit_options()
        )

    def _build_fit_options(self) -> FitOptions:
        """Build the fit options. Sizes are validated here, because the service's limits do not apply."""
        if self.max_order is not None:
            check_scalar(self.max_order, "max_order", Integral, min_val=1, max_val=MAX_PATH_FEATURES)
        if self.max_nodes is not None:
            check_scalar(self.max_nodes, "max_nodes", Integral, min_val=1)
        smoother = self.smoother
        if isinstance(smoother, Mapping):
            smoother = dict(zip(resolve_names(self, smoother), smoother.values(), strict=True))
        unvalidated_fields = {
            "max_order": self.max_order and int(self.max_order),
            "max_nodes": self.max_nodes and int(self.max_nodes),
            "forbid": [resolve_names(self, names) for names in self.forbid or ()],
            "smoother": smoother,
        }
        fields = build_request_fields(loss=self.loss, trees=self.trees, seed=self._resolve_seed())
        return validate_fields(FitOptions, fields).model_copy(update=unvalidated_fields)

    def _resolve_seed(self) -> int:
        """Return the seed. An integer ``random_state`` is used unchanged, so the tree matches the service's."""
        generator = check_random_state(self.random_state)
        seed = self.random_state
        return int(seed if isinstance(seed, int | np.integer) else generator.randint(2**31))


def _get_outcome_name(y: Any) -> str:
    name = getattr(y, "name", None)
    return name if isinstance(name, str) and name else "y"


def _validate_weights(sample_weight: Any) -> Floats:
    values: Floats = check_array(sample_weight, ensure_2d=False, dtype=float, input_name="sample_weight")
    if values.ndim != 1:
        raise InputError(f"`sample_weight` must have one value per row, but has shape {values.shape}.")
    return values
