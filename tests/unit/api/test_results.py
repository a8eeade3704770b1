"""Results as frames, single rows, pickles, progress and interruption."""

import pickle
import signal

import joblib
import numpy as np
import pandas as pd
import polars as pl
import pytest
from xgboost import XGBRegressor

import functree
from functree.api.explanation import Explanation
from functree.ensembles import shapley
from functree.serialization.exports import export_analysis, import_analysis

RNG = np.random.default_rng(0)
X = pd.DataFrame(RNG.normal(size=(600, 2)), columns=["a", "value"], index=range(1000, 1600))
X["kind"] = pd.Categorical(RNG.choice(["p", "q"], len(X)))
Y = X.a * X.value + (X.kind == "p")
FAST_FIT = {"probe_rows": 800, "options": {"max_nodes": 4, "trees": 1}}


@pytest.fixture(scope="module")
def model():
    return XGBRegressor(n_estimators=20, max_depth=4, enable_categorical=True).fit(X, Y)


@pytest.fixture(scope="module")
def exact(model):
    return functree.explain(X, model=model, **FAST_FIT)


def test_the_version_and_the_error_are_public(exact):
    assert functree.__version__ == "0.1.0"
    with pytest.raises(ValueError, match="nope") as exception_info:
        exact.ale("nope")
    assert isinstance(exception_info.value, functree.InputError)
    assert exception_info.value.code


def test_one_row_may_be_a_mapping_or_a_series(exact):
    for rows in (X.iloc[[7]], X.iloc[[7]].assign(a=np.nan)):
        for row in (rows.iloc[0], rows.iloc[0].to_dict(), dict(reversed(rows.iloc[0].to_dict().items()))):
            assert exact.attributions(row, top=2) == exact.attributions(rows, top=2)
            assert exact.predict(row) == exact.predict(rows)
    assert list(exact.predict(X.iloc[7], as_frame=True).index) == [1007]
    with pytest.raises(TypeError, match="A mapping is one row"):
        exact.predict(X.to_dict("list"))


def test_frames_hold_the_replies_and_preserve_the_row_index(exact, model):
    rows = X.iloc[[5, 3, 9]]
    reply, frame = exact.attributions(rows, top=2), exact.attributions(rows, as_frame=True)
    assert list(frame) == ["prediction", "a", "value", "kind"]
    assert list(frame.index) == [1005, 1003, 1009]
    np.testing.assert_allclose(frame.prediction, model.predict(rows), atol=1e-5)
    np.testing.assert_array_equal(frame.iloc[:, 1:], reply["values"])
    reasons_frame = exact.attributions(rows, top=2, as_frame=True)
    assert list(reasons_frame) == ["prediction", "reason_1", "value_1", "reason_2", "value_2"]
    assert list(reasons_frame.reason_2) == [row[1]["feature"] for row in reply["reasons"]]
    assert list(reasons_frame.value_2) == [row[1]["value"] for row in reply["reasons"]]
    assert exact.attributions(rows, top=4, as_frame=True).reason_4.isna().all()
    polars_frame = exact.predict(pl.from_pandas(rows), as_frame=True)
    assert polars_frame.equals(pl.DataFrame({"prediction": exact.predict(rows)}))
    strengths = exact.strengths(as_frame=True)
    assert (strengths.features[0], strengths.strength[0]) == ("a × value", exact.strengths()[0]["strength"])
    assert exact.strengths(min_strength=9, as_frame=True).empty


def test_grid_frame_has_one_row_per_cell(exact):
    request = {"given": "kind", "grid": {"a": [0, 1, None], "value": [-1, 2]}}
    frame = exact.partial_dependence(["a", "value"], **request, as_frame=True)
    assert list(frame) == ["kind", "a", "value", "value_", "support"]
    assert len(frame) == 12
    for cell in frame.itertuples():
        cell_request = {"given": {"kind": cell.kind}, "grid": {"a": [cell.a], "value": [cell.value]}}
        cell_values = exact.partial_dependence(["a", "value"], **cell_request)["slices"][0]["values"]
        assert cell_values == [[pytest.approx(cell.value_)]]


def test_frame_results_issue_warnings_as_user_warnings(exact):
    with pytest.warns(UserWarning, match="new to this explanation") as recorded_warnings:
        exact.predict({"a": 0, "value": 1, "kind": "new"}, as_frame=True)
    assert recorded_warnings[0].filename == __file__


@pytest.mark.integration
def test_an_exact_explanation_can_be_pickled_and_sent_to_other_processes(model, tmp_path):
    exact = functree.explain(X, model=model, **FAST_FIT)
    expected, unpickled = exact.attributions(X[:5]), pickle.loads(pickle.dumps(exact))
    exact.save(tmp_path / "saved.json")
    for copy in (unpickled, *pickle.loads(pickle.dumps([exact, functree.load(tmp_path / "saved.json")]))):
        assert (copy.attributions(X[:5]), copy.report()) == (expected, exact.report())
    # With this threshold, joblib would send any array as a read-only memory map.
    assert joblib.Parallel(2, max_nbytes=100)([joblib.delayed(exact.attributions)(X[:5])]) == [expected]


def test_replies_do_not_depend_on_report_warnings():
    rows = X.assign(twin=X.a + RNG.normal(0, 0.01, len(X)), constant=1)
    analysis = functree.explain(rows, target=X.a + X.value, options={"trees": 1})._analysis
    expected = Explanation(analysis).search()
    assert any(effect["entangled"] for effect in expected["effects"])
    analysis.report.warnings.clear()
    assert Explanation(import_analysis(export_analysis(analysis))).search() == expected
    variants = [{"name": "v", "options": {"forbid": [["constant", "a"]]}}]
    assert Explanation(analysis).bootstrap(replicates=2, variants=variants)["variants"]


@pytest.mark.parametrize("call", ["explain", "html", "attributions", "batch", "search", "compare"])
def test_progress_increases_monotonically_and_can_interrupt_the_call(call, model, exact, tmp_path, monkeypatch):
    monkeypatch.setattr(shapley, "_MAX_CHUNK_SPLITS", 50)

    def run_call(progress):
        new_explanation = functree.explain(
            X, model=model, **FAST_FIT, progress=progress if call == "explain" else False
        )
        if call == "compare":
            functree.compare(exact, new_explanation, progress=progress)
        elif call != "explain":
            arguments = {"attributions": [X], "batch": [X, tmp_path / "out.csv"]}.get(call, [])
            getattr(new_explanation, call)(
                *arguments, **{"data": X[:300]} if call == "search" else {}, progress=progress
            )

    fractions = []
    run_call(lambda stage, fraction: fractions.append(fraction))
    assert fractions == sorted(fractions)
    assert len({round(fraction, 1) for fraction in fractions if fraction <= 1}) >= 4
    with pytest.raises(KeyboardInterrupt):
        run_call(lambda stage, fraction: fraction > 0.2 and signal.raise_signal(signal.SIGINT))
