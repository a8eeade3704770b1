"""Edge-case inputs, each tested from a table to a report or a grid."""

import re
import sys
from pathlib import Path

import numpy as np
import polars as pl
import pytest

from functree.analysis.builders.dispatch import check_build_inputs
from functree.core.errors import InputError
from functree.effects import compute_grid
from functree.probing.probes import build_probes
from functree.schemas.requests import ExplainRequest, ProbesRequest
from functree_workers.problems import to_problem
from tests.support.explanations import (
    apply_sigmoid,
    explain_columns,
    get_feature_names,
    get_notice_codes,
    get_strengths,
    get_warnings,
    make_noise,
    make_table,
    make_uniform_columns,
)


def compute_curve(surrogate, feature, **options):
    result = compute_grid(surrogate.explainer, "partial-dependence", [feature], **options)
    return result.axes[0].values, result.slices[0].values


def assert_same_strengths(first, second, tolerance):
    for features in first.keys() | second.keys():
        assert first.get(features, 0) == pytest.approx(second.get(features, 0), abs=tolerance)


def test_pure_three_way_interaction_is_the_strongest_effect():
    x = make_uniform_columns(2000, 6)
    y = x["x0"] * x["x1"] * x["x2"] + make_noise(2000, 0.02)
    (top_features, strength), *other_effects = get_strengths(explain_columns(x | {"y": y}, target="y")).items()
    assert top_features == ("x0", "x1", "x2")
    assert strength > 0.9
    assert all(strength < 0.1 for _, strength in other_effects)


@pytest.mark.parametrize("seed", range(3))
def test_noise_has_no_effects_and_gets_a_warning(seed):
    surrogate = explain_columns(make_uniform_columns(300, 10, seed) | {"y": make_noise(300, 1)}, target="y")
    assert get_strengths(surrogate) == {}
    assert "nothing to explain" in get_warnings(surrogate)["nothing_to_explain"].message


def test_weak_pair_is_not_inflated_by_a_strong_main_effect():
    x = make_uniform_columns(500, 3)
    effect_strengths = get_strengths(explain_columns(x | {"y": 10 * x["x0"] + 0.01 * x["x1"] * x["x2"]}, target="y"))
    assert effect_strengths.pop(("x0",)) == pytest.approx(1, abs=0.001)
    assert all(strength < 0.001 for strength in effect_strengths.values())


def test_an_additive_function_of_correlated_features_has_no_interaction():
    rng = np.random.default_rng(0)
    x = np.sqrt(0.9) * rng.normal(size=5000) + np.sqrt(0.1) * rng.normal(size=(3, 5000))
    y = x[0] - 2 * np.sin(x[1]) + make_noise(5000, 0.3)
    surrogate = explain_columns({"x0": x[0], "x1": x[1], "x2": x[2], "y": y}, target="y")
    effect_strengths = get_strengths(surrogate)
    assert min(effect_strengths.pop(("x0",)), effect_strengths.pop(("x1",))) > 1
    assert all(strength < 0.03 for strength in effect_strengths.values())


def read_peak_memory_bytes():
    return 1024 * int(re.search(r"VmHWM:\s+(\d+)", Path("/proc/self/status").read_text())[1])


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="Reads the peak resident memory from /proc.")
def test_three_of_4000_features_are_selected_within_memory_limit():
    x = make_uniform_columns(250, 4000)
    y = 2 * x["x7"] + np.sin(3 * x["x1500"]) + 2 * x["x3999"] ** 2 + make_noise(250, 0.1)
    # Reset the peak resident memory. tracemalloc would make this fit several times slower.
    Path("/proc/self/clear_refs").write_text("5")
    initial_bytes = read_peak_memory_bytes()
    surrogate = explain_columns(x | {"y": y}, target="y")
    peak_bytes = read_peak_memory_bytes() - initial_bytes
    strong_effects = {features for features, strength in get_strengths(surrogate).items() if strength > 0.05}
    assert strong_effects == {("x7",), ("x1500",), ("x3999",)}
    assert "correlated_features" not in get_warnings(surrogate)
    assert peak_bytes < 1e9


