"""Error rates of `evaluate` on generated data, its results on real tables, and its run time."""

import argparse
import resource
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from itertools import combinations
from multiprocessing import get_context

import numpy as np
import pandas as pd
from scipy.special import expit
from xgboost import XGBClassifier, XGBRegressor

import functree
from benchmarks import datasets, dependent_evaluation
from benchmarks.peers import format_table, limit_to_one_thread, time_call

TRUE_PAIRS = [{"x0", "x1"}, {"x2", "x3"}, {"x4", "x5"}]
KINDS = ["numbers", "labels", "counts", "entities"]
TRAINING_ROWS, TEST_ROWS, LARGE_SAMPLE_FACTOR = 8000, 4000, 7


def generate_features(rng, row_count, correlation, column_count=10):
    shared_factor, independent_noise = (rng.normal(size=(row_count, 1)), rng.normal(size=(row_count, column_count)))
    values = np.sqrt(correlation) * shared_factor + np.sqrt(1 - correlation) * independent_noise
    return pd.DataFrame(values).add_prefix("x")


def compute_true_function(x):
    """Return the noise-free outcome: nonlinear main effects, three pairs, and two unused columns."""
    pairs = x.x0 * x.x1 + 2 * (x.x2 > 0) * np.tanh(x.x3) + 1.5 * np.sin(2 * x.x4) * np.sign(x.x5)
    return (x.x0 - x.x2 + 0.5 * x.x6**2 + np.sin(2 * x.x7) + pairs - 1).to_numpy()


