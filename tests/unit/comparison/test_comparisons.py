import json

import numpy as np
import polars as pl
import pytest

from functree.comparison.compare import ComparisonRequest, ComparisonSubject, load_difference
from functree.core.errors import InputError
from functree.effects import compute_grid
from functree.schemas.comparisons import Rules
from functree.tables import Table
from tests.support.explanations import check_query, measure_difference
from tests.unit.analysis.fitted_surrogates import (
    compute_target,
    fit_analysis,
    get_warning_codes,
    index_by_features,
    make_rows,
)

STRICT_RULES = Rules(max_change=0.1, max_new_interaction=0.05)


def check_comparison(base, candidate, rules, table):
    check_query(ComparisonSubject(base, candidate), ComparisonRequest(rules=rules), data=table)


def get_findings(result):
    """Return the limits that are exceeded beyond their uncertainty. Surrogates of predictions leave them undecided."""
    assert not result.violations
    return [finding for finding in result.undecided if "rests on a function tree" in finding.message]


def list_findings(result):
    return [(violation.rule, "×".join(violation.features)) for violation in get_findings(result)]


@pytest.fixture(scope="module")
def with_interaction():
    frame = make_rows(1)
    return fit_analysis(frame, compute_target(frame) + (frame["c"] * frame["d"]).to_numpy())


def test_a_surrogate_meets_limits_of_zero_against_itself(base_analysis):
    result = measure_difference(base_analysis, base_analysis, Rules(max_change=0, max_new_interaction=0)).result
    assert (result.passed, result.reference, result.rows) == (True, "base", 800)
    assert get_warning_codes(result) == {"surrogate_gate"}
    reported_strengths = {
        name: effect.strength for name, effect in index_by_features(base_analysis.report.outputs[0].effects).items()
    }
    assert {name: effect.base for name, effect in index_by_features(result.effects).items()} == pytest.approx(
        reported_strengths
    )


def test_added_interaction_is_the_first_finding(base_analysis, with_interaction):
    result = measure_difference(base_analysis, with_interaction, STRICT_RULES).result
    assert list_findings(result) == [("max_new_interaction", "c×d"), ("max_change", "c×d")]
    assert not result.passed
    assert get_findings(result)[0].message.startswith("The interaction 'c' × 'd' is new")
    assert result.effects[0].features == ["c", "d"]


def test_removed_interaction_is_a_change_but_not_new(base_analysis, with_interaction):
    assert list_findings(measure_difference(with_interaction, base_analysis, STRICT_RULES).result) == [
        ("max_change", "c×d")
    ]


@pytest.mark.parametrize(
    ("change", "expected"),
    [
        (lambda frame, y: y - frame["c"].to_numpy(), {"c"}),
        (lambda frame, y: 1.5 * y, {"a", "b", "c", "a×b", "plan", ""}),
        (lambda frame, y: y + 1, {""}),
    ],
    ids=["sign", "scale", "mean"],
)
def test_changes_that_preserve_every_strength_are_found(base_analysis, change, expected):
    frame = make_rows()
    result = measure_difference(
        base_analysis, fit_analysis(frame, change(frame, compute_target(frame))), STRICT_RULES
    ).result
    assert set(list_findings(result)) == {("max_change", name) for name in expected}
    assert all(effect.base == pytest.approx(effect.candidate, abs=0.05) for effect in result.effects)


@pytest.mark.parametrize("bounds", [(-0.3, 0.9), (-2.0, 2.0)])
def test_the_same_model_on_another_population_passes_with_a_warning(base_analysis, bounds):
    shifted_frame = make_rows(2).with_columns(a=make_rows(3, low=bounds[0], high=bounds[1])["a"])
    result = measure_difference(base_analysis, fit_analysis(shifted_frame), STRICT_RULES).result
    assert result.passed
    assert [(warning.code, warning.features) for warning in result.warnings] == [
        ("partial_overlap", ("a",)),
        ("surrogate_gate", ()),
    ]


def test_disjoint_populations_are_compared_with_a_warning(base_analysis):
    result = measure_difference(base_analysis, fit_analysis(make_rows(2, low=5, high=6)), STRICT_RULES).result
    assert (result.rows, result.passed) == (800, None)
    assert "extrapolation" in get_warning_codes(result)


def test_column_order_levels_and_the_name_of_the_outcome_may_differ(base_analysis):
    frame = make_rows(4, plans=("aardvark", "basic", "plus", "pro")).select("plan", *"dcba")
    result = measure_difference(base_analysis, fit_analysis(frame, name="score"), STRICT_RULES).result
    assert result.passed
    assert [warning.features for warning in result.warnings if warning.code == "partial_overlap"] == [("plan",)]


def test_a_feature_that_only_the_candidate_uses_is_measured_on_its_rows(base_analysis):
    frame = make_rows(5).with_columns(e=make_rows(6)["a"])
    result = measure_difference(
        base_analysis, fit_analysis(frame, compute_target(frame) + frame["e"].to_numpy()), STRICT_RULES
    ).result
    assert (result.reference, list_findings(result)) == ("candidate", [("max_change", "e")])
    assert "different_features" in get_warning_codes(result)


def test_a_renamed_feature_needs_a_dataset_with_both(base_analysis):
    frame = make_rows(5)
    candidate = fit_analysis(frame.rename({"c": "e"}), compute_target(frame))
    with pytest.raises(InputError, match=r"lack 'e'.*lack 'c'.*dataset"):
        check_comparison(base_analysis, candidate, STRICT_RULES, None)
    with pytest.raises(InputError, match="lack the column 'e'"):
        check_comparison(base_analysis, candidate, STRICT_RULES, Table(frame))
    result = measure_difference(base_analysis, candidate, STRICT_RULES, Table(frame.with_columns(e=frame["c"]))).result
    assert result.reference == "dataset"
    assert {name for _, name in list_findings(result)} == {"c", "e"}
    assert result.outputs[0].difference < 0.05


