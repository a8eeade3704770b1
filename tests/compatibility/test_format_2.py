"""Saved explanations and exported models in model format 2 give the predictions of the models that they hold."""

import json

import pytest

import functree
from tests.compatibility.write_format_2 import FIXTURE_DIRECTORY, NEW_ROWS, ROWS

EXPECTED = json.loads((FIXTURE_DIRECTORY / "expected.json").read_text())


@pytest.mark.filterwarnings("ignore:.*outside the range")
@pytest.mark.parametrize("name", EXPECTED)
def test_saved_explanation_and_export_reproduce_the_predictions(name):
    saved = functree.load(FIXTURE_DIRECTORY / f"{name}-explanation.json")
    exported = functree.explain(ROWS, model=FIXTURE_DIRECTORY / f"{name}-model.json")
    for explanation in (saved, exported):
        assert explanation.strengths()[0]["basis"] == "exact"
        assert explanation.predict(NEW_ROWS, units="outcome") == pytest.approx(EXPECTED[name], rel=1e-6)
