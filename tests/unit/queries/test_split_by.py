"""The groups of `split_by`."""

from datetime import timedelta, timezone

import dateutil.tz
import numpy as np
import pandas as pd
import polars as pl
import pytest

import functree
from functree.diagnostics.value_bins import group_rows
from functree.tables import conform_table
from functree_client import Client
from tests.integration.service.api.helpers import wait_for_success
from tests.support.explanations import read_rows

BERLIN = pd.Series(pd.date_range("2026-03-01", "2026-05-31 23:00", freq="h", tz="Europe/Berlin"))
BERLIN_MONTHS = {"2026-03": 743, "2026-04": 720, "2026-05": 744}


def count_group_rows(table):
    groups = group_rows(table, "time", np.arange(table.frame.height))
    return {label: len(rows) for label, rows in groups}


def make_frame(times):
    values = np.random.default_rng(0).normal(size=len(times))
    return pd.DataFrame({"x": values, "y": 2 * values, "time": times})


@pytest.mark.parametrize(
    "zone",
    [
        "Europe/Berlin",
        "America/Los_Angeles",
        dateutil.tz.gettz("Asia/Tokyo"),
        dateutil.tz.tzoffset(None, -3600),
        timezone(-timedelta(hours=3, minutes=30)),
    ],
)
def test_timestamps_are_grouped_in_their_own_time_zone(zone):
    times = pd.Series(pd.date_range("2026-03-01", "2026-05-31 23:00", freq="h", tz=zone))
    table = read_rows(make_frame(times))
    assert count_group_rows(table) == times.dt.strftime("%Y-%m").value_counts().to_dict()
    assert table.get_column("time").to_list() == times.dt.tz_convert(None).tolist()


def test_time_zone_is_kept_by_every_format(tmp_path):
    frame = make_frame(BERLIN)
    frame.to_parquet(tmp_path / "rows.parquet")
    frame.to_csv(tmp_path / "rows.csv", index=False)
    as_text = frame.assign(time=BERLIN.dt.strftime("%Y-%m-%dT%H:%M:%S.%f%z"))
    as_text.to_json(tmp_path / "rows.json", orient="records")
    frame.assign(half=frame.index % 2).to_parquet(tmp_path / "parts", partition_cols=["half"])
    objects = make_frame(BERLIN.astype(object))
    arrow_backed = make_frame(BERLIN.astype("timestamp[us, tz=Europe/Berlin][pyarrow]"))
    for source in (pl.from_pandas(frame), objects, arrow_backed, *tmp_path.iterdir()):
        table = read_rows(source)
        assert count_group_rows(table) == count_group_rows(conform_table(table, [])) == BERLIN_MONTHS


@pytest.mark.parametrize(
    ("frequency", "row_count", "first_label", "group_count"),
    [
        ("s", 3600, "2026-03-02T00:00", 60),
        ("min", 24 * 60, "2026-03-02T00:00", 24),
        ("h", 30 * 24 - 1, "2026-03-02", 30),
        ("D", 30, "2026-03-02", 30),
        ("7D", 20, "2026-03-02", 20),
        ("h", 49 * 24 - 1, "2026-W10", 7),
        ("D", 360, "2026-03", 12),
        ("D", 3500, "2026", 10),
    ],
)
def test_period_follows_the_span(frequency, row_count, first_label, group_count):
    times = pd.date_range("2026-03-02", periods=row_count, freq=frequency, tz="Europe/Berlin")
    counts = count_group_rows(read_rows(make_frame([*times, None]).astype({"time": times.dtype})))
    assert list(counts.items())[-1] == (None, 1)
    assert (next(iter(counts)), len(counts) - 1) == (first_label, group_count)


def test_column_without_any_timestamp_is_one_group():
    assert count_group_rows(read_rows(make_frame(pd.to_datetime([None] * 3)))) == {None: 3}


def test_rare_levels_share_one_group():
    table = read_rows(make_frame(["a"] * 5 + ["b"] * 4 + ["c", None]))
    assert count_group_rows(table) == {"a": 5, None: 1, "(rare levels)": 5}


def test_drift_and_evaluation_group_by_local_month():
    frame = make_frame(BERLIN)
    explanation = functree.explain(frame[["x", "time"]], predictions=frame.y)
    drift = explanation.drift(frame, split_by="time").result
    evaluation = explanation.evaluate(frame, target="y", split_by="time").result["outputs"][0]
    for result in (drift, evaluation):
        assert {group["group"]: group["rows"] for group in result["groups"]} == BERLIN_MONTHS


@pytest.mark.integration
def test_service_keeps_the_time_zone_of_posted_and_stored_tables(service, tmp_path):
    frame = make_frame(BERLIN)
    frame.to_csv(path := tmp_path / "rows.csv", index=False)
    dataset_id = service.client.post("/v1/datasets", content=path.read_bytes()).json()["id"]
    with Client(service.url) as client:
        surrogate = client.explain(frame[["x"]], predictions=frame.y)
        results = [surrogate.drift(data, split_by="time").result for data in (frame, path)]
    body = {"dataset_id": dataset_id, "split_by": "time"}
    job = wait_for_success(service, service.client.post(f"/v1/surrogates/{surrogate.id}/drifts", json=body))
    for result in (*results, service.client.get(job["links"]["result"]).json()):
        assert {group["group"]: group["rows"] for group in result["groups"]} == BERLIN_MONTHS
