import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import functree
from functree.core.errors import InputError
from functree.schemas.read_options import ReadOptions
from functree.serialization.exports import export_analysis, import_analysis
from tests.unit.plots.synthetic_analyses import make_analysis, make_random_tree


@pytest.fixture(scope="module")
def original_analysis():
    return replace(make_analysis({"y": make_random_tree(12)}), read_options=ReadOptions(decimal=","))


def test_export_round_trip_is_exact(original_analysis):
    copy = import_analysis(export_analysis(original_analysis))
    assert (copy.report, copy.read_options) == (original_analysis.report, original_analysis.read_options)
    assert copy.model.to_dict() == original_analysis.model.to_dict()
    np.testing.assert_array_equal(copy.reference.x, original_analysis.reference.x)
    np.testing.assert_array_equal(copy.reference.weights, original_analysis.reference.weights)


def test_the_file_holds_the_report_at_its_top_level(original_analysis):
    record = json.loads(export_analysis(original_analysis))
    report = json.loads(original_analysis.report.model_dump_json())
    assert {key: record[key] for key in report} == report
    assert set(record) - set(report) == {"tree", "reference", "conventions", "refits", "measurements", "summary_tree"}


def test_a_file_in_format_1_is_still_read():
    saved = import_analysis(Path(__file__).with_name("export-format-1.json").read_bytes())
    x = saved.reference.x
    assert saved.model.trees["y"].predict(x) == pytest.approx(x[:, 0] * (1 + 2 * x[:, 1]), abs=0.2)
    assert saved.model.features[1].levels == ("flat", "steep")


def get_node(record, index):
    return record["tree"]["outputs"][0]["nodes"][index]


@pytest.mark.parametrize(
    ("corrupt", "message"),
    [
        (lambda r: r.update(format_version=2), "has format_version 2"),
        (lambda r: r.pop("reference"), "lacks the tree and its reference rows"),
        (lambda r: r.pop("outputs"), "is not a saved surrogate"),
        (lambda r: r["reference"].update(rows=10**12), "is damaged"),
        (lambda r: r["reference"].update(rows=1499), "is damaged"),
        (lambda r: r["reference"].update(columns=r["reference"]["columns"][:400]), "is damaged"),
        (lambda r: r["tree"].update(outputs=[]), "is damaged"),
        (lambda r: r["tree"]["features"][2].update(levels=["one"]), "is damaged"),
        (lambda r: get_node(r, 1).update(parent=1), "is damaged"),
        (lambda r: get_node(r, 1).update(feature="other"), "is damaged"),
        (lambda r: get_node(r, 0)["function"]["values"].pop(), "is damaged"),
        (lambda r: get_node(r, 0)["function"].update(missing=None), "is damaged"),
    ],
)
def test_corrupt_file_is_rejected_with_its_name(original_analysis, corrupt, message):
    record = json.loads(export_analysis(original_analysis))
    corrupt(record)
    with pytest.raises(InputError, match=f"^old.json {message}"):
        import_analysis(json.dumps(record).encode(), "old.json")


@pytest.mark.parametrize("content", [b"", b"a,b\n1,2\n", b"\xff\x00", b"[" * 100_000])
def test_non_export_file_is_rejected(content):
    with pytest.raises(InputError, match="is not a saved surrogate"):
        import_analysis(content)


def test_a_file_without_its_summary_tree_is_still_read_and_fits_one():
    """The model is a stump that adds 2 where a is above 0."""
    saved = functree.load(Path(__file__).with_name("export-without-summary.json"))
    assert saved.predict({"a": 1, "b": 0}) - saved.predict({"a": -1, "b": 0}) == pytest.approx([2])
    assert saved.tree()["outputs"][0]["nodes"][0]["feature"] == "a"
