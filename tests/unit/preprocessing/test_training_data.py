import numpy as np
import pytest

from functree.core.errors import InputError
from functree.core.tree import UNSEEN
from functree.preprocessing.columns import Column
from functree.preprocessing.constraints import resolve_constraints
from functree.preprocessing.duplicates import find_duplicate_groups
from functree.preprocessing.outcomes import Outcome
from functree.preprocessing.reference import MAX_REFERENCE_ROWS, choose_reference
from functree.preprocessing.row_encoding import encode_columns
from functree.preprocessing.training_data import prepare_training_data
from functree.schemas.requests import ExplainRequest, FitOptions
from tests.support.explanations import (
    get_notice_codes,
    make_noise,
    make_numeric_column,
    make_numeric_columns,
    make_uniform_columns,
)

ROWS = 400
ROW = np.arange(ROWS)
FLAGS = make_numeric_columns({f"g_{level}": code == ROW % 3 for code, level in enumerate("abc")})


def prepare_columns(*columns, y=None, **fields):
    outcome = Outcome("y", (make_numeric_column("y", make_noise(ROWS, 1) if y is None else y),))
    request = ExplainRequest(**fields)
    return prepare_training_data(
        [*make_numeric_columns(make_uniform_columns(ROWS, 1)), *columns], outcome, request=request
    )


@pytest.mark.parametrize(
    "column",
    [
        make_numeric_column("CustomerID", ROW * 977 % 100_003),
        make_numeric_column("order id", ROW),
        Column.from_labels("email", [f"{row}@example.org" for row in ROW]),
    ],
)
def test_an_identifier_is_excluded_unless_listed_in_features(column):
    assert prepare_columns(column).excluded_columns == (column.name,)
    assert prepare_columns(column, features=[column.name]).excluded_columns == ()


@pytest.mark.parametrize(
    "column",
    [
        make_numeric_column("paid", ROW**2),
        make_numeric_column("store_id", ROW % 40),
        make_numeric_column("index", make_noise(ROWS, 1)),
        make_numeric_column("answered", np.where(ROW % 2, 1, np.nan)),
        Column("day", "date", ROW * 1.0),
        Column.from_labels("town", [f"t{min(row, ROWS - row)}" for row in ROW]),
        Column.from_labels("remark", [f"r{row}" if row < 30 else None for row in ROW]),
    ],
)
def test_a_column_that_only_resembles_an_identifier_or_a_constant_is_kept(column):
    training = prepare_columns(column)
    assert (training.excluded_columns, training.row_number_features, training.notices) == ((), (), ())


def test_an_empty_column_is_constant():
    assert get_notice_codes(prepare_columns(make_numeric_column("blank", ROW * np.nan)).notices) == ["constant_column"]


def test_infinities_are_clipped_in_features_and_dropped_in_the_outcome():
    values = np.array([-np.inf, np.inf, *(ROW[2:] % 7)])
    training = prepare_columns(make_numeric_column("ratio", values), y=values[::-1])
    assert training.x[:2, 1].tolist() == [0, 6]
    assert (training.dropped_row_count, len(training.x)) == (2, ROWS - 2)
    assert get_notice_codes(training.notices) == ["missing_outcome", "infinite_values"]
    assert np.isinf(values[0])


def test_a_level_that_occurs_only_in_dropped_rows_is_removed():
    kind = Column.from_labels("kind", ["gone", *["b", "c", "d"] * 133])
    training = prepare_columns(kind, y=np.where(ROW == 0, np.nan, ROW))
    assert training.features[1].levels == ("b", "c", "d")


def test_only_duplicate_rows_share_a_group():
    original = np.random.default_rng(0).integers(300, size=ROWS)
    groups = find_duplicate_groups([values[original] for values in make_uniform_columns(300, 3).values()])
    assert np.array_equal(groups[:, None] == groups, original[:, None] == original)


