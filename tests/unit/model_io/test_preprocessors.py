"""Models whose transformers were saved apart or in a dictionary, and models of `get_dummies` columns."""

import copy
import pickle

import lightgbm
import numpy as np
import pandas as pd
import pytest
import xgboost
from scipy import sparse
from sklearn.decomposition import PCA
from sklearn.impute import SimpleImputer
from sklearn.linear_model import LogisticRegression
from sklearn.neighbors import KNeighborsRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import LabelEncoder, MinMaxScaler, OneHotEncoder, PolynomialFeatures, StandardScaler
from sklearn.tree import DecisionTreeClassifier, DecisionTreeRegressor

import functree
from functree import InputError
from functree.analysis.builders.preprocessed import assemble_object
from functree.model_io.loader import load_model_file, load_model_object
from functree.schemas.requests import ExplainRequest
from tests.unit.model_io.fitted_models import read_rows

RNG, ROW_COUNT = np.random.default_rng(0), 200
ROWS = pd.DataFrame(
    {
        "age": RNG.integers(18, 80, ROW_COUNT),
        "plan_type": RNG.choice(["basic", "pay_as_you_go", "two year"], ROW_COUNT),
        "income": RNG.normal(50_000, 9000, ROW_COUNT).round(),
        "plan": RNG.choice(["no", "yes"], ROW_COUNT),
    }
)
NUMERIC, TEXT = ["age", "income"], ["plan_type", "plan"]
Y = ROWS.age / 20 + ROWS.income / 9000 + (ROWS.plan == "yes") + ROWS.plan_type.str.len() / 4
SCALER = StandardScaler().fit(ROWS[NUMERIC])
ENCODERS = {name: LabelEncoder().fit(ROWS[name]) for name in TEXT}
ENCODED = ROWS.assign(**{name: encoder.transform(ROWS[name]) for name, encoder in ENCODERS.items()})
FAST = {"probe_rows": 400, "options": {"max_nodes": 4}, "progress": False}


def fit_tree(x):
    return DecisionTreeRegressor(max_depth=4, random_state=0).fit(x, Y)


def scale_numeric(rows):
    return rows.assign(**dict(zip(NUMERIC, SCALER.transform(rows[NUMERIC]).T, strict=True)))


def bind_model(model, steps=(), rows=ROWS, **fields):
    """Return the matched model and the warning codes, for files or objects."""
    table, request = read_rows(rows), ExplainRequest(**fields)
    if assembly := assemble_object(model, steps, table, request, rows):
        matched, notices = load_model_object(assembly.model, rows, *assembly[1:3])[0], assembly.notices
    else:
        matched, notices = load_model_file(model, table, request, preprocessor=steps)[0], ()
    return matched, {notice.code for notice in (*matched.notices, *notices)}


def assert_files_match(expected, model, steps, rows=ROWS, **fields):
    return assert_predictions_match(expected, pickle.dumps(model), list(map(pickle.dumps, steps)), rows, **fields)


def assert_predictions_match(expected, model, steps=(), rows=ROWS, **fields):
    matched, codes = bind_model(model, steps, rows, **fields)
    np.testing.assert_allclose(matched.predict_margins(matched.x)[:, 0], expected, atol=1e-4)
    return codes


@pytest.mark.parametrize(("convert_model", "convert_step"), [(copy.copy, pickle.dumps), (pickle.dumps, pickle.dumps)])
def test_steps_of_some_columns_are_matched_by_name(convert_model, convert_step):
    encoder = OneHotEncoder(drop="first", sparse_output=False).set_output(transform="pandas").fit(ROWS[TEXT])
    x = pd.concat([encoder.transform(ROWS[TEXT]), scale_numeric(ROWS)[NUMERIC]], axis=1)
    model, steps = fit_tree(x), [convert_step(SCALER), convert_step(encoder)]
    assert not assert_predictions_match(model.predict(x), convert_model(model), steps, ROWS.assign(extra=1.5))


