"""Pickles of this release hold only stored records, and ``functree.load`` opens those of every release.

The fixtures were written by the releases that they name, and are never rewritten.
"""

import copy
import gzip
import pickle
import pickletools
from pathlib import Path

import joblib
import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone
from sklearn.pipeline import make_pipeline

import functree
from functree import FunctionTreeRegressor
from functree.core.formats import pack_record
from tests.compatibility.write_pickles import build_results, get_replies

DIRECTORY = Path(__file__).parent
pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


class CustomRegressor(FunctionTreeRegressor):
    """A user's subclass."""


class Placeholder:
    """Replaces functree's classes, so that ``pickle`` can read the other values in a fixture."""

    def __init__(self, *arguments):
        pass


class PlaceholderUnpickler(pickle.Unpickler):
    def find_class(self, module, name):
        return Placeholder if module.startswith("functree") else super().find_class(module, name)


@pytest.fixture(scope="module")
def rows_and_results():
    return build_results()


@pytest.fixture
def load_content(tmp_path):
    def write_and_load(content):
        (tmp_path / "saved.pickle").write_bytes(content)
        return functree.load(tmp_path / "saved.pickle")

    return write_and_load


def test_estimators_of_the_first_release_give_the_same_results():
    path = DIRECTORY / "estimators-0.1.0.pickle"
    estimators = [case[0] for case in functree.load(path)["cases"]]
    with path.open("rb") as file:
        saved = PlaceholderUnpickler(file).load()
    x = pd.DataFrame(saved["x"])
    for loaded, (_, scores, effects) in zip(estimators, saved["cases"], strict=True):
        for estimator in (loaded, pickle.loads(pickle.dumps(loaded))):
            np.testing.assert_allclose(getattr(estimator, "predict_proba", estimator.predict)(x), scores)
            strengths = {tuple(effect["features"]): effect["strength"] for effect in estimator.strengths()}
            assert strengths == pytest.approx(effects)
            assert estimator.partial_dependence("kind")["axes"][0]["values"] == ["p", "q"]
            assert estimator.attributions(x)["values"].shape == x.shape
            assert clone(estimator).trees is None
        assert '"pd scale":' in loaded.explanation_.html()


def test_results_of_the_second_release_give_the_same_replies():
    saved = functree.load(DIRECTORY / "results-of-the-second-release.pickle")
    for estimator in saved["estimators"]:
        (actual,), (expected,) = estimator.explanation_.search()["effects"], saved["search"]["effects"]
        assert (actual["entangled"], actual["strength"]) == (True, pytest.approx(expected["strength"]))
    rows = pd.DataFrame(saved["x"]).assign(b=-777)
    np.testing.assert_allclose(saved["explanation"].predict(rows), saved["predictions"])
    assert saved["explanation"].bootstrap(replicates=2)["variants"]
    (actual,), (expected,) = saved["comparison"].partial_dependence("a")["slices"], saved["grid"]["slices"]
    np.testing.assert_allclose(actual["values"], expected["values"], atol=1e-12)


@pytest.mark.parametrize(
    ("file_name", "load"),
    [
        ("results-of-the-third-release.joblib", functree.load),
        ("results-as-records.joblib", functree.load),
        ("results-as-records.joblib", joblib.load),
    ],
)
def test_results_of_later_releases_give_the_same_replies(file_name, load, rows_and_results):
    saved = load(DIRECTORY / file_name)
    rows, results = pd.DataFrame(saved["rows"]), saved["results"]
    assert list(map(type, results.values())) == list(map(type, rows_and_results[1].values()))
    assert "explanation_" not in vars(results["regressor"])
    assert isinstance(results["regressor"].random_state, np.random.RandomState)
    assert (results["exact"]._analysis.has_summary, results["summarized"]._analysis.has_summary) == (False, True)
    assert results["probed"]._analysis.measurements.rounds
    results["regressor.explanation_"] = results["regressor"].explanation_
    for name, replies in saved["replies"].items():
        for actual, expected in zip(get_replies(results[name], rows), replies, strict=True):
            np.testing.assert_allclose(actual, expected, atol=1e-9, err_msg=name)
    for name in ("fitted", "exact", "summarized", "probed"):
        assert results[name].bootstrap(replicates=2)["variants"]
    for name in ("comparison", "evaluation", "drift"):
        assert results[name].html()


