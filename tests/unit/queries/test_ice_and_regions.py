"""ICE curves against brute force, and regions against known interactions."""

import numpy as np
import pytest
from hypothesis import given

from functree.core.features import Feature
from functree.core.model import Model, Reference
from functree.core.tree import FunctionTree, Node, NodeFunction
from functree.diagnostics.row_conditions import Subset, describe_condition, find_best_split
from functree.queries.ice import IceRequest
from functree.queries.regions import RegionsRequest
from tests.support.explanations import run_query_on_tables
from tests.unit.analysis.stub_analyses import make_analysis
from tests.unit.effects.oracles import LEVELS, build_random_case, deterministic_settings, seeds

FEATURES = (
    Feature("dose", "numeric"),
    Feature("age", "numeric", integer=True, has_missing=True),
    Feature("ward", "categorical", ("east", "north", "south", "west")),
    Feature("weight", "numeric"),
)
DOSE, AGE, WARD, WEIGHT = range(4)


def make_linear_function(knots, values, missing=0.0):
    return NodeFunction(np.array(knots, float), np.array(values, float), missing, 0.0)


def query_regions(*nodes, feature="dose", **query):
    """Run a regions query on a tree whose node 0 is the dose, followed by ``nodes``."""
    rng = np.random.default_rng(0)
    age = np.where(rng.random(3000) < 0.1, np.nan, rng.integers(20, 90, 3000))
    x = np.column_stack([rng.random(3000), age, rng.integers(4, size=3000), rng.random(3000)])
    tree = FunctionTree(0.0, (Node(None, DOSE, make_linear_function([0, 1], [0, 1])), *nodes))
    analysis = make_analysis(Model(FEATURES, {"y": tree}, "identity"), Reference(x, np.ones(3000)))
    return run_query_on_tables(analysis, RegionsRequest(feature=feature, **query))


def get_condition_texts(reply):
    return [[condition.text for condition in region.conditions] for region in reply.regions]


@deterministic_settings
@given(seeds)
def test_an_ice_curve_is_the_row_with_one_value_overwritten(seed):
    tree, reference = build_random_case(seed)
    kinds = (("numeric", ()), ("numeric", ()), ("categorical", LEVELS))
    features = tuple(Feature(f"x{j}", *kinds[j % 3]) for j in range(5))
    analysis = make_analysis(Model(features, {"y": tree}, "identity"), reference)
    feature = features[column := seed % 5]
    reply = run_query_on_tables(analysis, IceRequest(feature=feature.name, rows=7, points=5))
    assert len(set(reply.rows)) == 7
    for row, curve in zip(reply.rows, reply.curves, strict=True):
        for code, value in zip(feature.encode(reply.axis.values), curve, strict=True):
            x = reference.x[[row]].copy()
            x[0, column] = code
            assert value == pytest.approx(tree.predict(x)[0])
    centered = run_query_on_tables(analysis, IceRequest(feature=feature.name, rows=7, points=5, centered=True))
    np.testing.assert_allclose(centered.curves, reply.curves - reply.curves[:, :1])


def test_a_feature_with_no_interaction_has_one_region():
    reply = query_regions(Node(None, AGE, make_linear_function([20, 90], [0, 3])))
    (region,) = reply.regions
    assert (region.conditions, region.share, reply.explained) == ([], pytest.approx(1), 1)
    np.testing.assert_allclose(region.values, np.array(reply.axis.values) - 0.5, atol=0.02)


@pytest.mark.parametrize(
    ("missing", "expected"),
    [
        (0, [["age is at most 64 or missing"], ["age is above 64"]]),
        (-3, [["age is at most 64"], ["age is above 64 or missing"]]),
    ],
)
def test_known_threshold_is_recovered_with_its_curves(missing, expected):
    reply = query_regions(Node(0, AGE, make_linear_function([64, 65], [0, -3], missing)))
    assert (get_condition_texts(reply), reply.explained) == (expected, pytest.approx(1))
    span = reply.axis.values[-1] - reply.axis.values[0]
    assert [
        (curve_region.values[-1] - curve_region.values[0]) / span for curve_region in reply.regions
    ] == pytest.approx([1, -2])
    assert sum(region.share for region in reply.regions) == pytest.approx(1)


def test_missing_value_can_be_a_region_condition():
    reply = query_regions(Node(0, AGE, make_linear_function([0, 1], [0, 0], missing=2)))
    assert sorted(get_condition_texts(reply)) == [["age is missing"], ["age is not missing"]]


def test_known_category_split_is_recovered():
    reply = query_regions(Node(0, WARD, NodeFunction(None, np.array([0, 2, 0, 2.0]), 0, 0)))
    assert sorted(get_condition_texts(reply)) == [["ward is east or south"], ["ward is north or west"]]


def test_conditions_on_one_feature_merge_into_one_rounded_range():
    band = make_linear_function([0.2999, 0.3001, 0.6999, 0.7001], [0, 2, 2, 0])
    reply = query_regions(Node(0, WEIGHT, band))
    assert get_condition_texts(reply)[1] == ["weight is above 0.3 and at most 0.7"]
    assert len(reply.regions) == 3
    assert len(query_regions(Node(0, WEIGHT, band), max_regions=2).regions) == 2


@pytest.mark.parametrize(("ramp", "threshold"), [((0, 1), "0.5"), ((0.4369, 0.4371), "0.437")])
def test_threshold_is_rounded_to_the_necessary_digits(ramp, threshold):
    reply = query_regions(Node(0, WEIGHT, make_linear_function(ramp, [0, 2])), max_regions=2)
    assert get_condition_texts(reply)[0] == [f"weight is at most {threshold}"]


def test_weak_interaction_gives_one_region_and_zero_explained():
    reply = query_regions(Node(0, WEIGHT, make_linear_function([0, 1], [0, 0.02])))
    assert (len(reply.regions), reply.explained) == (1, 0)


@deterministic_settings
@given(seeds)
def test_best_split_matches_exhaustive_search(seed):
    rng = np.random.default_rng(seed)
    codes = rng.choice([*range(6), np.nan], 40)
    curves, weights = rng.normal(size=(40, 3)), rng.uniform(0.5, 2, 40)

    def compute_sum_of_squares(rows):
        centered = curves[rows] - np.average(curves[rows], axis=0, weights=weights[rows])
        return weights[rows] @ (centered**2).sum(axis=1)

    def compute_gain(rows):
        is_proper_split = rows.any() and not rows.all()
        return (
            compute_sum_of_squares(rows | ~rows) - compute_sum_of_squares(rows) - compute_sum_of_squares(~rows)
            if is_proper_split
            else 0
        )

    sides = [
        (codes <= threshold) | (np.isnan(codes) & missing_left)
        for threshold in range(-1, 6)
        for missing_left in (False, True)
    ]
    split = find_best_split(FEATURES[AGE], codes, curves, weights, 0.0)
    left, right = (side.contains_codes(codes) for side in split.sides)
    assert (left != right).all()
    assert split.gain == pytest.approx(compute_gain(left))
    assert split.gain == pytest.approx(max(map(compute_gain, sides)), rel=0.01)


def test_missing_value_is_not_listed_among_excluded_levels():
    feature = Feature("kind", "categorical", levels=tuple("abcdefghi"), has_missing=True)
    codes = np.arange(7.0), np.arange(9.0).repeat(5)
    descriptions = [
        describe_condition(feature, Subset(missing=includes_missing), *codes).text for includes_missing in (True, False)
    ]
    assert descriptions == ["kind is missing, or any level but h or i", "kind is any level but h or i"]
