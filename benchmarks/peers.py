"""Baseline models, timing helpers and Markdown formatting for the benchmarks."""

import time
import timeit
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from sklearn.ensemble import RandomForestClassifier, RandomForestRegressor
from threadpoolctl import threadpool_limits
from xgboost import XGBClassifier, XGBRegressor

THREADS = 2


def to_numeric_matrix(x):
    """Convert the frame ``x`` to a float matrix, with category codes and NaN for missing values."""
    columns = [
        x[name].cat.codes.where(x[name].notna()) if isinstance(dtype, pd.CategoricalDtype) else x[name]
        for name, dtype in x.dtypes.items()
    ]
    return np.array(columns, dtype=float).T


def fit_xgboost(x, y, *, classify=False, seed=0, log_exposure=None):
    """Fit default XGBoost, with early stopping on a random 15% of the rows.

    With ``log_exposure``, use the Poisson objective.
    """
    is_validation = np.random.default_rng(seed).random(len(y)) < 0.15
    model = (XGBClassifier if classify else XGBRegressor)(
        n_estimators=2000, early_stopping_rounds=20, enable_categorical=True, n_jobs=THREADS, random_state=seed
    )
    margins = {}
    if log_exposure is not None:
        model.set_params(objective="count:poisson")
        margins = {"base_margin": log_exposure[~is_validation], "base_margin_eval_set": [log_exposure[is_validation]]}
    return model.fit(
        x[~is_validation], y[~is_validation], eval_set=[(x[is_validation], y[is_validation])], verbose=False, **margins
    )


def encode_for_catboost(x):
    """Replace the categories of ``x`` with codes, -1 for missing: CatBoost rejects missing categories."""
    return x.assign(**{name: x[name].cat.codes for name in x.select_dtypes("category")})


def fit_catboost(x, y, *, classify=False, seed=0):
    """Fit default CatBoost. Its prediction input must come from ``encode_for_catboost``."""
    from catboost import CatBoostClassifier, CatBoostRegressor  # an optional dependency

    model = (CatBoostClassifier if classify else CatBoostRegressor)(
        thread_count=THREADS, random_seed=seed, verbose=False, allow_writing_files=False
    )
    return model.fit(encode_for_catboost(x), y, cat_features=list(x.select_dtypes("category")))


def fit_forest(x, y, *, classify=False, seed=0):
    """Fit scikit-learn's default random forest. ``x`` is a matrix from ``to_numeric_matrix``."""
    model_class = RandomForestClassifier if classify else RandomForestRegressor
    return model_class(n_jobs=THREADS, random_state=seed).fit(x, y)


def limit_to_one_thread():
    """Limit native thread pools to one thread, for processes that share the cores."""
    threadpool_limits(1)


def measure_seconds(function, repeats=5):
    """Return the median wall time of ``repeats`` calls to ``function``."""
    return float(np.median(timeit.repeat(function, number=1, repeat=repeats)))


class Timing(NamedTuple):
    result: Any
    seconds: float
    cpu_seconds: float


def time_call(function, *arguments, **keywords):
    """Call ``function``, and return its result with the wall and CPU seconds."""
    start, cpu_start = time.perf_counter(), time.process_time()
    result = function(*arguments, **keywords)
    return Timing(result, time.perf_counter() - start, time.process_time() - cpu_start)


def compute_geometric_mean(values):
    return np.exp(np.mean(np.log(values), axis=0))


def format_table_row(cells):
    return "| " + " | ".join(map(str, cells)) + " |"


def format_table(header, rows):
    return "\n".join(map(format_table_row, [header, ["---"] * len(header), *rows]))


def format_number(value):
    """Format ``value`` with three significant digits, or as a dash if it is None."""
    return "–" if value is None else f"{float(f'{value:.3g}'):g}"


def format_ratio(numerator, denominator):
    return format_number(numerator / denominator if denominator else None)
