import numpy as np
import pytest

from functree.core.errors import InputError
from functree.preprocessing.row_groups import TIME_BLOCK_COUNT, assign_time_blocks
from functree.preprocessing.table_preparation import prepare_table
from functree.schemas.requests import ExplainRequest
from tests.support.explanations import make_noise, make_table, make_uniform_columns

ROWS = 240
ROW = np.arange(ROWS)
COLUMNS = make_uniform_columns(ROWS, 1) | {"who": ROW % 40, "when": ROW // 2, "y": make_noise(ROWS, 1)}


def prepare_columns(changes=None, **fields):
    return prepare_table(make_table(COLUMNS | (changes or {})), ExplainRequest(target="y", **fields))


def get_feature_names(training):
    return [feature.name for feature in training.features]


def test_the_entity_is_never_a_feature_and_time_is_one_only_if_listed():
    roles = {"group_by": "WHO", "time_order": "when"}
    assert get_feature_names(prepare_columns(**roles)) == ["x0"]
    assert get_feature_names(prepare_columns(**roles, features=["x0", "who", "when"])) == ["x0", "when"]
    assert prepare_columns(**roles).roles == {"group_by": "who", "time_order": "when"}


def test_long_entity_ids_stay_distinct_and_missing_ids_are_singletons():
    entity_ids = [10**17 + row % 40 if row > 2 else None for row in range(ROWS)]
    assert sorted(np.bincount(prepare_columns({"who": entity_ids}, group_by="who").groups))[:4] == [1, 1, 1, 5]
    assert prepare_columns({"who": entity_ids}, group_by="who").groups.max() == 42


def test_groups_stay_aligned_after_rows_are_dropped():
    y = np.where(ROW < 7, np.nan, COLUMNS["y"])
    assert prepare_columns({"y": y}, group_by="who").groups.tolist() == (ROW % 40)[7:].tolist()


def test_time_blocks_are_consecutive_balanced_and_keep_ties_together():
    times = np.random.default_rng(0).integers(0, 200, 3000).astype(float)
    blocks = assign_time_blocks(times)
    assert (np.diff(blocks[np.argsort(times)]) >= 0).all()
    assert len(set(zip(times, blocks, strict=True))) == 200
    assert np.bincount(blocks) == pytest.approx([3000 / TIME_BLOCK_COUNT] * TIME_BLOCK_COUNT, abs=30)


def test_group_by_takes_precedence_over_time_order_unless_entities_are_few():
    roles = {"group_by": "who", "time_order": "when"}
    assert prepare_columns(**roles).groups.tolist() == (ROW % 40).tolist()
    assert prepare_columns({"who": ROW % 2}, **roles).groups.tolist() == (ROW // 10).tolist()


def test_year_first_text_is_a_valid_time_order():
    months = [f"2024-{row // 10 + 1:02}x" for row in ROW]
    assert prepare_columns({"when": months}, time_order="when").groups.tolist() == (ROW // 10).tolist()


@pytest.mark.parametrize(
    ("overrides", "fields", "message"),
    [
        ({}, {"group_by": "whom"}, "group_by: There is no column 'whom'"),
        ({}, {"time_order": "y"}, "both the outcome and `time_order`"),
        ({"who": ROW % 3}, {"group_by": "who"}, "only 3 group"),
        ({"when": [f"day {row}" for row in ROW]}, {"time_order": "when"}, "chronological order"),
    ],
)
def test_an_invalid_grouping_column_is_rejected(overrides, fields, message):
    with pytest.raises(InputError, match=message):
        prepare_columns(overrides, **fields)
