from dataclasses import replace

import numpy as np
import pytest

from functree.core.errors import InputError
from functree.core.model import Reference
from functree.core.refits import Refits
from functree.core.tree import FunctionTree, Node, NodeFunction
from functree.diagnostics.ranking import clear_unstable_flags
from functree.diagnostics.stability import RefitTerms, compute_refit_similarity, compute_variations
from functree.effects.explainer import build_effects
from functree.queries.searches import SearchRequest
from functree.schemas.effects import Effect
from functree.serialization.analyses import load_analysis, serialize_analysis
from functree.serialization.exports import export_analysis, import_analysis
from tests.support.explanations import (
    explain_columns,
    get_effects,
    make_noise,
    make_uniform_columns,
    run_query_on_tables,
)

KNOTS = np.linspace(-1, 1, 9)


def build_node_function(values):
    return NodeFunction(KNOTS, values, 0.0, 0.0)


def build_reference(row_count):
    rng = np.random.default_rng(0)
    return Reference(np.asfortranarray(rng.uniform(-1, 1, (row_count, 3))), rng.uniform(1, 2, row_count))


def build_pair_tree(coefficient, shape=KNOTS):
    """x0 + x2 + size * x0 * shape(x1)"""
    line = build_node_function(KNOTS)
    return FunctionTree(
        0.0, (Node(None, 0, line), Node(None, 2, line), Node(0, 1, build_node_function(coefficient * shape)))
    )


def compute_test_variations(members, grouped=None, clustered=(), entangled=()):
    reported = build_effects(build_pair_tree(1), build_reference(400))
    strengths = reported.compute_strengths()
    refits = Refits(tuple(members), 5**0.5, False, grouped, clustered)
    return strengths, compute_variations(reported, strengths, RefitTerms(refits, reported.reference), entangled)


def compute_pair_by_brute_force(tree, reference):
    def compute_dependence(columns):
        means = []
        for row in reference.x:
            x = reference.x.copy()
            x[:, columns] = row[columns]
            means.append(np.average(tree.predict(x), weights=reference.weights))
        return np.array(means)

    return compute_dependence([0, 1]) - compute_dependence([0]) - compute_dependence([1])


def test_sd_ratios_and_slopes_match_brute_force():
    rng, reference = np.random.default_rng(1), build_reference(50)
    node_specs = [(None, 0), (0, 1), (1, 2), (None, 1), (3, 0)]
    first, second = (
        FunctionTree(0.0, tuple(Node(*node_spec, build_node_function(rng.normal(size=9))) for node_spec in node_specs))
        for _ in range(2)
    )
    moments = np.cov([compute_pair_by_brute_force(t, reference) for t in (first, second)], aweights=reference.weights)
    sd_ratios, slopes = compute_refit_similarity(
        build_effects(first, reference), {(0, 1): 0.1}, RefitTerms(Refits((second,), averaged=False), reference)
    )
    assert sd_ratios[0, 0] == pytest.approx(np.sqrt(moments[1, 1] / moments[0, 0]))
    assert slopes[0, 0] == pytest.approx(moments[0, 1] / moments[0, 0])


def test_an_effect_on_one_row_is_compared_on_the_full_reference():
    reference = build_reference(20_000)
    reference.x[:, 1] = np.where(np.arange(20_000) == 7, 1, -1)
    tree = FunctionTree(
        0.0, (Node(None, 0, build_node_function(KNOTS)), Node(None, 1, build_node_function(10 * KNOTS)))
    )
    reported = build_effects(tree, reference)
    refit_terms = RefitTerms(Refits((tree,)), reference)
    assert compute_refit_similarity(reported, reported.compute_strengths(), refit_terms).slopes == pytest.approx(
        np.ones((1, 2))
    )


def test_the_interval_spans_the_weakest_and_strongest_refits():
    strengths, result = compute_test_variations(build_pair_tree(size) for size in (0.9, 1.0, 1.1))
    assert result[0, 1].interval == pytest.approx((0.9 * strengths[0, 1], 1.1 * strengths[0, 1]))
    assert result[0, 1].shape_error == pytest.approx(strengths[0, 1] * np.std([0.9, 1.0, 1.1]))
    assert not result[0, 1].unstable


@pytest.mark.parametrize(
    "members",
    [
        [build_pair_tree(size) for size in (0.6, 1.0, 1.4)],
        [build_pair_tree(size) for size in (1.2, 1.2, 1.2, 1.2, 1.2, 0)],
        [build_pair_tree(0)] * 2,
        [build_pair_tree(-1)] * 2,
        [build_pair_tree(2, KNOTS**2)] * 2,
    ],
    ids=["scattered", "once absent", "always absent", "reversed", "of another shape"],
)
def test_an_effect_that_refits_do_not_reproduce_is_unstable(members):
    result = compute_test_variations(members)[1]
    assert result[0, 1].unstable
    assert not result[2,].unstable