def generate_table(kind, row_count, correlation, rng):
    """Generate a table of ``kind``. The ten rows of an entity share noise and half of their features."""
    x = generate_features(rng, row_count, correlation)
    if kind == "entities":
        x["entity"] = np.arange(row_count) // 10
        x.iloc[:, 1:10:2] = generate_features(rng, row_count // 10, correlation).iloc[x.entity, 1::2].to_numpy()
        noise = rng.normal(0, 0.7, row_count // 10)[x.entity] + rng.normal(0, 0.7, row_count)
        return x.assign(y=compute_true_function(x) + noise)
    if kind == "counts":
        years = rng.uniform(0.2, 2, row_count)
        return x.assign(years=years, y=rng.poisson(years * np.exp(0.5 + compute_true_function(x).clip(-6, 6) / 3)))
    if kind == "labels":
        return x.assign(y=(rng.random(row_count) < expit(compute_true_function(x))) * 1)
    return x.assign(y=compute_true_function(x) + rng.normal(size=row_count))


def train_and_explain(kind, rows, threads=1):
    """Fit default XGBoost to ``rows``, and explain it on the same rows."""
    x, options, roles = rows.filter(like="x"), {}, {}
    model = (XGBClassifier if kind == "labels" else XGBRegressor)(n_jobs=threads)
    if kind == "counts":
        model.set_params(objective="count:poisson")
        options, roles = {"base_margin": np.log(rows.years)}, {"exposure": "years"}
    model.fit(x, rows.y, **options)
    return functree.explain(rows, model=model, **roles, progress=False, n_jobs=threads)


def get_warning_codes(result):
    return {warning["code"] for warning in result["warnings"]}


def count_effect_verdicts(kind, correlation, seed):
    """Count confirmed effects, and intervals that cover the slope from a much larger sample."""
    rng = np.random.default_rng(seed)
    explanation = train_and_explain(kind, training_rows := generate_table(kind, TRAINING_ROWS, correlation, rng))
    result, large_result, training_result = (
        explanation.evaluate(rows, target="y").result
        for rows in (
            *(generate_table(kind, n * TEST_ROWS, correlation, rng) for n in (1, LARGE_SAMPLE_FACTOR)),
            training_rows,
        )
    )
    slopes = {tuple(effect["features"]): effect["slope"] for effect in large_result["outputs"][0]["effects"]}
    counts = Counter(models=1, true=len(TRUE_PAIRS), warned="training_rows" in get_warning_codes(result))
    counts["grouped"] = "dependent_rows" in get_warning_codes(result)
    counts["seen"] = "training_rows" in get_warning_codes(training_result)
    for effect in result["outputs"][0]["effects"]:
        low, high = effect["interval"]
        counts.update(intervals=1, covered=low <= slopes[tuple(effect["features"])] <= high)
        if set(effect["features"]) in TRUE_PAIRS:
            counts["true confirmed"] += effect["confirmed"]
        elif effect["features"] in (["x8"], ["x9"]):
            counts.update({"idle": 1, "idle confirmed": effect["confirmed"]})
        elif len(effect["features"]) > 1:
            counts.update(false=1, confirmed=effect["confirmed"])
    return counts


def count_shuffled_confirmations(kind, seed):
    """Count confirmations for a model of shuffled labels, against real and against shuffled outcomes."""
    rng = np.random.default_rng(seed)
    rows, test_rows = (generate_table(kind, n, 0.8 * (seed % 2), rng) for n in (TRAINING_ROWS, TEST_ROWS))
    explanation = train_and_explain(kind, rows.assign(y=rng.permutation(rows.y)))
    counts = Counter(models=1)
    for name, y in (("real", test_rows.y), ("shuffled", rng.permutation(test_rows.y))):
        (output,) = explanation.evaluate(test_rows.assign(y=y), target="y").result["outputs"]
        counts[name] = any(item["confirmed"] for item in output["effects"] + output["orders"])
    return counts


def count_segment_detections(kind, seed, explanation):
    """Count false segments for a correct model, and detections of an injected two-column segment of 5%."""
    rng = np.random.default_rng(seed)
    rows = generate_table(kind, 5000, 0, rng)
    x = rows.filter(like="x")
    means = expit(compute_true_function(x)) if kind == "labels" else compute_true_function(x)
    names = list(combinations(x, 2))[rng.integers(45)]
    signed_columns = [x[name] * rng.choice([-1, 1]) for name in names]
    in_first_range = signed_columns[0] > signed_columns[0].quantile(1 - (share := rng.uniform(0.12, 0.4)))
    in_segment = in_first_range & (signed_columns[1] > signed_columns[1][in_first_range].quantile(1 - 0.05 / share))
    counts = Counter(tables=1)
    for name, y in (("false", rows.y), ("found", rows.y + in_segment))[: 1 + (kind == "numbers")]:
        result = explanation.evaluate(rows.assign(y=y), target="y", predictions=means).result
        segments = result["outputs"][0]["segments"]
        reported_features = segments and tuple(condition["feature"] for condition in segments[0]["conditions"])
        counts[name] = bool(segments) if name == "false" else reported_features == names
    return counts


def explain_true_model(kind):
    x = generate_features(np.random.default_rng(0), 1000, 0)
    values = expit(compute_true_function(x)) if kind == "labels" else compute_true_function(x)
    return functree.explain(x, predictions=values, options={"trees": 1}, progress=False, n_jobs=1)


def sum_segment_detections(kind, seeds):
    explanation = explain_true_model(kind)
    return sum((count_segment_detections(kind, seed, explanation) for seed in seeds), Counter())


def evaluate_real_table(name, directory):
    """Return a table row with the evaluation of default XGBoost on the public table ``name``."""
    train, test = datasets.split_train_test(datasets.load_table(name, directory).sample_rows(40_000), 0)
    model = (XGBClassifier if train.is_classification else XGBRegressor)(enable_categorical=True, n_jobs=1)
    explanation = functree.explain(train.x, model=model.fit(train.x, train.y), progress=False)
    result = explanation.evaluate(test.x, target=test.y).result
    effects = result["outputs"][0]["effects"]
    pairs = [effect for effect in effects if len(effect["features"]) > 1][:20]
    counts = [sum(effect[key] for effect in pairs) for key in ("confirmed", "overstated")]
    warning_codes = get_warning_codes(result) & {"training_rows", "no_skill", "dependent_rows"}
    return [name, len(test.y), len(pairs), *counts, len(result["outputs"][0]["segments"]), *warning_codes]


def measure_cost(kind, row_count):
    """Return a table row with the time and peak memory of `evaluate` on ``row_count`` rows."""
    data = generate_table(kind, row_count, 0.3, np.random.default_rng(0))
    explanation = train_and_explain(kind, data[:100_000], threads=2)
    test_rows = generate_table(kind, row_count, 0.3, np.random.default_rng(1))
    del data
    explanation.evaluate(test_rows[:1000], target="y")
    evaluate_seconds = min(time_call(explanation.evaluate, test_rows, target="y").seconds for _ in range(3))
    peak_gigabytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    model = (XGBClassifier if kind == "labels" else XGBRegressor)(n_jobs=2)
    fit_seconds = min(time_call(model.fit, test_rows.filter(like="x"), test_rows.y).seconds for _ in range(3))
    return [
        kind,
        f"{row_count:,}",
        f"{evaluate_seconds:.2f}",
        f"{evaluate_seconds / fit_seconds:.1f}",
        f"{peak_gigabytes:.2f}",
    ]


def format_rate(counts, numerator_key, denominator_key):
    return (
        f"{counts[numerator_key]:,} of {counts[denominator_key]:,} "
        f"({counts[numerator_key] / max(counts[denominator_key], 1):.1%})"
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", help="The folder of public tables.")
    parser.add_argument("--quick", action="store_true")
    parser.add_argument("--parts", nargs="+", default=["effects", "dependent", "segments", "real", "cost"])
    parser.add_argument("--seeds", type=int, default=20)
    parser.add_argument("--processes", type=int, default=2)
    arguments = parser.parse_args()
    seeds, context = range(2 if arguments.quick else arguments.seeds), get_context("spawn")
    pool_options = {"mp_context": context, "initializer": limit_to_one_thread}
    with ProcessPoolExecutor(arguments.processes, **pool_options) as pool:

        def sum_over_seeds(task, *task_arguments, seeds=seeds):
            futures = [pool.submit(task, *task_arguments, seed) for seed in seeds]
            return sum((future.result() for future in futures), Counter())

        if "effects" in arguments.parts:
            rate_keys = [("true confirmed", "true"), ("confirmed", "false"), ("idle confirmed", "idle")]
            rate_keys += [("covered", "intervals"), ("seen", "models"), ("warned", "models")]
            rate_keys += [("grouped", "models")]
            rows = [
                [kind, correlation, *(format_rate(counts, *pair) for pair in rate_keys)]
                for kind in KINDS
                for correlation in (0, 0.8)
                for counts in [sum_over_seeds(count_effect_verdicts, kind, correlation)]
            ]
            header = ["Outcome", "Correlation", "True pairs confirmed", "False ones confirmed"]
            header += ["Idle columns confirmed", "Intervals that hold", "Training rows warned of"]
            header += ["Other rows warned of", "Treated as dependent"]
            print(format_table(header, rows), end="\n\n", flush=True)
            counts = sum_over_seeds(count_shuffled_confirmations, "numbers") + sum_over_seeds(
                count_shuffled_confirmations, "labels"
            )
            for outcomes in ("real", "shuffled"):
                print(f"Models of shuffled labels, on {outcomes} outcomes, with anything confirmed:")
                print(format_rate(counts, outcomes, "models"), end="\n\n", flush=True)
        if "dependent" in arguments.parts:
            kinds = dependent_evaluation.GENERATED + dependent_evaluation.PUBLIC * bool(arguments.data)
            task, trials = dependent_evaluation.count_false_alarms, range(5 * len(seeds))
            counts = sum((sum_over_seeds(task, kind, arguments.data, seeds=trials) for kind in kinds), Counter())
            print(dependent_evaluation.format_counts(counts), end="\n\n", flush=True)
        for kind in ("numbers", "labels", "entities") if "segments" in arguments.parts else ():
            seed_batches = [range(start, 10 * len(seeds), 2) for start in (0, 1)]
            counts = sum(pool.map(sum_segment_detections, [kind] * 2, seed_batches), Counter())
            detection_text = f"; planted ones found, {format_rate(counts, 'found', 'tables')}" * (kind == "numbers")
            print(f"Segments of {kind}: false, {format_rate(counts, 'false', 'tables')}{detection_text}", flush=True)
        if "real" in arguments.parts and arguments.data:
            names = [name for name in datasets.FILES if name not in ("penguins", "sacramento")]
            rows = pool.map(evaluate_real_table, names, [arguments.data] * len(names))
            header = ["Table", "Rows", "Interactions", "Confirmed", "Overstated", "Segments"]
            print("", format_table(header, rows), sep="\n", end="\n\n", flush=True)
    if "cost" in arguments.parts:
        sizes = (10_000,) if arguments.quick else (100_000, 1_000_000)
        with ProcessPoolExecutor(1, context, max_tasks_per_child=1) as pool:
            rows = [pool.submit(measure_cost, kind, n).result() for n in sizes for kind in KINDS[:2]]
        print(format_table(["Outcome", "Rows", "Seconds", "To XGBoost's fit", "Peak GB"], rows))


if __name__ == "__main__":
    main()