def test_duplicate_rows_are_merged_into_weights():
    original = np.concatenate([ROW, ROW[:100], ROW[:50]])
    y, *columns = (column.take(original) for column in make_numeric_columns(make_uniform_columns(ROWS, 4)))
    training = prepare_training_data(columns, Outcome("y", (y,)))
    assert np.array_equal(training.outputs["y"].y, y.values[:ROWS])
    assert training.weights / training.weights[-1] == pytest.approx(np.bincount(original))
    assert get_notice_codes(training.notices) == ["duplicate_rows"]


def test_distinct_or_coincidentally_equal_rows_are_not_grouped():
    assert find_duplicate_groups(list(make_uniform_columns(ROWS, 2).values())) is None
    assert find_duplicate_groups([values.round() for values in make_uniform_columns(ROWS, 5).values()]) is None


def test_a_large_reference_is_a_seeded_sample_with_matching_weights():
    x = np.arange(30_000.0)[:, None]
    first, same_seed, other_seed = (choose_reference(x, x[:, 0] + 1, seed) for seed in (0, 0, 1))
    assert len(np.unique(first.x)) == MAX_REFERENCE_ROWS
    assert np.array_equal(first.weights, same_seed.x[:, 0] + 1)
    assert not np.array_equal(first.x, other_seed.x)


def test_constraints_resolve_indicators_and_excluded_columns():
    training = prepare_columns(*FLAGS, make_numeric_column("same", ROW * 0))
    fit_options = FitOptions(forbid=[["X0", "g_b"], ["x0", "same"]], smoother={"g": "level_means"})
    constraints = resolve_constraints(fit_options, training.features, training.excluded_columns)
    assert (constraints.forbid, constraints.smoothers) == (({0, 1},), {1: "level_means"})
    with pytest.raises(InputError, match="two or more features"):
        resolve_constraints(FitOptions(forbid=[["g_a", "g_b"]]), training.features)


def test_training_rows_encode_identically_in_any_column_order():
    columns = [*FLAGS, make_numeric_column("shop", ROW % 5 * 10), Column.from_labels("t", ["u", None] * 200)]
    training = prepare_columns(*columns, categorical=["shop"])
    x, notices = encode_columns(
        training.features, [*columns[::-1], *make_numeric_columns(make_uniform_columns(ROWS, 2))]
    )
    assert np.array_equal(x, training.x, equal_nan=True)
    assert notices == []


def test_new_rows_may_use_other_value_types():
    features = prepare_columns(*FLAGS, make_numeric_column("shop", ROW % 5 * 10), categorical=["shop"]).features
    new_values = {"X0": ["0.5", None], "g": ["c", "a"], "shop": ["20", "25"]}
    x, notices = encode_columns(features, [Column.from_labels(*pair) for pair in new_values.items()])
    assert np.array_equal(x, [[0.5, 2, 2], [np.nan, 0, UNSEEN]], equal_nan=True)
    assert get_notice_codes(notices) == ["unseen_missing", "unseen_category"]


def test_the_error_names_every_missing_column():
    with pytest.raises(InputError, match="'x0', 'g_b', 'g_c', which"):
        encode_columns(prepare_columns(*FLAGS).features, FLAGS[:1])


def test_no_indicator_set_is_an_unseen_level_of_a_complete_group():
    x, notices = encode_columns(prepare_columns(*FLAGS).features[1:], [make_numeric_column(f.name, [0]) for f in FLAGS])
    assert (x.item(), get_notice_codes(notices)) == (UNSEEN, ["unseen_category"])


@pytest.mark.parametrize(
    ("column", "message"),
    [
        (make_numeric_column("x00", [1]), "lack the column 'x0'.*nearest is 'x00'"),
        (Column.from_labels("x0", ["high"]), "'x0' cannot be 'high'"),
        (Column("x0", "date", np.ones(1)), "'x0' cannot be '1970-01-02'"),
    ],
)
def test_incompatible_new_rows_are_rejected(column, message):
    with pytest.raises(InputError, match=message):
        encode_columns(prepare_columns().features, [column])
