import numpy as np
import pytest

from functree.core.tree import FunctionTree, Node, NodeFunction
from functree.queries.regions import Regions
from functree.report.effect_descriptions import describe_regions, find_reliable_regions
from tests.unit.plots.synthetic_analyses import make_analysis, make_random_tree


def describe_curve(values, support=(1, 1, 1, 1), type="numeric"):
    """Describe a region with the curve ``values``, next to a region whose curve has a range of 4."""
    conditions = [{"feature": "age", "missing": False, "text": "age is above 64"}]
    regions = [
        {"conditions": conditions, "share": 0.25, "values": curve, "support": curve_support}
        for curve, curve_support in ((values, support), ([0, 1, 2, 4], [1, 1, 1, 1]))
    ]
    axis = {"feature": "dose", "type": type, "values": [1, 2, 3, 4]}
    reply = Regions(output="y", scale="identity", basis="exact", axis=axis, regions=regions, explained=1)
    return describe_regions(reply)[0].striptags().removeprefix("Where age is above 64 (25% of the rows), ")


@pytest.mark.parametrize(
    ("curve", "expected"),
    [
        (([0, 1, 0.9, 3],), "it rises by 3 as dose goes from 1 to 4."),
        (([2, 1, 0, 9], [1, 1, 1, 0]), "it falls by 2 as dose goes from 1 to 3."),
        (([0, 2, 3, 2.4],), "it rises by 3 as dose goes from 1 to 3, its peak, and then falls by 0.6 up to 4."),
        (([0, 3, 0.5, 2],), "it is highest at dose = 2 and lowest at 1, a gap of 3."),
        (([0, 0.1, 0.2, 0.3],), "it changes little with dose (by 0.3 at most)."),
        (([0, 1, 2, 3], [0, 1, 0, 0]), "dose hardly varies."),
        (([0, 1, 2, 3], [1, 1, 1, 1], "categorical"), "it is highest at dose = 4 and lowest at 1, a gap of 3."),
    ],
)
def test_a_curve_is_described_only_where_its_region_has_rows(curve, expected):
    assert describe_curve(*curve) == expected


def test_regions_are_described_only_if_their_interaction_is_stable():
    by_plan = NodeFunction(None, np.array([1.0, 1.0, -1.0, -1.0]), 0.0, 0.0)
    by_day = NodeFunction(np.array([19_000.0, 19_700.0]), np.array([-1.0, 1.0]), 0.0, 0.0)
    analysis = make_analysis({"y": FunctionTree(0.0, (Node(None, 2, by_plan), Node(0, 4, by_day)))})
    (output,) = analysis.report.outputs
    descriptions = [
        sentence.striptags() for sentence in describe_regions(find_reliable_regions(analysis, output, "day"))
    ]
    assert sorted(("$5 to $10" in text, "it rises" in text) for text in descriptions) == [(False, False), (True, True)]
    for effect in output.effects:
        effect.unstable = effect.order > 1
    assert find_reliable_regions(analysis, output, "day") is None


def test_feature_without_interactions_has_no_regions():
    analysis = make_analysis({"y": make_random_tree(1)})
    assert find_reliable_regions(analysis, analysis.report.outputs[0], "day") is None