def test_new_pickles_name_no_internal_class_or_attribute(rows_and_results):
    operations = list(pickletools.genops(pickle.dumps(rows_and_results[1], protocol=3)))
    names = {value for opcode, value, _ in operations if opcode.name == "GLOBAL"}
    assert {name for name in names if not name.startswith("numpy")} == {"functree _create_instance"}
    assert not [value for opcode, value, _ in operations if opcode.name == "BINUNICODE" and value.startswith("_")]


@pytest.mark.parametrize("protocol", [None, 0, 2, 5])
def test_new_pickles_preserve_replies_exactly(protocol, rows_and_results, load_content):
    rows, results = rows_and_results
    copies = copy.deepcopy(results) if protocol is None else load_content(pickle.dumps(results, protocol))
    if protocol is not None:  # ``functree.load`` never unpickles a model.
        assert copies["probed"].ice("a")["basis"] == "surrogate"
        copies["probed"] = pickle.loads(pickle.dumps(results["probed"], protocol))
    for name, result in results.items():
        assert get_replies(copies[name], rows[:5]) == get_replies(result, rows[:5]), name
    assert copies["comparison"].result == results["comparison"].result
    if protocol is None:
        for name in ("fitted", "summarized", "probed"):
            assert copies[name].report() == results[name].report()
            assert copies[name].bootstrap(replicates=2) == results[name].bootstrap(replicates=2)


def test_lazy_explanation_of_an_unpickled_estimator_has_the_same_report(rows_and_results):
    rows = pd.concat([rows_and_results[0]] * 2).assign(constant=1)
    weights = np.arange(len(rows)) % 7
    # The service would reject this ``max_nodes``.
    estimator = CustomRegressor(max_nodes=5000, trees=1).fit(rows, rows.a * rows.b, weights)
    estimator.note = "kept"
    lazy_copy, expected = pickle.loads(pickle.dumps(estimator)), estimator.explanation_.report()
    assert "explanation_" not in vars(lazy_copy)
    for restored in (lazy_copy, pickle.loads(pickle.dumps(estimator))):
        assert (type(restored), restored.note, restored.explanation_.report()) == (CustomRegressor, "kept", expected)
        np.testing.assert_array_equal(restored.predict(rows), estimator.predict(rows))


def test_unfitted_estimator_keeps_its_parameters(load_content):
    estimator = load_content(pickle.dumps(FunctionTreeRegressor(max_order=2, categorical=pd.Index(["a", "b"]))))
    assert estimator.get_params() == FunctionTreeRegressor(max_order=2, categorical=["a", "b"]).get_params()


def test_save_does_not_overwrite_the_loaded_pickle(rows_and_results, load_content, tmp_path):
    explanation = load_content(pickle.dumps(rows_and_results[1]["fitted"]))
    with pytest.raises(functree.InputError):
        explanation.save(tmp_path / "saved.pickle")


def test_load_rejects_other_classes_without_calling_them(load_content, tmp_path):
    class FileCreator:
        def __reduce__(self):
            return open, (str(tmp_path / "created"), "w")

    for value in (FileCreator(), make_pipeline(FunctionTreeRegressor()), [CustomRegressor()]):
        with pytest.raises(functree.InputError) as raised:
            load_content(pickle.dumps(value))
        assert raised.value.code == "pickled_model"
    assert not (tmp_path / "created").exists()


def test_load_rejects_damaged_files_and_later_formats(rows_and_results, load_content, monkeypatch):
    content = pickle.dumps(explanation := rows_and_results[1]["fitted"])
    for damaged in (content[:-100], content.replace(b"outputs", b"outpuzs"), gzip.compress(b"a,b"), b"\x80\x04"):
        with pytest.raises(functree.InputError, match=r"saved\.pickle"):
            load_content(damaged)
    state = {"record": pack_record({"format_version": 2}, {})}
    monkeypatch.setattr(functree.Explanation, "__getstate__", lambda _: state)
    with pytest.raises(functree.InputError, match="format 2"):
        load_content(pickle.dumps(explanation))
