"""Synthetic analyses, whose expected plots are known and which need no fit."""

import numpy as np

from functree.analysis.analysis import Analysis
from functree.core.features import Feature
from functree.core.model import Model, Reference
from functree.core.tree import FunctionTree, Node, NodeFunction
from functree.diagnostics.ranking import rank_effects
from functree.effects import Explainer, compute_feature_statistics
from functree.schemas.reports import Report

PRICE = "$\\frac{a}$ <img src=data:, onerror=alert(1)>"
LONG_NAME = "average_monthly_spend_in_local_currency_over_the_trailing_twelve_months_adjusted"
REGION = "都道府県"
MARKUP_LEVELS = ("<script>1</script>", "$5 to $10", "</svg>&amp;", "{{ 7*7 }}")
FEATURES = (
    Feature(PRICE, "numeric", has_missing=True),
    Feature(LONG_NAME, "numeric"),
    Feature("plan", "categorical", MARKUP_LEVELS),
    Feature(REGION, "categorical", tuple(f"Region with a long name, no. {n}" for n in range(300))),
    Feature("day", "date"),
    Feature("bell\x07\x1b[31m", "numeric", integer=True),
)


def make_reference_rows(row_count=1500, seed=0):
    rng = np.random.default_rng(seed)
    columns = [
        np.where(rng.random(row_count) < 0.1, np.nan, rng.uniform(-1, 1, row_count)),
        rng.lognormal(0, 2, row_count),
        rng.integers(0, 4, row_count),
        rng.integers(0, 300, row_count) ** 2 // 300,
        rng.integers(19_000, 19_700, row_count),
        rng.integers(0, 3, row_count),
    ]
    return Reference(np.asfortranarray(np.column_stack(columns), float), np.ones(row_count))


def make_random_tree(node_count, seed=0):
    """Build a random tree. The first four nodes form one path, so it has effects of every order."""
    rng, x, nodes, depths = np.random.default_rng(seed), make_reference_rows().x, [], {None: 0}
    for index in range(node_count):
        eligible_parents = [parent for parent, depth in depths.items() if depth < 5]
        parent = eligible_parents[-1] if index < 4 else eligible_parents[rng.integers(len(eligible_parents))]
        column = index if index < len(FEATURES) else int(rng.integers(len(FEATURES)))
        knots = None
        if not FEATURES[column].levels:
            knots = np.unique(np.nanquantile(x[:, column], np.linspace(0, 1, 9)))
        values = rng.normal(0.3, 1, len(FEATURES[column].levels if knots is None else knots))
        nodes.append(Node(parent, column, NodeFunction(knots, values, 1.0, 0.3)))
        depths[index] = depths[parent] + 1
    return FunctionTree(0.0, tuple(nodes))


def make_analysis(trees, *, entangled=(), fidelity=None, **fields):
    model, reference = Model(FEATURES, trees, fields.get("scale", "identity")), make_reference_rows()
    explainer = Explainer(model, reference)
    outputs = [
        {
            "name": name,
            "positive_class": name if len(trees) > 1 else None,
            "nodes": len(tree.nodes),
            "fidelity": {"r2": 0.91, "relative_rmse": 0.3, "rows": 225} | (fidelity or {}),
            "effects": [vars(effect) for effect in rank_effects(explainer, name, entangled)],
            "feature_statistics": compute_feature_statistics(
                explainer.get_terms(name), [feature.name for feature in FEATURES]
            ),
        }
        for name, tree in trees.items()
    ]
    report = {
        "id": "made-by-hand",
        "source": "target",
        "outcome": "<i>y</i>",
        "scale": "identity",
        "rows": 1500,
        "spliced_rows": 0,
        "dropped_rows": 0,
        "reference_rows": 1500,
        "options": {},
        "features": [{"name": feature.name, "type": feature.type} for feature in FEATURES],
        "outputs": outputs,
        "warnings": [{"code": "x", "message": f"About {PRICE!r} and '`a`': see `ignore`."}],
    }
    return Analysis(model, reference, Report.model_validate(report | fields))
