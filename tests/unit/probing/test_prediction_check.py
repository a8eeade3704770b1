import numpy as np
import polars as pl
import pytest

from functree.core.errors import InputError
from functree.preprocessing.predictions import Scores
from functree.probing.prediction_check import MAX_CHECKED_ROWS, load_known_predictions
from functree.tables import Table

X = np.random.default_rng(0).normal(size=200)
PROBABILITIES = 1 / (1 + np.exp(-X))
TWO_CLASS_PROBABILITIES = np.column_stack([1 - PROBABILITIES, PROBABILITIES])
LABELS = np.where(X > 0, "yes", "no").tolist()
IS_MISSING = np.arange(200) % 9 == 4
TABLE = Table(pl.DataFrame({"x": X, "g": pl.Series(np.where(IS_MISSING, np.nan, X), nan_to_null=True)}))


def check_predictions(expected, actual):
    predictions = expected if isinstance(expected, list) else expected.tolist()
    return load_known_predictions(TABLE, [], predictions).check_predictions(Scores(actual), TABLE, ["x", "g"], "")


@pytest.mark.parametrize(
    ("expected", "actual"),
    [
        (PROBABILITIES.round(2), PROBABILITIES),
        (PROBABILITIES, PROBABILITIES.round(3)),
        ([float(f"{value:.3g}") for value in 1e5 * PROBABILITIES], 1e5 * PROBABILITIES),
        (PROBABILITIES.round(2).astype(np.float32), PROBABILITIES),
        ((1e6 + X).astype(np.float32), 1e6 + X),
        (1e-9 * X.astype(np.float32), 1e-9 * X),
        (PROBABILITIES, TWO_CLASS_PROBABILITIES),
        (TWO_CLASS_PROBABILITIES, PROBABILITIES),
        (PROBABILITIES > 0.5, TWO_CLASS_PROBABILITIES),
        (LABELS, LABELS),
        (["0", "1"], np.array([0.0, 1.0])),
        (PROBABILITIES[:1], PROBABILITIES[:1]),
    ],
)
def test_equal_predictions_pass_despite_rounding_and_shape(expected, actual):
    assert check_predictions(expected, actual) == ()


def test_small_differences_in_a_few_rows_give_only_a_notice():
    (notice,) = check_predictions(X, X + 0.03 * (np.arange(200) % 40 == 0))
    assert "5 of 200 rows" in notice.message


@pytest.mark.parametrize(
    ("expected", "actual", "message"),
    [
        (PROBABILITIES, PROBABILITIES[::-1], "200 of 200 rows.*`model.columns`"),
        (PROBABILITIES, PROBABILITIES + 0.2 * (np.arange(200) == 6), "1 of 200 rows. For row 7 "),
        (X, X + 0.01 * (np.arange(200) % 2), "100 of 200 rows"),
        (1e-9 * X, 1e-9 * X[::-1], "`model.codes`"),
        (1e4 + X, 1e4 + X[::-1], "`model.codes`"),
        (PROBABILITIES > 0.5, 1.0 * (PROBABILITIES > 0.6), "differ"),
        (PROBABILITIES, 1 - PROBABILITIES, "opposite classes"),
        (PROBABILITIES, X, "scales differ"),
        (X, np.where(IS_MISSING, 0, X), "missing value differ, in 'g'"),
        (LABELS, LABELS[::-1], "answered '(yes|no)', not '(yes|no)'"),
        (LABELS, TWO_CLASS_PROBABILITIES, "labels and the other numbers"),
        (PROBABILITIES, np.column_stack([PROBABILITIES, PROBABILITIES, PROBABILITIES]), "3 value"),
    ],
)
def test_mismatched_predictions_are_rejected_with_a_diagnosis(expected, actual, message):
    with pytest.raises(InputError, match=message) as error_info:
        check_predictions(expected, actual)
    assert error_info.value.code == "predictions_differ"


def test_rows_without_a_known_prediction_are_skipped_and_the_rest_sampled():
    table = Table(pl.DataFrame({"p": [None if row % 2 else row for row in range(5000)]}))
    known_predictions = load_known_predictions(table, ["p"], None)
    assert known_predictions.scores.values[:, 0].tolist() == known_predictions.rows.tolist()
    assert (len(known_predictions.rows), known_predictions.rows[0], known_predictions.rows[-1]) == (
        MAX_CHECKED_ROWS,
        0,
        4998,
    )
    assert load_known_predictions(table, [], [None, 0.5, None, 0.25]).rows.tolist() == [1, 3]


@pytest.mark.parametrize(
    ("predictions", "message"),
    [
        ([], "all missing"),
        ([None], "all missing"),
        ([0.5] * 201, "201 values for 200 rows"),
        ([[0.5], [0.5, 0.5]], "one number per class"),
        (["yes", 0.5], "one number per class"),
    ],
)
def test_invalid_known_predictions_are_rejected(predictions, message):
    with pytest.raises(InputError, match=message):
        load_known_predictions(TABLE, [], predictions)
