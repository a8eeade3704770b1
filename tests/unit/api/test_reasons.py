"""Reasons for small and large inputs: direction, passthrough columns and output files."""

import io
import json
from contextlib import suppress
from functools import partial
from unittest.mock import Mock

import numpy as np
import pandas as pd
import polars as pl
import pytest
from xgboost import XGBClassifier

import functree
from functree.queries.attributions import AttributionRequest
from functree.queries.query import run_query
from functree.schemas.base import to_json_dict
from functree.tables import sources
from functree.tables.sources import TableSource

RNG = np.random.default_rng(0)
X = pd.DataFrame(RNG.normal(size=(500, 2)).round(2), columns=["age", "dose"])
X.loc[::7, "dose"] = np.nan
X["kind"] = pd.Categorical(RNG.choice(["p", "NA", " q", "7"], len(X)))
X["code"], X["flag"] = pd.Categorical(RNG.choice([1, 2, 30], len(X))), RNG.random(len(X)) < 0.5
X = X.join(pd.get_dummies(pd.Series(RNG.choice(["n", "s", "w"], len(X))), prefix="side", dtype=int))
Y = X.age * X.dose.fillna(1) + (X.kind == "p") + X.side_n - X.flag + (X.code == 2) > 0.5
FAST_FIT = {"probe_rows": 800, "options": {"max_nodes": 6, "trees": 1}}
EDGE_CASE_VALUES = [None, np.nan, np.inf, 0, 1, 2.0, -1, True, "p", " q", "q", "NA", "7", 7, "1.5", "", 2**70]


@pytest.fixture(scope="module")
def model():
    return XGBClassifier(n_estimators=20, max_depth=3, enable_categorical=True).fit(X, Y)


@pytest.fixture(scope="module")
def exact(model):
    return functree.explain(X, model=model, **FAST_FIT)


@pytest.fixture(scope="module", params=["exact", "surrogate", "missing codes"])
def any_explanation(request, exact):
    read = {"missing": ["-1", "7"]} if request.param == "missing codes" else None
    return exact if request.param == "exact" else functree.explain(X, target=Y, read=read, options=FAST_FIT["options"])


class TableReaderCalledError(Exception):
    """Aborts a call that does not take the fast path."""


def get_reply_or_error(call):
    try:
        return call()
    except functree.InputError as error:
        return str(error)


