import io
from dataclasses import replace

import matplotlib
import numpy as np
import polars as pl
import pytest
from matplotlib import pyplot
from matplotlib.text import Text

import functree
from functree.core.errors import InputError
from tests.unit.plots.synthetic_analyses import LONG_NAME, MARKUP_LEVELS, PRICE, make_analysis, make_random_tree

pytestmark = pytest.mark.filterwarnings("error", "ignore:Glyph .* missing")


@pytest.fixture
def explanation(markup_analysis):
    matplotlib.use("agg")
    settings = dict(matplotlib.rcParams)
    yield functree.Explanation(markup_analysis)
    for number in pyplot.get_fignums():
        pyplot.figure(number).savefig(io.BytesIO(), dpi=30)
    pyplot.close("all")
    assert dict(matplotlib.rcParams) == settings


def get_figure_texts(ax):
    return [text.get_text() for text in ax.figure.findobj(Text)]


def test_strength_bars_are_ordered_from_the_top_down(explanation):
    ax = explanation.plot(min_order=2, limit=4)
    strengths = [effect["strength"] for effect in explanation.strengths(min_order=2, limit=4)]
    assert [bar.get_width() for bar in ax.patches] == strengths
    assert ax.yaxis_inverted()


@pytest.mark.parametrize(("kind", "method"), [(None, "partial_dependence"), ("ale", "ale"), ("interaction",) * 2])
def test_curve_uses_the_grid_values_on_an_uneven_scale(explanation, kind, method):
    ax = explanation.plot(LONG_NAME, kind=kind, points=20)
    grid = getattr(explanation, method)(LONG_NAME, points=20)
    assert ax.lines[0].get_xdata().tolist() == grid["axes"][0]["values"]
    assert ax.lines[0].get_ydata().tolist() == grid["slices"][0]["values"]
    steps = np.diff(ax.transData.transform(ax.lines[0].get_xydata())[:, 0])
    assert steps == pytest.approx(steps[0])


def test_given_values_are_labeled_literally(explanation):
    _, ax = pyplot.subplots()
    assert explanation.plot(PRICE, given="plan", points=5, ax=ax) is ax
    assert pyplot.get_fignums() == [ax.figure.number]
    legend = ax.get_legend().get_texts()
    assert [text.get_text() for text in legend] == list(MARKUP_LEVELS)
    assert ax.get_xlabel() == PRICE
    assert not any(text.get_parse_math() for text in [*legend, ax.xaxis.label])
    assert ax.get_xticklabels()[-1].get_text() == "(missing)"


def test_heat_map_holds_the_grid_with_the_first_feature_horizontal(explanation):
    ax = explanation.plot(["plan", "day"])
    values = explanation.partial_dependence(["plan", "day"])["slices"][0]["values"]
    assert ax.collections[0].get_array().T.tolist() == values
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("plan", "day")
    assert all(tick.get_text().startswith("202") for tick in ax.get_yticklabels())


def test_further_features_divide_the_axes_into_panels(explanation):
    _, ax = pyplot.subplots(figsize=(12, 4))
    panels = explanation.plot(["day", PRICE, "plan"], points=4, ax=ax)
    assert [panel.get_title() for panel in panels] == [f"plan = {level}" for level in MARKUP_LEVELS]
    assert all(ax.bbox.padded(1).contains(*panel.bbox.p1) for panel in panels)


def test_two_models_on_one_axes_differ_in_color_and_fit_the_limits(explanation):
    other_explanation = functree.Explanation(make_analysis({"<i>y</i>": make_random_tree(5, seed=3)}))
    ax = other_explanation.plot("day", ax=explanation.plot("day"))
    assert len({line.get_color() for line in ax.lines}) == len(ax.lines) == 2
    low, high = ax.get_ylim()
    assert all(low < y < high for line in ax.lines for y in line.get_ydata())


def test_a_comparison_is_drawn_as_its_difference(explanation):
    other_explanation = functree.Explanation(make_analysis({"<i>y</i>": make_random_tree(5, seed=3)}))
    comparison = functree.compare(other_explanation, explanation, progress=False)
    ax = comparison.plot("day")
    values = comparison.partial_dependence("day")["slices"][0]["values"]
    assert ax.lines[0].get_ydata().tolist() == values
    assert "The candidate minus the base." in get_figure_texts(ax)