def test_rounded_probabilities_are_additive_on_the_logit_scale():
    x = make_uniform_columns(3000, 3)
    probabilities = apply_sigmoid(3 * x["x0"] + 3 * x["x1"]).round(2)
    assert {0.0, 1.0} < set(probabilities)
    surrogate = explain_columns(x, predictions=probabilities.tolist())
    assert surrogate.report.scale == "logit"
    assert "logit scale" in get_warnings(surrogate)["logit_scale"].message
    assert get_strengths(surrogate).get(("x0", "x1"), 0) < 0.05
    assert compute_curve(surrogate, "x0", values={"x0": [-0.5, 0.5]})[1] == pytest.approx([-1.5, 1.5], abs=0.15)
    assert np.isfinite(surrogate.model.trees["prediction"].predict(surrogate.reference.x)).all()


def test_predictions_of_zero_and_one_work_with_a_warning():
    x = make_uniform_columns(1500, 4)
    surrogate = explain_columns(x, predictions=(x["x0"] + x["x1"] > 0).astype(int).tolist())
    assert set(list(get_strengths(surrogate))[:2]) == {("x0",), ("x1",)}
    assert surrogate.report.outputs[0].fidelity.r2 > 0.8
    assert "labels do not show how the model" in get_warnings(surrogate)["hard_labels"].message


def test_three_probability_columns_give_an_output_each():
    x = make_uniform_columns(1000, 4)
    odds = np.exp(2 * np.array([x["x0"], x["x1"], x["x2"]]))
    probabilities = dict(zip("abc", odds / odds.sum(axis=0), strict=True))
    surrogate = explain_columns(x | probabilities, prediction_column=["a", "b", "c"])
    assert surrogate.report.scale == "logit"
    assert [output.name for output in surrogate.report.outputs] == ["a", "b", "c"]
    assert [next(iter(get_strengths(surrogate, k))) for k in range(3)] == [("x0",), ("x1",), ("x2",)]
    assert get_feature_names(surrogate) == list(x)


def test_missing_value_has_its_own_effect():
    rng = np.random.default_rng(0)
    is_number_missing, is_text_missing = rng.random((2, 2000)) < 0.2
    number = rng.uniform(-1, 1, 2000)
    columns = {
        "number": np.where(is_number_missing, np.nan, number),
        "text": np.where(is_text_missing, None, rng.choice(["a", "b"], 2000)).tolist(),
        "y": np.where(is_number_missing, 3, number) - 2 * is_text_missing + make_noise(2000, 0.1),
    }
    surrogate = explain_columns(columns, target="y")
    assert (surrogate.report.rows, surrogate.report.dropped_rows) == (2000, 0)
    for name, expected_effect in (("number", 3), ("text", -2)):
        axis, values = compute_curve(surrogate, name)
        assert axis[-1] is None
        assert values[-1] - np.median(values[:-1]) == pytest.approx(expected_effect, abs=0.15)


@pytest.mark.parametrize("row_count", [200, 2000])
def test_an_integer_column_stays_integer_on_axes_and_in_probes(row_count):
    x = make_uniform_columns(row_count, 2) | {"age": np.arange(row_count) % 200}
    surrogate = explain_columns(x | {"y": x["age"] / 100 + x["x0"] + make_noise(row_count, 0.1)}, target="y")
    axis, _ = compute_curve(surrogate, "age", points=30)
    assert len(set(axis)) == len(axis) == 30
    assert all(type(value) is int for value in axis)
    probes, _ = build_probes(make_table(x), ProbesRequest(rows=1000))
    assert probes.frame["age"].dtype == pl.Int64


