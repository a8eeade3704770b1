"""Test error and fit time compared with other models, and recovery of known effects.

Each value is the mean over the seeds, each with its own random 20% test split. The error is the
relative RMSE (against the true function for simulations), or the log loss for class labels.
functree's time is that of the estimator's ``fit``, which does not compute the report.
"""

import argparse
from functools import partial

import numpy as np
from sklearn.metrics import log_loss, mean_poisson_deviance

from benchmarks import datasets, peers
from benchmarks.trees import fit_estimator, fit_regression_tree, get_named_strengths, warm_up_kernels
from functree import FunctionTreeRegressor

SIMULATED = {"first example": datasets.simulate_friedman_example, "hu": datasets.simulate_hu}
PARTS = ["tables", "counts", "surrogates"]


def compute_relative_rmse(truth, predicted):
    return float(np.sqrt(np.mean((truth - predicted) ** 2)) / truth.std())


def compute_test_error(model, test, encode):
    """Return the log loss or relative RMSE of ``model`` on ``test``, with features from ``encode``."""
    if test.is_classification:
        probabilities = model.predict_proba(encode(test.x)).astype(float)
        probabilities /= probabilities.sum(axis=1, keepdims=True)
        return log_loss(test.y, probabilities, labels=range(probabilities.shape[1]))
    return compute_relative_rmse(test.y if test.truth is None else test.truth, model.predict(encode(test.x)))


def fit_ebm(x, y, *, classify, seed):
    from interpret import glassbox  # slow to import, and rarely used

    model_class = glassbox.ExplainableBoostingClassifier if classify else glassbox.ExplainableBoostingRegressor
    return model_class(n_jobs=peers.THREADS, random_state=seed).fit(x, y)


def fit_forest(x, y, **options):
    return peers.fit_forest(peers.to_numeric_matrix(x), y, **options)


def encode_identity(x):
    return x


# name: (fit function, feature encoder). Ratios are relative to the first peer that runs.
PEERS = {
    "CatBoost": (peers.fit_catboost, peers.encode_for_catboost),
    "XGBoost": (peers.fit_xgboost, encode_identity),
    "Forest": (fit_forest, peers.to_numeric_matrix),
    "EBM": (fit_ebm, encode_identity),
}


def describe_recovered_effects(name, model):
    """Describe how well ``model`` recovers the known effects of the table ``name``."""
    if name not in ("hu", "pumadyn", "sgemm"):
        return ""
    strengths = get_named_strengths(model)
    if name == "hu":
        spurious_strengths = [strength for effect, strength in strengths.items() if effect not in datasets.HU_EFFECTS]
        recovered_count = len(datasets.HU_EFFECTS & set(list(strengths)[:18]))
        return f"{recovered_count} of 18 lead, others to {max(spurious_strengths, default=0):.3f}"
    top_interaction = next((effect for effect in strengths if len(effect) == 3 + (name == "sgemm")), None)
    return f"{' × '.join(top_interaction)} {strengths[top_interaction]:.2f}" if top_interaction else ""


def run_trial(name, table, seed, peer_names):
    """Return error, seconds and CPU seconds for functree and each peer, and the recovered effects."""
    train, test = datasets.split_train_test(table, seed)
    function_tree, *times = peers.time_call(fit_estimator, train, seed=seed)
    metrics = [[compute_test_error(function_tree, test, encode_identity), *times]]
    for fit_peer, encode in (PEERS[peer_name] for peer_name in peer_names):
        model, *times = peers.time_call(fit_peer, train.x, train.y, classify=train.is_classification, seed=seed)
        metrics.append([compute_test_error(model, test, encode), *times])
    return metrics, describe_recovered_effects(name, function_tree)


def print_accuracy_table(tables, peer_names, seed_count):
    header = ["Data", "functree", *peer_names, "Seconds", f"Error to {peer_names[0]}", "Time", "CPU time"]
    print(peers.format_table([*header, "Structure"], []))
    real_table_ratios = []
    for name, load_table in tables.items():
        trials = [run_trial(name, load_table(seed=seed), seed, peer_names) for seed in range(seed_count)]
        metrics, descriptions = zip(*trials, strict=True)
        means = np.mean(metrics, axis=0)
        if name not in SIMULATED:
            real_table_ratios.append(means[0] / means[1])
        errors = [f"{value:.4f}" for value in means[:, 0]]
        cells = [*errors, f"{means[0, 1]:.2f}", *(f"{r:.3f}" for r in means[0] / means[1])]
        print(peers.format_table_row([name, *cells, "; ".join(dict.fromkeys(descriptions))]), flush=True)
    if real_table_ratios:
        ratios = [f"{value:.3f}" for value in peers.compute_geometric_mean(real_table_ratios)]
        print(peers.format_table_row(["Real tables, geometric mean", *[""] * (len(peer_names) + 2), *ratios, ""]))