def test_dataset_may_contain_a_level_known_only_to_the_candidate(base_analysis):
    frame = make_rows(7, plans=("basic", "plus", "pro", "team"))
    candidate = fit_analysis(frame, compute_target(frame) + 3 * (frame["plan"] == "team").to_numpy())
    result = measure_difference(base_analysis, candidate, STRICT_RULES, Table(frame)).result
    assert list_findings(result)[0] == ("max_change", "plan")
    assert "unseen_category" in get_warning_codes(result)


def test_incomparable_surrogates_are_rejected(base_analysis, three_class_analysis):
    frame = make_rows(row_count=100)
    y = compute_target(frame)
    for candidate, expected_message in [
        (fit_analysis(frame, np.exp(y), scale="log"), "identity scale and the candidate on the log"),
        (fit_analysis(frame.with_columns(plan=frame["a"] * 2), y), "'plan' is categorical in the base"),
        (fit_analysis(frame.with_columns(plan=frame["plan"].str.to_uppercase()), y), "share none"),
        (fit_analysis(pl.DataFrame({"z": frame["a"]}), y), "share no feature"),
    ]:
        with pytest.raises(InputError, match=expected_message):
            check_comparison(base_analysis, candidate, STRICT_RULES, None)
    with pytest.raises(InputError, match="same `classes`"):
        check_comparison(three_class_analysis, fit_analysis(frame, np.where(y > 0.5, "top", "low")), STRICT_RULES, None)


def test_every_class_is_compared_by_name(three_class_analysis):
    frame = make_rows(1, row_count=400)
    noisy_target = compute_target(frame) + np.random.default_rng(1).normal(0, 0.3, 400)
    swapped_candidate = fit_analysis(frame, np.array(["top", "mid", "low"])[np.digitize(noisy_target, [0, 0.8])])
    result = measure_difference(three_class_analysis, swapped_candidate, Rules(max_change=1)).result
    assert [output.name for output in result.outputs] == ["low", "mid", "top"]
    assert {"low", "top"} <= {violation.output for violation in get_findings(result)}
    assert get_findings(result)[0].message.startswith("For the class")


@pytest.mark.parametrize(
    ("rules", "limits"),
    [
        ({"features": {"a": {"max_change": 0.1}}}, []),
        ({"features": {"D": {"max_new_interaction": 0.1}}}, [0.1]),
        ({"max_change": 5, "features": {"c": {"max_change": 0.2}, "d": {"max_change": 0.1}}}, [0.1]),
        ({"max_change": 0.1, "features": {"c": {"max_change": 5}}}, [0.1]),
    ],
)
def test_lowest_limit_on_an_effect_applies(base_analysis, with_interaction, rules, limits):
    result = measure_difference(base_analysis, with_interaction, Rules(**rules)).result
    assert [violation.limit for violation in get_findings(result)] == limits


@pytest.mark.parametrize(
    ("features", "expected_message"),
    [({"pan": {"max_change": 1}}, "no feature 'pan'.*'plan'"), ({"a": {}}, "Give max_change")],
)
def test_rule_that_can_never_fail_is_rejected(base_analysis, features, expected_message):
    with pytest.raises(InputError, match=expected_message):
        check_comparison(base_analysis, base_analysis, Rules(features=features), None)


def test_comparison_without_rules_has_no_verdict_and_warns(base_analysis, with_interaction):
    result = measure_difference(base_analysis, with_interaction, Rules()).result
    assert result.passed is None
    assert "no_rules" in get_warning_codes(result)


def test_surrogate_warnings_propagate_to_the_comparison(base_analysis):
    noise = fit_analysis(make_rows(), np.random.default_rng(9).normal(size=800))
    warning, _ = measure_difference(base_analysis, noise, STRICT_RULES).result.warnings
    assert warning.message.startswith("In the candidate: There is nothing to explain")


def test_violation_message_mentions_entangled_features():
    frame = make_rows().with_columns(d=make_rows()["c"] + 0.02 * make_rows()["d"])
    base, candidate = (fit_analysis(frame, frame["a"] + sign * frame["c"]) for sign in (1, -1))
    result = measure_difference(base, candidate, STRICT_RULES).result
    assert not result.passed
    assert "probes can tell" in get_findings(result)[0].message
    assert not index_by_features(result.effects)["a"].entangled


def test_a_stored_comparison_gives_grids_of_candidate_minus_base(base_analysis, with_interaction):
    original = measure_difference(base_analysis, with_interaction, STRICT_RULES)
    files = original.to_files() | {"result.json": json.dumps(original.result.model_dump(mode="json")).encode()}
    loaded = load_difference(files.__getitem__)
    assert loaded.result == original.result
    values = {"values": {"c": [-0.5, 0.5]}, "given": {"d": [-0.5, 0.5]}}
    base_values, candidate_values, difference = (
        np.array([grid_slice.values for grid_slice in compute_grid(side, "interaction", ["c"], **values).slices])
        for side in (loaded.base, loaded.candidate, loaded.explainer)
    )
    np.testing.assert_allclose(difference, candidate_values - base_values, atol=1e-12)
    np.testing.assert_allclose(difference, [[0.25, -0.25], [-0.25, 0.25]], atol=0.05)
