"""Screened effects, compared with an exhaustive search of feature sets."""

from itertools import combinations

import numpy as np
import pytest
from sklearn.ensemble import RandomForestRegressor

from functree.effects import ensemble_effects
from functree.effects.explainer import build_effects
from functree.ensembles import screening
from tests.unit.effects.oracles import build_unweighted_reference
from tests.unit.model_io.fitted_models import load_matched_model, make_xgboost


@pytest.fixture(autouse=True)
def small_budget(monkeypatch):
    monkeypatch.setattr(ensemble_effects, "_SEARCH_BUDGET", 0)
    monkeypatch.setattr(screening, "_MAX_PRUNED_SPLITS", 2500)
    monkeypatch.setattr(screening, "_MAX_SCORED_SPLITS", 2500)


def fit_effects(model, x, y):
    bound = load_matched_model(model.fit(x, y), x)
    return build_effects(bound.model.trees["prediction"], build_unweighted_reference(bound.x))


@pytest.mark.parametrize(
    "model", [make_xgboost(n_estimators=40, max_depth=6), RandomForestRegressor(8, random_state=0)]
)
def test_screening_finds_all_top_effects_of_a_rough_model(model):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(1200, 11)) + rng.normal(size=(1200, 1))
    y = x[:, 0] * x[:, 1] + np.prod(x[:, 2:5] > 0, axis=1) + rng.normal(size=1200)
    effects = fit_effects(model, x, y)
    strengths = effects.compute_strengths()
    all_sets = [feature_set for order in range(1, 5) for feature_set in combinations(range(11), order)]
    top_sets = [all_sets[n] for n in np.argsort(-effects.compute_deviations(all_sets))[:25]]
    assert len(strengths) < len(all_sets) / 3
    assert list(strengths)[:25] == top_sets


def test_screening_finds_an_effect_on_few_rows():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(8000, 14))
    x[:, 13] = np.arange(8000) < 8
    x[:8, 12] = np.resize([-1, 1], 8)
    y = x[:, :6].sum(axis=1) + 15 * x[:, 13] * (2 + np.sign(x[:, 12])) + rng.normal(size=8000)
    effects = fit_effects(make_xgboost(n_estimators=40, max_depth=6), x, y)
    pairs = list(combinations(range(14), 2))
    ranking = [pairs[n] for n in np.argsort(-effects.compute_deviations(pairs))]
    assert (12, 13) in ranking[:5]
    assert (12, 13) in effects.compute_strengths()


def test_screening_searches_orders_above_four():
    x = np.random.default_rng(0).integers(2, size=(2000, 9)).astype(float)
    effects = fit_effects(make_xgboost(n_estimators=20, max_depth=6), x, x[:, :5].prod(axis=1))
    assert (0, 1, 2, 3, 4) in effects.screen_top_interactions(5, 0.1)
    assert effects.compute_strengths(8)[0, 1, 2, 3, 4] == pytest.approx(0.18, abs=0.03)
    assert effects.compute_strengths(8).keys() >= effects.compute_strengths().keys()
