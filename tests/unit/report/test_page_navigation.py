"""Navigation from the effect list to a sliced interaction in a real browser, checked against the
API's values.

Set DATA to the directory of the public datasets to test bike and lending_club too.
"""

import os
from functools import cache
from io import StringIO

import numpy as np
import pandas as pd
import pytest
import xgboost
from scipy.special import expit

import functree
from benchmarks import datasets
from functree.report.report_page import OUTCOME_ROWS

GRADES = [f"{letter}{n}" for letter in "GFEDCBA" for n in range(1, 6)]


def generate_data(kind):
    """Generate rows in which the hour matters on workdays, more so at high temperatures. The
    riskiest grades are rare.
    """
    rng, row_count = np.random.default_rng(0), 4000
    grades = np.minimum(rng.geometric(0.1, row_count) - 1, 34)
    x = pd.DataFrame(
        {
            "hour": rng.integers(0, 24, row_count),
            "workday": rng.integers(0, 2, row_count),
            "temp": np.where(rng.random(row_count) < 0.05, np.nan, rng.uniform(0, 1, row_count)),
            "grade": pd.Categorical.from_codes(grades, GRADES, ordered=True),
        }
    )
    score = 4 * np.sin(x.hour / 4) * x.workday * x.temp.fillna(0) + grades / 12 - 1
    labels = {"binary": rng.random(row_count) < expit(score), "classes": np.digitize(score, [-0.5, 1])}
    return x, labels.get(kind, score)


@cache
def explain_dataset(name):
    if name in ("bike", "lending"):
        if "DATA" not in os.environ:
            pytest.skip("DATA is not set.")
        table = datasets.load_table(name, os.environ["DATA"])
        x, y = table.x, table.y if name == "bike" else pd.factorize(table.y)[0]
    else:
        x, y = generate_data(name)
    model_type = xgboost.XGBRegressor if name in ("numbers", "bike") else xgboost.XGBClassifier
    model = model_type(n_estimators=15, max_depth=4, n_jobs=1, enable_categorical=True).fit(x, y)
    explanation = functree.explain(x, model=model)
    return explanation, explanation.html()


def locate_view(page):
    return page.locator("[data-output]:not([hidden]) .view")


def download_csv(page):
    with page.expect_download() as download_info:
        locate_view(page).get_by_role("button", name="Save as CSV").click()
    return pd.read_csv(StringIO(download_info.value.path().read_text("utf-8-sig")))


def get_plotted_values(page):
    script = "plots => plots.map(plot => plot.data[0].z)"
    return np.array(locate_view(page).locator(".plot").evaluate_all(script))


def assert_page_matches_api(page, explanation, of, by, kind, **fields):
    downloaded = download_csv(page)
    grid = {name: [None if value != value else value for value in downloaded[name].unique().tolist()] for name in of}
    given = {by: [None if value != value else value for value in downloaded[by].unique().tolist()]}
    run_query = explanation.interaction if kind == "Pure effect" else explanation.partial_dependence
    reply = run_query(list(downloaded.columns[1:3]), grid=grid, given=given, **fields)
    expected = np.array([grid_slice["values"] for grid_slice in reply["slices"]]).transpose(0, 2, 1)
    expected += reply["base"] * (kind != "Pure effect")
    np.testing.assert_allclose(get_plotted_values(page), expected, 0, 1e-4 * np.ptp(expected))
    np.testing.assert_array_equal(downloaded.iloc[:, 3], get_plotted_values(page).ravel())
    shares = [grid_slice["share"] * np.array(grid_slice["support"]).T for grid_slice in reply["slices"]]
    counts = np.ravel(shares) * explanation.report()["reference_rows"]
    np.testing.assert_array_equal(downloaded["rows"], np.rint(counts))


@pytest.mark.parametrize("name", ["numbers", "binary", "classes", "bike", "lending"])
def test_sliced_interaction_opened_from_the_list_matches_the_api(name, page_opener):
    explanation, html = explain_dataset(name)
    page, output = page_opener(html), explanation.report()["outputs"][-1]
    if name == "classes":
        page.get_by_role("combobox", name="Class").select_option(output["name"])
    triple = next(set(effect["features"]) for effect in output["effects"] if effect["order"] == 3)
    pair = next(
        effect["features"] for effect in output["effects"] if effect["order"] == 2 and {*effect["features"]} < triple
    )
    (third_feature,), section = triple - set(pair), page.locator("[data-output]:not([hidden])")
    section.get_by_role("searchbox").fill(" ".join(pair))
    assert all(pair[0] in text for text in section.locator(".effects .name:visible").all_inner_texts())
    section.locator(".effects").get_by_role("link", name=" × ".join(pair), exact=True).click()
    locate_view(page).locator(".slices").get_by_role("link", name=third_feature, exact=True).click()
    units = {"scale": {}, "outcome": {"units": "outcome", "rows": OUTCOME_ROWS}}
    units = units if name == "binary" else {"scale" * (name in ("classes", "lending")): {}}
    for unit, fields in units.items():
        for kind in ("Pure effect", "Partial dependence"):
            locate_view(page).locator(".options").get_by_text(kind).click()
            if unit:
                locate_view(page).locator(f"label:has([value={unit}])").click()
            assert_page_matches_api(page, explanation, pair, third_feature, kind, output=output["name"], **fields)
    if name in ("binary", "classes"):  # Their URLs also hold the units or the class.
        plotted_values, link = get_plotted_values(page), "#" + page.url.partition("#")[2]
        np.testing.assert_array_equal(get_plotted_values(page_opener(html, link)), plotted_values)


