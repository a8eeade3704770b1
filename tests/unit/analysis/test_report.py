import numpy as np
import pytest

from tests.support.explanations import (
    apply_sigmoid,
    explain_columns,
    explain_with_probes,
    get_effects,
    get_feature_names,
    get_strengths,
    get_warnings,
    make_noise,
    make_uniform_columns,
)


def make_correlated_columns(row_count):
    x = make_uniform_columns(row_count, 3)
    return x | {"twin": x["x0"] + make_noise(row_count, 0.02)}


def test_good_fit_has_no_warnings_and_accurate_fidelity():
    x = make_uniform_columns(4000, 4)
    signal = x["x0"] + x["x1"] * x["x2"]
    surrogate = explain_columns(x | {"y": signal + make_noise(4000, signal.std() / 2)}, target="y", name="n")
    report, fidelity = surrogate.report, surrogate.report.outputs[0].fidelity
    assert (report.source, report.outcome, report.name, report.warnings) == ("target", "y", "n", [])
    assert fidelity.r2 == pytest.approx(0.8, abs=0.04)
    assert fidelity.relative_rmse**2 == pytest.approx(1 - fidelity.r2)
    assert 0 < fidelity.rows <= report.rows == report.reference_rows == 4000
    assert (fidelity.probe_r2, fidelity.log_loss) == (None, None)
    assert report.to_summary(1).outputs[0].effects == report.outputs[0].effects[:1]


def test_features_are_ranked_and_only_those_that_interact_have_interaction_strength():
    x = make_uniform_columns(2000, 3)
    surrogate = explain_columns(x | {"y": x["x0"] + x["x1"] * x["x2"]}, target="y")
    top_feature, *other_features = surrogate.report.outputs[0].feature_statistics
    assert (top_feature.feature, top_feature.importance) == ("x0", pytest.approx(0.75**0.5, abs=0.03))
    assert top_feature.interaction_strength < 0.01
    assert [other.interaction_strength for other in other_features] == pytest.approx([0.5] * 2, abs=0.03)
    assert all(other.by_order[1] > 0.4 for other in other_features)


def test_a_model_that_uses_an_absent_column_has_low_fidelity():
    x = make_uniform_columns(1000, 3)
    surrogate = explain_columns(x, predictions=(x["x0"] + 0.6 * x["x1"]).tolist(), ignore=["x1"])
    assert "that the model uses" in get_warnings(surrogate)["low_fidelity"].message


def test_small_table_gets_few_rows_warning():
    x = make_uniform_columns(25, 2)
    assert "few_rows" in get_warnings(explain_columns(x | {"y": x["x0"] + make_noise(25, 0.1)}, target="y"))


def test_an_effect_is_qualified_only_by_a_stronger_one_that_contains_it():
    x = make_uniform_columns(2000, 4)
    y = x["x0"] * x["x1"] * (x["x2"] + 0.3) + x["x3"] * (1 + 0.3 * x["x0"])
    reported_effects = get_effects(explain_columns(x | {"y": y}, target="y"))
    assert reported_effects["x0", "x1"].qualified_by == ["x0", "x1", "x2"]
    assert reported_effects["x0", "x3"].qualified_by is None
    assert reported_effects["x3",].qualified_by is None


def test_without_probes_entangled_features_are_named_and_their_effects_marked():
    x = make_correlated_columns(1500)
    surrogate = explain_columns(x, predictions=(x["x0"] + x["twin"] + x["x1"]).tolist())
    warning = get_warnings(surrogate)["correlated_features"]
    assert list(warning.features) == ["x0", "twin"]
    assert "score probes" in warning.message
    for features, effect in get_effects(surrogate).items():
        assert effect.entangled == bool({"x0", "twin"} & set(features))


def test_unimportant_entangled_features_get_no_warning():
    x = make_correlated_columns(1500)
    assert get_warnings(explain_columns(x, predictions=(x["x1"] + x["x2"]).tolist())) == {}


def test_probes_separate_the_effects_of_identical_columns():
    x = make_correlated_columns(600)
    x["twin"] = x["x0"]
    surrogate = explain_with_probes(x, lambda frame: 3 * frame["x0"] - 2 * frame["twin"] + frame["x1"], rows=3000)
    report, effect_strengths, sd = (surrogate.report, get_strengths(surrogate), np.std(x["x0"] + x["x1"]))
    assert effect_strengths["x0",] == pytest.approx(3 * x["x0"].std() / sd, abs=0.02)
    assert effect_strengths["twin",] == pytest.approx(2 * x["x0"].std() / sd, abs=0.02)
    assert (report.source, report.rows, report.spliced_rows) == ("probes", 600, 2400)
    assert report.outputs[0].fidelity.probe_r2 > 0.99
    assert report.warnings == []
    assert np.array_equal(surrogate.reference.x, np.column_stack(list(x.values())))


def test_splices_of_a_small_table_are_not_overfitted():
    surrogate = explain_with_probes(
        make_uniform_columns(200, 3), lambda frame: 3 * frame["x0"] * frame["x1"] + frame["x2"]
    )
    assert surrogate.report.outputs[0].fidelity.probe_r2 > 0.98
    assert get_strengths(surrogate)["x0", "x1"] == pytest.approx(0.87, abs=0.05)


