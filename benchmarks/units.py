"""How often the unit check rejects a missing scaler, and how often it rejects a valid table."""

import argparse
from collections import Counter

import numpy as np
from catboost import CatBoostRegressor
from lightgbm import LGBMRegressor
from sklearn.ensemble import ExtraTreesRegressor, RandomForestRegressor
from sklearn.preprocessing import MinMaxScaler, RobustScaler, StandardScaler
from xgboost import XGBRegressor

from benchmarks import datasets
from benchmarks.peers import format_table
from functree.core.errors import InputError
from functree.core.features import Feature
from functree.core.model import Model
from functree.model_io.fitted_objects import read_object
from functree.model_io.validation.unit_check import check_units

MODELS = {
    "XGBoost": lambda: XGBRegressor(n_jobs=1),
    "small XGBoost": lambda: XGBRegressor(n_estimators=10, max_depth=3, n_jobs=1),
    "LightGBM": lambda: LGBMRegressor(n_estimators=50, n_jobs=1, verbose=-1),
    "CatBoost": lambda: CatBoostRegressor(iterations=30, thread_count=1, verbose=0, allow_writing_files=False),
    "forest": lambda: RandomForestRegressor(5, max_depth=8, random_state=0),
    "extra trees": lambda: ExtraTreesRegressor(5, max_depth=8, random_state=0),
}
SCALERS = {"standardized": StandardScaler, "min-max": MinMaxScaler, "robust": RobustScaler}
TRAINING_ROWS = 3000
MAX_TABLE_ROWS = 20_000


def load_matrix(name, directory):
    """Return up to 20,000 rows in file order, with text as integer codes, and the outcome."""
    table = datasets.load_table(name, directory)
    rows = np.sort(np.random.default_rng(0).permutation(len(table.y))[:MAX_TABLE_ROWS])
    frame = table.x.apply(lambda c: c.cat.codes if c.dtype == "category" else c)
    return frame.to_numpy(float)[rows], table.y[rows].astype(float)


def fit_model(kind, x, y):
    rows = np.random.default_rng(0).permutation(len(y))[:TRAINING_ROWS]
    (ensemble,) = read_object(MODELS[kind]().fit(x[rows], y[rows]), None).source.outputs
    features = tuple(Feature(f"x{index}", "numeric") for index in range(x.shape[1]))
    return Model(features, {"prediction": ensemble}, "identity")


def is_rejected(model, x):
    try:
        check_units(model, x, by_position=True)
    except InputError:
        return True
    return False


def iter_subgroups(x, rng):
    """Yield row subsets of ``x``: by level (up to 12 levels), by tail for other columns, and small samples."""
    yield x
    for column in x.T:
        if len(levels := np.unique(column)) <= 12:
            masks = [column == level for level in levels]
        else:
            masks = [column <= threshold for threshold in np.nanquantile(column, [0.01, 0.1])]
            masks += [column >= threshold for threshold in np.nanquantile(column, [0.9, 0.99])]
        yield from (x[mask][:2000] for mask in masks if mask.sum() >= 10)
    yield from (x[rng.choice(len(x), size)] for size in (10, 30, 100) for _ in range(3))


def iter_cases(kind, x, y):
    """Yield the name of a case, a model and a table."""
    rng, raw_model = np.random.default_rng(0), fit_model(kind, x, y)
    for name, scaler in SCALERS.items():
        scaled = scaler().fit_transform(x)
        yield f"{name} model", fit_model(kind, scaled, y), x
        yield f"{name} table", raw_model, scaled
    yield "shuffled columns", raw_model, x[:, rng.permutation(x.shape[1])]
    for index in raw_model.trees["prediction"].columns:
        if len(np.unique(x[:, index])) > 12:
            yield ("one column × 100", raw_model, x * np.where(np.arange(x.shape[1]) == index, 100, 1))
    yield from (("subgroups", raw_model, subgroup) for subgroup in iter_subgroups(x, rng))
    time = np.linspace(0, 10, len(x))
    with_time_columns = np.column_stack([x, np.arange(len(x)), 2010 + time // 1, time, 1.6e9 + 3e7 * time])
    for end in (len(x) // 5, len(x) // 2):
        model = fit_model(kind, with_time_columns[:end], (y + y.std() * time)[:end])
        yield from (("later periods", model, with_time_columns[start:]) for start in (end, -len(x) // 10))


def main():
    parser = argparse.ArgumentParser(prog="python -m benchmarks.units", description=__doc__)
    parser.add_argument("--data", required=True, help="The directory of public tables.")
    parser.add_argument("--quick", action="store_true")
    arguments = parser.parse_args()
    rejected, total = Counter(), Counter()
    for name in list(datasets.FILES)[: 2 if arguments.quick else None]:
        x, y = load_matrix(name, arguments.data)
        for kind in MODELS:
            for case, model, table in iter_cases(kind, x, y):
                rejected[case, kind] += is_rejected(model, table)
                total[case, kind] += 1
    rows = [
        [case, *(f"{rejected[case, kind]} of {total[case, kind]}" for kind in MODELS)]
        for case in dict.fromkeys(case for case, _ in total)
    ]
    print(format_table(["Rejected", *MODELS], rows))


if __name__ == "__main__":
    main()
