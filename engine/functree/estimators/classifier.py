"""``FunctionTreeClassifier``, the scikit-learn classifier."""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.special import log_expit, softmax
from sklearn.base import ClassifierMixin
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import check_array, check_consistent_length, column_or_1d

from functree.core.arrays import Floats
from functree.core.errors import InputError
from functree.estimators.queries import QueryableFunctionTree
from functree_common.fields import Json


class FunctionTreeClassifier(ClassifierMixin, QueryableFunctionTree):  # type: ignore[misc]
    """A classifier of function trees fitted by logistic loss, with exact effects on the log-odds.

    Two classes need one tree, for ``classes_[1]``. With more, each class has a tree against the
    rest. ``X`` is a pandas or polars frame or an array. A column is given by name or by integer
    position.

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
    loss : {"auto", "logistic"}, default="auto"
        Both values select the logistic loss.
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
    classes_ : ndarray of shape (n_classes,)
        The sorted labels of the rows with nonzero weight.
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
    >>> functree.FunctionTreeClassifier(trees=1).fit(rows, rows.age > 0.2).classes_
    array([False,  True])
    """

    def decision_function(self, X: Any) -> Floats:
        """Compute the log-odds of each row.

        Parameters
        ----------
        X : DataFrame or array-like of shape (n_samples, n_features)
            Rows with the same columns as in ``fit``.

        Returns
        -------
        ndarray of shape (n_samples,) or (n_samples, n_classes)
            The log-odds of ``classes_[1]`` or, with more than two classes, of each against the
            rest.

        Examples
        --------
        >>> classifier.decision_function(rows.head(3)).shape
        (3,)
        """
        x = self._encode_table(self._read_table(X))
        scores = [tree.predict(x) for tree in self._fitted.model.trees.values()]
        return scores[0] if len(scores) == 1 else np.column_stack(scores)

    def predict_proba(self, X: Any) -> Floats:
        """Predict the class probabilities of each row.

        Parameters
        ----------
        X : DataFrame or array-like of shape (n_samples, n_features)
            Rows with the same columns as in ``fit``.

        Returns
        -------
        ndarray of shape (n_samples, n_classes)
            The probability of each of ``classes_`` against the rest, scaled so each row sums to 1.

        Examples
        --------
        >>> classifier.predict_proba(rows.head(3)).shape
        (3, 2)
        """
        probabilities: Floats = softmax(log_expit(self._compute_log_odds(X)), axis=1)
        return probabilities

    def predict(self, X: Any) -> NDArray[Any]:
        """Predict the most probable class of each row.

        Parameters
        ----------
        X : DataFrame or array-like of shape (n_samples, n_features)
            Rows with the same columns as in ``fit``.

        Returns
        -------
        ndarray of shape (n_samples,)
            Labels from ``classes_``.

        Examples
        --------
        >>> classifier.predict(rows.head(1).assign(age=0.9))
        array([ True])
        """
        class_indices = self._compute_log_odds(X).argmax(axis=1)
        labels: NDArray[Any] = self.classes_[class_indices]
        return labels

    def _compute_log_odds(self, X: Any) -> Floats:
        """Return the log-odds with one column per class, also for two classes."""
        scores = self.decision_function(X)
        return scores if scores.ndim == 2 else np.column_stack([-scores, scores])

    def _prepare_outcome(self, y: Any, weights: Floats | None) -> tuple[NDArray[Any], Json]:
        if self.loss not in ("auto", "logistic"):
            raise InputError(f"A classifier's `loss` must be 'auto' or 'logistic', not {self.loss!r}.")
        labels = column_or_1d(check_array(y, ensure_2d=False, dtype=None, input_name="y"), warn=True)
        check_classification_targets(labels)
        has_weight = np.ones(len(labels), bool) if weights is None else weights != 0
        check_consistent_length(labels, has_weight)
        if not has_weight.any():
            raise InputError("The weights in 'sample_weight' are all zero.")
        self.classes_ = np.unique(labels[has_weight])
        if len(self.classes_) < 2:
            raise InputError("y has one class only; a classifier needs two or more.")
        codes = np.where(has_weight, np.searchsorted(self.classes_, labels), 0)
        names = [str(label) for label in self.classes_.tolist()]
        return np.array(names, dtype=object)[codes], {"classes": names, "scale": "logit"}
