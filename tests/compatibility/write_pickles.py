"""Write a compressed joblib file of public results and their replies, with the installed release.

Usage: ``python write_pickles.py OUTPUT``. Fixtures are never rewritten, so use a new file name.
"""

import copy
import sys
import warnings

import joblib
import numpy as np
import pandas as pd
from sklearn.ensemble import GradientBoostingRegressor

import functree


def predict(rows):
    return rows.a * rows.b + np.sin(2 * rows.a)


def get_replies(result, rows):
    """Return replies of ``result`` that depend only on what it stores."""
    if isinstance(result, functree.Explanation):
        strengths = [effect["strength"] for effect in result.strengths()]
        return [strengths, result.predict(rows).tolist(), result.attributions(rows)["values"]]
    if hasattr(result, "fidelity_"):
        scores = getattr(result, "predict_proba", result.predict)(rows)
        return [scores.tolist(), [fidelity["r2"] for fidelity in result.fidelity_.values()]]
    if hasattr(result, "partial_dependence"):
        return [result.partial_dependence("a")["slices"][0]["values"]]
    return [[len(result.result["warnings"])]]


def build_results():
    """Return the rows, and one public result of each kind by name."""
    rng = np.random.default_rng(0)
    rows = pd.DataFrame(rng.normal(size=(120, 2)).round(1), columns=["a", "b"])
    rows["kind"] = rng.integers(2, size=len(rows))
    y = (predict(rows) + rows.kind + rng.normal(0, 0.1, len(rows))).round(1).rename("y")
    options = {"max_nodes": 4, "trees": 2}
    model = GradientBoostingRegressor(n_estimators=5, random_state=0).fit(rows, y)
    exact_arguments = {"model": model, "options": options, "probe_rows": 300}
    regressor = functree.FunctionTreeRegressor(**options, categorical=["kind"], random_state=np.random.RandomState(0))
    results = {
        "fitted": functree.explain(rows, target=y, categorical=["kind"], options=options),
        "exact": functree.explain(rows, **exact_arguments),
        "summarized": functree.explain(rows, **exact_arguments, summary_tree=True),
        "probed": functree.explain(rows, predict=predict, options=options, probe_rows=4000),
        "regressor": regressor.fit(rows, y.abs(), exposure=rng.uniform(1, 2, len(rows))),
        "classifier": functree.FunctionTreeClassifier(**options).fit(rows, np.where(y > 0.5, "high", "low")),
    }
    results["classifier"].explanation_.report()
    results["comparison"] = functree.compare(results["exact"], results["probed"], rules={"max_change": 0.1})
    results["evaluation"] = results["fitted"].evaluate(rows, target=y)
    results["drift"] = results["fitted"].drift(rows.assign(a=rows.a + 1))
    return rows, results


if __name__ == "__main__":
    warnings.simplefilter("ignore", UserWarning)
    rows, results = build_results()
    replies = {name: get_replies(result, rows[:5]) for name, result in results.items()}
    # Query a copy, so that the saved regressor has no ``explanation_`` yet.
    replies["regressor.explanation_"] = get_replies(copy.deepcopy(results["regressor"]).explanation_, rows[:5])
    joblib.dump({"rows": rows[:5].to_dict("list"), "results": results, "replies": replies}, sys.argv[1], compress=9)
