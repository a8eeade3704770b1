"""Wrote the fixtures of model format 2: exact linear models and isotonic calibrations. Never rewrite them."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
from sklearn.calibration import CalibratedClassifierCV
from sklearn.compose import make_column_transformer
from sklearn.ensemble import GradientBoostingClassifier
from sklearn.linear_model import PoissonRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, PolynomialFeatures

import functree

FIXTURE_DIRECTORY = Path(__file__).with_name("format_2")
ROWS = pd.DataFrame({"age": np.linspace(-1, 1, 60).round(2), "plan": ["a", "b", "c"] * 20})
NEW_ROWS = pd.DataFrame({"age": [-3.0, 0.123, 2.5], "plan": ["c", "a", "b"]})


def write_fixtures():
    counts = np.random.default_rng(0).poisson(np.exp(ROWS.age + (ROWS.plan == "b")))
    encoder = make_column_transformer((OneHotEncoder(), ["plan"]), remainder="passthrough")
    linear = make_pipeline(encoder, PolynomialFeatures(), PoissonRegressor(alpha=0.1)).fit(ROWS, counts)
    trees = make_pipeline(encoder, GradientBoostingClassifier(n_estimators=5, max_depth=2, random_state=0))
    calibrated = CalibratedClassifierCV(trees, method="isotonic", ensemble=False).fit(ROWS, counts > 1)
    FIXTURE_DIRECTORY.mkdir()
    for name, model in {"linear": linear, "isotonic": calibrated}.items():
        functree.explain(ROWS, model=model).save(FIXTURE_DIRECTORY / f"{name}-explanation.json")
        functree.export_model(model, ROWS, FIXTURE_DIRECTORY / f"{name}-model.json")
    expected = {"linear": linear.predict(NEW_ROWS), "isotonic": calibrated.predict_proba(NEW_ROWS)[:, 1]}
    (FIXTURE_DIRECTORY / "expected.json").write_text(json.dumps(expected, default=np.ndarray.tolist))


if __name__ == "__main__":
    write_fixtures()
