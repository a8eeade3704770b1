"""Three kinds of model that functree cannot read exactly, each as a function of a float matrix."""

import warnings

import numpy as np
from sklearn.exceptions import ConvergenceWarning
from sklearn.kernel_approximation import Nystroem
from sklearn.linear_model import LogisticRegression, Ridge
from sklearn.neural_network import MLPClassifier, MLPRegressor
from xgboost import XGBClassifier, XGBRegressor


def encode_features(table):
    """Return the features of ``table`` as a float matrix, with medians for missing values, and their level counts."""
    level_counts = np.array([len(x.cat.categories) + 1 if x.dtype == "category" else 0 for _, x in table.x.items()])
    codes = table.x.apply(lambda x: x.cat.codes + 1 if x.dtype == "category" else x.fillna(x.median()))
    return codes.to_numpy(float), level_counts


def fit_boosted_trees(x, y, level_counts):
    """Fit XGBoost on ``x`` and two ratios of its first numeric columns."""
    columns = np.flatnonzero(level_counts == 0)[:4]

    def add_ratios(rows):
        return np.hstack([rows, rows[:, columns[::2]] / (1 + np.abs(rows[:, columns[1::2]]))])

    model_class = XGBClassifier if y.dtype.kind == "i" else XGBRegressor
    booster = model_class(n_estimators=60, max_depth=4, learning_rate=0.15, n_jobs=1).fit(add_ratios(x), y)
    return lambda rows: booster.predict(add_ratios(rows), output_margin=True).astype(float)


def fit_neural_network(x, y, level_counts):
    """Fit a perceptron with two hidden layers. The function omits a classifier's final sigmoid."""
    transform = _build_transform(x, level_counts)
    model_class = MLPClassifier if y.dtype.kind == "i" else MLPRegressor
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        model = model_class(hidden_layer_sizes=(32, 16), alpha=0.01, max_iter=30, random_state=0).fit(transform(x), y)

    def predict_margins(rows):
        activations = transform(rows)
        for weights, intercepts in zip(model.coefs_[:-1], model.intercepts_[:-1], strict=True):
            activations = np.maximum(activations @ weights + intercepts, 0)
        return activations @ model.coefs_[-1][:, 0] + model.intercepts_[-1]

    return predict_margins


def fit_kernel_machine(x, y, level_counts):
    """Fit a linear model on an RBF kernel with 100 landmark rows."""
    transform = _build_transform(x, level_counts)
    kernel = Nystroem(gamma=0.5 / x.shape[1], random_state=0).fit(transform(x))
    model = (LogisticRegression(alpha=0.1) if y.dtype.kind == "i" else Ridge(0.1)).fit(
        kernel.transform(transform(x)), y
    )
    landmarks, weights = kernel.components_, kernel.normalization_.T @ model.coef_.ravel()
    landmark_norms = (landmarks**2).sum(axis=1)

    def predict_margins(rows):
        inputs = transform(rows)
        distances = (inputs**2).sum(axis=1, keepdims=True) - inputs @ (2 * landmarks.T) + landmark_norms
        return np.exp(-kernel.gamma * distances) @ weights + model.intercept_

    return predict_margins


def _build_transform(x, level_counts):
    """Return a function that standardizes the numeric columns and one-hot encodes the others."""
    is_numeric = level_counts == 0
    means, deviations = x[:, is_numeric].mean(axis=0), x[:, is_numeric].std(axis=0) + 1e-12
    offsets = is_numeric.sum() + (level_counts.cumsum() - level_counts)[~is_numeric]

    def transform(rows):
        inputs = np.zeros((len(rows), is_numeric.sum() + level_counts.sum()))
        inputs[:, : is_numeric.sum()] = (rows[:, is_numeric] - means) / deviations
        np.put_along_axis(inputs, rows[:, ~is_numeric].astype(int) + offsets, 1, axis=1)
        return inputs

    return transform


BLACK_BOXES = {
    "XGBoost with ratios": fit_boosted_trees,
    "Neural network": fit_neural_network,
    "RBF": fit_kernel_machine,
}