def test_plot_shows_the_cautions_of_its_effect(explanation):
    assert any("marked entangled" in " ".join(text.split()) for text in get_figure_texts(explanation.plot(PRICE)))
    assert not any("marked" in text for text in get_figure_texts(explanation.plot("day")))


def test_ice_has_a_line_for_each_row_and_one_for_their_mean(explanation):
    ax = explanation.plot("day", kind="ice", rows=7, centered=True)
    curves = np.array(explanation.ice("day", rows=7, centered=True)["curves"])
    np.testing.assert_allclose([line.get_ydata() for line in ax.lines], [*curves, curves.mean(0)])


def test_each_region_has_a_curve_labeled_with_its_conditions(explanation):
    ax = explanation.plot(LONG_NAME, kind="regions", points=6)
    regions = explanation.regions(LONG_NAME, points=6)["regions"]
    lines = [line for line in ax.lines if not line.is_dashed()]
    assert len(lines) == len(regions) > 1
    for line, region in zip(lines, regions, strict=True):
        assert all(condition["text"] in line.get_label() for condition in region["conditions"])
        has_rows = np.array(region["support"]) > 0
        np.testing.assert_allclose(line.get_ydata()[has_rows], np.array(region["values"])[has_rows])


@pytest.mark.parametrize(("pure", "method"), [(True, "interaction"), (False, "partial_dependence")])
def test_surface_spans_its_grid_inside_2d_axes(explanation, pure, method):
    _, flat_axes = pyplot.subplots()
    ax = explanation.plot(["plan", PRICE], kind="surface", points=5, pure=pure, ax=flat_axes)
    values = np.array(getattr(explanation, method)(["plan", PRICE], points=5)["slices"][0]["values"])
    assert ax.zz_dataLim.intervalx.tolist() == [values[:, :-1].min(), values[:, :-1].max()]
    assert any(text.startswith("Missing values of") for text in get_figure_texts(flat_axes))


def decode_reference_rows(analysis, row_count):
    columns = zip(analysis.model.features, analysis.reference.x[:row_count].T, strict=True)
    return pl.DataFrame({feature.name: feature.decode(codes) for feature, codes in columns})


def test_a_waterfall_runs_from_the_baseline_to_the_prediction(explanation, markup_analysis):
    row = decode_reference_rows(markup_analysis, 1)
    ax = explanation.plot_attributions(row, top=2)
    starts, steps = np.array([(bar.get_x(), bar.get_width()) for bar in ax.patches]).T
    assert starts[0] == pytest.approx(explanation.attributions(row)["base"])
    assert starts + steps == pytest.approx([*starts[1:], *explanation.predict(row)])
    assert ax.get_yticklabels()[3].get_text() == "4 other features"
    assert not any("come from the surrogate" in text for text in get_figure_texts(ax))
    report = markup_analysis.report.model_copy(update={"source": "predictions"})
    ax = functree.Explanation(replace(markup_analysis, report=report)).plot_attributions(row, top=2)
    assert any("come from the surrogate" in text for text in get_figure_texts(ax))


def test_summary_shows_each_row_with_the_largest_feature_on_top(explanation, markup_analysis):
    rows = decode_reference_rows(markup_analysis, 40)
    ax = explanation.plot_attributions(rows, top=3)
    values = np.array(explanation.attributions(rows)["values"])
    top_columns = np.argsort(-np.abs(values).mean(axis=0))[:3]
    plotted_values = [dots.get_offsets()[:, 0] for dots in ax.collections[:3]]
    np.testing.assert_allclose(plotted_values, values[:, top_columns].T)


@pytest.mark.parametrize(
    ("features", "keywords", "message"),
    [
        ("day", {"kind": "pie"}, "kind must be one of 'pd'"),
        (None, {"kind": "ale"}, "Name the feature"),
        (["day", "plan"], {"kind": "ale"}, "takes 1 feature, not 2"),
        ("day", {"kind": "surface"}, "takes 2 features, not 1"),
        ("day", {"kind": "ice", "given": "plan"}, "takes no `given`"),
        (["day", LONG_NAME], {"kind": "surface", "grid": {LONG_NAME: [1]}}, "two or more values"),
        ("dya", {}, "Did you mean 'day'"),
    ],
)
def test_invalid_request_raises_and_opens_no_figure(explanation, features, keywords, message):
    with pytest.raises(InputError, match=message):
        explanation.plot(features, **keywords)
    assert not pyplot.get_fignums()