def test_native_booster_file_follows_a_scaler_and_label_encoders():
    model = xgboost.XGBRegressor(n_estimators=2, max_depth=3, n_jobs=1).fit(x := scale_numeric(ENCODED), Y)
    content = bytes(model.get_booster().save_raw("json"))
    for steps in (
        [pickle.dumps(ENCODERS), pickle.dumps(SCALER)],
        [pickle.dumps(SCALER), *map(pickle.dumps, ENCODERS.values())],
    ):
        assert not assert_predictions_match(model.predict(x), content, steps)


def test_order_of_partly_transformed_columns_is_not_guessed():
    encoder = OneHotEncoder(sparse_output=False).fit(ROWS[TEXT])
    model = fit_tree(x := np.hstack([encoder.transform(ROWS[TEXT]), SCALER.transform(ROWS[NUMERIC])]))
    with pytest.raises(InputError, match=r"ambiguous.*\['age', 'income', 'plan_type', 'plan'\].*`model_columns`"):
        bind_model(model, [SCALER, encoder])
    assert_files_match(model.predict(x), model, [SCALER, encoder], model_columns=[*TEXT, *NUMERIC])


@pytest.mark.parametrize("convert", [sparse.csr_matrix, np.asarray])
def test_xgboost_receives_indicators_in_the_sparsity_of_training(convert):
    encoder = OneHotEncoder().fit(ROWS[TEXT])
    model = xgboost.XGBRegressor(n_estimators=2, max_depth=3, n_jobs=1).fit(
        x := convert(encoder.transform(ROWS[TEXT]).toarray()), Y
    )
    assert_predictions_match(model.predict(x), model, [encoder])
    assert_predictions_match(model.predict(x), pickle.dumps({"model": model, "encoder": encoder}))


def test_scaler_without_names_is_checked_against_its_statistics():
    scaler = StandardScaler().fit(ROWS[NUMERIC].to_numpy())
    model = fit_tree(x := scale_numeric(ENCODED))
    assert assert_files_match(model.predict(x), model, [scaler, ENCODERS]) == {"columns_by_position"}
    reordered = ROWS[ROWS.columns[::-1]]
    with pytest.raises(InputError, match=r"do not fit the order 'income', 'age'. They fit 'age', 'income'"):
        bind_model(model, [scaler, ENCODERS], reordered)
    assert_files_match(model.predict(x), model, [{("age", "income"): scaler}, ENCODERS], reordered)


def test_table_that_is_already_scaled_is_rejected_unless_predictions_verify_it():
    model, rows = fit_tree(SCALER.transform(ROWS[NUMERIC])), scale_numeric(ROWS)
    with pytest.raises(InputError, match=r"StandardScaler was fitted on other values.*'income' has the center"):
        bind_model(model, [SCALER], rows)
    expected = model.predict(SCALER.transform(rows[NUMERIC]))
    assert_files_match(expected, model, [SCALER], rows, predictions=expected.tolist())


@pytest.mark.parametrize(
    "make_bundle",
    [
        lambda model, scaler: {"model": model, "scaler": scaler, "encoders": ENCODERS, "features": list(ROWS)},
        lambda model, scaler: (
            {"le_plan": ENCODERS["plan"], "le": ENCODERS["plan_type"], "a": (scaler, model, list(ROWS))}
            | {"columns": list(ROWS)}
        ),
        lambda model, scaler: (model, scaler, *ENCODERS.values(), list(ROWS)),
    ],
)
def test_bundle_with_a_scaler_and_label_encoders_is_read(make_bundle):
    scaler = MinMaxScaler().fit(ENCODED.to_numpy())
    model = fit_tree(x := scaler.transform(ENCODED.to_numpy()))
    content = pickle.dumps(make_bundle(model, scaler))
    assert assert_predictions_match(model.predict(x), content, rows=ROWS[ROWS.columns[::-1]]) == {"bundled_steps"}


