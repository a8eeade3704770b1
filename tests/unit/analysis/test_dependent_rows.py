import numpy as np
import polars as pl
import pytest

from functree.queries.bootstraps import BootstrapRequest
from functree.serialization.analyses import load_analysis, serialize_analysis
from tests.support.explanations import (
    explain_columns,
    get_effects,
    get_feature_names,
    get_strengths,
    get_warnings,
    run_query_on_tables,
)

SINGLE_TREE = {"trees": 1}


def make_patient_visits(seed=0, offset=1.0, bmi=0.0):
    """Return five shuffled visits for each of 400 patients, with constant age, BMI and income."""
    rng = np.random.default_rng(seed)
    patient = rng.permutation(np.repeat(np.arange(400), 5))
    columns = {name: rng.normal(size=400)[patient] for name in ("age", "bmi", "income")}
    dose, patient_offset = rng.normal(size=2000), offset * rng.normal(size=400)[patient]
    y = 0.7 * dose + bmi * columns["bmi"] + patient_offset + rng.normal(0, 0.3, 2000)
    return columns | {"patient": patient, "dose": dose, "y": y}


def make_random_walks(seed=0, row_count=1500):
    rng = np.random.default_rng(seed)
    return {name: rng.normal(size=row_count).cumsum() for name in "abcdy"} | {"t": np.arange(row_count)}


def make_independent_rows(noise_sd):
    rng = np.random.default_rng(0)
    a, b, c = rng.normal(size=(3, 1000))
    y = a + b * c + rng.normal(0, noise_sd, 1000)
    return pl.DataFrame({"a": a, "b": b, "c": c, "shop": rng.integers(0, 25, 1000), "y": y})


def get_stable_effects(analysis):
    return {name for name, effect in get_effects(analysis).items() if effect.strength > 0.05 and not effect.unstable}


@pytest.mark.parametrize("options", [{}, SINGLE_TREE])
def test_detected_entities_are_fitted_as_with_group_by(options):
    analysis = explain_columns(make_patient_visits(), target="y", ignore=["patient"], options=options)
    assert set(get_warnings(analysis)["dependent_rows"].features) < {"age", "bmi", "income"}
    assert list(get_effects(analysis)) == [("dose",)]
    # The dose accounts for 0.49 of a variance of 1.58.
    assert analysis.report.outputs[0].fidelity.r2 == pytest.approx(0.31, abs=0.12)


@pytest.mark.parametrize("options", [{}, SINGLE_TREE])
def test_detected_series_is_fitted_as_with_time_order(options):
    detected = explain_columns(make_random_walks(), target="y", ignore=["t"], options=options)
    expected = explain_columns(make_random_walks(), target="y", time_order="t", options=options)
    assert detected.report.outputs[0].fidelity == expected.report.outputs[0].fidelity
    assert get_effects(detected) == {}


def test_entities_are_detected_from_rounded_non_unique_values():
    columns = make_patient_visits(1)
    columns |= {name: np.round(15 * columns[name]) for name in ("age", "bmi", "income")}
    analysis = explain_columns(columns, target="y", ignore=["patient"], options=SINGLE_TREE)
    assert "dependent_rows" in get_warnings(analysis)


def test_entities_without_correlated_residuals_get_no_warning():
    analysis = explain_columns(make_patient_visits(offset=0, bmi=1), target="y", ignore=["patient"])
    assert "dependent_rows" not in get_warnings(analysis)
    assert get_stable_effects(analysis) == {("dose",), ("bmi",)}


@pytest.mark.parametrize("seed", range(3))
def test_group_by_removes_spurious_entity_effects(seed):
    analysis = explain_columns(make_patient_visits(seed), target="y", group_by="patient")
    assert list(get_effects(analysis)) == [("dose",)]
    assert 0.2 < analysis.report.outputs[0].fidelity.r2 < 0.5
    assert analysis.report.group_by == "patient"
    assert "patient" not in get_feature_names(analysis)
    assert "dependent_rows" not in get_warnings(analysis)


def test_grouping_keeps_a_true_effect_of_the_patient():
    assert get_stable_effects(explain_columns(make_patient_visits(bmi=0.7), target="y", group_by="patient")) == {
        ("dose",),
        ("bmi",),
    }


def test_bootstrap_of_stored_surrogate_resamples_whole_entities():
    files = serialize_analysis(
        explain_columns(make_patient_visits(), target="y", group_by="patient", options=SINGLE_TREE)
    )
    request = BootstrapRequest(replicates=4, variants=[{"name": "same"}])
    result = run_query_on_tables(load_analysis(files.get, training=True), request)
    assert 0.75 < np.median(result.variants[0].relative_rmse) < 0.95
    assert [effect.features for effect in result.effects if effect.frequency > 0.5] == [["dose"]]


