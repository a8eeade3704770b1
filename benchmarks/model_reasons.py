"""Sampled Shapley values of black boxes, compared with shap's permutation and kernel explainers at their defaults.

The truth is a long run of functree's estimator over all reference rows, with other random numbers. The error is the
RMSE relative to the root mean square of the truth. Model rows and CPU times are for each explained row. They include
functree's one pass over the reference rows, but not `explain`. Only adult and loanapp were used for tuning.
"""

import argparse
import logging
from typing import NamedTuple

import numpy as np
import pandas as pd
import polars as pl
import shap
from threadpoolctl import threadpool_limits

import functree
from benchmarks import datasets, peers
from benchmarks.black_boxes import BLACK_BOXES, encode_features
from functree.effects import Explainer
from functree.scoring.shapley import MIN_MODEL_ROWS_PER_PLAYER, estimate_shapley_values
from functree.tables import Table

TABLES = ["california", "adult", "telco", "pumadyn", "loanapp"]
REFERENCE_ROWS = 1500
TRUTH_MODEL_ROWS = 40_000
CALL_RATIO = 20
"""The run "1/20" gets this many times fewer model rows than the cheaper of shap's explainers used."""


class Run(NamedTuple):
    values: np.ndarray
    standard_errors: np.ndarray | None
    model_rows: float
    seconds: float


class CountingModel:
    """Calls ``predict``, and counts the rows."""

    def __init__(self, predict):
        self._predict, self._row_count = predict, 0

    def __call__(self, rows):
        self._row_count += len(rows)
        return self._predict(np.asarray(rows, float))

    def measure_run(self, compute_values, *arguments, **keywords):
        """Measure ``compute_values``, which returns the values and their standard errors."""
        self._row_count = 0
        (values, errors), _, seconds = peers.time_call(compute_values, *arguments, **keywords)
        return Run(values, errors, self._row_count / len(values), seconds / len(values))


def run_permutation_explainer(model, reference, rows, seed):
    return shap.PermutationExplainer(model, reference, seed=seed)(rows, silent=True).values, None


def run_kernel_explainer(model, reference, rows):
    """The background is the sample of 100 rows that the permutation explainer takes by default."""
    return shap.KernelExplainer(model, shap.sample(reference, 100)).shap_values(rows, silent=True), None


def run_functree(explanation, rows, **fields):
    reply = explanation.attributions(rows, progress=False, **fields)
    arrays = (pd.DataFrame(reply.get(key), columns=reply["features"]) for key in ("values", "standard_errors"))
    return tuple(array.reindex(columns=rows.columns, fill_value=0.0).to_numpy() for array in arrays)


def compute_truth(explanation, rows):
    """Return a long run. Reversing the players makes its random numbers independent of the other runs'."""
    analysis = explanation._analysis
    names = [feature.name for feature in analysis.features]
    function, x = analysis.model_function.encode_table(Table(pl.from_pandas(rows)))
    players, explainer = [(j,) for j in reversed(range(len(names)))], Explainer(analysis.model, analysis.reference)
    estimate = estimate_shapley_values(function, x, explainer, explainer.resolve_output(), players, TRUTH_MODEL_ROWS)
    arrays = (pd.DataFrame(array, columns=names[::-1]) for array in (estimate.values, estimate.standard_errors))
    return tuple(array.reindex(columns=rows.columns, fill_value=0.0).to_numpy() for array in arrays)


def run_case(table, fit_model, row_count, explain_options):
    """Return the runs of every method on ``row_count`` held-out rows of ``table``."""
    x, level_counts = encode_features(table)
    y = table.y if table.is_classification else table.y / table.y.std()
    model = CountingModel(fit_model(x[row_count:], y[row_count:], level_counts))
    rows, reference = x[:row_count], x[row_count:][:REFERENCE_ROWS]
    # An input that is constant in the reference rows can have no reason.
    rows = np.where(np.ptp(reference, axis=0) > 0, rows, reference[0])
    frame, reference_frame = (pd.DataFrame(part, columns=table.x.columns) for part in (rows, reference))
    categorical = list(table.x.columns[level_counts > 0])
    explanation = functree.explain(
        reference_frame, predict=model, categorical=categorical, scale="identity", n_jobs=1, **explain_options
    )
    shuffled_reference = np.random.default_rng(0).permutation(reference)
    runs = {
        "other seed": model.measure_run(run_permutation_explainer, model, reference, rows, 1),
        "other background": model.measure_run(run_permutation_explainer, model, shuffled_reference, rows, 2),
        "permutation": model.measure_run(run_permutation_explainer, model, reference, rows, 0),
        "kernel": model.measure_run(run_kernel_explainer, model, reference, rows),
        "truth": model.measure_run(compute_truth, explanation, frame),
    }
    budget = min(runs["permutation"].model_rows, runs["kernel"].model_rows) / CALL_RATIO - len(reference) / row_count
    budget = max(int(budget), MIN_MODEL_ROWS_PER_PLAYER * x.shape[1])
    return runs | {
        "1/20": model.measure_run(run_functree, explanation, frame, max_model_rows=budget),
        "default": model.measure_run(run_functree, explanation, frame),
        "top=4": model.measure_run(run_functree, explanation, frame, top=4),
        "tree": model.measure_run(run_functree, explanation, frame, basis="surrogate"),
    }


