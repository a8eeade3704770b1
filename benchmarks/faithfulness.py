"""Measured strengths compared with the black box's true strengths, and the release gate on those
models.

Each model is wrapped in a function. True strengths come from the trees for XGBoost and the forest,
and from brute force for the network, on the explained rows.
"""

import argparse
import warnings
from functools import cache
from itertools import combinations

import numpy as np
import pandas as pd
from scipy.special import expit
from sklearn.ensemble import RandomForestRegressor
from sklearn.exceptions import ConvergenceWarning
from sklearn.impute import SimpleImputer
from sklearn.neural_network import MLPRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from xgboost import XGBClassifier, XGBRegressor

import functree
from benchmarks import peers, stability
from functree.analysis.builders.dispatch import build_analysis
from functree.schemas.requests import ExplainRequest
from functree.tables.sources import TableSource
from functree_common.frames import to_arrow

TABLE_NAMES = ["lending_club", "doctor_contacts", "twoyear", "wagepan", "sacramento", "loanapp", "spam7"]
LEADING_EFFECT_COUNT, TOP_EFFECT_COUNT = 20, 10
RULES = {"max_change": 0.1, "max_new_interaction": 0.05}
INJECTED_STRENGTH = 0.15


def load_table(name, directory, max_rows):
    """Return up to ``max_rows`` rows of table ``name``, with text as categories, and the outcome."""
    table, request = stability.load_table(name, directory, max_rows)
    frame = table.frame.to_pandas()
    x, y = frame.drop(columns=[request.target, *request.ignore]), frame[request.target]
    text_columns = [column for column in x if not pd.api.types.is_numeric_dtype(x[column])]
    labels = sorted(y.unique())
    y = (y == labels[1]).astype(int) if len(labels) == 2 else y.astype(float)
    return x.astype(dict.fromkeys(text_columns, "category")), y.to_numpy()


def explain_rows(x, seed=0, **arguments):
    """Explain ``x`` without merging one-hot columns, so that the features match the ground truth."""
    settings = {"one_hot": {}, "options": {"seed": seed}, "n_jobs": peers.THREADS}
    return functree.explain(x, progress=False, **settings, **arguments)


class TreeBlackBox:
    """A black box whose trees give the true strengths."""

    def build_explainer(self, x):
        request = ExplainRequest(one_hot={})
        analysis = build_analysis(TableSource(to_arrow(x)).read(), request, self.model, frame=x)
        self.x, self.explainer = x, analysis.explainer

    def compute_strength(self, names):
        effects, columns = (self.explainer.get_effects(), sorted(map(self.explainer.get_column_index, names)))
        return effects.compute_deviations([tuple(columns)])[0] / effects.sd

    def rank_effects(self, reported):
        return [
            frozenset(self.explainer.get_feature_names(subset))
            for subset in self.explainer.get_effects().compute_strengths()
        ]


class XGBoostBlackBox(TreeBlackBox):
    """XGBoost with its defaults. A classifier gives probabilities."""

    rows, scale = 10_000, "auto"

    def __init__(self, x, y):
        self.is_classifier = y.dtype.kind == "i"
        model_class = XGBClassifier if self.is_classifier else XGBRegressor
        self.model = model_class(enable_categorical=True, n_jobs=peers.THREADS).fit(x, y)
        self.build_explainer(x)

    def predict(self, x, margin_offset=0.0):
        margins = self.model.predict(x, output_margin=True).astype(float) + margin_offset
        return expit(margins) if self.is_classifier else margins


class ForestBlackBox(TreeBlackBox):
    """Thirty trees of full depth."""

    rows, scale = 2000, "identity"

    def __init__(self, x, y):
        x = pd.DataFrame(peers.to_numeric_matrix(x), columns=x.columns)
        self.model = RandomForestRegressor(30, random_state=0).fit(x, y.astype(float))
        self.predict = self.model.predict
        self.build_explainer(x)


class NetworkBlackBox:
    """A network with two hidden layers. Its true strengths come from brute-force partial dependence."""

    rows, scale = 10_000, "identity"
    explained, screened = 250, 40

    def __init__(self, x, y):
        layers = MLPRegressor(hidden_layer_sizes=(32, 16), max_iter=40, random_state=0)
        model = make_pipeline(SimpleImputer(), StandardScaler(), layers)
        with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
            model.fit(peers.to_numeric_matrix(x), (y - y.mean()) / y.std())
        self.x = pd.DataFrame(model[:2].transform(peers.to_numeric_matrix(x[: self.explained])))
        self.x.columns, self.matrix = x.columns, self.x.to_numpy()
        self.predict = lambda rows: layers.predict(np.asarray(rows))
        self.dependence = cache(self._compute_partial_dependence)

    def _compute_partial_dependence(self, columns, row_count):
        x = self.matrix[:row_count]
        values, inverse = np.unique(x[:, columns], axis=0, return_inverse=True)
        spliced = np.tile(x, (len(values), 1))
        spliced[:, columns] = np.repeat(values, row_count, axis=0)
        return self.predict(spliced).reshape(len(values), row_count).mean(axis=1)[inverse]

    def compute_strength(self, names, row_count=explained):
        columns = sorted(map(self.x.columns.get_loc, names))
        pure_effect = sum(
            (-1) ** (len(columns) - size) * self.dependence(subset, row_count)
            for size in range(1, len(columns) + 1)
            for subset in combinations(columns, size)
        )
        return pure_effect.std() / self.predict(self.matrix[:row_count]).std()

    def rank_effects(self, reported):
        """Rank the ``reported`` effects and the strongest ones from screening all pairs on a few rows."""
        subsets = [frozenset(subset) for size in (1, 2) for subset in combinations(self.x.columns, size)]
        subsets.sort(key=lambda names: -self.compute_strength(names, self.screened))
        return sorted({*subsets[: 2 * LEADING_EFFECT_COUNT], *reported}, key=self.compute_strength, reverse=True)


