"""Inputs that could silently produce incorrect results."""

from functools import cache

import lightgbm
import numpy as np
import pandas as pd
import pytest
import xgboost
from scipy.special import expit, log_expit, log_softmax
from sklearn import ensemble, preprocessing
from sklearn.calibration import CalibratedClassifierCV
from sklearn.compose import TransformedTargetRegressor, make_column_transformer
from sklearn.impute import SimpleImputer
from sklearn.linear_model import LinearRegression
from sklearn.pipeline import make_pipeline

import functree
from functree_client import Client
from tests.unit.model_io.fitted_models import make_lightgbm, make_xgboost

pytestmark = pytest.mark.filterwarnings("ignore:The model was explained through probes")

ROW_COUNT = 1000
RNG = np.random.default_rng(0)
X = pd.DataFrame(RNG.normal(size=(ROW_COUNT, 3)), columns=["dose", "age", "noise"])
Y = 2 * X.dose + X.age**2
SHUFFLED = X[["noise", "dose", "age"]]
FAST_FIT = {"options": {"trees": 1, "max_nodes": 6}}
FAST_PROBED_FIT = FAST_FIT | {"probe_rows": 5000}


def get_strengths(explanation, **keywords):
    return {" ".join(effect["features"]): effect["strength"] for effect in explanation.strengths(**keywords)}


def get_warnings(reply):
    reply = reply.report() if hasattr(reply, "report") else reply
    return {warning["code"]: warning for warning in reply["warnings"]}


def save_model_file(model, directory):
    is_xgboost = isinstance(model, xgboost.XGBModel)
    path = directory / ("model.ubj" if is_xgboost else "model.txt")
    (model.get_booster() if is_xgboost else model.booster_).save_model(path)
    return path


@pytest.fixture(params=["library", pytest.param("client", marks=pytest.mark.integration)])
def explain(request):
    if request.param == "library":
        yield functree.explain
    else:
        with Client(request.getfixturevalue("service").url) as client:
            yield client.explain


class PositionalModel:
    """A model that names its columns as CatBoost does, but reads them by position."""

    feature_names_ = ("dose", "age", "noise")

    def predict(self, rows):
        dose, age, _ = np.asarray(rows).T
        return 2 * dose + age**2


class CustomWrapper:
    def __init__(self, inner):
        self.inner = inner

    def predict(self, rows):
        return self.inner.predict(rows)


WRAPPED_MODELS = {
    "target": lambda: TransformedTargetRegressor(make_lightgbm(n_estimators=30)).fit(X, Y),
    "voting": lambda: ensemble.VotingRegressor([("a", make_lightgbm(n_estimators=30))]).fit(X, Y),
    "calibrated": lambda: CalibratedClassifierCV(make_lightgbm("LGBMClassifier"), cv=2).fit(X, Y > 1),
    "linear leaves": lambda: make_lightgbm(linear_tree=True).fit(X, Y),
    "named": PositionalModel,
}


@pytest.mark.parametrize("kind", WRAPPED_MODELS)
def test_model_receives_its_columns_in_training_order(kind, explain):
    effect_strengths = get_strengths(explain(SHUFFLED.assign(extra=Y), model=WRAPPED_MODELS[kind](), **FAST_PROBED_FIT))
    assert effect_strengths["dose"] > 0.7
    assert effect_strengths.get("noise", 0) < 0.05
    assert "extra" not in effect_strengths


def test_column_order_holds_for_methods_wrappers_and_unnamed_models(explain):
    named_model, unnamed_model = make_lightgbm(n_estimators=30).fit(X, Y), LinearRegression().fit(X.to_numpy(), Y)
    renamed_rows = SHUFFLED.add_prefix("my ")
    for rows, source in (
        (SHUFFLED, {"predict": named_model.predict}),
        (SHUFFLED, {"model": CustomWrapper(named_model)}),
        (SHUFFLED, {"model": lambda batch: unnamed_model.predict(batch.values), "model_columns": list(X)}),
        (renamed_rows, {"model": LinearRegression().fit(X, Y), "model_columns": X.add_prefix("my ")}),
    ):
        assert explain(rows, **source, **FAST_PROBED_FIT).strengths()[0]["features"] == [rows.columns[1]]


def test_mismatched_columns_are_rejected_or_issue_a_warning():
    with pytest.raises(functree.InputError, match=r"'age'.*model_columns"):
        functree.explain(SHUFFLED.rename(columns={"age": "years"}), model=PositionalModel())
    with pytest.warns(UserWarning, match="table's order"):
        functree.explain(X.rename(columns={"age": "years"}), model=PositionalModel(), **FAST_PROBED_FIT)


