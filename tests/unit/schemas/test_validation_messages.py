import math

import pytest
from pydantic import ValidationError

from functree.schemas.base import ReplyModel, describe_errors
from functree_workers.schemas.requests import SurrogateRequest


def get_error_message(**fields):
    with pytest.raises(ValidationError) as exc_info:
        SurrogateRequest.model_validate(fields)
    return describe_errors(exc_info.value)


@pytest.mark.parametrize(
    ("fields", "expected"),
    [
        ({"predictions": [1, math.nan, 3]}, "predictions[1]: Input should be a finite number."),
        ({"predictions": [[1, 2], [1, "x"]]}, "predictions[1][1]: Should be a number or true or false."),
        ({"prediction_column": 3}, "prediction_column: Should be text or a list."),
        ({"model": "mlflow"}, "model: Should be an object."),
        ({"target": 1, "ignore": "a"}, "ignore: Should be a list. target: Should be text."),
    ],
)
def test_union_error_reports_the_closest_member(fields, expected):
    assert get_error_message(**fields) == expected


def test_error_inside_a_mapping_is_the_only_one_reported():
    error_message = get_error_message(target="y", options={"smoother": {"hour": "loess"}})
    assert error_message.startswith("options.smoother.hour: ") and error_message.count(":") == 1


def test_excess_errors_are_counted_and_values_are_omitted():
    error_message = get_error_message(**dict.fromkeys(SurrogateRequest.model_fields, b"\xffsecret"))
    assert error_message.endswith(" more.") and "secret" not in error_message


def test_list_and_mapping_validation_stops_at_first_error():
    invalid_fields = {"ignore": [1] * 1000, "one_hot": dict.fromkeys("abc"), "options": {"forbid": [1] * 9}}
    with pytest.raises(ValidationError) as exc_info:
        SurrogateRequest.model_validate(invalid_fields)
    assert exc_info.value.error_count() == 3


def test_non_finite_number_is_serialized_as_null():
    class Reply(ReplyModel):
        values: list

    assert Reply(values=[[math.nan], -math.inf]).model_dump_json() == '{"values":[[null],null]}'