def test_tooltip_shows_value_and_row_count_and_levels_are_ordered(page_opener):
    explanation, html = explain_dataset("binary")
    page = page_opener(html, "#of=grade")
    assert locate_view(page).locator(".ytick").all_text_contents() == GRADES
    locate_view(page).locator(".scatterlayer .point").nth(30).hover(force=True)
    tooltip = locate_view(page).locator(".hovertext tspan.line")
    tooltip.first.wait_for()
    reply = explanation.partial_dependence("grade", units="outcome", rows=OUTCOME_ROWS)
    level, value, rows = tooltip.all_text_contents()
    assert (level, rows) == ("grade = A1", f"rows: {(generate_data('binary')[0].grade == 'A1').sum()}")
    assert value.startswith("probability of class 1: ")
    expected = reply["base"] + reply["slices"][0]["values"][30]
    assert float(value.rpartition(" ")[2]) == pytest.approx(expected, abs=1e-4)


def test_keyboard_sorts_and_opens_a_view_and_history_back_restores_it(page_opener):
    page = page_opener(explain_dataset("numbers")[1])
    initial_title, names = locate_view(page).locator("h3").inner_text(), page.locator(".effects .name:visible")
    page.get_by_label("Kinds of effect").select_option("Main effects")
    page.get_by_role("button", name="Effect").press("Enter")
    assert names.all_inner_texts() == ["grade", "hour", "temp", "workday"]
    for key in ("Tab", "Tab", "Tab", "Enter"):
        page.keyboard.press(key)
    assert locate_view(page).locator("h3").inner_text() == "hour"
    locate_view(page).get_by_label("Partial dependence").press("ArrowLeft")
    assert locate_view(page).locator("figcaption").inner_text().startswith("Where ")
    page.go_back()
    page.go_back()
    locate_view(page).get_by_role("heading", name=initial_title, exact=True).wait_for()


def test_multiclass_booster_scores_are_not_labeled_log_odds(page_opener):
    explanation, html = explain_dataset("classes")
    page = page_opener(html, "#output=2&of=hour&units=scale")
    assert "log-odds" not in page.inner_text("main").lower()
    label = "score of class 2 before the softmax"
    assert locate_view(page).locator(".ytitle").text_content() == label
    assert label in explanation.plot("hour", output="2").get_ylabel().replace("\n", " ")
    with pytest.warns(UserWarning, match="This is for '0'. Set `output` to get '1', '2'"):
        explanation.strengths()


def test_regressor_outputs_are_not_labeled_classes(page_opener):
    x, y = generate_data("numbers")
    model = xgboost.XGBRegressor(n_estimators=3, n_jobs=1, enable_categorical=True)
    page = page_opener(functree.explain(x, model=model.fit(x, np.c_[y, x.hour])).html())
    assert page.get_by_role("combobox", name="Output").locator("option").count() == 2
    assert "class" not in page.inner_text("main").lower()


def test_summary_and_tables_of_every_class_are_visible_without_javascript(static_page_opener):
    explanation, html = explain_dataset("classes")
    page = static_page_opener(html)
    assert "matters most" in page.inner_text(".opening")
    top_strengths = [f"{output['effects'][0]['strength']:.3f}" for output in explanation.report()["outputs"]]
    assert page.locator(".effects tbody tr:first-child td:last-child:visible").all_inner_texts() == top_strengths
    assert page.locator("input:visible, select:visible, .view:visible").count() == 0


def test_page_works_in_a_notebook_iframe_and_in_print(page_opener):
    frame = page_opener(explain_dataset("numbers")[0]._repr_html_()).frames[1]
    frame.locator(".effects").get_by_role("link", name="temp", exact=True).click()
    assert frame.locator(".view h3").inner_text() == "temp"
    page = page_opener(explain_dataset("numbers")[1], "#of=hour")
    page.set_viewport_size({"width": 380, "height": 700})
    page.evaluate("dispatchEvent(new Event('beforeprint'))")
    page.emulate_media(media="print")
    assert page.locator(".view .plot svg").first.bounding_box()["width"] > 200
    assert page.locator(".search:visible, .tools:visible").count() == 0
