"""Every ``Effects`` implementation matches brute force."""

from itertools import pairwise, product
from math import comb

import numpy as np
import pytest

from functree.core.errors import InputError
from functree.core.features import Feature
from functree.core.model import Reference, subtract_functions
from functree.effects.ale import compute_ale
from functree.effects.explainer import build_effects
from functree.effects.feature_alignment import align_model, align_rows
from tests.unit.effects import oracles
from tests.unit.effects.test_ale import compute_level_effect, compute_mean_at, select_rows
from tests.unit.ensembles.random_ensembles import make_random_ensemble

COLUMNS = 5
FUNCTION_BUILDERS = {
    "tree": lambda rng: oracles.build_random_tree(rng, 10, COLUMNS),
    "ensemble": make_random_ensemble,
    "ensemble - ensemble": lambda rng: subtract_functions(make_random_ensemble(rng), make_random_ensemble(rng)),
    "ensemble - tree": lambda rng: subtract_functions(make_random_ensemble(rng), FUNCTION_BUILDERS["tree"](rng)),
}
parametrize_groups = pytest.mark.parametrize("groups", [[], [(0, 3), (4, 1)]], ids=["single", "grouped"])


@pytest.fixture(params=product(FUNCTION_BUILDERS, range(2)), ids=str)
def case(request):
    kind, seed = request.param
    rng = np.random.default_rng(seed)
    function, reference = FUNCTION_BUILDERS[kind](rng), oracles.build_random_reference(rng, 30, COLUMNS)
    return function, reference, oracles.build_random_reference(rng, 7, COLUMNS).x


def assert_close(actual, expected):
    np.testing.assert_allclose(actual, expected, rtol=0, atol=1e-9)


def get_group_members(groups):
    singletons = {j: (j,) for j in range(COLUMNS) if not any(j in group for group in groups)}
    return dict(sorted((singletons | {min(group): group for group in groups}).items()))


def expand_columns(members, features):
    return [column for feature in features for column in members[feature]]


@parametrize_groups
def test_pure_effects_and_strengths_equal_brute_force(case, groups):
    function, reference, x = case
    effects, members = build_effects(function, reference).group_features(groups), get_group_members(groups)
    rows = np.vstack([x, reference.x])
    expected = oracles.compute_pure_effects(
        lambda s: oracles.compute_dependence(function.predict, reference, expand_columns(members, s), rows), members
    )
    assert_close(effects.compute_pure_effects(list(expected), rows), list(expected.values()))
    total_sd = oracles.compute_sd(function.predict(reference.x), reference)
    assert_close(effects.sd, total_sd)
    strengths = effects.compute_strengths(COLUMNS)
    assert list(strengths.values()) == sorted(strengths.values(), reverse=True)
    for features, values in expected.items():
        assert_close(strengths.get(features, 0), oracles.compute_sd(values[len(x) :], reference) / total_sd)


@parametrize_groups
def test_shapley_values_equal_enumeration(case, groups):
    function, reference, x = case
    members, expected = get_group_members(groups), np.zeros(x.shape)
    coalition_values = {
        s: oracles.average_predictions(function.predict, reference, expand_columns(members, s), x)
        for s in oracles.list_subsets(tuple(members))
    }
    for s in coalition_values:
        for j in s:
            gain = coalition_values[s] - coalition_values[tuple(k for k in s if k != j)]
            expected[:, j] += gain / len(s) / comb(len(members), len(s))
    effects = build_effects(function, reference).group_features(groups)
    assert_close(effects.compute_shapley_values(x), expected)
    assert_close(effects.mean, coalition_values[()][0])
    for row, leading in enumerate(effects.find_leading_interactions(x, 2)):
        dividends = {
            s: sum((-1) ** (len(s) - len(u)) * coalition_values[u][row] for u in oracles.list_subsets(s))
            for s in coalition_values
            if 1 < len(s) < 5
        }
        assert_close(list(leading.values()), [dividends[s] for s in leading])
        largest = sorted(np.abs(list(dividends.values())))[-1]
        assert_close(max(map(abs, leading.values()), default=0), largest)


@parametrize_groups
def test_feature_statistics_equal_brute_force(case, groups):
    function, reference, _ = case
    effects, members = build_effects(function, reference).group_features(groups), get_group_members(groups)
    for entry in effects.compute_feature_statistics("01234"):
        member_columns = members[int(entry.feature)]
        other_columns = [j for j in range(COLUMNS) if j not in member_columns]
        main_effect, complement_dependence = (
            oracles.average_predictions(function.predict, reference, s, reference.x)
            for s in (member_columns, other_columns)
        )
        total_effect = function.predict(reference.x) - complement_dependence
        assert_close(entry.importance, oracles.compute_sd(total_effect, reference) / effects.sd)
        assert_close(entry.interaction_strength, oracles.compute_sd(total_effect - main_effect, reference) / effects.sd)


