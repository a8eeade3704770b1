"""Calibrations of boosters whose probabilities are rounded or clipped."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy.special import logit
from sklearn.calibration import CalibratedClassifierCV
from sklearn.frozen import FrozenEstimator
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from functree.core.links import apply_inverse_link
from functree.model_io.source_model import NotExactError
from tests.unit.model_io.fitted_models import load_matched_model, make_lightgbm, make_xgboost
from tests.unit.model_io.model_bytes import explain_model

RNG = np.random.default_rng(0)
ROWS = pd.DataFrame(RNG.normal(size=(1200, 3)), columns=["a", "b", "c"])
SCORE = (ROWS.a + ROWS.b * ROWS.c + RNG.normal(size=1200)).to_numpy()
OVERFITTING_OPTIONS = {"n_estimators": 80, "learning_rate": 1, "reg_lambda": 0, "min_child_weight": 0}


def calibrate_model(model, labels, method="sigmoid"):
    frozen = FrozenEstimator(model.fit(ROWS[:600], labels[:600]))
    return CalibratedClassifierCV(frozen, method=method).fit(ROWS[600:], labels[600:])


@pytest.mark.parametrize(
    ("booster", "cuts", "method"),
    [
        (make_xgboost("XGBClassifier", **OVERFITTING_OPTIONS), [0], "sigmoid"),
        (make_pipeline(StandardScaler(), make_xgboost("XGBClassifier", **OVERFITTING_OPTIONS)), [0], "sigmoid"),
        (make_xgboost("XGBClassifier", **OVERFITTING_OPTIONS), [-1, 1], "sigmoid"),
        (make_xgboost("XGBClassifier", **OVERFITTING_OPTIONS), [0], "isotonic"),
        (make_lightgbm("LGBMClassifier", **OVERFITTING_OPTIONS), [0], "sigmoid"),
    ],
)
def test_file_with_large_margins_gives_the_models_probabilities(booster, cuts, method):
    model = calibrate_model(booster, np.digitize(SCORE, cuts), method)
    assert booster.predict_proba(ROWS).min() < 1e-9
    matched = load_matched_model(pickle.dumps(model), ROWS)
    probabilities = apply_inverse_link(matched.predict_margins(matched.x), matched.source.link)
    expected = model.predict_proba(ROWS)[:, -probabilities.shape[1] :]
    np.testing.assert_allclose(probabilities, expected, atol=1e-5)


def test_clipped_log_odds_are_not_exact_even_where_probabilities_agree():
    model = calibrate_model(make_xgboost("XGBClassifier", **OVERFITTING_OPTIONS), SCORE > 0)
    model.calibrated_classifiers_[0].calibrators[0].a_ = -1.2
    with pytest.raises(NotExactError, match="clips them at ±16"):
        load_matched_model(model, ROWS)


def test_calibration_of_moderate_margins_is_exact():
    model = calibrate_model(make_xgboost("XGBClassifier", n_estimators=60), SCORE + 2 * ROWS.a > 0)
    for model_argument in (model, pickle.dumps(model)):
        explanation = explain_model(ROWS, model=model_argument, predictions=model.predict_proba(ROWS))
        assert explanation.report()["model"]["checked_rows"]
        expected = logit(model.predict_proba(ROWS)[:, 1])
        np.testing.assert_allclose(explanation.predict(ROWS), expected, atol=2e-3)
