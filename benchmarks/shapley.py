"""Run time of function tree Shapley values, compared with XGBoost's, and of the full effect search."""

import argparse

import numpy as np
from xgboost import DMatrix

from benchmarks import datasets, peers
from benchmarks.peers import measure_seconds
from benchmarks.trees import fit_regression_tree, warm_up_kernels
from functree.core.model import Reference
from functree.core.tree import MAX_PATH_FEATURES, FunctionTree, Node, NodeFunction
from functree.effects import Terms, compute_feature_statistics, compute_shapley_values, compute_strengths


def benchmark_shapley_values(tree, reference, booster, x):
    """Return a timing table. functree uses one thread, and computes reference means once per surrogate."""
    terms, matrix = Terms.from_tree(tree, reference), DMatrix(x)
    error = np.abs(terms.mean + compute_shapley_values(terms, x).sum(axis=1) - tree.predict(x)).max()
    times = {
        f"XGBoost `pred_contribs`, {booster.num_boosted_rounds()} trees": measure_seconds(
            lambda: booster.predict(matrix, pred_contribs=True), repeats=3
        ),
        f"functree, {len(tree.nodes)} nodes": measure_seconds(lambda: compute_shapley_values(terms, x)),
        "functree, first call on a surrogate": measure_seconds(
            lambda: compute_shapley_values(Terms.from_tree(tree, reference), x)
        ),
    }
    peer_seconds = next(iter(times.values()))
    rows = [[name, f"{1000 * time:.1f}", f"{time / peer_seconds:.3g}"] for name, time in times.items()]
    header = [f"Shapley values of {len(x):,} rows", "ms", "Of XGBoost's time"]
    note = f"They add up to the prediction within {error:.0e}."
    return f"{peers.format_table(header, rows)}\n\n{note}"


def build_deep_tree(node_count, column_count):
    """Build a worst case for the search: most paths have ``MAX_PATH_FEATURES`` features."""
    rng, knots = np.random.default_rng(0), np.linspace(-2.5, 2.5, 48)
    tree_nodes, paths = [], {None: frozenset()}
    for index in range(node_count):
        parents = [key for key, path in paths.items() if len(path) < MAX_PATH_FEATURES]
        parent = parents[rng.integers(len(parents) // 2, len(parents))]
        feature = int(rng.choice(sorted(set(range(column_count)) - paths[parent])))
        tree_nodes.append(Node(parent, feature, NodeFunction(knots, rng.normal(size=48), 0.0, 0.0)))
        paths[index] = paths[parent] | {feature}
    return FunctionTree(0.0, tuple(tree_nodes))


def benchmark_search(name, tree, reference, peer_seconds):
    def search_effects(threads):
        return compute_strengths(Terms.from_tree(tree, reference, threads=threads), threads=threads)

    terms = Terms.from_tree(tree, reference)
    serial_seconds, parallel_seconds = (
        measure_seconds(lambda: search_effects(1)),
        measure_seconds(lambda: search_effects(peers.THREADS)),
    )
    other_seconds = (
        measure_seconds(lambda: compute_feature_statistics(terms, [""] * terms.reference.x.shape[1])),
        measure_seconds(lambda: compute_strengths(terms, method="pa"), 1),
    )
    times = (f"{1000 * time:,.0f}" for time in (serial_seconds, parallel_seconds, *other_seconds))
    return [name, len(tree.nodes), f"{len(search_effects(1)):,}", *times, f"{serial_seconds / peer_seconds:.2f}"]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", help="Not needed: the rows are generated.")
    parser.add_argument("--quick", action="store_true")
    row_count, explained_count, node_count = (1000, 50, 20) if parser.parse_args().quick else (20_000, 2000, 300)
    warm_up_kernels()
    table = datasets.simulate_hu(row_count)
    x = np.asfortranarray(table.x)
    tree = fit_regression_tree(table.x, table.y)
    model, reference = peers.fit_xgboost(x, table.y), Reference(x, np.ones(row_count))
    booster = model.get_booster()[: model.best_iteration + 1]
    print(benchmark_shapley_values(tree, reference, booster, x[:explained_count]), end="\n\n")

    peer_seconds = measure_seconds(lambda: booster.inplace_predict(x))
    trees = {"Fitted to the Hu data": tree, "Random, deep, 14 features": build_deep_tree(node_count, 14)}
    header = [f"Search to order 4 on {row_count:,} rows", "Nodes", "Effects", "ms, 1 thread"]
    header += [f"ms, {peers.THREADS} threads", "ms, feature statistics", "ms, by PA"]
    header += ["1 thread / XGBoost predicting the rows once"]
    print(peers.format_table(header, [benchmark_search(*pair, reference, peer_seconds) for pair in trees.items()]))


if __name__ == "__main__":
    main()
