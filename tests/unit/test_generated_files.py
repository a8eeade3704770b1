"""The generated files are up to date, and every docstring example runs."""

import doctest
import inspect

import numpy as np
import pandas as pd
import pytest
from sklearn.ensemble import GradientBoostingRegressor

import functree
from functree_client import Client
from scripts import reference

PUBLIC_OBJECTS = reference.collect_public_objects() | {"functree": functree}


def test_the_generated_files_are_up_to_date():
    stale_files = [path.name for path, text in reference.render_files().items() if path.read_text("utf-8") != text]
    assert not stale_files, "Run `make reference`."


def predict_rows(rows):
    return rows.age * rows.dose + 2 * rows.age


@pytest.fixture(scope="module")
def doctest_globals(service):
    rows = pd.DataFrame(np.random.default_rng(0).uniform(-1, 1, (400, 2)), columns=["age", "dose"])
    explanation = functree.explain(rows, predictions=predict_rows(rows))
    later_rows = pd.DataFrame(np.random.default_rng(1).uniform(-1, 1, (400, 2)), columns=list(rows))
    later_rows["y"] = predict_rows(later_rows) + np.random.default_rng(2).normal(0, 0.1, 400)
    base, fitted = (functree.explain(rows, target=y, options={"trees": 1}) for y in (2 * rows.age, predict_rows(rows)))
    with Client(service.url) as client:
        yield {
            "functree": functree,
            "Client": Client,
            "url": service.url,
            "client": client,
            "rows": rows,
            "later": later_rows,
            "check": explanation.evaluate(later_rows, target="y"),
            "moved": fitted.drift(later_rows.assign(age=later_rows.age + 1), rules={"max_change": 0.1}),
            "predict": predict_rows,
            "model": GradientBoostingRegressor(n_estimators=30).fit(rows, predict_rows(rows)),
            "explanation": explanation,
            "surrogate": client.explain(rows, predictions=predict_rows(rows)),
            "comparison": functree.compare(base, fitted, rules={"max_new_interaction": 0.1}),
            "regressor": functree.FunctionTreeRegressor().fit(rows, predict_rows(rows)),
            "classifier": functree.FunctionTreeClassifier(trees=1).fit(rows, rows.age > 0.2),
        }


@pytest.mark.parametrize("name", PUBLIC_OBJECTS)
def test_each_public_docstring_has_an_example_that_runs(name, doctest_globals, mlflow):
    """The ``mlflow`` fixture also gives each example an empty working directory."""
    test = doctest.DocTestParser().get_doctest(inspect.getdoc(PUBLIC_OBJECTS[name]), doctest_globals, name, None, 0)
    assert test.examples
    assert not doctest.DocTestRunner(verbose=False).run(test).failed