@pytest.mark.parametrize("role", ["target", "predictions", "weights", "group_by"])
def test_values_with_a_reordered_index_are_rejected(role):
    rows = X.sort_values("age")
    source = {} if role in ("target", "predictions") else {"target": Y.loc[rows.index]}
    with pytest.raises(functree.InputError, match=rf"{role}\.loc\[rows.index\].*to_numpy"):
        functree.explain(rows, **source, **{role: Y.abs()})


def test_values_with_other_index_labels_are_matched_by_position():
    assert get_strengths(functree.explain(X.set_axis(X.index + 5), target=Y, **FAST_FIT))["dose"] > 0.7


@pytest.mark.parametrize(("urgent_fraction", "extra_column_count"), [(0.2, 0), (0.03, 60)])
def test_free_text_that_a_model_uses_is_a_feature_and_fails_the_gate(explain, urgent_fraction, extra_column_count):
    rng = np.random.default_rng(1)
    notes = [f"ticket {n} {'urgent' * int(rng.random() < urgent_fraction)}" for n in range(ROW_COUNT)]
    rows = X.join(pd.DataFrame(rng.normal(size=(ROW_COUNT, extra_column_count))).add_prefix("x")).assign(note=notes)
    base = explain(rows, predict=lambda batch: batch.dose, **FAST_FIT)
    candidate = explain(rows, predict=lambda batch: batch.dose + batch.note.str.contains("urgent"), **FAST_FIT)
    assert get_warnings(base)["id_column"]["features"] == ["note"]
    assert get_warnings(candidate)["opaque_column"]["features"] == ["note"]
    sd = rows.note.str.contains("urgent").std()
    assert get_strengths(candidate)["note"] == pytest.approx(sd / np.hypot(sd, X.dose.std()), abs=0.04)
    if explain is functree.explain:
        result = functree.compare(base, candidate, rules={"max_change": 0.1}).result
        assert ["note"] in [violation["features"] for violation in result["violations"]]


def test_log_probabilities_show_no_interaction():
    def predict_two_classes(rows):
        score = 2 * (rows.dose + rows.age)
        return np.column_stack([log_expit(-score), log_expit(score)])

    explanation = functree.explain(X, predict=predict_two_classes, **FAST_PROBED_FIT)
    assert get_strengths(explanation).get("dose age", 0) < 0.01
    assert (explanation.report()["scale"], "log_probabilities" in get_warnings(explanation)) == ("logit", True)
    three_class_predictions = log_softmax(X.to_numpy(), axis=1)
    assert functree.explain(X, predictions=three_class_predictions, **FAST_FIT).report()["scale"] == "logit"


@pytest.mark.parametrize(
    "pack_outputs",
    [
        lambda mean, sd: [np.column_stack([mean, sd])],
        lambda mean, sd: [mean, sd],
        lambda mean, sd: (mean.to_numpy(), sd.to_numpy()),
        lambda mean, sd: np.column_stack([mean, sd]).tolist(),
        lambda mean, sd: list(np.column_stack([mean, sd])),
        lambda mean, sd: list(np.column_stack([mean, sd])[:, None, :].transpose(2, 0, 1)),
    ],
)
def test_mean_and_standard_deviation_are_two_outputs(pack_outputs):
    report = functree.explain(
        X, predict=lambda batch: pack_outputs(3 * batch.dose, expit(batch.age)), **FAST_PROBED_FIT
    ).report()
    assert report["scale"] == "identity"
    assert [output["effects"][0]["features"] for output in report["outputs"]] == [["dose"], ["age"]]


LEVEL_SPELLINGS = [
    [" x", "x", "y "],
    ["cafe\u0301", "tea", "caf"],
    ["5%", "10%", "15%"],
    ["$500", "$1,000", "$20"],
    ["08:00", "12:30", "17:00"],
    ["1", "2", "None"],
    ["NA", "n/a", "west"],
]


