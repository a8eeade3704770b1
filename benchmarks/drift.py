"""Detection rate, false positive rate and run time of `drift`."""

import argparse
import resource
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from itertools import product
from multiprocessing import get_context
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.signal import lfilter
from xgboost import XGBClassifier, XGBRegressor

import functree
from benchmarks import datasets
from benchmarks.evaluation import format_rate, generate_table
from benchmarks.peers import format_table, limit_to_one_thread, time_call

TABLES = ["bike", "seoul", "california", "adult", "diamonds", "telco", "lending", "doctor"]
KINDS = ["rescaled", "blanked", "shuffled", "two samples", "against training rows"]
GENERATED = ["independent", "sorted", "shuffled", "shuffled and rounded", 0.5, 0.9, 0.99]
UNITS = {"wagepan": ("nr", "educ"), "bike": ("dteday", "temp")}
"""By table, the entity column to split by, and the column into which a fault is injected."""
ORDERS = ["in file order", "units shuffled", "rows shuffled"]


def is_alarm(result):
    """Return True if the drift ``result`` reports any significant change."""
    (group,) = result["groups"]
    changes = [change for item in group["outputs"] for change in (item, *item["features"], *item["effects"])]
    return any(change["significant"] for change in changes) or any(item["moved"] for item in group["inputs"])


