import base64
import io
import itertools
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace
from xml.etree import ElementTree

import matplotlib.style
import numpy as np
import pytest
from PIL import Image

from functree.analysis.analysis import Analysis
from functree.effects import grids
from functree.plots.canvas import FigureCanvas
from functree.plots.charts import PlotRequest, render_plot
from functree.plots.curves import draw_curves
from functree.plots.heatmaps import draw_heatmaps
from functree.presentation import labels
from functree.presentation.cube import Cube
from functree.queries.ale import AleRequest
from functree.queries.ice import IceRequest
from functree.queries.regions import RegionsRequest
from functree.queries.tree import TreeRequest
from functree.schemas.effects import Strengths
from functree.schemas.grids import Grid
from tests.support.explanations import run_query_on_tables
from tests.unit.plots.synthetic_analyses import (
    FEATURES,
    LONG_NAME,
    MARKUP_LEVELS,
    PRICE,
    REGION,
    make_analysis,
    make_random_tree,
)

pytestmark = pytest.mark.filterwarnings("error", "ignore:Glyph .* missing")

NAMES = [feature.name for feature in FEATURES]
PARTIAL_DEPENDENCE = "partial-dependence"


def extract_svg_texts(svg):
    return [node.text for node in ElementTree.fromstring(svg).iterfind(".//{*}text")]


def compute_grid(analysis, features, given=(), **fields):
    return grids.compute_grid(
        analysis.explainer,
        PARTIAL_DEPENDENCE,
        features,
        given=dict.fromkeys(given),
        values=fields.pop("grid", None),
        **fields,
        max_cells=2_000_000,
    )


def render_reply(reply, format, subject=None, **request):
    query = SimpleNamespace(**{"kind": PARTIAL_DEPENDENCE} | request)
    return render_plot(reply, PlotRequest(subject or Analysis(None, None, None), query, format))


def make_grid(axes, values, support=None):
    values = np.array(values, dtype=float)
    support = np.ones_like(values) / values.size if support is None else np.array(support)
    grid_slice = {"given": {}, "share": 1, "values": values.tolist(), "support": support.tolist()}
    axis_fields = [
        {"feature": f"x{index}", "type": feature_type, "values": axis_values}
        for index, (feature_type, axis_values) in enumerate(axes)
    ]
    return Grid(output="y", scale="identity", base=0, axes=axis_fields, slices=[grid_slice])


@pytest.mark.parametrize(("axis_count", "given_count"), [(1, 0), (1, 1), (1, 2), (2, 0), (2, 1), (3, 0), (4, 0)])
@pytest.mark.slow
def test_every_shape_of_grid_is_drawn_at_one_size_in_both_formats(markup_analysis, axis_count, given_count):
    names = np.roll(NAMES, axis_count + 2 * given_count).tolist()
    grid = compute_grid(markup_analysis, names[:axis_count], names[axis_count : axis_count + given_count], points=2)
    svg = ElementTree.fromstring(render_reply(grid, "svg"))
    png = Image.open(io.BytesIO(render_reply(grid, "png")))
    width, height = int(svg.get("width")), int(svg.get("height"))
    assert png.size in [(2 * width, 2 * height), (width, height)]
    assert width < 3500
    assert height < 6500
    assert len(png.getcolors(1 << 20)) > 20


def test_slices_are_indexed_by_their_given_values(markup_analysis):
    grid = compute_grid(markup_analysis, ["day", "plan"], [PRICE, NAMES[5]], points=4)
    cube = Cube.from_grid(grid)
    assert cube.support.sum() == pytest.approx(1)
    for grid_slice in grid.slices:
        indices = [dimension.values.index(grid_slice.given[dimension.name]) for dimension in cube.dimensions[2:]]
        assert cube.values[:, :, indices[0], indices[1]].tolist() == grid_slice.values.tolist()


def test_heat_map_has_the_first_axis_horizontal_and_high_values_red():
    grid = make_grid([("numeric", [0, 1]), ("numeric", [0, 1])], [[0, 0], [-1, 1]])
    image = Image.open(io.BytesIO(render_reply(grid, "png")))
    pixels = np.asarray(image).astype(int)
    redness = pixels[..., 0] - pixels[..., 2]
    (red_y, red_x), (blue_y, _) = (np.median(np.where(sign * redness > 60), axis=1) for sign in (1, -1))
    assert red_y < blue_y
    assert red_x > 0.45 * image.width


def test_empty_cells_are_hatched_and_excluded_from_the_color_scale():
    axes = [("numeric", [0, 1]), ("numeric", [0])]
    (panel,) = draw_heatmaps(FigureCanvas(), Cube.from_grid(make_grid(axes, [[1], [1000]], [[1], [0]])), 200, "y")
    assert panel.ax.collections[0].get_clim() == (-1, 1)
    (hatched,) = panel.ax.patches
    assert hatched.get_hatch()
    assert hatched.get_path().get_extents().intervalx.tolist() == [0.5, 1.5]