def test_order_of_bundled_steps_follows_from_their_statistics():
    rows = ROWS[NUMERIC].mask(np.eye(ROW_COUNT, 2, dtype=bool))
    imputer = SimpleImputer().set_output(transform="pandas").fit(rows)
    scaler = StandardScaler().fit(imputer.transform(rows))
    model = fit_tree(x := scaler.transform(imputer.transform(rows)))
    assert_predictions_match(model.predict(x), pickle.dumps([scaler, model, imputer]), rows=rows)
    constant_imputer = SimpleImputer(strategy="constant").fit(rows)
    with pytest.raises(InputError, match=r"ambiguous. It may be StandardScaler then SimpleImputer, or.*`preprocessor`"):
        bind_model(pickle.dumps([scaler, model, constant_imputer]), rows=rows)


@pytest.mark.parametrize(
    ("others", "message"),
    [
        ({"scaler_y": StandardScaler().fit(Y.to_frame("y"))}, "transform the target"),
        ({"unused": StandardScaler().fit(ROWS[NUMERIC] * 1000)}, "fitted on other values"),
        ({"scaler": SCALER}, "trained without the scaler"),
        ({"other": fit_tree(ENCODED)}, "Save one model"),
        ({"encoder": LabelEncoder().fit(range(18, 80))}, "target or of 'age'"),
    ],
)
def test_bundle_with_an_object_that_does_not_fit_is_rejected(others, message):
    with pytest.raises(InputError, match=message):
        bind_model(pickle.dumps({"model": fit_tree(ROWS[NUMERIC])} | others))


def test_logistic_regression_of_raw_columns_is_not_read_behind_a_bundled_scaler():
    model = LogisticRegression().fit(ROWS[["income"]], Y + RNG.normal(0, 2, ROW_COUNT) > Y.median())
    with pytest.raises(InputError, match="trained without the scaler"):
        bind_model(pickle.dumps({"model": model, "scaler": SCALER}))


def test_scaler_that_is_also_a_step_of_the_pipeline_is_applied_once():
    model = make_pipeline(SCALER, fit_tree(SCALER.transform(ROWS[NUMERIC])))
    assert not assert_predictions_match(model.predict(ROWS[NUMERIC]), pickle.dumps({"model": model, "scaler": SCALER}))


def test_label_encoder_that_fits_two_columns_is_rejected():
    model = fit_tree(ENCODED[["plan"]].assign(other=ENCODED.plan))
    with pytest.raises(InputError, match="fits each of the columns 'plan', 'other'"):
        bind_model(model, [ENCODERS["plan"]], ROWS.assign(other=ROWS.plan))


def test_target_encoder_names_the_classes_unless_it_may_be_that_of_an_input():
    encoder = LabelEncoder().fit(["high", "low"])
    model = DecisionTreeClassifier(max_depth=2).fit(ENCODED, Y.median() > Y)
    model.classes_ = np.arange(2)
    matched, _ = bind_model(pickle.dumps({"model": model, "target_encoder": encoder}), rows=ENCODED)
    assert matched.source.classes == ("high", "low")
    matched, codes = bind_model(pickle.dumps({"model": model, "encoder": encoder}), rows=ENCODED)
    assert (matched.source.classes, codes) == ((0, 1), {"unused_encoder"})


@pytest.mark.parametrize("options", [{}, {"drop_first": True}, {"dummy_na": True}])
def test_dummy_columns_are_matched_to_the_raw_table(options):
    rows = ROWS.assign(plan=ROWS.plan.mask(ROWS.age > 70), floor=ROWS.age % 3)
    x = pd.get_dummies(rows, columns=[*TEXT, "floor"], **options)
    model = lightgbm.LGBMRegressor(n_estimators=5, min_child_samples=3, n_jobs=1, verbose=-1).fit(x, Y + rows.floor)
    matched, codes = bind_model(model.booster_.model_to_string().encode(), rows=rows)
    np.testing.assert_allclose(matched.predict_margins(matched.x)[:, 0], model.predict(x))
    assert not codes
    assert [(feature.name, bool(feature.levels)) for feature in matched.model.features] == [
        (name, name not in NUMERIC) for name in rows
    ]


