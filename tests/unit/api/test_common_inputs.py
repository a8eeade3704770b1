"""Common inputs are accepted, or rejected with a message that names the cause."""

import errno

import numpy as np
import pandas as pd
import pytest
import xlwt
from scipy.special import softmax
from sklearn.ensemble import RandomForestRegressor
from sklearn.linear_model import LogisticRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OrdinalEncoder

import functree
from functree.ensembles import conditions
from functree_client import Client, ServiceError
from tests.support.explanations import read_rows
from tests.unit.model_io.fitted_models import make_lightgbm, make_xgboost

RNG = np.random.default_rng(0)
X = pd.DataFrame(RNG.normal(size=(1200, 2)), columns=["a", "b"])
FAST_FIT = {"options": {"trees": 1, "max_nodes": 4}}
CODES = RNG.integers(0, 5000, 20_000)
SHOPS = pd.DataFrame({"shop": pd.Categorical([f"s{n}" for n in CODES]), "a": RNG.random(20_000)})
SALES = RNG.normal(size=5000)[CODES] + SHOPS.a


def test_a_category_of_five_thousand_levels_is_exact(monkeypatch):
    booster = make_xgboost(n_estimators=60, max_depth=6).fit(SHOPS, SALES)
    forest = make_pipeline(OrdinalEncoder(), RandomForestRegressor(2, random_state=0))
    for model, rows in ((booster, SHOPS), (forest.fit(SHOPS[["shop"]], SALES), SHOPS[["shop"]])):
        explanation = functree.explain(rows, model=model)
        assert explanation.strengths()[0]["basis"] == "exact"
        np.testing.assert_allclose(explanation.predict(rows), model.predict(rows), atol=1e-5)
    monkeypatch.setattr(conditions, "MAX_EDGES", 1000)
    with pytest.raises(functree.InputError, match="levels of 'shop'"):
        functree.export_model(booster, SHOPS, "unwritten.json")


LABELS = np.array([f"c{n:02}" for n in range(60)])[X.a.rank().astype(int) % 1200 // 20]


def test_subset_of_sixty_classes_can_be_selected(service, tmp_path):
    model, selected_classes = (make_lightgbm("LGBMClassifier", n_estimators=2).fit(X, LABELS), ["c07", "c55", "c30"])
    model.booster_.save_model(path := tmp_path / "model.txt")
    with pytest.raises(functree.InputError, match=r"60 outputs.*`classes`"):
        functree.explain(X, model=path)
    margins = model.predict(X, raw_score=True)
    with Client(service.url) as client:
        for explanation in (
            functree.explain(X, model=model, classes=selected_classes),
            functree.explain(X, model=path, classes=[7, 55, 30], predictions=softmax(margins, 1)),
            client.explain(X, model=model, classes=selected_classes, **FAST_FIT),
        ):
            np.testing.assert_allclose(explanation.predict(X), margins[:, [7, 55, 30]])
            with pytest.raises((ValueError, ServiceError), match="only some were explained"):
                explanation.attributions(X[:1], units="outcome")


@pytest.mark.parametrize("selected_classes", [["c07"], ["c55", "c07"]])
def test_class_subset_can_be_selected_for_a_black_box_and_a_target(selected_classes):
    model = LogisticRegression().fit(X, LABELS)
    explanation = functree.explain(X, model=model, classes=selected_classes, scale="identity", probe_rows=5000)
    assert [output["positive_class"] for output in explanation.report()["outputs"]] == selected_classes
    probabilities = model.predict_proba(X)[:, 7]
    assert np.corrcoef(explanation.predict(X).reshape(len(X), -1)[:, -1], probabilities)[0, 1] > 0.98
    outputs = functree.explain(X, target=LABELS, classes=selected_classes, **FAST_FIT).report()["outputs"]
    assert [output["positive_class"] for output in outputs] == selected_classes


def test_xls_workbook_is_read_and_a_truncated_one_is_rejected(tmp_path):
    workbook = xlwt.Workbook()
    sheet = workbook.add_sheet("rows")
    for row, cells in enumerate([("town", "size"), ("York", 1.5), ("Ély", 2)]):
        for column, cell in enumerate(cells):
            sheet.write(row, column, cell)
    workbook.save(path := tmp_path / "rows.xls")
    assert read_rows(path).frame.rows() == [("York", 1.5), ("Ély", 2.0)]
    content, rng, rejection_count = path.read_bytes(), np.random.default_rng(0), 0
    for size in rng.integers(8, len(content), 30):
        path.write_bytes(content[:size])
        try:
            assert read_rows(path).frame.height <= 2
        except functree.InputError:
            rejection_count += 1
    assert rejection_count > 10


@pytest.mark.parametrize(
    ("signature", "program"),
    [
        (bytes(12) + b"\xc2\xea\x81\x60\xb3\x14", "SAS"),
        (b"HEADER RECORD*******LIBRARY HEADER RECORD", "SAS"),
        (b"$FL2@(#) IBM SPSS STATISTICS", "SPSS"),
        (114, "Stata"),
        (118, "Stata"),
    ],
)
def test_statistics_package_file_is_rejected_with_a_remedy(signature, program, tmp_path):
    path = tmp_path / "rows"
    path.write_bytes(signature) if isinstance(signature, bytes) else X.to_stata(path, version=signature)
    with pytest.raises(functree.InputError, match=f"native format of {program}.*pandas.read_"):
        read_rows(path)


def test_truncated_or_unwritable_saved_file_is_reported(tmp_path, monkeypatch):
    explanation = functree.explain(X, target=X.a, **FAST_FIT)
    explanation.save(path := tmp_path / "saved.json")
    content = path.read_bytes()
    for size in (5, 300, content.index(b"}") + 1, len(content) - 1):
        path.write_bytes(content[:size])
        with pytest.raises(functree.InputError, match=r"saved\.json is truncated"):
            functree.load(path)

    def raise_disk_full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr("shutil.copymode", raise_disk_full)
    with pytest.raises(OSError, match=r"No space left.*saved\.json"):
        explanation.save(path)
