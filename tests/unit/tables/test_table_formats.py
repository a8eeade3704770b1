"""Tables with a transaction log, uncommitted or truncated parts, and partition values."""

import shutil
import uuid
import zipfile

import numpy as np
import pandas as pd
import polars as pl
import pytest
import xgboost
from obstore.exceptions import GenericError

import functree
from functree.core.errors import InputError
from functree_client import Client, ServiceError
from functree_common import s3
from functree_common.files import list_directory_files
from tests.support.explanations import read_rows
from tests.support.harness import Service

ROWS = pl.DataFrame(np.random.default_rng(0).normal(size=(100, 2)), schema=["a", "b"])
LOG_FILES = {
    "_delta_log/00000000000000000000.json": "Delta Lake",
    ".hoodie/hoodie.properties": "Hudi",
    "_spark_metadata/0": "Spark stream",
    "metadata/v2.metadata.json": "Iceberg",
    "metadata/00001-9c12d441.gz.metadata.json": "Iceberg",
}
INNER_PATHS = ["", "data", "data/day=1", "data/day=1/live.parquet"]


def write_files(directory, files):
    for name, content in files.items():
        (path := directory / name).parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(content) if isinstance(content, bytes) else content.write_parquet(path)
    return directory


def write_logged_table(directory, log_file):
    parts = dict.fromkeys(["data/day=1/live.parquet", "data/day=1/deleted.parquet"], ROWS)
    return write_files(directory, parts | {log_file: b"{}"})


def upload_directory(bucket, directory):
    prefix = f"lake/{uuid.uuid4().hex}"
    for name, path in list_directory_files(directory).items():
        bucket.put_object(f"{prefix}/{name}", path.read_bytes())
    return f"s3://functree/{prefix}"


@pytest.fixture(scope="module")
def explanation():
    return functree.explain(ROWS, predictions=ROWS["a"] + ROWS["b"])


@pytest.mark.parametrize(("log_file", "table_format"), LOG_FILES.items())
def test_any_path_into_a_logged_table_is_rejected(log_file, table_format, tmp_path, monkeypatch):
    table = write_logged_table(tmp_path / "lake" / "table", log_file)
    (tmp_path / "link").symlink_to(table / "data")
    (tmp_path / "link.parquet").symlink_to(table / INNER_PATHS[-1])
    monkeypatch.chdir(table / "data")
    sources = [table / path for path in [*INNER_PATHS, "**/*.parquet", "data/*"]]
    sources += [tmp_path / path for path in ("lake", "lake/*/data", "link", "link.parquet")]
    sources += [".", [table / "data"], shutil.make_archive(tmp_path / "packed", "zip", table)]
    for source in sources:
        with pytest.raises(InputError, match=f"{table_format}.*plain Parquet"):
            read_rows(source)


def test_streamed_parquet_file_in_a_logged_table_is_rejected(explanation, tmp_path):
    table = write_logged_table(tmp_path / "table", "_spark_metadata/0")
    with pytest.raises(InputError, match="Spark stream"):
        explanation.batch(table / INNER_PATHS[-1], tmp_path / "reasons.csv")


def test_files_beside_a_logged_table_or_other_metadata_are_read(tmp_path, monkeypatch):
    table = write_logged_table(tmp_path / "table", "_delta_log/0.json")
    write_files(tmp_path, {"rows.parquet": ROWS, "metadata/rows.metadata.json": b"{}"})
    monkeypatch.chdir(table)
    assert read_rows("../rows.parquet").frame.equals(ROWS)


def test_single_file_in_a_staging_directory_is_rejected(tmp_path):
    name = "_temporary/0/task_1/part-0.parquet"
    output = write_files(tmp_path / "output", {name: ROWS})
    archive = shutil.make_archive(tmp_path / "packed", "zip", output)
    for source in (output, output / name, output / "_temporary/0", [output], archive):
        with pytest.raises(InputError, match="'_temporary' are the uncommitted output"):
            read_rows(source)


@pytest.mark.parametrize("name", ["part-1.parquet", "day=2/part-1.snappy.parquet", "part-1"])
def test_zero_byte_part_is_rejected_by_name(name, tmp_path):
    table = write_files(tmp_path / "table", {"part-0.parquet": ROWS, name: b"", "_SUCCESS": b""})
    archives = [shutil.make_archive(tmp_path / "packed", kind, table) for kind in ("zip", "gztar")]
    for source in (table, f"{table}/*", *archives):
        with pytest.raises(InputError, match=f"zero bytes.*'{name}'"):
            read_rows(source)


def test_zero_byte_compressed_part_is_rejected_beside_text_parts(tmp_path):
    with zipfile.ZipFile(tmp_path / "parts.zip", "w") as archive:
        archive.writestr("0.csv", ROWS.write_csv())
        archive.writestr("1.csv.gz", "")
    with pytest.raises(InputError, match=r"zero bytes.*'1\.csv\.gz'"):
        read_rows(tmp_path / "parts.zip")


