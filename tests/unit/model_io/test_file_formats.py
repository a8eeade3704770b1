"""An untrusted model file is either read consistently or rejected with a cause."""

import json
import re
import subprocess
import sys
from contextlib import suppress

import numpy as np
import pytest

from functree.api.model_export import export_model
from functree.core.errors import InputError, LimitError
from functree.core.model import Reference
from functree.effects import Explainer
from functree.model_io import file_formats
from functree.model_io.binding import bind_model
from functree.model_io.file_formats import read_model_file
from functree.schemas.requests import ExplainRequest
from tests.support.explanations import read_rows
from tests.unit.model_io.fitted_models import AMOUNTS, FRAME, TARGETS, make_lightgbm, make_xgboost, serialize_booster

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

FUZZ_ITERATIONS = 150
EDGE_CASE_NUMBERS = [-1, 0, 1, 2, 3, 7, -(2**31), 2**31, 2**64, 0.5, 1e308, float("nan"), float("inf")]
EDGE_CASE_VALUES = [*EDGE_CASE_NUMBERS, None, True, "", "x", "-1", "\ud800", [], [[]], [-1], ["a"], {}, 10**400]


@pytest.fixture(scope="module")
def sample_files(tmp_path_factory):
    booster = make_xgboost(n_estimators=2, max_depth=2, booster="dart").fit(FRAME, AMOUNTS)
    vector_leaf_model = make_xgboost(n_estimators=2, max_depth=2, multi_strategy="multi_output_tree")
    path = tmp_path_factory.mktemp("models") / "export.json"
    export_model(booster, FRAME, path)
    text = serialize_booster(make_lightgbm(n_estimators=2, num_leaves=5).fit(FRAME, AMOUNTS))
    return {
        "json": serialize_booster(booster, "json"),
        "vectors": serialize_booster(
            vector_leaf_model.fit(FRAME[["net pay", "visits"]], TARGETS["two amounts"]), "json"
        ),
        "ubj": serialize_booster(booster),
        "text": re.sub(rb"\nparameters:.*end of parameters", b"", text, flags=re.DOTALL),
        "export": path.read_bytes(),
    }


TABLE, REQUEST = read_rows(FRAME[:30]), ExplainRequest()


def is_read_consistently(content):
    """Return False if ``content`` is rejected, and otherwise assert that Shapley values add up."""
    with suppress(InputError):
        matched = bind_model(read_model_file(content), TABLE, REQUEST)
        json.dumps(matched.model.to_dict(), allow_nan=False, ensure_ascii=False).encode()
        effects = Explainer(matched.model, Reference(matched.x, np.ones(len(matched.x)))).get_effects()
        total = effects.mean + effects.compute_shapley_values(matched.x).sum(axis=1)
        np.testing.assert_allclose(total, effects.predict(matched.x), atol=1e3 * effects.zero_tolerance)
        return True
    return False


def iter_field_locations(record):
    for key in record if isinstance(record, dict) else range(len(record)):
        yield record, key
        if isinstance(record[key], dict | list):
            yield from iter_field_locations(record[key])


@pytest.mark.parametrize("kind", ["json", "vectors", "export"])
def test_json_file_with_a_mutated_field_is_read_consistently_or_rejected(sample_files, kind):
    rng, outcomes = np.random.default_rng(0), set()
    for _ in range(FUZZ_ITERATIONS):
        record = json.loads(sample_files[kind])
        locations = list(iter_field_locations(record))
        parent, key = locations[rng.integers(len(locations))]
        if rng.random() < 0.15:
            del parent[key]
        else:
            parent[key] = EDGE_CASE_VALUES[rng.integers(len(EDGE_CASE_VALUES))]
        outcomes.add(is_read_consistently(json.dumps(record).encode()))
    assert outcomes == {True, False}


def test_lightgbm_file_with_a_mutated_token_is_read_consistently_or_rejected(sample_files):
    rng, outcomes = np.random.default_rng(0), set()
    for _ in range(2 * FUZZ_ITERATIONS):
        tokens = re.split(rb"([ =\n])", sample_files["text"])
        tokens[2 * rng.integers(len(tokens) // 2)] = str(rng.choice([*EDGE_CASE_NUMBERS, "", "x"])).encode()
        outcomes.add(is_read_consistently(b"".join(tokens)))
    assert outcomes == {True, False}


@pytest.mark.parametrize("kind", ["ubj", "text", "export"])
@pytest.mark.slow
def test_mutated_or_truncated_file_is_read_consistently_or_rejected(sample_files, kind):
    rng, content, outcomes = np.random.default_rng(0), sample_files[kind], set()
    for _ in range(FUZZ_ITERATIONS):
        mutated = bytearray(content)
        mutated[rng.integers(len(content))] = rng.integers(256)
        outcomes.add(is_read_consistently(bytes(mutated)))
        is_read_consistently(content[: rng.integers(len(content))])
    assert outcomes == {True, False}


@pytest.mark.parametrize(
    ("field", "value", "expected_message"),
    [
        ("left_children", 99, "tree 0 points to a node that does not exist"),
        ("left_children", 0, "reaches one of its nodes twice"),
        ("split_indices", 4, "a feature that does not exist"),
        ("split_indices", 0.5, "`split_indices` in `trees\\[0\\]` is not a list of integers"),
    ],
)
def test_invalid_index_is_reported(sample_files, field, value, expected_message):
    record = json.loads(sample_files["json"])
    booster = record["learner"]["gradient_booster"]
    booster.get("gbtree", booster)["model"]["trees"][0][field][0] = value
    with pytest.raises(InputError, match=expected_message) as raised:
        read_model_file(json.dumps(record).encode())
    assert raised.value.code == "damaged_model"


@pytest.mark.parametrize(
    ("content", "expected_message"),
    [
        (b"", "is empty"),
        (b"a,b\n1,2", "no known format"),
        (b'{"nodeid": 0}', "not a saved model"),
        (b'{"a":' * 100_000, "not valid JSON"),
        (b"{i\x01a" + b"[" * 100, "nested too deeply"),
        (b"{i\x01a[$d#L" + b"\x7f" * 8, "truncated"),
        (b'{"format": "functree-ensemble", "format_version": 3}', "format_version 3"),
    ],
    ids=range(7),
)
def test_unsupported_content_is_rejected_with_its_cause(content, expected_message):
    with pytest.raises(InputError, match=expected_message):
        read_model_file(content)


def test_file_that_exceeds_a_limit_is_rejected(sample_files, monkeypatch):
    record = json.loads(sample_files["json"])
    record["learner"]["learner_model_param"]["num_class"] = "1000000000"
    with pytest.raises(LimitError, match="outputs"):
        read_model_file(json.dumps(record).encode())
    monkeypatch.setattr(file_formats, "MAX_PARSED_BYTES", 100)
    with pytest.raises(LimitError, match="more than 100 bytes"):
        read_model_file(sample_files["json"])


@pytest.mark.integration
def test_reading_a_file_imports_no_model_library(sample_files):
    code = (
        "import sys; from functree.model_io.file_formats import read_model_file;"
        "read_model_file(sys.stdin.buffer.read());"
        "sys.exit(bool({'xgboost', 'lightgbm'} & set(sys.modules)))"
    )
    subprocess.run([sys.executable, "-c", code], input=sample_files["ubj"], check=True)
