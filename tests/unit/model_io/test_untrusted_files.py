"""Untrusted pickles, archives and binary files execute no code, and are rejected with a cause."""

import gzip
import io
import json
import os
import pickle
import subprocess
import sys
import tarfile
import zipfile
from pathlib import Path

import numpy as np
import pytest

from functree.core.errors import InputError, LimitError
from functree.model_io.loader import load_model_file
from functree.model_io.pickles.records import QualifiedName, Record
from functree.schemas.requests import ExplainRequest
from functree.tables import Limits
from tests.support.explanations import read_rows
from tests.unit.model_io import write_saved_models as models
from tests.unit.model_io.test_artifacts import PICKLE, build_tar, build_zip, load_file
from tests.unit.model_io.test_file_formats import EDGE_CASE_VALUES, iter_field_locations
from tests.unit.model_io.write_saved_models import MODEL_CASES, TRAINING_ROWS

FUZZ_ITERATIONS = int(os.environ.get("FUZZ", "60"))
LEGACY_BINARY_PATH = Path(__file__).with_name("xgboost-0.90.bin")


class Payload:
    def __init__(self, function, *arguments):
        self.call = function, arguments

    def __reduce__(self):
        return self.call


@pytest.mark.parametrize("is_nested", [False, True])
@pytest.mark.parametrize("save", [pickle.dumps, lambda item: gzip.compress(pickle.dumps(item, 0))])
def test_pickle_that_would_create_a_file_is_rejected_without_creating_it(is_nested, save, tmp_path):
    payload = Payload(open, str(created_path := tmp_path / "created"), "w")
    model = pickle.loads(PICKLE)
    model.notes = payload
    content = save(model if is_nested else payload)
    with pytest.raises(InputError, match=r"io\.open") as raised:
        load_file(content)
    assert (raised.value.code, created_path.exists()) == ("pickled_model", False)
    pickle.loads(pickle.dumps(payload)).close()
    assert created_path.exists()


def test_function_of_a_known_library_is_not_called(tmp_path):
    model = pickle.loads(PICKLE)
    model.notes = Payload(np.save, str(tmp_path / "created"), 1)
    with pytest.raises(InputError, match=r"numpy.*save"):
        load_file(pickle.dumps(model))
    assert not list(tmp_path.iterdir())


def test_record_does_not_expose_the_array_interface():
    state = {"__array_interface__": {"data": (8, True), "shape": (1,), "typestr": "<f8"}}
    assert np.asarray(Record(QualifiedName("numpy", "ndarray"), (), state)).dtype == object


def test_archive_member_names_are_not_used_as_output_paths(tmp_path):
    (scratch_directory := tmp_path / "a" / "b").mkdir(parents=True)
    members = {"../../outside": b"1", str(tmp_path / "absolute"): b"2", "model.pkl": PICKLE}
    for pack in (build_tar, build_zip):
        load_model_file(pack(members), read_rows(TRAINING_ROWS), ExplainRequest(), scratch_directory=scratch_directory)
    assert sorted(path.name for path in tmp_path.rglob("*")) == ["a", "b"]


def test_a_link_in_an_archive_is_not_followed(tmp_path):
    (tmp_path / "model.pkl").write_bytes(PICKLE)
    with tarfile.open(fileobj=(buffer := io.BytesIO()), mode="w") as archive:
        link = tarfile.TarInfo("model.pkl")
        link.type, link.linkname = tarfile.SYMTYPE, str(tmp_path / "model.pkl")
        archive.addfile(link)
    with pytest.raises(InputError, match="is a link"):
        load_file(buffer.getvalue())


@pytest.mark.parametrize("pack", [build_tar, build_zip, lambda item: gzip.compress(b"".join(item.values()))])
def test_size_limit_applies_to_unpacked_bytes(pack):
    content, limits = pack(dict.fromkeys("abc", bytes(40_000))), Limits(max_model_bytes=100_000)
    with pytest.raises(LimitError, match="more than 100,000 bytes") as raised:
        load_model_file(content, read_rows(TRAINING_ROWS), ExplainRequest(), limits)
    assert raised.value.limit == "max_model_bytes"


