"""Production-sized models, fitted to generated rows."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from lightgbm import LGBMRegressor
from sklearn.ensemble import RandomForestRegressor
from xgboost import XGBClassifier, XGBRegressor

from benchmarks.peers import THREADS


class ModelSpec(NamedTuple):
    title: str
    model: Any
    feature_count: int
    row_count: int = 20_000
    class_count: int = 0


MODEL_SPECS = {
    "deep": ModelSpec(
        "XGBoost, 1,000 trees of depth 8, 100 features",
        XGBRegressor(n_estimators=1000, max_depth=8, learning_rate=0.05),
        100,
    ),
    "leafy": ModelSpec(
        "LightGBM, 500 trees of 255 leaves, 30 features",
        LGBMRegressor(n_estimators=500, num_leaves=255, learning_rate=0.05, verbose=-1),
        30,
    ),
    "forest": ModelSpec("Default forest on 30,000 rows", RandomForestRegressor(), 20, row_count=30_000),
    "classes": ModelSpec("Default XGBoost, 10 classes", XGBClassifier(), 20, class_count=10),
    "wide": ModelSpec("XGBoost, 300 trees, 500 features", XGBRegressor(n_estimators=300), 500),
}


def generate_rows(row_count, feature_count, seed=0):
    """Generate correlated features, and an outcome with interactions, many small effects and noise."""
    rng = np.random.default_rng(seed)
    x = rng.standard_normal((row_count, feature_count))
    x += 0.5 * rng.standard_normal((row_count, 1))
    y = x @ (1 / np.arange(1, feature_count + 1)) + np.sin(2 * x[:, 0]) + x[:, 1] * x[:, 2]
    y += 0.5 * x[:, 3] * x[:, 4] * (x[:, 5] > 0) + rng.standard_normal(row_count)
    return pd.DataFrame(x, columns=[f"x{j}" for j in range(feature_count)]), y


def fit_model(spec, quick=False):
    """Fit the model of ``spec``, and return it with its training rows."""
    x, y = generate_rows(500 if quick else spec.row_count, spec.feature_count)
    if spec.class_count:
        y = np.argsort(np.argsort(y)) * spec.class_count // len(y)
    overrides = {"n_estimators": 3} if quick else {}
    return spec.model.set_params(n_jobs=THREADS, random_state=0, **overrides).fit(x, y), x
