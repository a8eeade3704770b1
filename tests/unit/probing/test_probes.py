from dataclasses import replace
from datetime import date

import numpy as np
import polars as pl
import pytest

from functree.core.errors import InputError
from functree.preprocessing.table_preparation import prepare_table
from functree.probing.probes import build_probes
from functree.schemas.requests import ExplainRequest, ProbesRequest
from functree.tables import Limits
from functree.tables.splices import SpliceMetadata
from tests.support.explanations import get_notice_codes, make_table, make_uniform_columns

ROWS = 120
MIXED_TYPE_TABLE = make_table(
    {
        "id": np.arange(ROWS),
        "code": ["007", " NA", None, "=1+1"] * 30,
        "^n$": [1, None, 2**60 + 1] * 40,
        "*": [True, False, None] * 40,
        "day": [date(2024, 1, 1 + row % 28) for row in range(ROWS)],
        "same": [1.5] * ROWS,
        "w": [0, 1, 3] * 40,
        "y": np.linspace(0, 9, ROWS),
    }
)


def build_probe_table(table, request):
    return build_probes(table, request)[0]


def prepare_scored_probes(probes, **fields):
    fields.setdefault("predictions", np.linspace(2, 3, probes.frame.height).tolist())
    return prepare_table(probes, ExplainRequest(**fields))


def test_probes_start_with_the_real_rows_and_reuse_column_values():
    probes = build_probe_table(MIXED_TYPE_TABLE, ProbesRequest(ignore=["y"], rows=1000))
    inputs = pl.DataFrame(MIXED_TYPE_TABLE.frame.get_columns()[:-1])
    assert probes.frame.schema == inputs.schema
    assert probes.frame.height == 1000
    assert probes.frame.rows()[: probes.splices.real_rows] == inputs.rows()
    for probe_column, real_column in zip(probes.frame, inputs, strict=True):
        assert set(probe_column.to_list()) == set(real_column.to_list())


def test_the_seed_determines_the_probes():
    first, same_seed, other_seed = (
        build_probes(MIXED_TYPE_TABLE, ProbesRequest(rows=500, seed=seed))[0].frame for seed in (1, 1, 2)
    )
    assert first.rows() == same_seed.rows()
    assert first.rows() != other_seed.rows()


def test_a_small_budget_samples_the_real_rows_with_a_notice():
    probes = build_probe_table(MIXED_TYPE_TABLE, ProbesRequest(rows=150))
    assert (probes.frame.height, probes.splices.real_rows) == (150, 50)
    assert get_notice_codes(probes.notices) == ["sampled_rows"]


def test_weights_are_stored_with_splices_and_not_sent_to_the_model():
    probes = build_probe_table(MIXED_TYPE_TABLE, ProbesRequest(weights="w", rows=400))
    training = prepare_scored_probes(replace(probes, splices=SpliceMetadata.from_bytes(probes.splices.to_bytes())))
    assert "w" not in probes.frame.columns
    assert (training.real_row_count, training.roles["weights"]) == (80, "w")
    assert training.weights[:4] / training.weights[0] == pytest.approx([1, 3, 1, 3])


def test_a_numeric_id_sent_to_the_model_is_a_feature():
    training = prepare_scored_probes(build_probe_table(MIXED_TYPE_TABLE, ProbesRequest(rows=400)))
    assert training.features[0].name == "id"
    assert training.excluded_columns == ("same",)


def test_probe_column_choices_can_be_repeated_in_the_explain_request():
    choices = {"ignore": ["Y"], "weights": "w"}
    training = prepare_scored_probes(build_probe_table(MIXED_TYPE_TABLE, ProbesRequest(rows=400, **choices)), **choices)
    assert "y" not in [feature.name for feature in training.features]


def test_unscored_probes_are_dropped_from_both_real_and_spliced_rows():
    probes = build_probe_table(MIXED_TYPE_TABLE, ProbesRequest(rows=400))
    predictions = [None if row in (0, 399) else row for row in range(400)]
    training = prepare_scored_probes(probes, predictions=predictions)
    assert (training.real_row_count, len(training.x), len(training.groups)) == (119, 398, 398)


def test_one_hot_indicators_are_spliced_together_as_one_feature():
    level = np.arange(ROWS) % 3
    source = make_table({"p": level == 0, **make_uniform_columns(ROWS, 2), "q": level == 1})
    probes = build_probe_table(source, ProbesRequest(one_hot={"g": ["p", "q"]}, rows=1000))
    assert not (probes.frame["p"] & probes.frame["q"]).any()
    assert prepare_scored_probes(probes).features[0].levels == ("p", "q", "(none)")


@pytest.mark.parametrize(
    ("fields", "message"),
    [({"target": "y", "predictions": None}, "no outcome"), ({"weights": "w"}, "creates the probes")],
)
def test_fields_incompatible_with_probes_are_rejected(fields, message):
    with pytest.raises(InputError, match=message):
        prepare_scored_probes(build_probe_table(MIXED_TYPE_TABLE, ProbesRequest(rows=400)), **fields)


def test_probes_over_the_limits_are_rejected_with_the_maximum_size():
    with pytest.raises(InputError, match="Set `rows` to 125 or fewer"):
        build_probes(MIXED_TYPE_TABLE, ProbesRequest(rows=400), Limits(max_cells=1000))