@pytest.mark.parametrize("seed", range(3))
def test_random_walks_get_a_warning_and_no_stable_effects(seed):
    analysis = explain_columns(make_random_walks(seed), target="y", ignore=["t"])
    assert "`time_order`" in get_warnings(analysis)["dependent_rows"].message
    assert get_stable_effects(analysis) == set()


def test_shuffled_series_is_detected_from_its_dates():
    frame = pl.DataFrame(make_random_walks()).with_columns(pl.col("t").cast(pl.Date))
    analysis = explain_columns(frame.sample(fraction=1, shuffle=True, seed=0), target="y", options=SINGLE_TREE)
    assert get_warnings(analysis)["dependent_rows"].features == ("t",)


@pytest.mark.parametrize("seed", range(6))
def test_random_walks_with_time_order_have_no_effects(seed):
    analysis = explain_columns(make_random_walks(seed), target="y", time_order="t")
    assert get_effects(analysis) == {}
    assert "nothing_to_explain" in get_warnings(analysis)


def test_a_true_effect_is_found_in_a_drifting_series():
    columns, price = make_random_walks(), np.random.default_rng(9).normal(size=1500)
    columns |= {"price": price, "y": columns["y"] + 10 * price}
    assert get_stable_effects(explain_columns(columns, target="y", time_order="t")) == {("price",)}


@pytest.mark.parametrize("noise_sd", [0.02, 0.5, 5])
@pytest.mark.parametrize("sort_columns", [["y"], ["a"], ["shop", "y"], ["shop", "a"]])
def test_sorted_independent_rows_get_no_warning(sort_columns, noise_sd):
    analysis = explain_columns(make_independent_rows(noise_sd).sort(sort_columns), target="y", options=SINGLE_TREE)
    assert "dependent_rows" not in get_warnings(analysis)


@pytest.mark.parametrize("levels", [np.arange(12), np.array([3, 9, 0, 7, 1, 11, 5, 2, 10, 4, 8, 6])])
def test_a_design_in_grid_order_gets_no_warning(levels):
    a, b, c = (axis.ravel() / 11 for axis in np.meshgrid(levels, levels, np.arange(12), indexing="ij"))
    columns = {"a": a, "b": b, "c": c, "y": np.maximum(a, b) * np.sin(7 * a * c)}
    analysis = explain_columns(columns, target="y", options=SINGLE_TREE | {"max_nodes": 5})
    assert "dependent_rows" not in get_warnings(analysis)


def test_a_long_grid_with_excluded_combinations_gets_no_warning():
    x = np.indices((4, 4, 3, 3, 4, 4, 4, 2, 2, 2)).reshape(10, -1).T
    x = x[(x[:, 5] <= x[:, 0]) & (x[:, 6] <= 3 - x[:, 1] // 2)]
    columns = {f"x{j}": values for j, values in enumerate(x.T)}
    columns["y"] = np.sin(x[:, :7].sum(axis=1)) + x[:, 0]
    analysis = explain_columns(columns, target="y", options=SINGLE_TREE | {"max_nodes": 3})
    assert "dependent_rows" not in get_warnings(analysis)


@pytest.mark.parametrize("kind", [pl.Int64, pl.String], ids=["counts", "classes"])
def test_a_table_sorted_by_a_coarse_outcome_and_then_a_feature_gets_no_warning(kind):
    frame = make_independent_rows(1).with_columns(pl.col("y").clip(-1, 1).round().cast(pl.Int64).cast(kind))
    analysis = explain_columns(frame.sort("y", "a"), target="y", options=SINGLE_TREE)
    assert "dependent_rows" not in get_warnings(analysis)


def test_a_table_sorted_by_its_outcome_in_batches_keeps_its_fit():
    frame = make_independent_rows(0.5).with_columns(batch=pl.int_range(1000) % 40)
    analysis = explain_columns(frame.sort("batch", "y").drop("batch"), target="y", options=SINGLE_TREE)
    assert "dependent_rows" not in get_warnings(analysis)
    assert analysis.report.outputs[0].fidelity.r2 > 0.8


def test_true_effect_of_a_random_walk_is_kept():
    columns = make_random_walks()
    columns["y"] = columns["a"] + np.random.default_rng(9).normal(0, 3, 1500)
    assert get_strengths(explain_columns(columns, target="y", time_order="t"))["a",] > 0.9