@pytest.mark.filterwarnings("ignore:.*left out")
@pytest.mark.parametrize("levels", LEVEL_SPELLINGS)
@pytest.mark.parametrize("title", ["", "Sales by plan\n\n"])
def test_csv_levels_are_matched_to_the_model_spelling(levels, title, explain, tmp_path):
    codes = np.arange(ROW_COUNT) % 3
    rows = X.assign(plan=pd.Categorical.from_codes(codes, levels))
    model = (make_lightgbm() if title else make_xgboost()).fit(rows, X.dose + 3 * codes)
    if not title and xgboost.__version__ < "3.2":
        pytest.skip("This XGBoost does not store levels.")
    (path := tmp_path / "rows.csv").write_text(title + rows.to_csv(index=False), encoding="utf-8")
    explanation = explain(path, model=save_model_file(model, tmp_path), **FAST_FIT)
    assert set(get_warnings(explanation)) <= {"rows_skipped"}
    np.testing.assert_allclose(explanation.predict(path), model.predict(rows), atol=1e-5)
    mean = explanation.attributions(rows[:1])["base"]
    assert mean == pytest.approx(model.predict(rows).mean(), abs=1e-5)


def test_numerically_equal_levels_are_rejected_with_a_remedy(tmp_path):
    rows = X.assign(version=pd.Categorical(np.tile(["1.1", "1.10"], ROW_COUNT // 2)))
    model = make_lightgbm().fit(rows, rows.version == "1.1")
    rows.to_csv(path := tmp_path / "rows.csv", index=False)
    with pytest.raises(functree.InputError, match="read option `text`"):
        functree.explain(path, model=save_model_file(model, tmp_path))
    explanation = functree.explain(path, model=save_model_file(model, tmp_path), read={"text": ["version"]})
    np.testing.assert_allclose(explanation.predict(path), model.predict(rows))


def test_row_labels_and_zero_padded_codes_are_read_as_numeric_model_inputs(tmp_path):
    X.assign(zip=[f"{n % 50:05}" for n in range(ROW_COUNT)]).to_csv(path := tmp_path / "rows.csv")
    rows = pd.read_csv(path)
    model = make_xgboost().fit(rows, rows.zip + rows["Unnamed: 0"] / 20)
    with pytest.raises(functree.InputError, match="keep_index"):
        functree.explain(path, model=save_model_file(model, tmp_path))
    explanation = functree.explain(path, model=save_model_file(model, tmp_path), read={"keep_index": True})
    with pytest.warns(UserWarning, match="column_1"):
        np.testing.assert_allclose(explanation.predict(path), model.predict(rows), atol=1e-4)


def fit_size_and_shop_model(sizes, shops):
    rng = np.random.default_rng(2)
    size = pd.Categorical(rng.choice(sizes, ROW_COUNT), sizes, ordered=True)
    rows = pd.DataFrame({"size": size, "shop": rng.choice(shops, ROW_COUNT)})
    y = size.codes**2 + (rows.shop == 2)
    return rows, make_lightgbm().fit(rows, y, categorical_feature=["shop"])


def test_ordered_category_is_distinguished_from_declared_categorical_codes(tmp_path):
    rows, model = fit_size_and_shop_model([1, 2, 3], [1, 2, 3])
    for model_source in (model, save_model_file(model, tmp_path)):
        for data in (rows, rows.astype(int)):
            predictions = functree.explain(data, model=model_source).predict(data)
            np.testing.assert_allclose(predictions, model.predict(rows))


def test_model_file_with_ambiguous_categorical_columns_is_rejected(tmp_path):
    rows, model = fit_size_and_shop_model([2, 0, 1], [0, 1, 2])
    with pytest.raises(functree.InputError, match=r"'size', 'shop'.*model_levels"):
        functree.explain(rows.astype(int), model=(path := save_model_file(model, tmp_path)))
    explanation = functree.explain(rows.astype(int), model=path, model_levels={"size": [2, 0, 1]})
    np.testing.assert_allclose(explanation.predict(rows), model.predict(rows))


PIPELINE_STEPS = {
    "sentinel": (SimpleImputer(missing_values=-999, add_indicator=True), [-999, 1, 2, 3, 4, 5]),
    "inner sentinel": (SimpleImputer(missing_values=4, strategy="median"), [1, 2, 3, 4, 5, 6]),
    "bins": (preprocessing.KBinsDiscretizer(6, strategy="uniform"), [1, 2, 3, 4, 5, 6]),
    "one-hot": (preprocessing.OneHotEncoder(drop="first", handle_unknown="ignore"), range(1, 7)),
    "strict": (preprocessing.OneHotEncoder(drop="first"), [1, 2, 3, 4, 5, 6]),
    "text": (
        make_pipeline(
            SimpleImputer(missing_values="?", strategy="most_frequent"),
            preprocessing.OneHotEncoder(handle_unknown="ignore"),
        ),
        ["a", "b", "c", "c", "?", "e"],
    ),
}


@cache
def fit_pipeline(kind):
    """Return a pipeline with the step ``kind``, its rows, and each row's index among the step's values."""
    step, values = PIPELINE_STEPS[kind]
    codes = np.arange(ROW_COUNT) % 6
    rows = pd.DataFrame({"v": np.array(values, object)[codes], "k": codes % 5 + np.arange(ROW_COUNT) % 7})
    rows = rows.infer_objects()
    other_encoder = preprocessing.OneHotEncoder(handle_unknown="ignore")
    steps = make_column_transformer((step, ["v"]), (other_encoder, ["k"]), sparse_threshold=0)
    model = make_pipeline(steps, ensemble.RandomForestRegressor(3, random_state=0))
    return model.fit(rows, codes**2 % 7 + rows.k % 3), rows, codes


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("exported_codes", [[1], [1, 2], [0, 5]])
@pytest.mark.parametrize("kind", PIPELINE_STEPS)
@pytest.mark.slow
def test_export_is_correct_for_values_absent_from_its_rows(kind, exported_codes, tmp_path):
    model, rows, codes = fit_pipeline(kind)
    functree.export_model(model, rows[np.isin(codes, exported_codes)], path := tmp_path / "model.json")
    np.testing.assert_allclose(functree.explain(rows, model=path).predict(rows), model.predict(rows))


@pytest.mark.parametrize("form", ["zero", "missing", "signed", "reason"])
def test_feature_that_determines_the_label_is_a_likely_leak(form):
    label = X.noise > 0.8
    refund = {
        "zero": np.exp(X.age) * label,
        "missing": np.exp(X.age).where(label),
        "signed": X.age * label,
        "reason": np.where(label, np.where(X.age > 0, "late", "broken"), "none"),
    }[form]
    explanation = functree.explain(X[["dose"]].assign(refund=refund), target=label, **FAST_FIT)
    assert get_warnings(explanation)["likely_leak"]["features"] == ["refund"]


@pytest.mark.parametrize("is_exact", [True, False])
def test_new_rows_with_another_unit_or_missing_values_warn_about_the_column(is_exact):
    rows = X.assign(dose=np.exp(X.dose) + 1, age=X.age.where(X.noise < 1.5))
    source = {"model": make_xgboost().fit(rows, Y)} if is_exact else {"target": Y[:800]}
    explanation = functree.explain(rows[:800], **source, **FAST_FIT)
    new_rows = rows[800:]
    assert not explanation.attributions(new_rows)["warnings"]
    for modified_rows, code, name in (
        (new_rows.assign(dose=new_rows.dose * 1609), "extrapolation", "dose"),
        (new_rows[:1].assign(dose=1609), "extrapolation", "dose"),
        (new_rows.assign(dose=new_rows.dose / 1609), "extrapolation", "dose"),
        (new_rows.assign(age=np.nan), "more_missing", "age"),
        (new_rows.assign(dose=np.nan), "more_missing" if is_exact else "unseen_missing", "dose"),
    ):
        (warning,) = explanation.attributions(modified_rows)["warnings"]
        assert (warning["code"], warning["features"]) == (code, [name])
        with pytest.warns(UserWarning, match=f"'{name}'"):
            explanation.predict(modified_rows)


YEARS = np.random.default_rng(3).uniform(0.1, 9, ROW_COUNT)
CLAIMS = np.random.default_rng(4).poisson(YEARS * np.exp(X.dose / 2))
POLICY_ROWS = X.assign(years=YEARS)


def test_model_with_exposure_gives_the_rate_consistent_with_its_base_margin(explain, tmp_path):
    model = make_xgboost(objective="count:poisson", base_score=3).fit(X, CLAIMS, base_margin=np.log(YEARS))
    expected = model.predict(X, base_margin=np.log(YEARS))
    for source in (
        {"model": model},
        {"model": save_model_file(model, tmp_path)},
        {"model": save_model_file(model, tmp_path), "predictions": expected},
    ):
        explanation = explain(POLICY_ROWS, exposure="years", **source, **FAST_FIT)
        np.testing.assert_allclose(np.exp(explanation.predict(X)) * YEARS, expected, rtol=1e-4)
        assert ("base_margin" in get_warnings(explanation)) == ("predictions" not in source)
        assert explanation.report()["exposure"] == "years"


def test_known_predictions_identify_a_rate_model_and_an_offset(tmp_path):
    rate_model = make_xgboost(objective="count:poisson").fit(X, CLAIMS / YEARS, sample_weight=YEARS)
    known_predictions = rate_model.predict(X) * YEARS
    explanation = functree.explain(POLICY_ROWS, model=rate_model, exposure="years", predictions=known_predictions)
    np.testing.assert_allclose(np.exp(explanation.predict(X)), rate_model.predict(X), rtol=1e-4)
    model = lightgbm.LGBMRegressor(objective="poisson", n_estimators=5, verbose=-1, n_jobs=1)
    path = save_model_file(model.fit(X, CLAIMS, init_score=np.log(YEARS)), tmp_path)
    for factor, expected_message in ((YEARS, "logarithm of 'years'. Give that"), (3, "a constant")):
        with pytest.raises(functree.InputError, match=f"by an offset.*{expected_message}"):
            functree.explain(POLICY_ROWS, model=path, predictions=model.predict(X) * factor)
    with pytest.raises(functree.InputError, match="log scale"):
        functree.explain(POLICY_ROWS, model=make_xgboost().fit(X, Y), exposure="years")


def test_exact_report_warns_about_nearly_collinear_features():
    rows = X.assign(twin=X.dose + X.noise / 10)
    warnings = get_warnings(functree.explain(rows, model=make_xgboost().fit(rows, Y), **FAST_FIT))
    assert warnings["collinear_features"]["features"] == ["dose", "twin"]
    assert "retrain" in warnings["collinear_features"]["message"]
    assert not get_warnings(functree.explain(X, model=make_xgboost().fit(X, Y), **FAST_FIT))


def test_model_bootstrap_warns_that_the_model_is_not_refitted():
    bootstrap_options = {"replicates": 2, "variants": [{"name": "same"}]}
    model = make_xgboost().fit(X, np.random.default_rng(0).permutation(Y))
    bootstrap = functree.explain(X[:200], model=model, **FAST_FIT).bootstrap(**bootstrap_options)
    assert "`evaluate`" in get_warnings(bootstrap)["model_not_refitted"]["message"]
    assert not get_warnings(functree.explain(X[:200], target=Y[:200], **FAST_FIT).bootstrap(**bootstrap_options))


def test_attributions_include_the_baseline_mean_and_the_base():
    model = make_xgboost("XGBClassifier").fit(X, Y > 2)
    attributions = functree.explain(X, model=model).attributions(X[:3], baseline=X[500:], units="outcome")
    assert attributions["baseline_mean"] == pytest.approx(model.predict_proba(X[500:])[:, 1].mean())
    assert attributions["base"] == pytest.approx(expit(model.predict(X[500:], output_margin=True).mean()))


@pytest.mark.parametrize(
    ("model", "y"),
    [
        (ensemble.AdaBoostRegressor(n_estimators=3), Y),
        (ensemble.StackingRegressor([("a", make_xgboost())], cv=2), Y),
        (CalibratedClassifierCV(ensemble.HistGradientBoostingClassifier(max_iter=3), cv=2), Y > 1),
    ],
)
def test_probed_tree_model_reports_why_it_is_not_exact(model, y):
    with pytest.warns(UserWarning, match=type(model).__name__):
        explanation = functree.explain(X, model=model.fit(X, y), **FAST_PROBED_FIT)
    assert type(model).__name__ in get_warnings(explanation)["not_exact"]["message"]


def test_an_isolation_forest_is_explained_by_its_score():
    model = ensemble.IsolationForest(n_estimators=20, random_state=0).fit(X)
    explanation = functree.explain(X, model=model, probe_rows=5000)
    assert np.corrcoef(explanation.predict(X), model.score_samples(X))[0, 1] > 0.9
    assert "hard_labels" not in get_warnings(explanation)


@pytest.mark.parametrize(
    "reformat",
    [
        lambda text: text.replace(",", ", "),
        lambda text: text.replace("New York", "New\xa0York", 1),
        lambda text: text.replace("5", "\N{FULLWIDTH DIGIT FIVE}", 3),
        lambda text: text.replace("\n", "\n-,-,-,\n", 1),
    ],
)
def test_csv_formatting_variants_are_read_identically(reformat, tmp_path):
    rows = X.assign(town=pd.Categorical.from_codes(np.arange(ROW_COUNT) % 3, ["Köln", "NA", "New York"]))
    model = make_xgboost().fit(rows, X.dose + rows.town.cat.codes)
    (path := tmp_path / "rows.csv").write_text(reformat(rows.to_csv(index=False)), encoding="utf-8")
    attributions = functree.explain(path, model=save_model_file(model, tmp_path), **FAST_FIT).attributions(path)
    total = attributions["base"] + np.sum(attributions["values"], axis=1)
    np.testing.assert_allclose(total, model.predict(rows), atol=1e-5)