def test_conditional_grids_equal_brute_force(case):
    function, reference, _ = case
    effects = build_effects(function, reference)
    axes = {3: np.array([-1, 0.3, np.nan]), 2: np.array([0.0, 2, np.nan])}
    slice_codes = {0: np.array([0.5, np.nan]), 4: np.array([-0.4, 0, 1])}
    rows = oracles.build_mesh_rows(slice_codes | axes, COLUMNS)
    expected = oracles.compute_dependence(function.predict, reference, slice_codes | axes, rows)
    assert_close(effects.compute_surfaces("partial-dependence", axes, slice_codes), expected.reshape(6, 3, 3))
    for surface, values in zip(
        effects.compute_surfaces("interaction", axes, slice_codes), product(*slice_codes.values()), strict=True
    ):
        predict_fixed = oracles.fix_features(function.predict, dict(zip(slice_codes, values, strict=True)))
        pure_effects = oracles.compute_pure_effects(
            lambda s, predict_fixed=predict_fixed: oracles.compute_dependence(predict_fixed, reference, s, rows[:9]),
            axes,
        )
        assert_close(surface.ravel(), pure_effects[3, 2])


def test_ale_equals_brute_force(case):
    function, reference, _ = case
    effects, weights = build_effects(function, reference), reference.weights
    reference.x[0, 0] = np.nan
    column, is_missing = reference.x[:, 0], np.isnan(reference.x[:, 0])
    knots, curve = np.sort(column[~is_missing])[::6], [0.0]
    edges = [-np.inf, *knots[1:-1], np.inf]
    for (left, right), (low, high) in zip(pairwise(knots), pairwise(edges), strict=True):
        rows = select_rows(reference, (column > low) & (column <= high))
        increment = compute_mean_at(function, rows, 0, right) - compute_mean_at(function, rows, 0, left)
        curve.append(curve[-1] + increment)
    row_values = np.interp(column, knots, curve)
    missing_effect = compute_level_effect(
        function, select_rows(reference, is_missing), select_rows(reference, ~is_missing), 0
    )
    row_values[is_missing] = np.average(row_values[~is_missing], weights=weights[~is_missing]) + missing_effect
    expected = np.append(curve, row_values[0]) - np.average(row_values, weights=weights)
    assert_close(compute_ale(effects, 0, np.append(knots, np.nan), categorical=False), expected)

    codes = np.nan_to_num(reference.x[:, 2], nan=3)
    level_effects = {
        code: compute_level_effect(function, select_rows(reference, codes == code), reference, 2) for code in set(codes)
    }
    center = np.average([level_effects[code] for code in codes], weights=weights)
    actual = compute_ale(effects, 2, np.arange(3.0), categorical=True)
    assert_close(actual, [level_effects[code] - center for code in range(3)])


def test_row_surfaces_equal_predictions(case):
    function, reference, x = case
    codes = np.array([0.3, -1, np.nan])
    expected = np.column_stack([oracles.fix_features(function.predict, {0: code})(x) for code in codes])
    assert_close(build_effects(function, reference).compute_row_surfaces(x, {0: codes}), expected)


def test_an_aligned_model_has_the_same_predictions(case):
    function, reference, _ = case
    model = oracles.build_explainer(function, reference).model
    features = [*model.features[::-1], Feature("new", "numeric")]
    features[2] = Feature("x2", "categorical", ("c", "d", "a", "b"))
    x = align_rows(reference.x, model.features, features)
    x[::2, 2] = np.where(x[::2, 2] == -1, 1, x[::2, 2])
    assert_close(align_model(model, features).trees["y"].predict(x), function.predict(reference.x))


def test_an_ensemble_minus_itself_has_no_effects():
    rng = np.random.default_rng(0)
    ensemble, reference = make_random_ensemble(rng), oracles.build_random_reference(rng, 50, COLUMNS)
    candidate, base = (oracles.build_explainer(ensemble, reference) for _ in range(2))
    difference = candidate.subtract_base(base).get_effects()
    assert difference.sd == 0
    assert not difference.compute_deviations(difference.list_candidates(8)).any()


def test_partial_association_of_an_ensemble_is_rejected():
    effects = build_effects(make_random_ensemble(np.random.default_rng(0)), Reference(np.eye(5), np.ones(5)))
    with pytest.raises(InputError, match="function trees only"):
        effects.compute_strengths(method="pa")


def test_strengths_do_not_depend_on_the_number_of_threads(case):
    function, reference, _ = case
    serial, parallel = (build_effects(function, reference).compute_strengths(threads=n) for n in (1, 2))
    assert serial == parallel