def benchmark_counts(row_count, seed):
    """Return a table row that compares Poisson fits on ``row_count`` simulated policies."""
    train, test = datasets.split_train_test(datasets.simulate_claims(row_count, seed), seed)
    model = FunctionTreeRegressor(loss="poisson", random_state=seed, n_jobs=peers.THREADS)
    model.fit(train.x, train.y, exposure="exposure")
    (x, margin), (test_x, test_margin) = (
        (item.x.drop(columns="exposure"), np.log(item.x["exposure"].to_numpy() * train.y.mean()))
        for item in (train, test)
    )
    peer = peers.fit_xgboost(x, train.y, seed=seed, log_exposure=margin)
    predictions = model.predict(test.x), peer.predict(test_x, base_margin=test_margin), test.truth
    effects = set(get_named_strengths(model))
    return [
        seed,
        *(f"{mean_poisson_deviance(test.y, item):.4f}" for item in predictions),
        f"{len(effects & datasets.CLAIM_EFFECTS)} of {len(datasets.CLAIM_EFFECTS)}",
        len(effects - datasets.CLAIM_EFFECTS),
    ]


def iter_black_boxes(table, seed):
    """Yield the name, published error and predictions of the paper's three models of the Hu data."""
    x, matrix = table.x, peers.to_numeric_matrix(table.x)
    labels = np.random.default_rng([seed, 1]).logistic(size=len(x)) < table.truth
    yield "XGBoost", 0.13, peers.fit_xgboost(x, table.y, seed=seed).predict(x)
    yield "Random forest", 0.053, peers.fit_forest(matrix, table.y, seed=seed).predict(matrix)
    model = peers.fit_xgboost(x, labels.astype(int), classify=True, seed=seed)
    yield "Logistic XGBoost", 0.19, model.predict(x, output_margin=True)


def benchmark_surrogates(row_count, seed_count):
    """Return a table row with the mean surrogate error for each black box."""
    errors = {}
    for seed in range(seed_count):
        table = datasets.simulate_hu(row_count, seed)
        for name, published_error, predicted in iter_black_boxes(table, seed):
            train, test = datasets.split_train_test(datasets.Table(table.x, predicted.astype(float)), seed)
            surrogate_predictions = fit_regression_tree(train.x, train.y, seed=seed).predict(
                peers.to_numeric_matrix(test.x)
            )
            errors.setdefault((name, published_error), []).append(compute_relative_rmse(test.y, surrogate_predictions))
    return [
        [name, f"{np.mean(seed_errors):.3f}", published_error]
        for (name, published_error), seed_errors in errors.items()
    ]


def parse_arguments():
    parser = argparse.ArgumentParser(description=__doc__)
    names = [*SIMULATED, *datasets.REAL_TABLES]
    parser.add_argument("--data", help="The folder of public tables; without it, simulations only.")
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=PARTS)
    parser.add_argument("--tables", nargs="+", choices=names, default=names)
    parser.add_argument("--seeds", type=int, default=3, help="Splits to take the mean of.")
    parser.add_argument("--catboost", action="store_true", help="Add CatBoost, and compare to it.")
    parser.add_argument("--forest", action="store_true", help="Add a random forest.")
    parser.add_argument("--ebm", action="store_true", help="Add EBM, which takes minutes a table.")
    parser.add_argument("--quick", action="store_true", help="1,000 rows of each table.")
    return parser.parse_args()


def main():
    arguments = parse_arguments()
    warm_up_kernels()

    def load_table(name, seed):
        full_table = SIMULATED[name](seed=seed) if name in SIMULATED else datasets.load_table(name, arguments.data)
        return full_table.sample_rows(1000) if arguments.quick else full_table

    if "tables" in arguments.parts:
        names = [name for name in arguments.tables if arguments.data or name in SIMULATED]
        peer_names = [name for name in PEERS if vars(arguments).get(name.lower(), True)]
        print_accuracy_table({name: partial(load_table, name) for name in names}, peer_names, arguments.seeds)
    if "counts" in arguments.parts:
        header = ["Claims, seed", "Deviance", "XGBoost's", "The truth's", "True effects", "Others"]
        rows = [benchmark_counts(5000 if arguments.quick else 50_000, seed) for seed in range(arguments.seeds)]
        print("", peers.format_table(header, rows), sep="\n")
    if "surrogates" in arguments.parts:
        rows = benchmark_surrogates(1000 if arguments.quick else 20_000, arguments.seeds)
        print("", peers.format_table(["Surrogate of", "functree", "The paper"], rows), sep="\n")


if __name__ == "__main__":
    main()
