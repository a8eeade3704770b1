"""Exact analyses of tree ensembles, and their round trip through stored files."""

import json

import numpy as np
import pandas as pd
import polars as pl
import pytest
import xgboost
from scipy.special import expit
from sklearn.decomposition import PCA
from sklearn.ensemble import RandomForestRegressor
from sklearn.neighbors import KNeighborsRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer, PolynomialFeatures

from functree.analysis.builders import summary_tree
from functree.analysis.builders.dispatch import build_analysis, check_build_inputs
from functree.api.model_export import export_model
from functree.core.errors import InputError
from functree.model_io.binding import predict_model_margins
from functree.schemas.requests import ExplainRequest
from functree.serialization.analyses import load_analysis, serialize_analysis
from functree.serialization.exports import export_analysis, import_analysis
from tests.support.explanations import read_rows
from tests.unit.model_io import fitted_models as models
from tests.unit.model_io.fitted_models import AMOUNTS, FRAME, fit_model, predict_native_margins, serialize_booster

FAST_OPTIONS = {"probe_rows": 800, "options": {"max_nodes": 4}}


def analyze_model(model, data=FRAME, **fields):
    request = ExplainRequest(**FAST_OPTIONS | fields)
    frame = None if isinstance(model, bytes) else data
    return build_analysis(read_rows(data), request, model, frame=frame)


def get_warning_message(analysis, code):
    (matching_notice,) = [notice for notice in analysis.report.warnings if notice.code == code]
    return matching_notice.message


@pytest.fixture(scope="module")
def binary_analysis():
    return analyze_model(serialize_booster(fit_model("xgb binary")), classes=["no", "yes"])


def test_exact_report_includes_link_and_summary_tree_fidelity(binary_analysis):
    report, (output,) = binary_analysis.full_report, binary_analysis.full_report.outputs
    assert (report.source, report.scale, output.positive_class) == ("model", "logit", "yes")
    assert (report.model.objective, report.model.link) == ("binary:logistic", "logit")
    assert {effect.basis for effect in output.effects} == {"exact"}
    assert output.nodes == len(binary_analysis.surrogate.model.function_trees["prediction"].nodes) > 0
    assert 0.3 < output.fidelity.r2 < 1
    assert binary_analysis.select_basis("surrogate").report.outputs[0].effects[0].basis == "surrogate"


def test_the_store_and_the_export_keep_the_model_and_its_function_tree(binary_analysis):
    files = serialize_analysis(binary_analysis.ensure_summary())
    x = binary_analysis.reference.x
    for copy in (load_analysis(files.__getitem__), import_analysis(export_analysis(binary_analysis))):
        assert copy.report == binary_analysis.full_report
        for basis in ("exact", "surrogate"):
            actual, expected = (
                predict_model_margins(analysis.select_basis(basis).model, x) for analysis in (copy, binary_analysis)
            )
            np.testing.assert_array_equal(actual, expected)
    assert load_analysis(files.__getitem__, training=True).surrogate.training is not None


def test_the_function_tree_is_fitted_once_and_only_when_it_is_needed(monkeypatch):
    calls, fit = [], summary_tree.fit_summary
    monkeypatch.setattr(summary_tree, "fit_summary", lambda *args: calls.append(1) or fit(*args))
    analysis = analyze_model(fit_model("lgb classes"))
    assert [output.name for output in analysis.report.outputs] == ["hi", "lo", "mid"]
    assert analysis.report.model.checked_rows > len(FRAME)
    assert not calls
    assert all(output.fidelity.rows for output in analysis.full_report.outputs)
    assert analysis.surrogate.model.function_trees
    assert calls == [1]


def test_weights_and_feature_groups_apply_to_exact_effects():
    weights = np.arange(len(FRAME)) % 3
    groups = {"who": ["town", "plan"]}
    weighted = analyze_model(fit_model("xgb"), FRAME.assign(w=weights), weights="w", feature_groups=groups)
    repeated = analyze_model(fit_model("xgb"), FRAME.loc[FRAME.index.repeat(weights)], feature_groups=groups)
    for kind in ("effects", "group_effects"):
        actual, expected = (
            {tuple(effect.features): effect.strength for effect in getattr(analysis.report.outputs[0], kind)}
            for analysis in (weighted, repeated)
        )
        assert actual == pytest.approx(expected)
    assert ("net pay", "who") in actual


def test_one_hot_columns_are_one_feature_of_the_model():
    data = pd.get_dummies(FRAME, columns=["town"]).drop(columns="town_Wells")
    data = data.astype({"town_Ely": int})
    model = models.make_xgboost().fit(data, AMOUNTS)
    analysis = analyze_model(model, data)
    assert [feature.name for feature in analysis.model.features][-1] == "town"
    predictions = predict_model_margins(analysis.model, analysis.reference.x)[:, 0]
    np.testing.assert_allclose(predictions, model.predict(data), atol=3e-6)