def test_panels_share_one_color_scale():
    axes = [("numeric", [0]), ("numeric", [0]), ("categorical", ["weak", "strong"])]
    panels = draw_heatmaps(FigureCanvas(), Cube.from_grid(make_grid(axes, [[[0.1, 1]]])), 400, "y")
    assert [panel.ax.get_title() for panel in panels] == ["x2 = weak", "x2 = strong"]
    assert [panel.ax.collections[0].get_clim() for panel in panels] == [(-1, 1), (-1, 1)]


def test_a_curve_is_sorted_dotted_without_rows_and_not_joined_to_missing():
    grid = make_grid([("numeric", [None, 2, 0, 1, 1])], [9, 2, 0, 1, 1], [0.2, 0, 0.4, 0.4, 0])
    (panel,) = draw_curves(FigureCanvas(), Cube.from_grid(grid), 300, "y")
    assert [tick.get_text() for tick in panel.ax.get_xticklabels()] == ["0", "1", "2", "(missing)"]
    solid, dotted = panel.ax.lines
    assert (solid.is_dashed(), dotted.is_dashed()) == (False, True)
    np.testing.assert_array_equal(solid.get_ydata(), [0, 1, np.nan])
    np.testing.assert_array_equal(dotted.get_ydata(), [0, 1, 2])
    assert panel.ax.collections[0].get_offsets()[-1, 1] == 9


def test_svg_image_has_the_same_colors_as_the_png():
    axes = [("numeric", [0, 1, 3]), ("categorical", ["top", "bottom"])]
    grid = make_grid(axes, [[1, -1], [0.5, 0], [-0.5, 0.8]])
    svg = ElementTree.fromstring(render_reply(grid, "svg"))
    png = Image.open(io.BytesIO(render_reply(grid, "png"))).convert("RGB")
    left, top, *_ = map(float, svg.get("viewBox").split())
    image = svg.find(".//{*}image")
    x, y, width, height = (float(image.get(key)) for key in ("x", "y", "width", "height"))
    cells = Image.open(io.BytesIO(base64.b64decode(image.get("href").split(",")[1]))).convert("RGB")
    assert width > 0
    assert height > 0
    for u, v in itertools.product([0.1, 0.4, 0.9], [0.25, 0.75]):
        png_pixel = png.getpixel((2 * (x + u * width - left), 2 * (y + v * height - top)))
        assert cells.getpixel((u * cells.width, v * cells.height)) == pytest.approx(png_pixel, abs=1)


@pytest.mark.parametrize(
    "axis",
    [
        ("numeric", [None]),
        ("numeric", [1e12 + n for n in range(20)]),
        ("numeric", [1e-300 * n for n in range(20)]),
        ("numeric", [-1.7e308, *range(10), 1.7e308]),
        ("numeric", [0.85e307 * n for n in range(-20, 21)]),
        ("numeric", ["3", True, 2.5]),
        ("time", [f"{hour:02}:30:00" for hour in range(24)]),
        ("datetime", [f"2024-01-01T00:00:{second:02}" for second in range(12)]),
        ("categorical", [True, "", 3, None, "x" * 5000, "\x00\u202e"]),
    ],
)
@pytest.mark.parametrize("size", [1e-310, 1e12])
def test_extreme_axes_and_effects_give_finite_coordinates(axis, size):
    values = size * np.sin(np.arange(len(axis[1])))
    for grid in (make_grid([axis], values), make_grid([axis, axis], np.add.outer(values, values))):
        svg = render_reply(grid, "svg")
        attribute_values = (
            value for node in ElementTree.fromstring(svg).iter() for key, value in node.items() if key != "href"
        )
        assert not any("nan" in value or "inf" in value for value in attribute_values)
        assert ("effect is zero" in svg.decode()) == (np.abs(values).max() < 1e-300)


def test_omitted_levels_are_noted_in_the_plot(markup_analysis):
    svg_texts = extract_svg_texts(render_reply(compute_grid(markup_analysis, [REGION]), "svg"))
    assert any(text.startswith("The grid has the 64 most frequent") for text in svg_texts)
    assert sum(text.startswith("Region") for text in svg_texts) == 64


@pytest.mark.parametrize("ordered", [False, True])
def test_many_categories_are_sorted_by_effect_unless_they_have_an_order(ordered):
    grid = make_grid([("categorical", list("abcdefghi"))], np.arange(9))
    grid.axes[0].ordered = ordered
    (panel,) = draw_curves(FigureCanvas(), Cube.from_grid(grid), 300, "y")
    tick_labels = "".join(tick.get_text() for tick in panel.ax.get_yticklabels())
    assert tick_labels == ("abcdefghi" if ordered else "ihgfedcba")


