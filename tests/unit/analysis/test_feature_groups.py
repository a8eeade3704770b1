import numpy as np
import polars as pl
import pytest

import functree
from functree.analysis.builders.dispatch import check_build_inputs
from functree.core.errors import InputError
from functree.core.features import Feature
from functree.preprocessing.feature_groups import add_detected_groups
from functree.schemas.requests import ExplainRequest
from tests.support.explanations import explain_columns, get_effects, make_noise, make_table, make_uniform_columns

ROW_COUNT = 600
X = make_uniform_columns(ROW_COUNT, 4)
COLUMNS = X | {"y": X["x0"] + X["x0"] * X["x1"] + X["x1"] * X["x2"] + make_noise(ROW_COUNT, 0.05)}


def get_group_effects(analysis):
    return {tuple(effect.features): effect for effect in analysis.report.outputs[0].group_effects}


def test_group_effect_includes_interactions_of_its_members():
    analysis = explain_columns(COLUMNS, target="y", feature_groups={"pair": ["X0", "x1"]})
    effects_by_name, total_sd = get_group_effects(analysis), COLUMNS["y"].std()
    assert analysis.report.feature_groups == {"pair": ["x0", "x1"]}
    assert list(effects_by_name)[:2] == [("pair",), ("pair", "x2")]
    assert effects_by_name["pair",].strength == pytest.approx((X["x0"] + X["x0"] * X["x1"]).std() / total_sd, abs=0.03)
    assert effects_by_name["pair", "x2"].strength == pytest.approx(get_effects(analysis)["x1", "x2"].strength, abs=0.01)


def test_without_groups_there_are_no_group_effects():
    analysis = explain_columns(COLUMNS, target="y")
    assert (analysis.report.feature_groups, get_group_effects(analysis)) == ({}, {})


@pytest.fixture(scope="module")
def correlated_columns():
    near_copy = X["x0"] + 0.05 * X["x3"]
    return {"a": X["x0"], "b": near_copy, "c": X["x1"], "y": X["x0"] + near_copy + X["x1"] + make_noise(ROW_COUNT, 0.3)}


def test_entangled_features_are_grouped_automatically(correlated_columns):
    analysis = explain_columns(correlated_columns, target="y")
    joint = get_group_effects(analysis)["a + b",]
    assert analysis.report.feature_groups == {"a + b": ["a", "b"]}
    assert joint.strength == pytest.approx(2 / np.sqrt(5), abs=0.03)
    assert not joint.entangled
    assert not joint.unstable


def test_group_that_separates_entangled_features_stays_marked(correlated_columns):
    analysis = explain_columns(correlated_columns, target="y", feature_groups={"mine": ["a", "c"]})
    assert analysis.report.feature_groups == {"mine": ["a", "c"]}
    assert get_group_effects(analysis)["mine",].entangled


def test_group_may_list_indicators_and_dropped_columns():
    flags = {f"g_{level}": np.arange(ROW_COUNT) % 3 == n for n, level in enumerate("abc")}
    columns = COLUMNS | flags | {"site": np.ones(ROW_COUNT), "n": np.arange(ROW_COUNT)}
    groups = {"one": ["g_a", "g_b", "x0", "site"], "none": ["n"]}
    analysis = explain_columns(columns, target="y", feature_groups=groups)
    assert analysis.report.feature_groups == {"one": ["g", "x0"]}


def test_detected_group_name_avoids_collisions():
    features = [Feature(name, "numeric") for name in ("a", "b", "a + b")]
    assert add_detected_groups({}, [("a", "b")], features) == {"a + b (group)": ["a", "b"]}


@pytest.mark.parametrize(
    ("groups", "message"),
    [
        ({"g": ["x0", "x9"]}, "in 'g'.*no feature 'x9'"),
        ({"g": ["x0", "y"]}, "no feature 'y'"),
        ({"g": ["x0", "x1"], "h": ["x1", "x2"]}, "'x1' is in both 'g' and 'h'"),
        ({"x2": ["x0", "x1"]}, "name of a feature that is not in it"),
        ({" ": ["x0", "x1"]}, "needs a name"),
    ],
)
def test_invalid_group_is_rejected_before_fitting(groups, message):
    with pytest.raises(InputError, match=message):
        check_build_inputs(make_table(COLUMNS), ExplainRequest(target="y", feature_groups=groups))


def test_the_report_of_a_black_box_has_the_groups_and_the_entity_column():
    explanation = functree.explain(
        pl.DataFrame(X | {"shop": np.arange(ROW_COUNT) % 60}),
        predict=lambda rows: (rows["x0"] * rows["x1"] + rows["x2"]).to_numpy(),
        feature_groups={"pair": ["x0", "x1"]},
        group_by="shop",
        probe_rows=6000,
        progress=False,
        n_jobs=1,
    )
    report = explanation.report()
    group_strengths = {
        tuple(effect["features"]): effect["strength"] for effect in report["outputs"][0]["group_effects"]
    }
    assert (report["group_by"], report["feature_groups"]) == ("shop", {"pair": ["x0", "x1"]})
    assert group_strengths["pair",] == pytest.approx(0.5, abs=0.03)