def test_strengths_and_grids_do_not_depend_on_units():
    x = make_uniform_columns(3000, 3)
    x["x0"] = np.where(np.arange(3000) % 100 < 3, x["x0"] + 1.5, 0)
    y = 2 * x["x0"] + x["x1"] + x["x1"] * x["x2"] + make_noise(3000, 0.1)
    unscaled = explain_columns(x | {"y": y}, target="y")
    scaled = explain_columns(x | {"x1": x["x1"] * 1e-10, "y": y + 1e12}, target="y")
    assert_same_strengths(get_strengths(unscaled), get_strengths(scaled), 0.005)
    assert scaled.report.outputs[0].fidelity.r2 > 0.95
    for name, slope in (("x0", 2), ("x1", 1e10)):
        axis, values = compute_curve(scaled, name)
        assert len(set(axis)) >= 10
        assert np.polyfit(axis, values, 1)[0] == pytest.approx(slope, rel=0.1)


def test_text_and_one_hot_categories_give_equal_strengths():
    x = make_uniform_columns(2000, 2)
    level = np.random.default_rng(1).integers(5, size=2000)
    y = {"y": np.array([-2, 1, 0, 2, -1])[level] * x["x0"] + x["x1"] + make_noise(2000, 0.1)}
    indicators = {f"kind_{name}": (level == k).astype(int) for k, name in enumerate("abcde")}
    as_text = explain_columns(x | {"kind": np.array(list("abcde"))[level]} | y, target="y")
    as_indicators = explain_columns(x | indicators | y, target="y")
    assert get_strengths(as_text)["x0", "kind"] > 0.7
    assert_same_strengths(get_strengths(as_text), get_strengths(as_indicators), 1e-9)
    assert list(get_warnings(as_indicators)["one_hot_detected"].features) == ["kind"]
    assert compute_curve(as_indicators, "kind")[0] == list("abcde")
    probes, _ = build_probes(make_table(x | indicators), ProbesRequest())
    assert (probes.frame[list(indicators)].sum_horizontal() == 1).all()


def test_a_new_category_gets_a_neutral_value_and_a_warning():
    color = np.tile(["red", "blue"], 200)
    y = np.where(color == "red", 0, 10) + make_noise(400, 1)
    surrogate = explain_columns(make_uniform_columns(400, 1) | {"colour": color, "y": y}, target="y")
    x, notices = surrogate.encode_table(make_table({"colour": ["red", "teal", "blue"], "x0": [0.0] * 3}))
    assert surrogate.model.trees["y"].predict(x) == pytest.approx([0, 5, 10], abs=0.3)
    assert get_notice_codes(notices) == ["unseen_category"]
    assert "'teal'" in notices[0].message


@pytest.mark.parametrize(
    ("name", "ids"),
    [("row_id", np.arange(500)), ("n", np.arange(500) + 1), ("customer", [f"C-{row:04}" for row in range(500)])],
)
def test_constant_and_id_columns_are_dropped_and_leak_is_reported(name, ids):
    x = make_uniform_columns(500, 2)
    y = x["x0"] + make_noise(500, 0.3)
    surrogate = explain_columns({name: ids, "same": [7] * 500} | x | {"copy": y, "y": y}, target="y")
    assert get_feature_names(surrogate) == ["x0", "x1", "copy"]
    features_by_code = {code: list(warning.features) for code, warning in get_warnings(surrogate).items()}
    assert features_by_code["constant_column"] == ["same"]
    assert features_by_code["id_column"] == [name]
    assert features_by_code["likely_leak"] == ["copy"]
    assert next(iter(get_strengths(surrogate))) == ("copy",)


@pytest.mark.parametrize(
    ("columns", "fields", "message"),
    [
        (make_uniform_columns(50, 2) | {"y": [3.0] * 50}, {"target": "y"}, "'y' is constant"),
        (make_uniform_columns(5, 2), {"target": "x0"}, "Too few rows: 5 "),
        (make_uniform_columns(50, 2), {"predictions": [1.0, 2.0]}, "wrong length: 2 for 50 rows"),
    ],
)
def test_unusable_input_gives_422_with_the_cause(columns, fields, message):
    with pytest.raises(InputError, match=message) as error_info:
        check_build_inputs(make_table(columns), ExplainRequest(**fields))
    assert to_problem(error_info.value).status == 422
