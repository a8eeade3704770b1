from datetime import date, datetime, time

import numpy as np
import pytest
from pydantic import ValidationError

from functree.analysis.builders.dispatch import check_build_inputs
from functree.core.errors import InputError
from functree.preprocessing.columns import to_columns
from functree.preprocessing.row_encoding import encode_columns
from functree.preprocessing.table_preparation import prepare_table
from functree.tables import Table
from functree.tables.predictions import to_prediction_fields
from functree_workers.schemas.requests import SurrogateRequest
from tests.support.explanations import make_table, make_uniform_columns

ROWS = 40
TABLE = make_table(
    make_uniform_columns(ROWS, 3)
    | {"shop": [10, 20] * 20, "a": [0, 1] * 20, "b": [1, 1, 0, 0] * 10, "text": ["p", "q"] * 20}
)
MODEL = {"url": "http://127.0.0.1/invocations", "protocol": "mlflow"}


def prepare_features(source=TABLE, **fields):
    return {f.name: f for f in prepare_table(source, SurrogateRequest(**fields)).features}


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"target": "shops"}, "target: There is no column 'shops'. Did you mean 'shop'"),
        ({"target": "x0", "ignore": ["z"]}, "ignore: There is no column 'z'"),
        ({"target": "x0", "categorical": ["z"]}, "categorical: There is no column"),
        ({"target": "x0", "features": ["x0", "x1"]}, "both the outcome and a feature"),
        ({"target": "a", "weights": "a"}, "both the outcome and the weights"),
        ({"target": "x0", "weights": "x1"}, "row 2 of 'x1' is missing, negative"),
        ({"target": "x0", "weights": "text"}, "must be numbers"),
        ({"target": "x0", "features": ["x1"], "ignore": ["x1"]}, "No column is left"),
        ({"target": "x0", "one_hot": {"g": ["a", "b"]}}, "Row 2 has more than one indicator"),
        ({"target": "x0", "scale": "log"}, "log scale needs positive"),
        ({"target": "x0", "options": {"forbid": [["x1", "x9"]]}}, "no feature 'x9'"),
        ({"target": "x0", "options": {"smoother": {"x9": "auto"}}}, "no feature 'x9'"),
        ({"prediction_column": ["x0", "text"]}, "'text' holds categorical values"),
        ({"predictions": ["a", 1] * 20}, "mixes text and numbers"),
        ({"predictions": [[0.5], [0.5, 0.5]] * 20}, "one number for every class"),
        ({"predictions": [[row, row / 99] for row in range(ROWS)]}, "holds row numbers"),
        ({"predictions": [[]] * ROWS}, "one number for every class"),
        ({"predictions": [None] * ROWS}, "40 of 40 rows have no finite value"),
        ({"predictions": [10**400] * ROWS}, "too large"),
        ({"model": MODEL, "ignore": ["z"]}, "ignore: There is no column 'z'"),
        ({"model": MODEL, "options": {"forbid": [["x1", "x9"]]}}, "no feature 'x9'"),
    ],
)
def test_an_invalid_request_is_rejected_with_its_cause(fields, message):
    with pytest.raises(InputError, match=message):
        check_build_inputs(TABLE, SurrogateRequest(**fields), has_scorer="model" in fields)


@pytest.mark.parametrize("fields", [{}, {"target": "y", "predictions": [1]}])
def test_a_request_has_exactly_one_source(fields):
    with pytest.raises(ValidationError, match="exactly one of target"):
        SurrogateRequest(**fields)


def test_the_queued_request_holds_neither_rows_nor_secrets():
    request = SurrogateRequest(data=[{"x": 1}], model=MODEL | {"headers": {"Key": "hush"}})
    queued = SurrogateRequest(**request.to_job_request("abc"))
    assert (queued.data, queued.dataset_id, queued.model.headers) == (None, "abc", {})
    assert request.get_secrets() == {"headers": {"Key": "hush"}}


def test_features_keep_the_order_and_spelling_of_the_table():
    features_by_name = prepare_features(target="X0", features=["SHOP", "x1"], categorical=["Shop"])
    assert list(features_by_name) == ["x1", "shop"]
    assert features_by_name["shop"].levels == (10, 20)


def test_long_integer_codes_stay_distinct():
    source = make_table(make_uniform_columns(ROWS, 1) | {"card": [10**18, 10**18 + 1] * 20})
    card = prepare_features(source, target="x0", categorical=["card"])["card"]
    assert card.levels == (10**18, 10**18 + 1)
    assert encode_columns([card], to_columns(source, ["card"], ["card"]))[0][:2, 0].tolist() == [0, 1]


def test_a_group_can_be_chosen_or_ignored_by_its_name():
    source = make_table(make_uniform_columns(ROWS, 2) | {"p": [0, 1] * 20, "q": [1, 0] * 20})
    fields = {"target": "x0", "one_hot": {"g": ["p", "q"]}}
    assert list(prepare_features(source, features=["g"], **fields)) == ["g"]
    assert list(prepare_features(source, ignore=["g"], **fields)) == ["x1"]


def test_column_names_are_not_interpreted_as_polars_patterns():
    columns = {"*": ["p", "q"] * 20, "^x.*$": np.arange(ROWS) % 3, "": [True, False] * 20}
    assert list(prepare_features(make_table(make_uniform_columns(ROWS, 1) | columns), target="x0", one_hot={})) == [
        *columns
    ]


@pytest.mark.parametrize("value", [date(1969, 7, 20), datetime(2024, 2, 29, 8, 30, 15), time(23, 5), True, 7, "007"])
def test_cell_values_round_trip_through_encoding(value):
    (column,) = to_columns(make_table({"c": [value, None]}), ["c"])
    expected = value.isoformat() if hasattr(value, "isoformat") else value
    assert column.to_feature().decode(column.values) == [expected, None]
    assert column.to_feature().encode([expected, None]) == pytest.approx(column.values, nan_ok=True)


def test_the_header_of_a_predictions_file_names_the_classes():
    frame = make_table({"no": [0.25], "yes": [0.75]}).frame
    assert to_prediction_fields(Table(frame)) == {"predictions": [[0.25, 0.75]], "classes": ["no", "yes"]}
    assert "classes" not in to_prediction_fields(Table(frame, header="absent"))
    assert to_prediction_fields(make_table({"p": ["a", "b"]})) == {"predictions": ["a", "b"]}
    with pytest.raises(InputError, match="one number per class"):
        to_prediction_fields(make_table({"id": ["a"], "p": [0.5]}))


def test_a_queued_request_omits_fields_that_an_older_worker_would_reject():
    fields = {"model": MODEL, "options": {"max_order": 2}}
    assert SurrogateRequest(**fields).to_job_request("abc") == fields | {"dataset_id": "abc"}