MODELS = {"xgboost": XGBoostBlackBox, "forest": ForestBlackBox, "network": NetworkBlackBox}


def score_report(black_box, report):
    """Return the leading effects' mean error, the covering interval count, and the top-ten overlap."""
    effects = report["outputs"][0]["effects"][:LEADING_EFFECT_COUNT]
    subsets = [frozenset(effect["features"]) for effect in effects]
    true_strengths = [black_box.compute_strength(names) for names in subsets]
    errors = [abs(effect["strength"] - value) for effect, value in zip(effects, true_strengths, strict=True)]
    covered_count = sum(
        effect["basis"] == "measured" and effect["interval"][0] <= value <= effect["interval"][1]
        for effect, value in zip(effects, true_strengths, strict=True)
    )
    return (
        np.mean(errors),
        covered_count,
        len(set(subsets[:TOP_EFFECT_COUNT]) & set(black_box.rank_effects(subsets)[:TOP_EFFECT_COUNT])),
    )


def benchmark_strengths(black_box, probe_rows):
    report = explain_rows(black_box.x, predict=black_box.predict, scale=black_box.scale, probe_rows=probe_rows).report()
    unprobed_report = explain_rows(
        black_box.x, predictions=black_box.predict(black_box.x), scale=black_box.scale
    ).report()
    output = report["outputs"][0]
    metrics = [output["fidelity"]["r2"], report["scored_rows"], output["unexplained"]]
    metrics = [np.nan if metric is None else metric for metric in metrics]
    return [*metrics, *score_report(black_box, report), score_report(black_box, unprobed_report)[0]]


def inject_interaction(black_box, rng):
    """Return two numeric columns, and a predictor with their rank product added at ``INJECTED_STRENGTH``."""
    numeric_names = [name for name in black_box.x.select_dtypes("number") if black_box.x[name].nunique() > 1]
    names = rng.choice(numeric_names, 2, replace=False).tolist()

    def compute_ranks(name, rows):
        sorted_values = np.sort(black_box.x[name].to_numpy(float))
        return sum(sorted_values.searchsorted(rows[name].to_numpy(float), side) for side in ("left", "right"))

    def compute_rank_product(rows):
        return np.prod([compute_ranks(name, rows) / len(black_box.x) - 1 for name in names], axis=0)

    factor = INJECTED_STRENGTH * black_box.explainer.get_effects().sd / compute_rank_product(black_box.x).std()
    return names, lambda rows: black_box.predict(rows, factor * compute_rank_product(rows))


def benchmark_gate(black_box, seed):
    """Compare ``black_box`` with itself on shuffled rows, and with an injected interaction."""
    names, modified_predict = inject_interaction(black_box, np.random.default_rng(seed))
    base, *candidates = (
        explain_rows(black_box.x.sample(frac=1, random_state=seed + offset), seed + offset, predict=predict)
        for offset, predict in enumerate([black_box.predict, black_box.predict, modified_predict])
    )
    unchanged_result, modified_result = (
        functree.compare(base, candidate, rules=RULES, progress=False).result for candidate in candidates
    )
    violating_subsets = {frozenset(violation["features"]) for violation in modified_result["violations"]}
    verdicts = ["passed" if result["passed"] else "failed" for result in (unchanged_result, modified_result)]
    is_identified = "yes" if violating_subsets == {frozenset(names)} else "no"
    return [verdicts[0], len(unchanged_result["undecided"]), " × ".join(names), verdicts[1], is_identified]


def print_strengths(model, names, results):
    header = ["R²", "Rows scored", "Unexplained", "Error", "Of 20 held", "Of top 10", "No probes"]
    formats = ["{:.2f}", "{:,.0f}", "{:.2f}", "{:.4f}", "{:.3g}", "{:.2g}", "{:.4f}"]
    rows = [
        [name, *map(str.format, formats, values, strict=True)]
        for name, values in zip([*names, "mean"], [*results, np.mean(results, axis=0)], strict=True)
    ]
    print(peers.format_table([model, *header], rows), end="\n\n", flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", required=True, help="the folder of public tables")
    parser.add_argument("--only", nargs="+", choices=TABLE_NAMES, default=TABLE_NAMES)
    parser.add_argument("--parts", nargs="+", choices=[*MODELS, "gate"], default=[*MODELS, "gate"])
    parser.add_argument("--probe-rows", type=int, help="a cap on the rows scored for strengths")
    parser.add_argument("--seed", type=int, default=0, help="of the gate's rows and pairs")
    parser.add_argument("--quick", action="store_true", help="one small table, to try the script")
    arguments = parser.parse_args()
    names = ["sacramento"] if arguments.quick else arguments.only
    for part in arguments.parts:
        model_class = MODELS.get(part, XGBoostBlackBox)
        black_boxes = (model_class(*load_table(name, arguments.data, model_class.rows)) for name in names)
        if part in MODELS:
            print_strengths(
                part, names, [benchmark_strengths(black_box, arguments.probe_rows) for black_box in black_boxes]
            )
        else:
            header = ["gate", "Against itself", "Undecided", "Pair", "With it", "Only it named"]
            rows = [
                [name, *benchmark_gate(black_box, arguments.seed)]
                for name, black_box in zip(names, black_boxes, strict=True)
            ]
            print(peers.format_table(header, rows), end="\n\n", flush=True)


if __name__ == "__main__":
    main()
