"""An ONNX graph is matched to a table, and gives the predictions of the model that it was converted from."""

import gzip
import io
import pickle
import re

import joblib
import numpy as np
import onnxruntime
import pytest
from onnx import TensorProto, helper
from skl2onnx import to_onnx
from sklearn.compose import make_column_transformer
from sklearn.impute import SimpleImputer
from sklearn.naive_bayes import GaussianNB
from sklearn.neighbors import KNeighborsClassifier
from sklearn.neural_network import MLPRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, StandardScaler
from sklearn.svm import SVC

import functree
from functree.analysis.builders.dispatch import check_build_inputs
from functree.core.errors import InputError
from functree.schemas.read_options import ReadOptions
from functree.schemas.requests import ExplainRequest
from functree.tables.sources import TableSource
from functree_common.frames import normalize_data
from tests.support.onnx_graphs import (
    AMOUNTS,
    LABELS,
    NUMBERS,
    ROWS,
    build_graph,
    build_linear_graph,
    describe_tensor,
    explain_graph,
    get_warning_codes,
)

pytestmark = [pytest.mark.integration, pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")]

SUMS = NUMBERS.to_numpy() @ [2, 3]
THREE_LABELS = np.array(["low", "mid", "top"])[np.digitize(AMOUNTS, np.quantile(AMOUNTS, [1 / 3, 2 / 3]))]


def convert_matrix_model(model, **options):
    return to_onnx(model, NUMBERS.to_numpy("float32")[:1], options=options or None).SerializeToString()


def convert_as_advised(model, rows):
    """Run the code with which the saved ``model`` is rejected. It writes model.onnx."""
    joblib.dump(model, file := io.BytesIO())
    with pytest.raises(InputError) as raised:
        explain_graph(file.getvalue(), rows)
    exec(re.search(r"`(import .*)`", str(raised.value))[1], {"model": model, "X": rows})


def assert_predictions(explanation, rows, expected, **arguments):
    np.testing.assert_allclose(explanation.predict(rows, units="outcome", **arguments), expected, atol=2e-5)


@pytest.mark.parametrize("is_mixed", [False, True], ids=["numeric", "mixed"])
@pytest.mark.parametrize(
    ("estimator", "y", "predict"),
    [
        (KNeighborsClassifier(), LABELS, lambda model, rows: model.predict_proba(rows)[:, 1]),
        (GaussianNB(), LABELS, lambda model, rows: model.predict_proba(rows)[:, 1]),
        (SVC(), LABELS, lambda model, rows: model.decision_function(rows)),
        (
            MLPRegressor(hidden_layer_sizes=4, max_iter=5, random_state=0),
            AMOUNTS,
            lambda model, rows: model.predict(rows),
        ),
    ],
    ids=["knn", "naive_bayes", "svm", "network"],
)
def test_code_in_the_rejection_converts_the_model(estimator, y, predict, is_mixed, tmp_path, monkeypatch):
    steps = make_column_transformer((OneHotEncoder(), ["plan"]), remainder=StandardScaler())
    model, rows = (make_pipeline(steps, estimator), ROWS) if is_mixed else (estimator, NUMBERS)
    monkeypatch.chdir(tmp_path)
    convert_as_advised(model.fit(rows, y), rows)

    explanation = explain_graph("model.onnx", rows, predictions=predict(model, rows))

    new_rows = rows.assign(visits=rows.visits.to_numpy()[::-1])
    assert_predictions(explanation, new_rows, predict(model, new_rows))
    assert ("columns_by_position" in get_warning_codes(explanation)) != is_mixed
    assert ("decision_scores" in get_warning_codes(explanation)) == isinstance(estimator, SVC)


@pytest.mark.parametrize(
    ("shape", "element_type"),
    [((None, 2), TensorProto.DOUBLE), ((1, 2), 1), ((7, 2), 1), (("n", "m"), 1), ((None, 1, 2), 1)],
)
def test_matrix_input_takes_model_columns_in_order(shape, element_type):
    graph = build_linear_graph((3, 2), shape, element_type)
    explanation = explain_graph(graph, ROWS, model_columns=["visits", "net pay"])
    assert_predictions(explanation, ROWS, SUMS)
    assert "columns_by_position" not in get_warning_codes(explanation)


@pytest.mark.parametrize("zipmap", [True, False])
def test_classes_are_named_and_can_be_selected(zipmap):
    model = GaussianNB().fit(NUMBERS, THREE_LABELS)
    explanation = explain_graph(convert_matrix_model(model, zipmap=zipmap), classes=["top", "low"])
    assert_predictions(explanation, NUMBERS, model.predict_proba(NUMBERS)[:, 2], output="top")
    assert [output["name"] for output in explanation.report()["outputs"]] == ["top", "low"]


def test_decision_scores_of_three_classes_are_explained():
    model = SVC().fit(NUMBERS, THREE_LABELS)
    explanation = explain_graph(convert_matrix_model(model))
    assert_predictions(explanation, NUMBERS, model.decision_function(NUMBERS)[:, 1], output="mid")
    assert "decision_scores" in get_warning_codes(explanation)


def test_decision_scores_are_not_relabeled_as_those_of_the_other_class():
    with pytest.raises(InputError, match="scores are those of 'yes'"):
        explain_graph(convert_matrix_model(SVC().fit(NUMBERS, LABELS)), classes=["yes", "no"])


def test_graph_with_only_labels_is_explained_and_checked():
    nodes = [
        helper.make_node("ArgMax", ["X"], ["index"], axis=1),
        helper.make_node("Gather", ["labels", "index"], ["Y"]),
    ]
    graph = build_graph(
        nodes, outputs=[describe_tensor("Y", element_type=TensorProto.INT64)], constants={"labels": [5, 9]}
    )
    is_second = NUMBERS.to_numpy().argmax(axis=1)
    explanation = explain_graph(graph, predictions=np.array([5, 9])[is_second])
    assert_predictions(explanation, NUMBERS, is_second)
    assert "hard_labels" in get_warning_codes(explanation)


def build_named_graph():
    """Return the graph of `2 * net pay + visits + (1 for the code "01", 5 for "NA")`, with an unused input."""
    nodes = [
        helper.make_node(
            "LabelEncoder",
            ["code"],
            ["a"],
            domain="ai.onnx.ml",
            keys_strings=["01", "2", "NA"],
            values_floats=[1.0, 0.0, 5.0],
        ),
        helper.make_node("Cast", ["visits"], ["b"], to=TensorProto.FLOAT),
        helper.make_node("Sum", ["a", "b", "net_pay", "net_pay"], ["Y"]),
    ]
    types = {"code": TensorProto.STRING, "id": TensorProto.STRING, "visits": TensorProto.INT64, "net_pay": 1}
    return build_graph(nodes, [describe_tensor(name, element_type=kind) for name, kind in types.items()])


@pytest.mark.parametrize("codes", [["01", "2", "NA"], [1, 2, 2]])
def test_named_inputs_get_the_spellings_of_the_graph(codes, tmp_path):
    rows = ROWS.assign(code=np.resize(codes, len(ROWS)))
    rows.to_csv(path := tmp_path / "rows.csv", index=False)
    expected = 2 * rows["net pay"] + rows.visits + rows.code.map({"01": 1, 1: 1, "NA": 5}).fillna(0)
    explanation = explain_graph(onnxruntime.InferenceSession(build_named_graph()), path)
    assert_predictions(explanation, path, expected)


@pytest.mark.parametrize(
    ("changes", "expected_message"),
    [
        ({}, "reads the column 'code', which the table lacks"),
        ({"code": "x"}, "does not know the levels 'x' of 'code'"),
        ({"code": "01", "visits": ROWS.visits + 0.5}, r"'visits' as int64, which cannot hold the value \d\.5"),
        ({"code": "01", "visits": ROWS.visits.where(ROWS.member)}, "cannot hold a missing value"),
        ({"code": "01", "net pay": ROWS.plan}, "'net pay' holds text"),
    ],
)
def test_table_that_does_not_fit_is_rejected_before_the_fit(changes, expected_message):
    table = TableSource(normalize_data(ROWS.assign(**changes)), ReadOptions()).read()
    with pytest.raises(InputError, match=expected_message):
        check_build_inputs(table, ExplainRequest(), build_named_graph())


def test_unknown_levels_and_unhandled_missing_values_have_warnings():
    rows = ROWS.assign(code=np.resize(["01", "2", "new", None], len(ROWS)))
    assert {"unseen_category", "missing_not_handled"} <= get_warning_codes(explain_graph(build_named_graph(), rows))


@pytest.mark.parametrize("has_imputer", [False, True])
def test_missing_text_reaches_the_encoder_or_imputer(has_imputer, tmp_path, monkeypatch):
    rows = ROWS[["plan", "net pay"]].assign(plan=ROWS.plan.where(ROWS.member))
    text_steps = make_pipeline(*[SimpleImputer(strategy="most_frequent")] * has_imputer, OneHotEncoder())
    steps = make_column_transformer((text_steps, ["plan"]), remainder="passthrough", sparse_threshold=0)
    model = make_pipeline(steps, GaussianNB(var_smoothing=0.1)).fit(rows, LABELS)
    expected = model.predict_proba(rows)[:, 1]
    if has_imputer:
        model[0].named_transformers_["pipeline"][0].missing_values = ""
    monkeypatch.chdir(tmp_path)
    convert_as_advised(model, rows)
    explanation = explain_graph("model.onnx", rows)
    assert_predictions(explanation, rows, expected)
    assert "missing_not_handled" not in get_warning_codes(explanation)


def test_model_levels_encode_text_for_a_numeric_input():
    rows, levels = ROWS[["net pay", "plan"]], ["basic", " plus", "None"]
    explanation = explain_graph(build_linear_graph(), rows, model_levels={"plan": levels})
    assert_predictions(explanation, rows, 2 * rows["net pay"] + 3 * rows.plan.map(levels.index))
    with pytest.raises(InputError, match="no code for 'gold'"):
        explanation.predict(rows.assign(plan="gold"))


def test_prediction_column_checks_the_graph():
    graph, rows = build_linear_graph(), NUMBERS.assign(score=SUMS.round(2))
    assert "scores_differ" not in get_warning_codes(explain_graph(graph, rows, prediction_column="score"))
    rows.loc[3, "score"] += 1
    assert "scores_differ" in get_warning_codes(explain_graph(graph, rows, prediction_column="score"))
    with pytest.raises(InputError, match="predictions are not the model's"):
        explain_graph(graph, rows[["visits", "net pay", "score"]], prediction_column="score")


def test_class_labels_do_not_pass_as_rounded_probabilities():
    model = GaussianNB().fit(NUMBERS, LABELS == "yes")
    with pytest.raises(InputError, match="predictions are not the model's"):
        explain_graph(convert_matrix_model(model), predictions=model.predict(NUMBERS).astype(int))


def test_session_whose_file_was_overwritten_is_rejected(tmp_path):
    (path := tmp_path / "model.onnx").write_bytes(build_linear_graph())
    session = onnxruntime.InferenceSession(path)
    assert_predictions(explain_graph(session), NUMBERS, SUMS)
    path.write_bytes(build_linear_graph((1, 1)))
    with pytest.raises(InputError, match="may have been overwritten"):
        explain_graph(session)


def test_mlflow_directory_is_read(tmp_path):
    (tmp_path / "MLmodel").write_text("flavors: {onnx: {data: model.onnx}}")
    (tmp_path / "model.onnx").write_bytes(build_linear_graph())
    assert_predictions(explain_graph(tmp_path), NUMBERS, SUMS)


def test_pickled_explanation_keeps_the_graph():
    explanation = explain_graph(onnxruntime.InferenceSession(build_linear_graph()))
    assert_predictions(pickle.loads(pickle.dumps(explanation)), NUMBERS, SUMS, basis="model")


@pytest.mark.parametrize("is_explained_as_graph", [True, False])
def test_saved_explanation_takes_only_an_equal_model(is_explained_as_graph, tmp_path):
    def predict(rows):
        return rows.to_numpy() @ [2, 3]

    graph, path = build_linear_graph(), tmp_path / "saved.json"
    explain_graph(graph if is_explained_as_graph else predict).save(path)
    for model in (gzip.compress(graph), onnxruntime.InferenceSession(graph), predict):
        assert_predictions(functree.load(path, model=model), NUMBERS, SUMS, basis="model")
    with pytest.raises(InputError, match="not the model that was explained"):
        functree.load(path, model=build_linear_graph((2, 4)))