def test_a_pipeline_is_read_from_a_polars_frame():
    data = pl.from_pandas(models.decode_categories(FRAME)).fill_nan(None)
    model = make_pipeline(
        models.make_preprocessor(models.make_scaling_steps()), RandomForestRegressor(2, random_state=0)
    )
    assert analyze_model(model.fit(data, AMOUNTS), data).report.source == "model"


def test_column_dropped_by_pipeline_is_excluded_from_features_and_export(tmp_path):
    data = models.decode_categories(FRAME).assign(patient=[f"name {n}" for n in range(len(FRAME))])
    model = make_pipeline(models.make_preprocessor(models.make_scaling_steps()), models.make_xgboost()).fit(
        data, AMOUNTS
    )
    assert [feature.name for feature in analyze_model(model, data).model.features] == list(FRAME)
    export_model(model, data, tmp_path / "model.json")
    assert "name 1" not in (tmp_path / "model.json").read_text()


def test_pipeline_with_date_computation_falls_back_to_probes():
    data = pd.DataFrame({"day": pd.date_range("2024-01-01", periods=len(FRAME)), "n": FRAME.visits})
    months = FunctionTransformer(lambda rows: rows.assign(day=rows.day.dt.month))
    model = make_pipeline(months, RandomForestRegressor(2)).fit(data, AMOUNTS)
    assert "dates or times in 'day'" in get_warning_message(analyze_model(model, data), "not_exact")


def test_ordered_category_keeps_its_order_with_model_only_levels():
    feature = analyze_model(fit_model("lgb ordered"), models.order_town_categories(FRAME)).model.features[1]
    assert (feature.ordered, list(feature.levels)) == (True, models.TOWNS)


def test_strong_five_way_interaction_gets_a_warning():
    x = np.random.default_rng(0).integers(2, size=(500, 5)).astype(float)
    analysis = analyze_model(RandomForestRegressor(2, random_state=0).fit(x, x.prod(axis=1)), x)
    assert "'x3', 'x4' interact" in get_warning_message(analysis, "higher_order_effects")


class ClippedForest(RandomForestRegressor):
    def predict(self, X):
        return super().predict(X).clip(0)


@pytest.mark.parametrize(
    ("model", "reason"),
    [
        (make_pipeline(PCA(), RandomForestRegressor(2)), "mixes the columns"),
        (make_pipeline(PolynomialFeatures(), RandomForestRegressor(2)), "mixes the columns"),
        (ClippedForest(2), "differ from the model's predictions"),
        (models.make_lightgbm(linear_tree=True), "linear models in its leaves"),
        (xgboost.XGBRegressor(booster="gblinear", n_estimators=3, n_jobs=1), "is not a tree booster"),
    ],
)
def test_unreadable_model_falls_back_to_probes_with_the_reason(model, reason):
    data = models.encode_and_impute(FRAME)
    analysis = analyze_model(model.fit(data, AMOUNTS), data)
    assert analysis.report.source == "probes"
    assert reason in get_warning_message(analysis, "not_exact")


def test_non_tree_model_uses_probes_without_a_warning():
    data = models.encode_and_impute(FRAME)
    report = analyze_model(KNeighborsRegressor().fit(data, AMOUNTS), data).report
    assert report.source == "probes"
    assert "not_exact" not in [notice.code for notice in report.warnings]


def test_model_file_on_another_scale_is_probed_with_its_parsed_trees():
    analysis = analyze_model(serialize_booster(fit_model("xgb binary")), scale="identity")
    assert "add up on the logit scale" in get_warning_message(analysis, "not_exact")
    mean = expit(predict_native_margins("xgb binary", FRAME)).mean()
    assert analysis.explainer.get_effects().mean == pytest.approx(mean, abs=0.05)


@pytest.mark.parametrize("transform", [expit, np.asarray, lambda margin: expit(margin).round(3)])
def test_prediction_column_verifies_the_parsed_model(transform):
    data = FRAME.assign(p=transform(predict_native_margins("xgb binary", FRAME)[:, 0]))
    analysis = analyze_model(serialize_booster(fit_model("xgb binary")), data, prediction_column="p")
    assert analysis.report.model.checked_rows == len(FRAME)
    assert not analysis.report.warnings