def test_dummy_level_that_the_table_lacks_is_known_to_later_queries():
    rows = ROWS.drop(columns="plan")
    scaler = StandardScaler().fit(x := pd.get_dummies(rows, drop_first=True))
    model = fit_tree(scaler.transform(x))
    explanation = functree.explain(rows[rows.plan_type != "two year"], model={"model": model, "scaler": scaler})
    predictions = explanation.predict(rows, as_frame=True).iloc[:, -1]
    np.testing.assert_allclose(predictions, model.predict(scaler.transform(x)))


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        (ROWS.assign(plan=ROWS.plan.replace("no", "type_basic")), "'plan_type_basic' is ambiguous.*of 'plan' or"),
        (ROWS.assign(plan=ROWS.plan.replace("no", "No")), "level 'no' of 'plan', and the table has 'No'"),
        (ROWS.assign(plan=ROWS.age), "reads the columns 'plan_no', 'plan_yes'"),
    ],
)
def test_dummy_with_an_unclear_source_is_rejected(rows, message):
    with pytest.raises(InputError, match=message):
        bind_model(pickle.dumps(fit_tree(pd.get_dummies(ROWS))), rows=rows)


def test_engineered_column_is_not_taken_for_a_dummy():
    model = fit_tree(pd.get_dummies(ROWS).assign(age_20=ROWS.age // 20).drop(columns="age"))
    with pytest.raises(InputError, match="reads the column 'age_20'"):
        bind_model(model)


@pytest.mark.parametrize(("convert_model", "convert_step"), [(pickle.dumps, copy.copy), (pickle.dumps, pickle.dumps)])
def test_linear_model_after_dummies_and_polynomial_features_is_exact(convert_model, convert_step):
    scaler = StandardScaler().fit(x := pd.get_dummies(ROWS, drop_first=True))
    expansion = PolynomialFeatures().fit(scaler.transform(x))
    model = LogisticRegression().fit(x := expansion.transform(scaler.transform(x)), Y.median() < Y)
    steps = [convert_step(scaler), convert_step(expansion)]
    assert_predictions_match(model.decision_function(x), convert_model(model), steps)


def test_called_model_takes_raw_rows_also_after_loading(tmp_path):
    scaler = StandardScaler().fit(x := pd.get_dummies(ROWS, drop_first=True))
    model = KNeighborsRegressor().fit(scaler.transform(x), Y)
    functree.explain(ROWS, model=model, preprocessor=scaler, **FAST).save(tmp_path / "saved.json")
    (tmp_path / "scaler.pkl").write_bytes(pickle.dumps(scaler))
    loaded = functree.load(tmp_path / "saved.json", model=model, preprocessor=tmp_path / "scaler.pkl")
    np.testing.assert_allclose(loaded.predict(ROWS, as_frame=True).iloc[:, -1], model.predict(scaler.transform(x)))


@pytest.mark.filterwarnings("ignore:The model was explained through probes")
def test_model_file_after_a_step_that_mixes_columns_is_called(tmp_path):
    projection = PCA().fit(scaled := SCALER.transform(ROWS[NUMERIC]))
    model = fit_tree(x := projection.transform(scaled))
    (tmp_path / "model.pkl").write_bytes(pickle.dumps(model))
    explanation = functree.explain(ROWS, model=tmp_path / "model.pkl", preprocessor=[SCALER, projection], **FAST)
    np.testing.assert_allclose(explanation.predict(ROWS, as_frame=True).iloc[:, -1], model.predict(x))


@pytest.mark.parametrize(
    ("step", "message"),
    [
        (StandardScaler(), "not fitted"),
        (fit_tree(ENCODED), "not a fitted transformer"),
        (3, "not a fitted transformer"),
    ],
)
def test_preprocessor_that_is_no_fitted_transformer_is_rejected(step, message):
    with pytest.raises(InputError, match=message):
        bind_model(fit_tree(ENCODED), [step])
