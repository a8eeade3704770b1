"""How often the gate passes a valid retrain and identifies a faulty one, with no manual limits."""

import argparse
import pickle
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from itertools import pairwise
from multiprocessing import get_context
from pathlib import Path

import numpy as np
from xgboost import XGBClassifier, XGBRegressor

import functree
from benchmarks import datasets
from benchmarks.evaluation import format_rate, generate_table, train_and_explain
from benchmarks.peers import format_table, limit_to_one_thread, time_call

FAULTS = ["unit", "blank", "swap", "clock", "leak"]
HISTORY_LENGTH, VERSION_COUNT = 4, 13
LOSS_LIMITS = [0.0, 0.05, 0.1]
ROLLING_CASES = ["bike 91 30", "seoul 91 15", "bike 182 30", "bike 30 30", "seoul 60 30", "seoul 30 30"]
"""Each case is a table name, the window length in days, and the step in days."""
RESAMPLED_TABLES = ["california", "adult", "diamonds", "telco", "lending", "doctor"]
TIMED_TABLES = ["bike", "california", "adult", "lending", "pumadyn"]
HOUR_COLUMNS = {"bike": "hr", "seoul": "Hour"}


def build_training_windows(table, length=None, step=None):
    """Return the training table of each version: rolling windows of ``length`` days, or random samples."""
    if length is None:
        rng, size = np.random.default_rng(0), min(len(table.y) // 2, 3000)
        return [table.take_rows(rng.permutation(len(table.y))[:size]) for _ in range(VERSION_COUNT)]
    days = np.arange(len(table.y)) // 24
    starts = range(0, days[-1] - length + 2, step)
    return [table.take_rows(np.flatnonzero((days >= start) & (days < start + length))) for start in starts]


def inject_fault(table, fault, name, base, rng):
    """Inject ``fault`` into one of the six most important numeric features of ``table``.

    Return the modified table and the affected columns.
    """
    x, ranked_features = (
        table.x.copy(),
        [statistics["feature"] for statistics in base.report()["outputs"][0]["feature_statistics"]],
    )
    numeric_columns = [
        feature for feature in ranked_features if x[feature].dtype.kind in "if" and x[feature].nunique() > 2
    ][:6]
    column, other_column = rng.choice(numeric_columns, 2, replace=False).tolist()
    if fault == "unit":
        x[column] = (x[column] * 100, x[column] * 1.8 + 32)[rng.integers(2)]
    elif fault == "blank":
        x[column] = np.nan
    elif fault == "swap":
        x[[column, other_column]] = x[[other_column, column]].to_numpy()
    elif fault == "clock":
        x[column] = (x[column := HOUR_COLUMNS[name]] + rng.choice([-8, -5, 3, 6])) % 24
    else:
        x[column := "late"] = table.y + rng.normal(0, table.y.std() / 3, len(x))
    return table._replace(x=x), {column, other_column} if fault == "swap" else {column}


def explain_version(table, clean_table=None):
    """Fit default XGBoost to ``table``, and explain it on those rows or on ``clean_table``."""
    model_class = XGBClassifier if table.is_classification else XGBRegressor
    model, x = model_class(n_jobs=1, enable_categorical=True).fit(table.x, table.y), table.x
    if clean_table is not None:
        leak = clean_table.y + np.random.default_rng(0).normal(0, clean_table.y.std() / 3, len(clean_table.y))
        x = clean_table.x.assign(late=leak)[list(x)]
    # Known predictions bypass the check of units, which would reject a faulty model before the gate sees it.
    predictions = model.predict_proba(x)[:, 1] if table.is_classification else model.predict(x)
    return functree.explain(x, model=model, predictions=predictions, progress=False, n_jobs=1)


def iter_trials(name, directory, same_rows, max_versions):
    """Yield each retrain's kind, its faulty columns, and the versions that end with it."""
    name, *days = name.split()
    full_table, rng = datasets.load_table(name, directory), np.random.default_rng(0)
    tables = build_training_windows(full_table, *map(int, days))[:max_versions]
    clean_table = full_table.sample_rows(2000) if same_rows else None
    versions = [explain_version(table, clean_table) for table in tables]
    for index in range(HISTORY_LENGTH + 1, len(tables)):
        previous_versions = versions[index - HISTORY_LENGTH - 1 : index]
        yield "honest", set(), [*previous_versions, versions[index]]
        for fault in FAULTS if index % 2 else ():
            if fault != "clock" or name in HOUR_COLUMNS:
                table, columns = inject_fault(tables[index], fault, name, previous_versions[-1], rng)
                yield fault, columns, [*previous_versions, explain_version(table, clean_table)]


def count_correct_verdicts(name, directory, same_rows, max_versions):
    """Return the counts of correct gate verdicts and of trials, by kind of retrain."""
    correct_counts, trial_counts = Counter(), Counter()
    for kind, columns, (*history, base, candidate) in iter_trials(name, directory, same_rows, max_versions):
        result = functree.compare(base, candidate, history=history, progress=False, n_jobs=1).result
        reported_features = [feature for violation in result["violations"][:1] for feature in violation["features"]]
        correct_counts[kind] += bool(columns & set(reported_features)) if columns else result["passed"]
        trial_counts[kind] += 1
    return correct_counts, trial_counts


def count_loss_failures(name, directory, version_count):
    """Count valid retrains that fail `max_loss_increase`, on rows held out from both models.

    Those are the days that the next rolling window adds, or else up to 3,000 of the other rows.
    """
    name, *days = name.split()
    full_table, counts = datasets.load_table(name, directory), Counter()
    tables = build_training_windows(full_table, *map(int, days))[:-1][:version_count]
    for (old, base), (new, candidate) in pairwise((table, explain_version(table)) for table in tables):
        held_out_indices = np.setdiff1d(full_table.x.index, old.x.index.union(new.x.index))
        if days:
            test = full_table.take_rows(held_out_indices[held_out_indices > new.x.index.max()][: 24 * int(days[1])])
        else:
            test = full_table.take_rows(held_out_indices).sample_rows(3000)
        loss = functree.compare(base, candidate, data=test.x, target=test.y, n_jobs=1).result["loss"]
        counts["retrains"] += 1
        for limit in LOSS_LIMITS:
            counts[limit] += loss["verdict"] == "worse" and loss["increase"] > limit
    return counts


def print_loss_failures(pool, names, directory, version_count):
    task = partial(count_loss_failures, directory=directory, version_count=version_count)
    rows = [
        [name, *(format_rate(counts, limit, "retrains") for limit in LOSS_LIMITS)]
        for name, counts in zip(names, pool.map(task, names), strict=True)
    ]
    header = ["Honest retrains that fail a limit of", *(f"{limit:.0%}" for limit in LOSS_LIMITS)]
    print(format_table(header, rows), end="\n\n", flush=True)


def count_verdict_reversals(kind, seed):
    """Compare models of 2,000 and 3,000 rows on 3,000 test rows, and check the result on 30,000."""
    rng = np.random.default_rng(seed)
    explanations = [train_and_explain(kind, generate_table(kind, n, 0.3, rng)) for n in (2000, 3000)]
    small_result, large_result = (
        functree.compare(*explanations, data=generate_table(kind, n, 0.3, rng), target="y", n_jobs=1).result
        for n in (3000, 30_000)
    )
    low, high = small_result["loss"]["interval"]
    counts = Counter(models=1, covered=low <= large_result["loss"]["increase"] <= high)
    reference_verdicts = {tuple(effect["features"]): effect["verdict"] for effect in large_result["effects"]}
    for effect in (effect for effect in small_result["effects"] if effect["verdict"] != "undecided"):
        reference_verdict = reference_verdicts.get(tuple(effect["features"]), "undecided")
        counts.update(decided=1, reversed=reference_verdict not in (effect["verdict"], "undecided"))
    return counts


def measure_cost(name, directory):
    """Time a comparison against the exhaustive effect search that a limit of 0 requires."""
    table = datasets.load_table(name, directory).sample_rows(25_000)
    pickles = [pickle.dumps(explain_version(datasets.split_train_test(table, seed)[0])) for seed in (0, 1)]

    def time_comparison(max_change, max_new_interaction):
        rules = {"max_change": max_change, "max_new_interaction": max_new_interaction}
        timings = (time_call(functree.compare, *map(pickle.loads, pickles), rules=rules) for _ in range(3))
        return min(timing.seconds for timing in timings)

    pruned_seconds, full_seconds = time_comparison(0.1, 0.05), time_comparison(0, 0)
    return [name, f"{pruned_seconds:.2f}", f"{pruned_seconds / full_seconds:.2f}"]


def main():
    parser = argparse.ArgumentParser(prog="python -m benchmarks.gate", description=__doc__)
    parser.add_argument("--data", type=Path, required=True)
    parser.add_argument("--tables", nargs="+", default=[*ROLLING_CASES, *RESAMPLED_TABLES])
    parser.add_argument("--quick", action="store_true")
    parser.add_argument("--loss-only", action="store_true", help="Only the default loss rule.")
    parser.add_argument("--processes", type=int, default=2)
    arguments, kinds = parser.parse_args(), ["honest", *FAULTS]
    names = arguments.tables[:1] if arguments.quick else arguments.tables
    with ProcessPoolExecutor(arguments.processes, get_context("spawn"), limit_to_one_thread) as pool:
        print_loss_failures(pool, names, arguments.data, 2 if arguments.quick else 6)
        if arguments.loss_only:
            return
        for same_rows in (False, True):
            task = partial(
                count_correct_verdicts,
                directory=arguments.data,
                same_rows=same_rows,
                max_versions=6 if arguments.quick else None,
            )
            results = dict(zip(names, pool.map(task, names), strict=True))
            results["all"] = [sum(table_counts, Counter()) for table_counts in zip(*results.values(), strict=True)]
            rows = [
                [
                    name,
                    *(
                        f"{correct_counts[kind]} of {trial_counts[kind]}" if trial_counts[kind] else ""
                        for kind in kinds
                    ),
                ]
                for name, (correct_counts, trial_counts) in results.items()
            ]
            title = "On the same clean rows" if same_rows else "Each on its training rows"
            print(format_table([title, *kinds], rows), end="\n\n", flush=True)
        seeds = range(1 if arguments.quick else 20)
        futures = [pool.submit(count_verdict_reversals, kind, seed) for kind in ("numbers", "labels") for seed in seeds]
        counts = sum((future.result() for future in futures), Counter())
    print("Intervals of the loss that hold:", format_rate(counts, "covered", "models"))
    print("Verdicts on effects that more rows reverse:", format_rate(counts, "reversed", "decided"))
    rows = [measure_cost(name, arguments.data) for name in TIMED_TABLES[: 1 if arguments.quick else None]]
    print(f"\n{format_table(['Table', 'Seconds', 'Of the full search'], rows)}")


if __name__ == "__main__":
    main()