@pytest.mark.parametrize("transform", [expit, np.sign, lambda margin: margin > 0])
def test_mismatched_prediction_column_is_rejected(transform):
    data = FRAME.assign(p=transform(predict_native_margins("xgb binary", FRAME)[:, 0] * 1.001))
    request = ExplainRequest(prediction_column="p")
    with pytest.raises(InputError, match="predictions") as error_info:
        check_build_inputs(read_rows(data), request, serialize_booster(fit_model("xgb binary")))
    assert error_info.value.code == "model_mismatch"


def test_model_file_uses_best_iteration_unless_model_rounds_is_set():
    model = models.make_xgboost(n_estimators=30, learning_rate=1, early_stopping_rounds=3)
    model.fit(FRAME[:200], AMOUNTS[:200], eval_set=[(FRAME[200:], AMOUNTS[200:])], verbose=False)
    booster = model.get_booster()
    best_round_predictions, all_round_predictions = (model.predict(FRAME), booster.inplace_predict(FRAME))
    assert np.abs(best_round_predictions - all_round_predictions).max() > 0.01
    for model_source, fields, expected in [
        (serialize_booster(model), {}, best_round_predictions),
        (serialize_booster(model), {"model_rounds": booster.num_boosted_rounds()}, all_round_predictions),
        (model, {}, best_round_predictions),
        (booster, {}, all_round_predictions),
    ]:
        analysis = analyze_model(model_source, **fields)
        actual = predict_model_margins(analysis.model, analysis.reference.x)[:, 0]
        np.testing.assert_allclose(actual, expected, atol=3e-6)
    assert "model_rounds" in get_warning_message(analyze_model(serialize_booster(model)), "best_iteration")


def serialize_without_names(model):
    record = json.loads(serialize_booster(model, "json"))
    del record["learner"]["gradient_booster"]["model"]["cats"], record["learner"]["feature_names"]
    return json.dumps(record).encode()


def test_missing_names_and_levels_raise_or_warn():
    content, data = serialize_without_names(fit_model("xgb")), models.decode_categories(FRAME)
    with pytest.raises(InputError, match=r"'town' holds text.*model_levels"):
        analyze_model(content, data)
    with pytest.raises(InputError, match=r"4 inputs and no feature names.*model_columns"):
        analyze_model(content, data.assign(other=1))
    with pytest.raises(InputError, match=r"'plan' on the level codes 0 to .*model_levels"):
        analyze_model(content, data, model_levels={"town": models.TOWNS})
    coded = data.assign(plan=FRAME.plan.cat.codes)
    inferred = analyze_model(content, coded, model_levels={"town": models.TOWNS})
    assert "'plan'" in get_warning_message(inferred, "levels_as_codes")
    assert "'net pay', 'town'" in get_warning_message(inferred, "columns_by_position")
    levels = {"town": models.TOWNS, "plan": [30, 5, 10]}
    explicit = analyze_model(content, data.iloc[:, ::-1], model_columns=list(data), model_levels=levels)
    assert not explicit.report.warnings
    np.testing.assert_allclose(
        predict_model_margins(explicit.model, explicit.reference.x), predict_native_margins("xgb", FRAME), atol=3e-6
    )


@pytest.mark.parametrize(
    ("data", "fields", "message"),
    [
        (FRAME.rename(columns={"visits": "visit"}), {}, "'visits', which the table lacks.*'visit'"),
        (FRAME.assign(town="Paris"), {}, "has none of them"),
        (FRAME, {"ignore": ["town"]}, "reads 'town'"),
        (FRAME, {"model_columns": ["town"]}, "has 4 inputs"),
        (FRAME, {"model_columns": ["town"] * 4}, "matched to one column"),
        (FRAME, {"model_levels": {"town": ["a", "a"]}}, "listed twice"),
        (FRAME, {"model_rounds": 7}, "has 6 rounds"),
        (FRAME, {"classes": ["a", "b", "c"]}, "1 output"),
        (FRAME[:5], {}, "Too few rows"),
    ],
)
def test_table_incompatible_with_model_file_is_rejected(data, fields, message):
    with pytest.raises(InputError, match=message):
        check_build_inputs(read_rows(data), ExplainRequest(**fields), serialize_booster(fit_model("xgb")))


@pytest.mark.parametrize("towns", [["Zürich", "Köln", "Wells", "Ely"], ["éa", "bb", "cc", "dd"]])
def test_non_ascii_levels_are_recovered_from_an_xgboost_file(towns):
    data = FRAME.assign(town=FRAME.town.cat.rename_categories(towns))
    model = models.make_xgboost().fit(data, AMOUNTS)
    analysis = analyze_model(serialize_booster(model), data)
    actual = predict_model_margins(analysis.model, analysis.reference.x)
    np.testing.assert_allclose(actual, predict_native_margins("xgb", FRAME), atol=3e-6)