@pytest.mark.parametrize(
    "values",
    [
        ["00501", "10001", "7"],
        ["1", "20", ""],
        ["1.5", "2", "NA"],
        ["true", "FALSE"],
        ["2026-01-31", "2026-02-01"],
        ["2026-01-31 08:00:00", "2026-02-01 09:30:00"],
        ["12345678901234567890", "12345678901234567891"],
        [" Oslo", "Oslo", "null"],
    ],
)
def test_partition_values_are_typed_as_csv_cells(values, tmp_path):
    parts = {f"key={value}/0.parquet": pl.DataFrame({"n": [n]}) for n, value in enumerate(values)}
    lines = "".join(f"{n},{value}\n" for n, value in enumerate(values))
    write_files(tmp_path, {"rows.csv": f"n,key\n{lines}".encode()})
    actual = read_rows(write_files(tmp_path / "table", parts)).frame.sort("n")
    expected = read_rows(tmp_path / "rows.csv").frame
    assert (actual.schema, actual.rows()) == (expected.schema, expected.rows())


def test_partition_values_match_model_levels_and_keep_their_original_text(tmp_path):
    rng = np.random.default_rng(0)
    rows = pd.DataFrame({"a": rng.normal(size=90), "zip": ["00501", "10001", "94105"] * 30})
    rows = rows.astype({"zip": "category"})
    model = xgboost.XGBRegressor(n_estimators=5, enable_categorical=True, n_jobs=1)
    model.fit(rows, rows.a + 3 * rows.zip.cat.codes).save_model(tmp_path / "model.json")
    stored = rows.assign(row=range(90), id=rng.choice(["007", "7"], 90))
    stored.to_parquet(tmp_path / "table", partition_cols=["zip", "id"])
    explanation = functree.explain(tmp_path / "table", model=tmp_path / "model.json")
    explanation.batch(tmp_path / "table", tmp_path / "reasons.parquet", keep=["row", "id"])
    reasons = pl.read_parquet(tmp_path / "reasons.parquet").sort("row")
    assert reasons["prediction"].to_numpy() == pytest.approx(model.predict(rows), abs=1e-5)
    assert reasons["id"].to_list() == stored.id.tolist()


@pytest.mark.integration
@pytest.mark.parametrize(("log_file", "table_format"), LOG_FILES.items())
def test_uri_into_a_logged_table_is_rejected(log_file, table_format, bucket, tmp_path, monkeypatch):
    bucket.patch_environment(monkeypatch)
    uri = upload_directory(bucket, write_logged_table(tmp_path, log_file))
    for path in INNER_PATHS:
        with pytest.raises(InputError, match=table_format) as error:
            read_rows(f"{uri}/{path}")
        assert "lake/" not in str(error.value)


@pytest.mark.integration
def test_uncommitted_and_zero_byte_objects_are_rejected(bucket, tmp_path, monkeypatch):
    bucket.patch_environment(monkeypatch)
    files = {"job/_temporary/0.parquet": ROWS, "cut/0.parquet": ROWS, "cut/1.parquet": b""}
    uri = upload_directory(bucket, write_files(tmp_path, files))
    for path in ("job", "job/_temporary/0.parquet"):
        with pytest.raises(InputError, match="uncommitted output"):
            read_rows(f"{uri}/{path}")
    with pytest.raises(InputError, match=r"zero bytes.*'1\.parquet'"):
        read_rows(f"{uri}/cut")


@pytest.mark.integration
def test_read_succeeds_if_parent_prefixes_may_not_be_listed(bucket, tmp_path, monkeypatch):
    bucket.patch_environment(monkeypatch)
    uri = upload_directory(bucket, write_files(tmp_path, {"t.parquet/day=1/0.parquet": ROWS}))
    prefix = uri.removeprefix("s3://functree/")
    for marker in ("t.parquet/", "t.parquet/day=1/", "t.parquet/day=2/", "t.parquet/x_$folder$"):
        bucket.put_object(f"{prefix}/{marker}", b"")
    store, denied_prefixes = s3.connect_s3("s3://functree"), []

    class RestrictedStore:
        head, get = store.head, store.get

        def list(self, key, **options):
            if not key.startswith(f"{prefix}/t.parquet"):
                denied_prefixes.append(key)
                raise GenericError("Server returned non-2xx status code: 403 Forbidden")
            return store.list(key, **options)

    monkeypatch.setattr(s3, "connect_s3", lambda _: RestrictedStore())
    assert read_rows(f"{uri}/t.parquet").frame.equals(ROWS.with_columns(day=1))
    assert f"{prefix}/_delta_log" in denied_prefixes


@pytest.mark.integration
def test_client_and_service_reject_logged_tables_and_truncated_parts(bucket, tmp_path):
    table = write_logged_table(tmp_path / "table", "metadata/v1.metadata.json")
    truncated = write_files(tmp_path / "truncated", {"0.parquet": ROWS, "1.parquet": b""})
    settings = {"allowed_urls": "s3://functree/lake", "workers": 0, **bucket.aws_environment}
    (tmp_path / "service").mkdir()
    with Service(tmp_path / "service", **settings) as service, Client(service.url) as client:
        for path in INNER_PATHS:
            with pytest.raises(InputError, match="Iceberg"):
                client.explain(table / path, target="a")
        with pytest.raises(ServiceError, match="Iceberg"):
            client.explain(f"{upload_directory(bucket, table)}/data", target="a")
        with pytest.raises(ServiceError, match=r"zero bytes.*'1\.parquet'"):
            client.explain(truncated, target="a")