def count_fault_detections(name, directory, trial_count):
    """Count detected faults and false alarms for default XGBoost, trained on half of table
    ``name``.

    Faults are injected into its three most important numeric columns.
    """
    table, rng = datasets.load_table(name, directory).sample_rows(12_000), np.random.default_rng(0)
    train, test_rows = (table.take_rows(np.arange(train_count := len(table.y) // 2)), table.x.iloc[train_count:])
    model = (XGBClassifier if train.is_classification else XGBRegressor)(enable_categorical=True, n_jobs=1)
    explanation = functree.explain(train.x, model=model.fit(*train[:2]), progress=False, n_jobs=1)
    ranked_features = [statistics["feature"] for statistics in explanation.report()["outputs"][0]["feature_statistics"]]
    numeric_columns = [
        column for column in ranked_features if test_rows[column].dtype.kind in "if" and test_rows[column].nunique() > 2
    ][:3]
    counts = Counter(columns=len(numeric_columns), draws=trial_count)
    for _ in range(trial_count):
        rows = test_rows.iloc[rng.permutation(len(test_rows))]
        baseline, current = rows[: len(rows) // 2], rows[len(rows) // 2 :]
        counts["two samples"] += is_alarm(explanation.drift(current, baseline=baseline).result)
        counts["against training rows"] += is_alarm(explanation.drift(current[:1000]).result)
    for column in numeric_columns:
        faults = {"rescaled": current[column] * 100, "blanked": np.nan}
        for fault, values in (faults | {"shuffled": rng.permutation(current[column])}).items():
            result = explanation.drift(current.assign(**{column: values}), baseline=baseline).result
            (output,) = result["groups"][0]["outputs"]
            reported_features = [output["features"][0]["feature"]]
            if fault == "shuffled":
                reported_features = next(
                    (effect["features"] for effect in output["effects"] if effect["dependence"]), []
                )
            counts[fault] += column in reported_features
    return counts


def generate_rows(kind, rng, entity_count=100, entity_size=20):
    """Generate entities with two constant columns of four, or series with autocorrelation ``kind``."""
    row_count = entity_count * entity_size
    x = rng.normal(size=(row_count, 4))
    if isinstance(kind, float):
        x[0] /= np.sqrt(1 - kind**2)
        x = lfilter([np.sqrt(1 - kind**2)], [1, -kind], x, axis=0)
    elif kind != "independent":
        x[:, :2] = np.repeat(rng.normal(size=(entity_count, 2)), entity_size, axis=0)
        x[:, :2] = np.round(10 * x[:, :2]) / 10 if "rounded" in kind else x[:, :2]
        x = rng.permutation(x) if "shuffled" in kind else x
    return pd.DataFrame(x, columns=list("abcd"))


def explain_model(x, y):
    model = XGBRegressor(n_estimators=30, max_depth=4, n_jobs=1).fit(x, y)
    return functree.explain(x, model=model, progress=False, n_jobs=1)


def count_alarms(explanation, current, baseline, column, trial):
    """Count the alarms of one trial. In every fifth, also count detected faults in ``column``."""
    result = explanation.drift(current, baseline=baseline).result
    codes = [warning["code"] for warning in result["warnings"]]
    counts = Counter(draws=1, detected="dependent_rows" in codes, alarms=is_alarm(result))
    counts["reference alarms"] += is_alarm(explanation.drift(current).result)
    if trial % 5 == 0:
        counts["faults"] += 1
        faults = {"shifted": current[column] + baseline[column].std(), "rescaled": current[column] * 100}
        for fault, values in faults.items():
            result = explanation.drift(current.assign(**{column: values}), baseline=baseline).result
            inputs = result["groups"][0]["inputs"]
            counts[fault] += any(change["moved"] for change in inputs if change["feature"] == column)
    return counts


def count_generated_alarms(kind, trial_count):
    rng, counts = np.random.default_rng(0), Counter()
    for trial in range(trial_count):
        if trial % 10 == 0:
            x = generate_rows(kind, rng)
            explanation = explain_model(x, x.a + x.b * x.c + x.d + rng.normal(size=len(x)))
        new = generate_rows(kind, rng)
        counts.update(count_alarms(explanation, new, generate_rows(kind, rng), "a", trial))
    return counts


def count_public_alarms(case, directory, trial_count):
    """Count alarms with entities split at random into thirds: training, baseline and current rows."""
    name, order, has_unit = case
    unit, column = UNITS[name]
    table, rng, counts = datasets.load_table(name, directory), np.random.default_rng(0), Counter()
    labels = pd.read_csv(Path(directory) / datasets.FILES[name].file)[unit]
    x, units = table.x.drop(columns=unit, errors="ignore"), pd.factorize(labels)[0]
    rows = x.assign(**{unit: labels}) if has_unit else x

    def select_rows(selected_units):
        indexes = np.concatenate([np.flatnonzero(units == unit_index) for unit_index in selected_units])
        order_functions = {"in file order": np.sort, "rows shuffled": rng.permutation}
        return order_functions.get(order, np.asarray)(indexes)

    for trial in range(trial_count):
        if trial % 10 == 0:
            train_units, test_units = np.split(rng.permutation(units.max() + 1), [units.max() // 3])
            train = select_rows(train_units)
            explanation = explain_model(x.iloc[train], table.y[train])
        current, baseline = (
            rows.iloc[select_rows(unit_indices)] for unit_indices in np.array_split(rng.permutation(test_units), 2)
        )
        counts.update(count_alarms(explanation, current, baseline, column, trial))
    return counts


def print_dependent_rates(directory, trial_count):
    """Print each row of the table as soon as it is measured."""
    cases = {str(kind): partial(count_generated_alarms, kind) for kind in GENERATED}
    for case in product(UNITS, ORDERS, (True, False)) if directory else ():
        label = f"{case[0]}, {case[1]}, {'with' if case[2] else 'without'} `{UNITS[case[0]][0]}`"
        cases[label] = partial(count_public_alarms, case, directory)
    totals = dict.fromkeys(["detected", "alarms", "reference alarms"], "draws")
    totals |= dict.fromkeys(["shifted", "rescaled"], "faults")
    print(format_table(["Rows", *totals], []))
    for label, count_case_alarms in cases.items():
        counts = count_case_alarms(trial_count)
        cells = [label, *(format_rate(counts, key, total) for key, total in totals.items())]
        print(f"| {' | '.join(cells)} |", flush=True)


def measure_cost(row_count):
    """Return a summary of the time and peak memory of `drift` on ``row_count`` rows."""
    baseline, current = (generate_table("numbers", n, 0.3, np.random.default_rng(n)) for n in (100_000, row_count))
    model = XGBRegressor(n_jobs=2).fit(x := baseline.drop(columns="y"), baseline.y)
    explanation, current = (functree.explain(x, model=model, progress=False), current.drop(columns="y"))
    explanation.drift(current[:30_000])
    drift_seconds, predict_seconds = (
        min(time_call(function, current).seconds for _ in range(3)) for function in (explanation.drift, model.predict)
    )
    peak_gigabytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    return (
        f"{row_count:,} rows: {drift_seconds:.2f} s, {drift_seconds / predict_seconds:.1f} times "
        f"XGBoost's predict, {peak_gigabytes:.2f} GB"
    )


def main():
    parser = argparse.ArgumentParser(prog="python -m benchmarks.drift", description=__doc__)
    parser.add_argument("--data", help="The folder of public tables. Without it, only generated rows.")
    parser.add_argument("--quick", action="store_true")
    parser.add_argument("--only", choices=["independent", "dependent", "cost"])
    parser.add_argument("--draws", type=int, default=20, help="Pairs of tables for each case.")
    arguments = parser.parse_args()
    if arguments.only in (None, "dependent"):
        print_dependent_rates(arguments.data, 2 if arguments.quick else arguments.draws)
    if arguments.data and arguments.only in (None, "independent"):
        task = partial(
            count_fault_detections, directory=arguments.data, trial_count=2 if arguments.quick else arguments.draws
        )
        with ProcessPoolExecutor(2, get_context("spawn"), limit_to_one_thread) as pool:
            counts_by_table = dict(zip(TABLES, pool.map(task, TABLES), strict=True))
        counts_by_table["all"] = sum(counts_by_table.values(), Counter())
        rows = [
            [name, *(format_rate(counts, kind, "draws" if " " in kind else "columns") for kind in KINDS)]
            for name, counts in counts_by_table.items()
        ]
        print(format_table(["Table", *KINDS], rows), end="\n\n", flush=True)
    if arguments.only in (None, "cost"):
        print(measure_cost(50_000 if arguments.quick else 1_000_000))


if __name__ == "__main__":
    main()