def compute_error(run, truth):
    return np.sqrt(np.mean((run.values - truth.values) ** 2) / np.mean(truth.values**2))


def compute_coverage(run, truth):
    """Return the share of the 95% intervals that hold the truth, allowing for its own error. Exact 0s do not count."""
    is_covered = np.abs(run.values - truth.values) <= 1.96 * np.hypot(run.standard_errors, truth.standard_errors)
    return is_covered[(run.values != 0) | (truth.values != 0)].mean()


def compute_agreement(first, second):
    """Return the share of rows that have the same set of four leading features in both runs."""
    leading = [np.sort(np.argsort(-np.abs(run.values))[:, :4]) for run in (first, second)]
    return (leading[0] == leading[1]).all(axis=1).mean()


def format_case(table_name, model_name, runs):
    """Return a table row whose cells list the permutation explainer, the kernel explainer and functree at 1/20."""
    compared = [runs[name] for name in ("permutation", "kernel", "1/20")]
    cells = [
        " / ".join(f"{run.model_rows:,.0f}" for run in compared),
        " / ".join(f"{1000 * run.seconds:.0f}" for run in compared),
        " / ".join(f"{compute_error(run, runs['truth']):.3f}" for run in compared),
        f"{compute_coverage(runs['1/20'], runs['truth']):.0%}",
    ]
    return peers.format_table_row([table_name, runs["truth"].values.shape[1], model_name, *cells])


def format_summary(cases):
    """Return a table with a row for each method: geometric means of costs and errors, and means of shares."""
    header = ["Method", "Model rows", "CPU ms", "Error", "Coverage", "Lowest coverage", "Top four as the truth's"]
    rows = []
    for name in ("permutation", "kernel", "tree", "1/20", "default", "top=4"):
        pairs = [(runs[name], runs["truth"]) for runs in cases]
        measures = [(run.model_rows or np.nan, 1000 * run.seconds, compute_error(run, truth)) for run, truth in pairs]
        model_rows, milliseconds, error = peers.compute_geometric_mean(measures)
        coverages = [compute_coverage(*pair) for pair in pairs] if name in ("1/20", "default", "top=4") else []
        cells = [f"{np.nan_to_num(model_rows):,.0f}", f"{milliseconds:.0f}", f"{error:.3f}"]
        cells += [f"{function(coverages):.0%}" if coverages else "–" for function in (np.mean, min)]
        rows.append([name, *cells, f"{np.mean([compute_agreement(*pair) for pair in pairs]):.0%}"])
    same, other = (
        np.mean([compute_agreement(runs["permutation"], runs[name]) for runs in cases])
        for name in ("other seed", "other background")
    )
    return (
        f"{peers.format_table(header, rows)}\n\nTwo runs of shap's permutation explainer have the same top four in "
        f"{same:.0%} of rows with the same 100 background rows, and in {other:.0%} with different ones."
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", help="The directory of public tables; without it, one simulation.")
    parser.add_argument("--rows", type=int, default=8, help="The number of explained rows in each case.")
    parser.add_argument("--quick", action="store_true")
    arguments = parser.parse_args()
    threadpool_limits(1)
    logging.getLogger("shap").setLevel(logging.ERROR)
    names = TABLES[: 1 if arguments.quick else None] if arguments.data else []
    tables = {name: datasets.load_table(name, arguments.data).sample_rows(5000) for name in names}
    tables = tables or {"friedman": datasets.simulate_friedman_example(2000)}
    row_count = 2 if arguments.quick else arguments.rows
    options = {"probe_rows": 2000, "options": {"max_nodes": 10}} if arguments.quick else {}
    print("shap's permutation explainer / shap's kernel explainer / functree at 1/20:\n")
    print(peers.format_table(["Table", "Features", "Model", "Model rows", "CPU ms", "Error", "Coverage"], []))
    cases = []
    for table_name, table in tables.items():
        for model_name, fit_model in BLACK_BOXES.items():
            cases.append(run_case(table, fit_model, row_count, options))
            print(format_case(table_name, model_name, cases[-1]), flush=True)
    print(f"\n{format_summary(cases)}")


if __name__ == "__main__":
    main()