def test_ice_curves_and_regions_render_as_svg(markup_analysis):
    ice = run_query_on_tables(markup_analysis, IceRequest(feature=PRICE, rows=5, points=4))
    assert {"5 rows", "(missing)"} <= set(extract_svg_texts(render_reply(ice, "svg")))
    regions = run_query_on_tables(markup_analysis, RegionsRequest(feature="plan"))
    assert set(MARKUP_LEVELS) <= set(extract_svg_texts(render_reply(regions, "svg")))


def test_skewed_axis_is_evenly_spaced_and_labeled_uneven(markup_analysis):
    skewed_texts, linear_texts = (
        extract_svg_texts(
            render_reply(run_query_on_tables(markup_analysis, AleRequest(feature=name)), "svg", kind="ale")
        )
        for name in (LONG_NAME, "day")
    )
    assert any(text.endswith("(uneven scale)") for text in skewed_texts)
    assert "day" in linear_texts


def test_markup_and_dollar_signs_are_rendered_literally(markup_analysis):
    assert set(MARKUP_LEVELS) <= set(extract_svg_texts(render_reply(compute_grid(markup_analysis, ["plan"]), "svg")))


def test_user_style_does_not_affect_rendered_plots(markup_analysis):
    grids = (compute_grid(markup_analysis, ["day"], ["plan"]), compute_grid(markup_analysis, ["day", "plan"]))
    default_svgs = [render_reply(grid, "svg") for grid in grids]
    settings = {"text.usetex": True, "axes.grid": True, "svg.image_inline": False, "svg.hashsalt": "salt"}
    with matplotlib.style.context(["dark_background", settings]):
        assert [render_reply(grid, "svg") for grid in grids] == default_svgs


def test_titles_state_the_grid_kind(markup_analysis):
    svg = render_reply(
        compute_grid(markup_analysis, ["day"], ["plan"], points=4), "svg", subject="a comparison", method="pa"
    )
    title, subtitle = extract_svg_texts(svg)[-2:]
    assert title == "Partial association with day, given plan"
    assert "candidate minus base" in subtitle


def test_strength_bars_show_their_values_and_cautions(markup_analysis):
    effects = markup_analysis.report.outputs[0].effects
    svg_texts = extract_svg_texts(render_reply(Strengths(output="y", effects=effects), "svg"))
    for effect in effects:
        strength_text = labels.format_strength(effect.strength)
        assert any(text.startswith(strength_text) and ("entangled" in text) == effect.entangled for text in svg_texts)
    assert "No effects." in extract_svg_texts(render_reply(Strengths(output="y", effects=[]), "svg"))


@pytest.mark.parametrize("node_count", [0, 1, 60])
def test_the_tree_has_a_card_for_every_node(node_count):
    analysis = make_analysis({"y": make_random_tree(node_count)})
    tooltips = ElementTree.fromstring(
        render_reply(run_query_on_tables(analysis, TreeRequest()), "svg", analysis)
    ).iterfind(".//{*}text/{*}title")
    assert sorted(int(tooltip.text.split()[1].rstrip(":")) for tooltip in tooltips) == list(range(node_count))
    assert render_reply(run_query_on_tables(analysis, TreeRequest(output="y")), "png", analysis).startswith(b"\x89PNG")


def test_concurrent_rendering_equals_serial_rendering(markup_analysis):
    grids = [compute_grid(markup_analysis, [name], points=8) for name in (PRICE, LONG_NAME, "plan", "day")]
    formats = ["png", "svg"] * 2
    serial_images = list(map(render_reply, grids, formats, strict=True))
    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(render_reply, grids, formats)) == serial_images


def test_labels_keep_values_distinct_and_never_round_a_share_to_100_percent():
    assert labels.format_distinct_numbers([2011, 2012.4, 250000]) == ["2011", "2012", "250,000"]
    assert labels.format_distinct_numbers([-0.0, -0.12341, -0.12349]) == ["0", "−0.1234", "−0.1235"]
    assert len(set(labels.format_distinct_numbers([1e12, 1e12 + 1]))) == 2
    shares = [labels.format_percent(share) for share in (0.0004, 0.954, 0.996, 0.99999, 1)]
    assert shares == ["<0.1%", "95%", "99.6%", ">99.9%", "100%"]


def test_long_names_that_differ_only_in_the_middle_stay_distinct():
    names = [f"customer_spend_over_the_last_{n}_months_in_local_currency_adjusted" for n in (3, 6, 12)]
    truncated = labels.truncate_distinct([*names, "age"], 26)
    assert max(map(len, truncated)) <= 26
    assert [f"_{n}_m" in label for n, label in zip((3, 6, 12), truncated, strict=False)] == [True] * 3
    assert len(set(labels.truncate_distinct(["ab" * 9 + "x" + "z" * 9, "ab" * 9 + "y" + "z" * 9], 5))) == 2
