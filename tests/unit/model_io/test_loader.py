"""Every kind of model, as an object and as a file, compared with its library's predictions."""

from functools import cache
from itertools import product
from math import comb

import numpy as np
import pandas as pd
import pytest
from threadpoolctl import threadpool_limits

from functree.api.model_export import export_model
from functree.core.model import Reference
from functree.effects import Explainer
from functree.model_io.binding import predict_model_margins
from functree.preprocessing.columns import to_columns
from functree.preprocessing.row_encoding import encode_columns
from tests.support.explanations import read_rows
from tests.unit.effects import oracles
from tests.unit.model_io import fitted_models as models
from tests.unit.model_io.fitted_models import (
    FRAME,
    MODEL_CASES,
    convert_input,
    fit_model,
    load_matched_model,
    predict_native_margins,
)

pytestmark = pytest.mark.filterwarnings("ignore:X does not have valid feature names")


@pytest.fixture(autouse=True, scope="module")
def single_thread():
    with threadpool_limits(1):
        yield


@cache
def load_fitted_model(name):
    return load_matched_model(fit_model(name), convert_input(name))


@cache
def make_holdout_rows():
    """Return new rows with values on and between thresholds, and a level absent in training."""
    frame = models.make_dataset(300, seed=1)[0]
    frame["net pay"] = (frame["net pay"] * np.tile([1, 1.5, 0.5], 100)).round(2)
    frame.loc[::7, "town"] = "Wells"
    frame.loc[::11, "visits"] = 40
    return frame


def assert_margins_match_library(name, matched):
    frame, features = make_holdout_rows().copy(), matched.model.features
    table = read_rows(convert_input(name, frame), features)
    x = encode_columns(features, to_columns(table, table.frame.columns))[0]
    assert matched.source.link == MODEL_CASES[name][3]
    np.testing.assert_allclose(
        predict_model_margins(matched.model, x), predict_native_margins(name, frame), rtol=0, atol=3e-6
    )


@pytest.mark.parametrize("name", MODEL_CASES)
@pytest.mark.slow
def test_object_and_its_export_match_the_library_on_new_rows(name, tmp_path):
    assert_margins_match_library(name, load_fitted_model(name))
    export_model(fit_model(name), convert_input(name), tmp_path / "model.json")
    assert_margins_match_library(name, load_matched_model((tmp_path / "model.json").read_bytes(), convert_input(name)))


@pytest.mark.parametrize("name", models.NATIVE_FILE_CASES)
def test_file_matches_the_library_on_new_rows(name):
    for content in {models.serialize_booster(fit_model(name), format) for format in ("json", "ubj")}:
        assert_margins_match_library(name, load_matched_model(content, convert_input(name)))


@pytest.mark.parametrize("name", ["xgb", "xgb array", "xgb binary", "lgb", "lgb ordered"])
def test_model_file_matches_csv_columns_and_levels_by_name(name, tmp_path):
    frame = pd.DataFrame(convert_input(name))
    frame = frame if name == "xgb array" else frame[frame.columns[::-1]].assign(other=1)
    frame.rename(columns=lambda column: column if isinstance(column, str) else f"x{column}").to_csv(
        tmp_path / "rows.csv", index=False
    )
    matched = load_matched_model(models.serialize_booster(fit_model(name)), tmp_path / "rows.csv")
    np.testing.assert_allclose(
        predict_model_margins(matched.model, matched.x), predict_native_margins(name, FRAME), atol=3e-6
    )


@pytest.mark.parametrize("name", MODEL_CASES)
def test_strengths_grids_and_shapley_values_equal_brute_force_on_the_native_model(name):
    matched = load_fitted_model(name)
    assert_effects_equal_brute_force(matched, FRAME, lambda rows: predict_native_margins(name, rows))


def assert_effects_equal_brute_force(matched, frame, predict_margins):
    row_count, subsets = 12, oracles.list_subsets(range(4))
    rows = frame.iloc[:row_count]
    row_indices, reference_indices = np.divmod(np.arange(row_count**2), row_count)
    spliced_rows = pd.DataFrame(
        {
            column: rows[column].array[
                np.concatenate([row_indices if j in subset else reference_indices for subset in subsets])
            ]
            for j, column in enumerate(rows)
        }
    )
    weights = np.linspace(1, 3, row_count)
    scores = predict_margins(spliced_rows)[:, -1].reshape(len(subsets), row_count, row_count)
    coalition_values = dict(zip(subsets, np.average(scores, axis=2, weights=weights), strict=True))

    reference = Reference(matched.x[:row_count], weights)
    effects = Explainer(matched.model, reference).get_effects(list(matched.model.trees)[-1])
    pure_effects = oracles.compute_pure_effects(
        lambda subset: coalition_values[subset] - np.average(coalition_values[subset], weights=weights), range(4)
    )
    strengths, total_sd = effects.compute_strengths(), oracles.compute_sd(coalition_values[0, 1, 2, 3], reference)
    for subset, values in pure_effects.items():
        assert strengths.get(subset, 0) == pytest.approx(oracles.compute_sd(values, reference) / total_sd, abs=1e-5)
    for subset in [(0,), (0, 1), (1, 2, 3)]:
        grid = effects.compute_surfaces("interaction", {j: reference.x[:, j] for j in subset}, {})[0]
        np.testing.assert_allclose(grid[(np.arange(row_count),) * len(subset)], pure_effects[subset], atol=5e-6)
    expected = np.zeros((row_count, 4))
    for subset, j in product(subsets, range(4)):
        if j in subset:
            gain = coalition_values[subset] - coalition_values[tuple(k for k in subset if k != j)]
            expected[:, j] += gain / len(subset) / comb(4, len(subset))
    np.testing.assert_allclose(effects.compute_shapley_values(reference.x), expected, atol=5e-6)
