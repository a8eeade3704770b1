from dataclasses import replace

import numpy as np
import pytest

from functree.analysis.analysis import Analysis
from functree.analysis.evidence.error_bounds import Evidence
from functree.comparison.changes import compute_output_change, iter_effect_changes
from functree.core.features import Feature
from functree.core.model import Model
from functree.effects.feature_alignment import align_model, align_rows, merge_model_features
from tests.unit.effects import oracles
from tests.unit.effects.oracles import build_normal_reference, build_product_tree, build_random_case
from tests.unit.ensembles.random_ensembles import make_random_ensemble


def compute_changes(base, candidate, reference=None):
    """Return the output's change, and each effect's change keyed by its columns, largest first."""
    reference = reference or build_normal_reference(4000, 5)
    base_explainer, candidate_explainer = (
        oracles.build_explainer(function, reference) for function in (base, candidate)
    )
    sides = [
        Evidence(Analysis(side.model, reference, None), "y", side.get_effects(), side.model.features)
        for side in (base_explainer, candidate_explainer)
    ]
    difference_effects = candidate_explainer.subtract_base(base_explainer).get_effects()
    changes = iter_effect_changes("y", *sides, difference_effects, lambda _: (np.inf, np.inf), 1)
    effects = sorted(changes, key=lambda effect: -effect.difference)
    return compute_output_change("y", *sides, difference_effects), {
        tuple(map(base_explainer.get_column_index, effect.features)): effect for effect in effects
    }


@pytest.mark.parametrize("seed", range(5))
def test_differences_equal_brute_force(seed):
    (base, reference), (candidate, _) = build_random_case(seed), build_random_case(seed + 100)
    if seed > 2:
        candidate = make_random_ensemble(np.random.default_rng(seed), reference.x.shape[1], max_depth=4)

    def predict_difference(x):
        return candidate.predict(x) - base.predict(x)

    x = reference.x
    unit, difference_sd = (oracles.compute_sd(predict(x), reference) for predict in (base.predict, predict_difference))
    output_change, effects = compute_changes(base, candidate, reference)
    assert output_change.difference == pytest.approx(difference_sd / unit)
    assert output_change.shift == pytest.approx(np.average(predict_difference(x), weights=reference.weights) / unit)
    for feature_set, strength in oracles.compute_strengths(predict_difference, reference, 5).items():
        difference = effects[feature_set].difference if feature_set in effects else 0.0
        assert difference == pytest.approx(strength * difference_sd / unit, abs=1e-9)
    assert max(effect.uncertainty for effect in effects.values()) < 1e-12


def test_a_tree_does_not_differ_from_itself():
    tree, reference = build_random_case(0, node_count=30)
    output_change, effects = compute_changes(tree, tree, reference)
    assert (output_change.difference, output_change.shift, output_change.spread) == (0, 0, 1)
    assert {(change.difference, change.new) for change in effects.values()} == {(0, False)}


def test_a_change_of_sign_at_equal_strength_is_a_difference():
    change = compute_changes(build_product_tree((1, 0)), build_product_tree((-1, 0)))[1][0,]
    assert (change.base, change.candidate, change.difference) == pytest.approx((1, 1, 2))


def test_rescaled_tree_differs_but_has_no_new_effect():
    output_change, effects = compute_changes(
        build_product_tree((1, 0), (1, 1, 2)), build_product_tree((3, 0), (3, 1, 2))
    )
    pair = effects[1, 2]
    assert (pair.candidate, pair.difference) == pytest.approx((pair.base, 2 * pair.base))
    assert (pair.new, output_change.spread) == (False, pytest.approx(3))


def test_interaction_is_not_new_when_a_main_effect_is_removed():
    pair = compute_changes(build_product_tree((9, 0), (1, 1, 2)), build_product_tree((1, 1, 2)))[1][1, 2]
    assert pair.candidate > 5 * pair.base
    assert (pair.new, pair.difference) == (False, pytest.approx(0, abs=1e-12))


def test_interaction_above_the_reported_orders_is_detected():
    effects = compute_changes(build_product_tree((1, 0)), build_product_tree((1, 0), (1, 0, 1, 2, 3, 4)))[1]
    assert next(iter(effects)) == (0, 1, 2, 3, 4)
    assert effects[0, 1, 2, 3, 4].new


def test_moving_an_effect_to_a_copy_of_its_feature_changes_both_effects():
    duplicated_reference = oracles.build_unweighted_reference(np.repeat(build_normal_reference(100, 1).x, 2, axis=1))
    output_change, effects = compute_changes(
        build_product_tree((1, 0)), build_product_tree((1, 1)), duplicated_reference
    )
    assert output_change.difference == 0
    assert [change.difference for change in effects.values()] == pytest.approx([1, 1])


def test_a_constant_base_takes_its_unit_from_the_candidate():
    assert compute_changes(build_product_tree(), build_product_tree((7, 0)))[1][0,].difference == pytest.approx(1)
    assert compute_changes(build_product_tree(), replace(build_product_tree(), intercept=-3.0))[0].shift == -1


def test_model_aligned_to_other_features_and_levels_has_equal_predictions():
    tree, reference = build_random_case(1, node_count=20, column_count=3)
    model = oracles.build_explainer(tree, reference).model
    other_features = Feature("x2", "categorical", ("z", "c", "a")), Feature("w", "numeric")
    merged_features = merge_model_features(Model(other_features, {}, "identity"), model)
    assert [feature.name for feature in merged_features] == ["x2", "w", "x0", "x1"]
    assert merged_features[0].levels == ("z", "c", "a", "b")
    x = align_rows(reference.x, model.features, merged_features)
    aligned_tree = align_model(model, merged_features).trees["y"]
    np.testing.assert_allclose(aligned_tree.predict(x), tree.predict(reference.x))
    x[:, 0], reference.x[:, 2] = 0, -1
    np.testing.assert_allclose(aligned_tree.predict(x), tree.predict(reference.x))