def test_an_effect_that_vanishes_when_dependent_rows_are_grouped_is_unstable():
    result = compute_test_variations([build_pair_tree(1)], build_pair_tree(0.1), clustered=(0, 1, 2))[1]
    assert (result[0, 1].unstable, result[2,].unstable, result[2,].interval) == (True, False, None)


def test_an_effect_that_varies_within_groups_stays_stable():
    assert not compute_test_variations([build_pair_tree(1)], build_pair_tree(0), clustered=(0, 2))[1][0, 1].unstable


@pytest.mark.parametrize(("min_coefficient", "unstable"), [(0.5, False), (0.2, True)])
def test_an_entangled_effect_is_stable_if_present_in_every_refit(min_coefficient, unstable):
    members = [build_pair_tree(size) for size in (min_coefficient, 1, 2 - min_coefficient)]
    assert compute_test_variations(members, entangled=[1])[1][0, 1].unstable == unstable


def test_a_large_part_of_a_stable_joint_effect_is_entangled_but_not_unstable():
    def build_effect(features, strength, **flags):
        return Effect(features=list(features), order=len(features), strength=strength, **flags)

    parts = {"ah": 0.1, "bh": 0.01, "ab": 0.3, "ak": 0.1}
    member_effects = [build_effect(*part, entangled=True, unstable=True) for part in parts.items()]
    joint_effects = [build_effect("G", 0.5), build_effect("Gh", 0.12), build_effect("Gk", 0.1, unstable=True)]
    cleared = clear_unstable_flags(member_effects, joint_effects, {"G": ["a", "b"]})
    assert [member_effect.unstable for member_effect in cleared] == [False, True, True, True]


ROWS = 500
X = make_uniform_columns(ROWS, 5)
COLUMNS = X | {"y": X["x0"] + 2 * X["x1"] * X["x2"] + 0.1 * X["x3"] + make_noise(ROWS, 0.5)}


@pytest.fixture(scope="module")
def averaged_analysis():
    return explain_columns(COLUMNS, target="y", options={"trees": 4})


def test_the_reported_tree_is_the_average_and_the_first_member_is_nearest_to_it(averaged_analysis):
    x, refits = averaged_analysis.reference.x, averaged_analysis.refits["y"]
    members = np.array([tree.predict(x) for tree in refits.members])
    assert len(members) == 4
    assert averaged_analysis.model.trees["y"].predict(x) == pytest.approx(members.mean(axis=0))
    assert np.abs(members - members.mean(axis=0)).mean(axis=1).argmin() == 0


def test_the_mean_of_members_matches_the_reported_tree(averaged_analysis):
    reported, refits = averaged_analysis.explainer.get_effects(), averaged_analysis.refits["y"]
    from_members, from_tree = (
        compute_refit_similarity(
            reported, reported.compute_strengths(), RefitTerms(variant, averaged_analysis.reference)
        )
        for variant in (refits, replace(refits, averaged=False))
    )
    assert np.array(from_members) == pytest.approx(np.array(from_tree), abs=1e-5)


def test_true_effects_are_stable_and_intervals_contain_strengths(averaged_analysis):
    effect_by_name = get_effects(averaged_analysis)
    stable = {name for name, effect in effect_by_name.items() if not effect.unstable}
    assert {("x0",), ("x1", "x2")} <= stable
    assert not any("x4" in name for name in stable)
    assert all(e.interval[0] <= e.strength <= e.interval[1] for e in effect_by_name.values())


def test_a_single_tree_has_no_intervals_and_no_unstable_flags():
    analysis = explain_columns(COLUMNS, target="y", options={"trees": 1})
    assert analysis.refits == {}
    assert {(e.interval, e.unstable) for e in get_effects(analysis).values()} == {(None, False)}


@pytest.mark.parametrize("trees", [None, 3, 8])
def test_max_nodes_bounds_the_average(trees):
    analysis = explain_columns(COLUMNS, target="y", options={"trees": trees, "max_nodes": 6})
    assert 0 < len(analysis.model.trees["y"].nodes) == analysis.report.outputs[0].nodes <= 6


def test_search_after_serialization_reproduces_the_reported_effects(averaged_analysis):
    for copy in (
        load_analysis(serialize_analysis(averaged_analysis).get),
        import_analysis(export_analysis(averaged_analysis)),
    ):
        assert run_query_on_tables(copy, SearchRequest()).effects == averaged_analysis.report.outputs[0].effects


def test_a_saved_refit_with_an_invalid_column_is_rejected(averaged_analysis):
    invalid_tree = FunctionTree(0.0, (Node(None, 5, build_node_function(KNOTS)),))
    with pytest.raises(InputError, match="damaged"):
        import_analysis(export_analysis(replace(averaged_analysis, refits={"y": Refits((invalid_tree,))})))
