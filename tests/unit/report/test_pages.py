"""The pages, in a real browser."""

import subprocess
import sys
from dataclasses import replace
from functools import cache

import pytest

from functree.core.refits import Refits
from functree.report.comparison_page import render_comparison_page
from functree.report.report_page import render_report_page
from functree.report.views import View
from functree.schemas.comparisons import Rules
from functree.schemas.effects import Effect
from tests.support.browser import monitor_page
from tests.support.explanations import measure_difference
from tests.unit.plots.synthetic_analyses import LONG_NAME, MARKUP_LEVELS, PRICE, REGION, make_analysis, make_random_tree

OVERLAPPING_LABELS_SCRIPT = """() => [...document.querySelectorAll(".plot")].flatMap(plot => {
  const bounds = plot.getBoundingClientRect();
  const labels = [...plot.querySelectorAll("text")].map(text => ({
    text: text.textContent,
    box: text.getBoundingClientRect(),
    isRotated: /rotate\\((?!-?90|0)/.test(text.getAttribute("transform")),
  })).filter(label => label.box.width);
  const getOverlap = (a, b, low, high) => Math.min(a[high], b[high]) - Math.max(a[low], b[low]);
  const overlaps = (a, b) => getOverlap(a, b, "left", "right") > 1 && getOverlap(a, b, "top", "bottom") > 5;
  const isClipped = box => getOverlap(box, bounds, "left", "right") < box.width - 3
    || getOverlap(box, bounds, "top", "bottom") < box.height - 3;
  return labels.filter((a, i) => isClipped(a.box)
    || labels.slice(0, i).some(b => !a.isRotated && !b.isRotated && overlaps(a.box, b.box))
  ).map(label => label.text);
})"""


def make_multiclass_analysis(class_count, node_count=3):
    return make_analysis({f"<u>{n}</u>": make_random_tree(node_count, n) for n in range(class_count)}, scale="logit")


def set_effect_fields(analysis, get_fields):
    """Set the fields that ``get_fields`` returns on each effect of ``analysis``."""
    for effect in analysis.report.outputs[0].effects:
        for field, value in get_fields(effect).items():
            setattr(effect, field, value)
    return analysis


@cache
def render_measured_page():
    """Render an analysis whose tree approximates pairs poorly and lacks the three-way effect."""
    analysis = set_effect_fields(
        make_analysis({"y": make_random_tree(3)}, source="probes", spliced_rows=9),
        lambda effect: {
            "basis": "measured",
            "interval": (0.5 * effect.strength, 2 * effect.strength),
            "shape_error": (0.1, 0.7, 1.0)[effect.order - 1] * effect.strength,
        },
    )
    return render_report_page(analysis)


def render_gate_page(base, candidate):
    rules = Rules(max_change=0.3, features={PRICE: {"max_new_interaction": 0.05}})
    return render_comparison_page(measure_difference(base, candidate, rules))


render_cached_page = cache(render_report_page)

PAGES = {
    "markup in names": render_cached_page,
    "60 nodes": lambda _: render_report_page(
        set_effect_fields(make_analysis({"y": make_random_tree(60)}), lambda _: {"strength": 0})
    ),
    "no nodes": lambda _: render_report_page(make_analysis({"y": make_random_tree(0)})),
    "five classes": lambda _: render_report_page(make_multiclass_analysis(5, 2)),
    "comparison": lambda analysis: render_gate_page(make_analysis({"<i>y</i>": make_random_tree(2)}), analysis),
    "measured": lambda _: render_measured_page(),
    "comparison of classes": lambda _: render_gate_page(make_multiclass_analysis(2), make_multiclass_analysis(2)),
}


@pytest.fixture(scope="module")
def markup_page(browser, markup_analysis, tmp_path_factory):
    """An open page that tests share. Each must first select the view that it checks."""
    with monitor_page(browser, tmp_path_factory.mktemp("markup") / "page.html") as open_page:
        yield open_page(render_cached_page(markup_analysis))


def select_feature_view(page, feature):
    page.locator(f'.effects a[href="{View((feature,)).build_link()}"]').click()
    return page