def test_partial_association_disagrees_on_a_correlated_interacting_pair():
    x = make_correlated_columns(2000)
    surrogate = explain_with_probes(x, lambda frame: (frame["x0"] + 1) * frame["twin"] + frame["x1"], rows=4000)
    assert get_effects(surrogate)["twin",].pa_disagrees
    assert not get_effects(surrogate)["x1",].pa_disagrees


def test_two_labels_make_one_output_on_the_logit_scale():
    x = make_uniform_columns(4000, 2)
    has_left = np.random.default_rng(1).random(4000) < apply_sigmoid(4 * x["x0"])
    surrogate = explain_columns(x | {"left": np.where(has_left, "Yes", "no")}, target="left")
    (output,) = surrogate.report.outputs
    assert (output.name, output.positive_class, surrogate.report.scale) == ("left", "Yes", "logit")
    assert 0.3 < output.fidelity.log_loss < 0.45
    margins = surrogate.model.trees["left"].predict(np.array([[-0.5, 0], [0.5, 0]]))
    assert margins == pytest.approx([-2, 2], abs=0.35)


def test_product_is_additive_only_on_the_log_scale():
    x = make_uniform_columns(1000, 2)
    columns = x | {"y": np.exp(x["x0"] + x["x1"])}
    assert get_strengths(explain_columns(columns, target="y"))["x0", "x1"] > 0.25
    assert get_strengths(explain_columns(columns, target="y", scale="log")).get(("x0", "x1"), 0) < 0.01


def test_weights_set_the_population_that_is_explained():
    x = make_uniform_columns(2000, 2)
    weights = np.where(x["x0"] > 0, 1, np.where(x["x0"] > -0.5, 1e-4, 0))
    y = np.abs(x["x0"]) * 2 + x["x1"] * np.sign(x["x0"])
    surrogate = explain_columns(x | {"W": weights, "y": y}, target="y", weights="w")
    assert get_feature_names(surrogate) == ["x0", "x1"]
    assert get_strengths(surrogate)["x1",] == pytest.approx(0.5**0.5, abs=0.03)
    assert (surrogate.report.weights, surrogate.report.rows) == ("W", np.count_nonzero(weights))
    assert "zero_weights" in get_warnings(surrogate)


def test_rows_without_a_target_are_dropped_and_counted():
    x = make_uniform_columns(300, 2)
    y = np.where(np.arange(300) < 12, np.nan, x["x0"] + x["x1"])
    surrogate = explain_columns(x | {"y": y}, target="y")
    assert (surrogate.report.rows, surrogate.report.dropped_rows) == (288, 12)
    assert get_warnings(surrogate)["missing_outcome"].message.startswith("12 of 300 rows")


def test_duplicate_rows_do_not_inflate_fidelity_on_noise():
    columns = make_uniform_columns(150, 4) | {"y": make_noise(150, 1)}
    surrogate = explain_columns({name: np.tile(values, 10) for name, values in columns.items()}, target="y")
    assert surrogate.report.outputs[0].fidelity.r2 < 0.1
    assert get_strengths(surrogate) == {}
    assert (surrogate.report.rows, surrogate.report.reference_rows) == (1500, 150)


def test_summands_are_a_leak_for_a_target_but_not_for_a_prediction():
    x = make_uniform_columns(500, 3)
    columns = x | {"total": x["x0"] + x["x1"]}
    assert get_warnings(explain_columns(columns, target="total"))["likely_leak"].features == ("x0", "x1")
    assert get_warnings(explain_columns(columns, prediction_column="total")) == {}


def test_predictive_row_number_is_kept_with_a_warning():
    x = make_uniform_columns(400, 2) | {"day": np.arange(400)}
    surrogate = explain_columns(x | {"y": (x["day"] / 200 - 1) * x["x0"] + make_noise(400, 0.05)}, target="y")
    assert next(iter(get_strengths(surrogate))) == ("x0", "day")
    assert list(get_warnings(surrogate)["row_order"].features) == ["day"]


@pytest.mark.parametrize("options", [{"max_order": 1}, {"forbid": [["X0", "x1"]]}])
def test_interaction_constraints_apply_to_the_fit(options):
    x = make_uniform_columns(800, 2)
    surrogate = explain_columns(x | {"y": (x["x0"] + 1) * (x["x1"] + 1)}, target="y", options=options)
    assert set(get_strengths(surrogate)) == {("x0",), ("x1",)}


def test_five_way_interaction_above_reported_order_gets_a_warning():
    x = make_uniform_columns(10_000, 6)
    surrogate = explain_columns(x | {"y": np.prod([x[f"x{j}"] for j in range(5)], axis=0)}, target="y")
    (warning,) = [notice for notice in surrogate.report.warnings if notice.code == "higher_order_effects"]
    assert list(warning.features) == ["x0", "x1", "x2", "x3", "x4"]
