from dataclasses import replace
from datetime import UTC, date, datetime, timedelta

import numpy as np
import polars as pl
import pytest

from functree.core.errors import Notice
from functree.tables import ReadOptions, Table
from functree.tables.splices import SpliceMetadata
from functree_workers.problems import Problem
from functree_workers.settings import Settings
from functree_workers.store import open_store
from functree_workers.store.catalog import ListFilter
from functree_workers.store.datasets import DatasetRepository

FRAME = pl.DataFrame({"*": [1, None], "^a$": ["007", " NA"], "grade": [3, 1], "day": [date(2024, 1, 31), None]})
ORDERS = {"grade": (3, 2, 1)}
TABLE = Table(FRAME, (Notice("code", "Said.", ("*",)),), ("grade",), ReadOptions(decimal=","))


@pytest.fixture
def store(tmp_path):
    return open_store(Settings(data_dir=tmp_path))


def test_table_round_trips_through_store(store):
    info = DatasetRepository(store).add_table(replace(TABLE, splices=SpliceMetadata(1, np.arange(2)), orders=ORDERS))
    datasets = DatasetRepository(store)
    loaded_table = datasets.load_table(info.id)
    assert loaded_table.frame.equals(FRAME)
    assert loaded_table.frame.schema == FRAME.schema
    assert (loaded_table.notices, loaded_table.categorical) == (TABLE.notices, TABLE.categorical)
    assert (loaded_table.read_options, loaded_table.orders) == (TABLE.read_options, ORDERS)
    assert (loaded_table.splices.real_rows, loaded_table.splices.groups.tolist()) == (1, [0, 1])
    assert datasets.get_info(info.id) == info
    assert [(column.type, column.missing) for column in info.columns] == [
        ("numeric", 1),
        ("categorical", 0),
        ("categorical", 0),
        ("date", 1),
    ]


def test_datasets_are_listed_newest_first_in_pages(store):
    datasets = DatasetRepository(store)
    ids = [datasets.add_table(TABLE).id for _ in range(3)]
    first_page, cursor = datasets.list_page(ListFilter(), None, 2)
    second_page, last_cursor = datasets.list_page(ListFilter(), cursor, 2)
    assert ([item.id for item in first_page + second_page], last_cursor) == (ids[::-1], None)


def test_deletion_removes_all_keys(store):
    datasets = DatasetRepository(store)
    dataset_id = datasets.add_table(replace(TABLE, splices=SpliceMetadata(1, np.arange(2)))).id
    datasets.delete(dataset_id)
    assert store.list_keys("datasets") == store.list_keys("index") == []
    datasets.delete(dataset_id, missing_ok=True)
    for unknown_id in (dataset_id, "../jobs"):
        for method in (datasets.get_info, datasets.load_table, datasets.delete):
            with pytest.raises(Problem) as caught:
                method(unknown_id)
            assert caught.value.status == 404


def test_expiry_removes_only_older_datasets(store):
    datasets = DatasetRepository(store)
    datasets.add_table(TABLE)
    newer = datasets.add_table(TABLE)
    datasets.delete_expired(newer.created_at - timedelta(microseconds=2))
    assert datasets.list_page(ListFilter(), None, 9)[0] == [newer]
    datasets.delete_expired(datetime.now(UTC))
    assert store.list_keys("datasets") == []


def test_failed_write_leaves_no_keys(store, monkeypatch):
    def raise_disk_full(key, record):
        raise Problem("disk_full", "The disk is full.")

    monkeypatch.setattr(store, "put_record", raise_disk_full)
    with pytest.raises(Problem, match="full"):
        DatasetRepository(store).add_table(TABLE)
    assert store.list_keys("datasets") == store.list_keys("index") == []