@pytest.mark.parametrize("name", PAGES)
def test_page_is_self_contained_and_has_no_overlapping_labels(page_opener, markup_analysis, name):
    html = PAGES[name](markup_analysis)
    assert len(html) < 8_000_000
    page = page_opener(html)
    assert page.locator("main :is(script, img, iframe, i, u)").count() == 0
    for link in page.locator(".effects a:visible").all()[:2]:
        link.click()
        assert page.evaluate(OVERLAPPING_LABELS_SCRIPT) == []
    page.set_viewport_size({"width": 400, "height": 800})
    page.wait_for_function("() => document.documentElement.scrollWidth <= 400")


def test_overlap_check_detects_overlapping_and_clipped_labels(page_opener):
    labels = [(10, "fine"), (14, "overlaps"), (190, "runs off")]
    texts = "".join(f'<text x="{x}" y="20">{text}</text>' for x, text in labels)
    page = page_opener(f'<!doctype html><svg class="plot" width="200" height="40">{texts}</svg>')
    assert page.evaluate(OVERLAPPING_LABELS_SCRIPT) == ["overlaps", "runs off"]


def test_markup_and_dollar_signs_in_names_are_escaped_in_every_view(markup_page):
    page = select_feature_view(markup_page, "plan")
    assert page.title() == "</title><b>run</b> · functree"
    assert page.inner_text("h1") == "What drives <i>y</i>"
    assert {PRICE, REGION, "bell\\x07\\x1b[31m"} <= set(page.locator("bdi").all_inner_texts())
    assert page.locator(".ytick").all_text_contents() == list(MARKUP_LEVELS)
    assert page.inner_text(".opening .warnings li") == f"About {PRICE!r} and '`a`': see ignore."
    for link in page.locator(".effects a").all()[:5]:
        link.click()
        page.locator(".plot").first.hover()
        page.locator(".view summary").click()
        page.locator(".view table").wait_for()
        assert page.locator("main :is(script, img, i, .plot a)").count() == 0


def test_content_security_policy_blocks_injected_scripts(browser, markup_analysis, tmp_path):
    (page_path := tmp_path / "page.html").write_text(
        render_cached_page(markup_analysis).replace("<main>", "<script>document.title = 'ran'</script><main>")
    )
    (page := browser.new_page(offline=True)).goto(page_path.as_uri())
    assert page.locator(".plot").count()
    assert page.title() != "ran"
    page.close()


def test_formula_like_level_is_escaped_in_the_csv(page_opener, markup_analysis):
    page = page_opener(render_cached_page(markup_analysis).replace("$5 to $10", "=1+1"), "#of=plan")
    with page.expect_download() as download_info:
        page.get_by_role("button", name="Save as CSV").click()
    assert """\n"'=1+1",""" in download_info.value.path().read_text("utf-8-sig")


def test_report_plots_every_order_and_shows_cautions(markup_page):
    page, link_by_order = markup_page, {}
    for link in page.locator(".effects a").all():
        link_by_order.setdefault(link.inner_text().count("×") + 1, link)
    assert set(link_by_order) == {1, 2, 3, 4}
    for link in link_by_order.values():
        link.click()
        assert ("entangled" in page.inner_text(".about")) == (PRICE in link.inner_text())
    page.locator("tr:has(.qualified) a").first.click()
    assert "Read it with the stronger" in page.inner_text(".about")
    assert page.locator(".tree li").count() == 12


def test_many_levels_and_a_skewed_axis_are_fully_displayed(markup_page, markup_analysis):
    page = select_feature_view(markup_page, REGION)
    levels = page.locator(".ytick").all_text_contents()
    marginal = markup_analysis.explainer.get_marginal(3)
    assert len(set(levels)) == len(levels) == marginal.value_count - len(marginal.rare_levels) + 1 > 100
    select_feature_view(page, LONG_NAME)
    assert "uneven scale" in page.locator(".xtitle").text_content()