@pytest.mark.slow
def test_fast_path_for_few_rows_matches_the_table_reader(any_explanation, monkeypatch):
    rows = X.astype(object).where(X.notna(), None).to_dict("records")
    modified_rows = [
        rows[n] | {X.columns[n % X.shape[1]]: EDGE_CASE_VALUES[n // X.shape[1]]}
        for n in range(len(EDGE_CASE_VALUES) * X.shape[1])
    ]
    split_table = {"columns": list(X), "data": [list(row.values()) for row in rows[:3]]}
    frames = [X[:1], X[:16], X.iloc[3], pl.DataFrame(rows[:2]), X[:2].astype({"age": "float32"})]

    def get_json_attributions(value):
        return to_json_dict(
            run_query(any_explanation._analysis, AttributionRequest(top=2), {"data": TableSource(value)})
        )

    def get_python_attributions(value):
        return any_explanation.attributions(value, top=2)

    calls = [partial(get_python_attributions, value) for value in modified_rows + frames]
    calls += [partial(get_json_attributions, value) for value in (*modified_rows, split_table, rows[:4])]
    fast_replies = []
    with monkeypatch.context() as patch:
        patch.setattr(TableSource, "read", Mock(side_effect=TableReaderCalledError))
        for call in calls:
            with suppress(TableReaderCalledError):
                fast_replies.append((call, get_reply_or_error(call)))
    assert len(fast_replies) > 30
    monkeypatch.setattr(TableSource, "to_records", lambda _: None)
    for call, reply in fast_replies:
        assert reply == get_reply_or_error(call)


def test_typical_row_bypasses_the_table_reader(exact, monkeypatch):
    monkeypatch.delattr(TableSource, "read")
    for row in (X[:1], X.iloc[1].to_dict() | {"id": "A-1"}):
        assert exact.predict(row)[0] == pytest.approx(
            (attributions := exact.attributions(row))["base"] + sum(attributions["values"][0])
        )


@pytest.mark.parametrize(("direction", "sign"), [("up", 1), ("down", -1)])
def test_direction_lists_the_largest_reasons_with_that_sign(exact, direction, sign):
    reply = exact.attributions(X, top=3, direction=direction, units="outcome")
    frame = exact.attributions(X, top=3, direction=direction, units="outcome", as_frame=True)
    for values, reasons, (_, row) in zip(reply["values"], reply["reasons"], frame.iterrows(), strict=True):
        signed_values = sorted(
            (
                (sign * value, feature)
                for value, feature in zip(values, reply["features"], strict=True)
                if sign * value > 0
            )
        )
        assert [(sign * reason["value"], reason["feature"]) for reason in reasons] == signed_values[::-1][:3]
        assert row.filter(like="reason").dropna().tolist() == [reason["feature"] for reason in reasons]
    assert {2, 3} <= set(map(len, reply["reasons"]))
    with pytest.raises(functree.InputError, match="Give `top`"):
        exact.attributions(X, direction=direction)


@pytest.mark.parametrize(
    "ids", [["007", "8", "9"], ["1", "2", "A3"], ["NA", "1e5", "1,5"], ["01/02/2024"] * 3, [1, 2, 2**62]]
)
def test_keep_columns_are_copied_unchanged(exact, ids, tmp_path):
    rows = X[:300].assign(id=ids[:2] * 149 + ids[1:]).drop(columns="kind").assign(kind="p")
    rows.to_csv(tmp_path / "rows.csv", index=False)
    for data in (rows, tmp_path / "rows.csv"):
        assert exact.attributions(data, keep="id")["kept"] == {"id": rows.id.tolist()}
        table = pl.read_parquet(exact.attributions(data, keep="id", format="parquet"))
        assert table["id"].to_list() == rows.id.tolist()
    assert exact.attributions(rows[-2:], keep="id")["kept"] == {"id": ids[1:]}
    with pytest.raises(functree.InputError, match=r"keep: .*'ids'"):
        exact.attributions(rows[:1], keep="ids")


def test_table_has_the_keep_columns_the_prediction_and_the_values(exact, model):
    rows = X[:20].assign(id="=1+1")
    text = exact.attributions(rows, keep=["id", "age"], units="outcome", format="csv")
    table = pd.read_csv(io.BytesIO(text))
    assert list(table)[:5] == ["id", "age", "prediction", "age_", "dose"]
    assert set(table.id) == {"'=1+1"}
    np.testing.assert_allclose(table.prediction, model.predict_proba(X[:20])[:, 1], atol=1e-6)
    with pytest.warns(UserWarning, match="outside the range"):
        exact.attributions(rows.assign(age=99.0), format="csv")


@pytest.mark.parametrize("fields", [{}, {"top": 9, "direction": "up", "interactions": 2}])
@pytest.mark.parametrize("suffix", ["parquet", "csv"])
def test_chunked_batch_equals_the_unchunked_table(exact, fields, suffix, tmp_path, monkeypatch):
    monkeypatch.setattr(sources, "_MAX_PART_ROWS", 64)
    rows = X.assign(id=range(len(X)), kind="p", age=X.age.where(X.index < 448, 99))
    getattr(rows, f"to_{suffix}")(path := tmp_path / f"rows.{suffix}", index=False)
    result = exact.batch(path, tmp_path / "out.parquet", keep="id", **fields)
    with pytest.warns(UserWarning, match="outside"):
        expected = exact.attributions(rows, keep="id", format="parquet", **fields)
    actual = pd.read_parquet(tmp_path / "out.parquet")
    pd.testing.assert_frame_equal(actual, pd.read_parquet(io.BytesIO(expected)))
    assert (result["rows"], result["columns"]) == (len(X), list(actual))
    assert [warning["message"][:19] for warning in result["warnings"]] == ["In rows 449 to 500:"]


def test_batch_that_fails_midway_leaves_the_output_unchanged(exact, tmp_path, monkeypatch):
    monkeypatch.setattr(sources, "_MAX_PART_ROWS", 64)
    (output_path := tmp_path / "out.csv").write_text("before")
    X.assign(age=X.age.astype(str).where(X.index < 448, "old")).to_parquet(tmp_path / "rows.parquet")
    with pytest.raises(functree.InputError, match="'age' must hold numbers"):
        exact.batch(tmp_path / "rows.parquet", output_path)
    with pytest.raises(FileNotFoundError, match=r"none\.parquet"):
        exact.batch(tmp_path / "none.parquet", output_path)
    (tmp_path / "cut.parquet").write_bytes((tmp_path / "rows.parquet").read_bytes()[:-9])
    with pytest.raises(functree.InputError, match="corrupt or truncated"):
        exact.batch(tmp_path / "cut.parquet", output_path)
    assert output_path.read_text() == "before"


def test_summary_tree_is_fitted_lazily_and_identically_after_loading(model, tmp_path):
    explanation = functree.explain(X.assign(w=1 + X.index % 3), model=model, weights="w", **FAST_FIT)
    explanation.save(path := tmp_path / "saved.json")
    assert "The function tree</h2>" not in explanation.html()
    assert functree.compare(explanation, loaded := functree.load(path), rules={"max_change": 0}).passed
    assert not (explanation._analysis.has_summary or loaded._analysis.has_summary)
    assert json.loads(path.read_text())["summary_tree"] is None
    assert loaded.report() == explanation.report()
    assert explanation.report()["outputs"][0]["fidelity"]["r2"] > 0.5
    assert loaded.tree() == explanation.tree()
    assert "The function tree</h2>" in explanation.html()
    functree.explain(X, model=model, summary_tree=True, **FAST_FIT).save(path)
    assert json.loads(path.read_text())["outputs"][0]["nodes"]
