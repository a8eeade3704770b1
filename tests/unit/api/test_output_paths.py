"""No output file overwrites an input file."""

import numpy as np
import polars as pl
import pytest
import xgboost

import functree
from functree_client import Client
from functree_common.files import list_directory_files

ROWS = pl.DataFrame(np.random.default_rng(0).normal(size=(100, 2)), schema=["a", "b"])


@pytest.fixture
def explanation(tmp_path, monkeypatch):
    """An explanation of files in ``tmp_path``. Teardown fails if the test modified any of them."""
    monkeypatch.chdir(tmp_path)
    (tmp_path / "table").mkdir()
    for name in ("train.parquet", "rows.parquet", "table/0.parquet"):
        ROWS.write_parquet(name)
    (tmp_path / "symlink.parquet").symlink_to("rows.parquet")
    (tmp_path / "hardlink.parquet").hardlink_to("rows.parquet")
    xgboost.XGBRegressor(n_estimators=3, n_jobs=1).fit(ROWS, ROWS["a"]).save_model("model.json")
    contents = {path: path.read_bytes() for path in list_directory_files(tmp_path).values()}
    yield functree.explain("train.parquet", model="model.json")
    assert {path: path.read_bytes() for path in contents} == contents


OVERWRITES = [
    ("rows.parquet", "rows.parquet"),
    ("rows.parquet", "table/../rows.parquet"),
    ("rows.parquet", "symlink.parquet"),
    ("symlink.parquet", "rows.parquet"),
    ("rows.parquet", "hardlink.parquet"),
    ("table", "table/0.parquet"),
    ("tab*/*.parquet", "table/0.parquet"),
    (["table", "rows.parquet"], "rows.parquet"),
    (ROWS, "train.parquet"),
    (ROWS, "model.json"),
]


def assert_overwrites_are_rejected(result):
    for data, output in OVERWRITES:
        with pytest.raises(functree.InputError, match="would overwrite the input"):
            result.batch(data, output, format="parquet")
    with pytest.raises(functree.InputError, match="would overwrite the input"):
        result.batch(ROWS, "rows.parquet", baseline="rows.parquet")
    for _ in range(2):
        assert result.batch("table", "reasons.parquet")["rows"] == 100


def test_batch_rejects_an_output_that_is_an_input(explanation):
    assert_overwrites_are_rejected(explanation)


@pytest.mark.integration
def test_client_batch_rejects_an_output_that_is_an_input(explanation, service):
    with Client(service.url) as client:
        assert_overwrites_are_rejected(client.explain("train.parquet", model="model.json"))


def test_save_rejects_the_model_file_and_may_replace_a_loaded_explanation(explanation):
    with pytest.raises(functree.InputError, match="would overwrite the input"):
        explanation.save("model.json")
    explanation.save("saved.json")
    loaded = functree.load("saved.json")
    with pytest.raises(functree.InputError, match="would overwrite the input"):
        loaded.batch(ROWS, "saved.json", format="csv")
    loaded.save("saved.json")
    assert functree.load("saved.json").report() == explanation.report()


@pytest.mark.integration
def test_batch_rejects_an_output_uri_under_the_input(explanation, bucket, monkeypatch):
    bucket.patch_environment(monkeypatch)
    uri = bucket.put_object("overwrite/table/0.csv", ROWS.write_csv().encode())
    for data in (uri, "s3://functree/overwrite/table/", [uri]):
        with pytest.raises(functree.InputError, match=f"{uri} would overwrite the input"):
            explanation.batch(data, uri)
    batch_result = explanation.batch("s3://functree/overwrite/table", "s3://functree/overwrite/table.csv")
    assert batch_result["rows"] == 100
