from dataclasses import replace

import numpy as np
import pytest

from functree.core.errors import InputError
from functree.queries.attributions import AttributionRequest
from functree.queries.predict import PredictionRequest
from functree.queries.searches import SearchRequest
from functree.queries.strengths import StrengthsRequest
from functree.tables import Table
from tests.support.explanations import check_query, run_query_on_tables
from tests.unit.analysis.fitted_surrogates import compute_target, get_warning_codes, index_by_features, make_rows
from tests.unit.effects.oracles import build_product_tree


@pytest.mark.parametrize(
    ("query", "expected"),
    [
        ({"limit": 2}, ["a", "a×b"]),
        ({"min_order": 2, "min_strength": 0.1}, ["a×b"]),
        ({"max_order": 1, "feature": ["B"]}, ["b"]),
        ({"feature": ["b", "a"], "max_order": 2}, ["a×b"]),
    ],
)
def test_strengths_are_filtered(base_analysis, query, expected):
    assert list(index_by_features(run_query_on_tables(base_analysis, StrengthsRequest(**query)).effects)) == expected


@pytest.mark.parametrize(
    ("query", "message"),
    [
        ({"feature": ["z"]}, "no feature 'z'"),
        ({"output": "z"}, "no output 'z'"),
        ({"min_order": 3, "max_order": 2}, "above max_order"),
    ],
)
def test_invalid_strengths_filter_is_rejected(base_analysis, query, message):
    with pytest.raises(InputError, match=message):
        run_query_on_tables(base_analysis, StrengthsRequest(**query))


def test_orders_above_the_report_are_searched_on_request(base_analysis):
    tree = build_product_tree((1, 0, 1, 2, 3), (1, 0, 1, 2, 3, 4))
    surrogate = replace(base_analysis, model=replace(base_analysis.model, trees={"y": tree}))
    (effect,) = run_query_on_tables(surrogate, StrengthsRequest(min_order=5)).effects
    assert effect.features == ["a", "b", "c", "d", "plan"]


def test_attributions_add_up_to_predictions_in_any_column_order(base_analysis):
    frame = make_rows(1, row_count=20, low=-0.9, high=0.9)
    table = Table(frame.select(reversed(frame.columns)))
    predictions = run_query_on_tables(base_analysis, PredictionRequest(), data=table).predictions
    np.testing.assert_allclose(predictions, compute_target(frame), atol=0.05)
    reply = run_query_on_tables(base_analysis, AttributionRequest(interactions=1), data=table)
    np.testing.assert_allclose(reply.base + np.sum(reply.values, axis=1), predictions, atol=1e-9)
    assert reply.features == frame.columns
    assert reply.interactions[(frame["a"] * frame["b"]).arg_max()][0].features == ["a", "b"]


def test_a_level_first_seen_at_prediction_gets_a_neutral_value_and_a_warning(base_analysis):
    basic, new, pro = (
        run_query_on_tables(base_analysis, PredictionRequest(), data=Table(make_rows(row_count=1, plans=[plan])))
        for plan in ("basic", "new", "pro")
    )
    assert basic.predictions < new.predictions < pro.predictions
    assert (get_warning_codes(basic), get_warning_codes(new)) == (set(), {"unseen_category"})


def test_several_classes_give_a_list_per_row_unless_one_is_chosen(three_class_analysis):
    table = Table(make_rows(row_count=4))
    all_outputs, top_output = (
        run_query_on_tables(three_class_analysis, PredictionRequest(output=output), data=table)
        for output in (None, "top")
    )
    assert (all_outputs.outputs, all_outputs.scale) == (["low", "mid", "top"], "logit")
    assert all_outputs.predictions[:, 2].tolist() == top_output.predictions.tolist()


def test_default_search_matches_the_report(base_analysis):
    assert run_query_on_tables(base_analysis, SearchRequest()).effects == base_analysis.report.outputs[0].effects


def test_a_search_on_another_population_has_other_strengths(base_analysis):
    frame = make_rows(1, row_count=300, plans=["basic"])
    result = run_query_on_tables(base_analysis, SearchRequest(max_order=1), data=Table(frame))
    effects = index_by_features(result.effects)
    assert (result.rows, result.warnings) == (300, [])
    assert "plan" not in effects
    assert effects["c"].strength == pytest.approx(frame["c"].std() / 2 / compute_target(frame).std(), abs=0.01)


def test_search_outside_the_training_range_warns(base_analysis):
    assert get_warning_codes(run_query_on_tables(base_analysis, SearchRequest(), data=Table(make_rows(high=3)))) == {
        "extrapolation"
    }


def test_search_on_rows_without_a_feature_is_rejected(base_analysis):
    with pytest.raises(InputError, match="lack the column 'a'"):
        check_query(base_analysis, SearchRequest(), data=Table(make_rows().drop("a")))