def test_measured_effects_show_their_intervals_and_flag_poor_plots(static_page_opener):
    page = static_page_opener(render_measured_page())
    bar, line = (page.locator(kind).first.bounding_box() for kind in (".bar", ".interval"))
    assert line["x"] - bar["x"] == pytest.approx(0.5 * bar["width"], abs=1)
    assert line["width"] == pytest.approx(1.5 * bar["width"], abs=1)
    plotted_effects = page.locator(".effects th:has(a)").all_inner_texts()
    assert {(text.count("×"), "rough plot" in text) for text in plotted_effects} == {(0, False), (1, True)}


def test_stable_effects_are_listed_first(static_page_opener):
    analysis = make_analysis({"y": make_random_tree(2)})
    strongest = analysis.report.outputs[0].effects[0]
    page = static_page_opener(
        render_report_page(set_effect_fields(analysis, lambda effect: {"unstable": effect is strongest}))
    )
    row_labels = page.locator(".effects tbody th").all_inner_texts()
    assert ["unstable" in text for text in row_labels] == [False, False, True]


def test_averaged_surrogate_lists_the_nearest_tree():
    refits = {"y": Refits((make_random_tree(1), make_random_tree(3)))}
    html = render_report_page(replace(make_analysis({"y": make_random_tree(2)}), refits=refits))
    assert "an average of 2 trees" in html
    assert "<summary>1 node</summary>" in html


def test_groups_are_listed_first_only_if_features_are_entangled():
    for entangled in ([], [PRICE]):
        analysis = make_analysis({"y": make_random_tree(1)}, entangled=entangled)
        analysis.report.outputs[0].group_effects = [Effect(features=["a + b"], order=1, strength=1)]
        html = render_report_page(analysis)
        assert (html.index("in groups") < html.index("<h2>The effects")) == bool(entangled)


def test_comparison_page_shows_undecided_changes_and_needs_no_ids(static_page_opener):
    sides = (make_analysis({"y": make_random_tree(1, seed)}, id=None) for seed in (0, 1))
    difference = measure_difference(*sides, Rules(max_change=0.01))
    result = difference.result
    result.passed, result.violations, result.undecided = True, [], result.violations
    result.rules = Rules(monotone={"day": "increasing"})
    page = static_page_opener(render_comparison_page(difference))
    assert page.inner_text(".verdict h2").startswith(f"Passed, with {len(result.undecided)} undec")
    assert page.locator(".verdict li").count() == len(result.undecided) > 0
    assert "undecided" in page.locator(".changes tbody tr").first.inner_text()
    assert "In no row may the candidate fall as day rises." in page.inner_text(".opening")
    assert "None" not in page.title() + page.inner_text("header")


def test_monotone_violation_is_shown_with_ice_curves(page_opener):
    side = make_analysis({"y": make_random_tree(2)})
    page = page_opener(
        render_comparison_page(measure_difference(side, side, Rules(monotone={LONG_NAME: "increasing"})))
    )
    assert page.locator("article h3").first.inner_text() == f"{LONG_NAME} must be increasing"
    assert page.locator("[data-chart] .js-line").count() == 100


@pytest.mark.integration
def test_matplotlib_is_imported_only_for_plotting():
    modules = "functree.api, functree_service.cli.explain_runner, functree_service.cli.terminal"
    code = f"import sys, {modules}; sys.exit('matplotlib' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0


def test_a_repeated_warning_does_not_hide_another():
    warnings = [{"code": "same", "message": "Again."}] * 20 + [{"code": "leak", "message": "Leak."}]
    html = render_report_page(make_analysis({"y": make_random_tree(0)}, warnings=warnings))
    assert html.index("Leak.") < html.index("<details>")
    assert html.count("Again.") == 20


def test_failed_comparison_page_starts_with_its_violations(static_page_opener):
    sides = (make_analysis({"y": make_random_tree(2, seed)}) for seed in (0, 1))
    result = measure_difference(*sides, Rules(max_change=0.3))
    page = static_page_opener(render_comparison_page(result))
    assert page.inner_text(".verdict h2").startswith(f"Failed: {len(result.result.violations)} ")
    assert page.locator(".verdict li").count() == len(result.result.violations)
    assert "breaks a rule" in page.locator(".changes tbody tr").first.inner_text()