@pytest.mark.integration
def test_malicious_files_are_rejected_under_a_memory_limit(tmp_path):
    """The files are read in a subprocess that has imported no model library."""
    nested_archive, shared_lists, cyclic_pipeline = PICKLE, [], models.make_pipeline(None)
    for _ in range(30):
        nested_archive, shared_lists = build_zip({"model": nested_archive}), [shared_lists, shared_lists]
    cyclic_pipeline.steps = [("a", cyclic_pipeline), ("b", cyclic_pipeline)]
    (header := tarfile.TarInfo("model")).size, (long_name_header := tarfile.TarInfo("n")).size = 2**32, 2**27
    long_name_header.type = tarfile.GNUTYPE_LONGNAME
    zeros = gzip.compress(bytes(2**24))
    padding = np.random.default_rng(0).bytes(2**15)  # Keeps the compression ratio under its limit.
    cases = {
        "more than 268,435,456 bytes": gzip.compress(header.tobuf()) + zeros * 256,
        "bytes of headers": gzip.compress(long_name_header.tobuf() + padding) + zeros * 8,
        "too many archives": nested_archive,
        "compressed many times": gzip.compress(gzip.compress(gzip.compress(gzip.compress(zeros)))),
        "nested too deeply.": b"\x80\x02" + b"]" * 10**6 + b"a" * (10**6 - 1) + b".",
        "is nested too deeply": b"\x80\x02)" + b"\x85" * 300_000 + b".",
        "describes more than": pickle.dumps(shared_lists),
        "NoneType": pickle.dumps(cyclic_pipeline),
        "it is truncated": PICKLE[: len(PICKLE) // 2],
        "is truncated.": b"\x80\x04\x8e" + (2**40).to_bytes(8, "little"),
        "damaged or cut short": build_tar({"model": PICKLE})[:2000],
    }
    for index, content in enumerate(cases.values()):
        (tmp_path / str(index)).write_bytes(content)
    (tmp_path / str(len(cases))).write_bytes(PICKLE)
    TRAINING_ROWS.to_csv(tmp_path / "rows", index=False)
    code = f"""if True:
        import pathlib, pickle, resource, sys, psutil
        from functree.model_io.loader import ExplainRequest, InputError, Limits, load_model_file
        from functree.tables import read_table
        table, limits = read_table(pathlib.Path("rows")), Limits(max_model_bytes=2**28)
        def try_load(number):
            try:
                load_model_file(pathlib.Path(str(number)), table, ExplainRequest(), limits)
            except InputError as error:
                return error
        assert try_load({len(cases)}) is None
        assert not {{"xgboost", "lightgbm", "catboost", "skops", "sklearn"}} & set(sys.modules)
        sys.addaudithook(lambda event, _: event == "pickle.find_class" and sys.exit(event))
        if sys.platform == "linux":
            cap = psutil.Process().memory_info().data + 2**27
            resource.setrlimit(resource.RLIMIT_DATA, (cap, cap))
        print(*map(try_load, range({len(cases)})), sep="\\n")
    """
    lines = subprocess.check_output([sys.executable, "-c", code], cwd=tmp_path, text=True)
    for expected_message, line in zip(cases, lines.splitlines(), strict=True):
        assert expected_message in line


def classify_file(content, table):
    """Return whether ``content`` is read or rejected. A model that is read must serialize and predict."""
    try:
        matched = load_model_file(content, table, ExplainRequest())[0]
    except InputError as error:
        return str(error).encode() and "rejected"
    json.dumps(matched.model.to_dict(), allow_nan=False, ensure_ascii=False).encode()
    assert matched.scoring or np.isfinite(matched.predict_margins(matched.x)).all()
    assert matched.predict_margins(matched.x).shape == (len(matched.x), len(matched.model.trees))
    return "read"


def make_sample_file(file, directory):
    """Return the bytes of a small model's file, and a table for it."""
    name, _, suffix = file.partition(".")
    if name == "old":
        return LEGACY_BINARY_PATH.read_bytes(), read_rows(models.to_float_array(TRAINING_ROWS[:20]))
    make_model, target, convert_rows = MODEL_CASES[name]
    model = make_model().fit(convert_rows(TRAINING_ROWS[:40]), target[:40])
    if suffix in ("tar", "zip"):
        members = {"MLmodel": b"flavors: {sklearn: {pickled_model: m}}", "m": pickle.dumps(model)}
        content = build_tar(members, "w") if suffix == "tar" else build_zip(members)
    else:
        models.build_savers(name, model, None)[suffix](directory / file)
        content = (directory / file).read_bytes()
    return content, read_rows(convert_rows(TRAINING_ROWS[:20]))


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    "file",
    [
        *("standard.joblib", "infrequent.pickle", "histogram.joblib", "bagging.pickle"),
        *("scored isotonic.pickle", "scored linear.txt", "tree.tar", "tree.zip", "old.bin"),
        *("cat statistics.cbm", "cat depthwise.cbm"),
    ],
)
@pytest.mark.slow
def test_mutated_or_truncated_file_is_read_consistently_or_rejected(file, tmp_path):
    rng, (content, table), outcomes = np.random.default_rng(0), make_sample_file(file, tmp_path), set()
    for _ in range(FUZZ_ITERATIONS):
        mutated = bytearray(content)
        mutated[rng.integers(len(content))] = rng.choice([0, 1, 255, rng.integers(256)])
        outcomes.add(classify_file(bytes(mutated), table))
    for _ in range(FUZZ_ITERATIONS // 10):
        outcomes.add(classify_file(content[: rng.integers(len(content))], table))
    assert outcomes | {classify_file(content, table)} == {"read", "rejected"}


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("file", ["cat.json", "cat lossguide.json", "tree.skops", "sigmoid.skops"])
@pytest.mark.slow
def test_file_with_a_mutated_field_is_read_consistently_or_rejected(file, tmp_path):
    rng, (content, table), outcomes = np.random.default_rng(0), make_sample_file(file, tmp_path), set()
    members = {"schema.json": content}
    if is_skops := file.endswith("skops"):
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            members = {name: archive.read(name) for name in archive.namelist()}
    record = json.loads(members["schema.json"])
    locations = [
        (container, key)
        for container, key in iter_field_locations(record)
        if not is_skops or key in ("content", "file")
    ]
    for _ in range(FUZZ_ITERATIONS // 2):
        parent, key = locations[rng.integers(len(locations))]
        original, replacement = parent[key], EDGE_CASE_VALUES[rng.integers(len(EDGE_CASE_VALUES))]
        parent[key] = json.dumps(replacement) if is_skops and isinstance(original, str) else replacement
        mutated, parent[key] = json.dumps(record).encode(), original
        mutated = build_zip(members | {"schema.json": mutated}) if is_skops else mutated
        outcomes.add(classify_file(mutated, table))
    assert outcomes == {"read", "rejected"}


def test_xgboost_before_1_0_is_read_from_its_binary_format():
    """The file is six rounds of `binary:logistic` with `dart`, with a base score of 0.3."""
    matched = load_file(LEGACY_BINARY_PATH.read_bytes(), models.encode_town(models.HOLDOUT_ROWS[:20]).to_numpy(float))
    expected = np.loadtxt(LEGACY_BINARY_PATH.with_suffix(".txt"))
    np.testing.assert_allclose(matched.predict_margins(matched.x)[:, 0], expected, atol=1e-6)
