"""Attributions against a baseline, by group and in the outcome's units."""

from itertools import permutations

import numpy as np
import polars as pl
import pytest
from scipy.special import expit

from functree.core.errors import InputError
from functree.core.features import Feature
from functree.core.model import Model, Reference
from functree.core.tree import FunctionTree, Node, NodeFunction
from functree.queries.attributions import AttributionRequest
from functree.tables import Table
from tests.support.explanations import run_query_on_tables
from tests.unit.analysis.stub_analyses import make_analysis

RNG = np.random.default_rng(0)
NAMES = ["a", "b", "c", "d"]
X, BASELINE, REFERENCE = (RNG.normal(size=(rows, 4)) for rows in (5, 3, 30))
TREE = FunctionTree(
    0.3,
    tuple(
        Node(parent, column, NodeFunction(np.linspace(-2, 2, 4), RNG.normal(size=4), 0.0, 0.0))
        for parent, column in [(None, 0), (0, 1), (1, 2), (None, 2), (3, 0)]
    ),
)


def make_table(x):
    return Table(pl.DataFrame(x, schema=NAMES, orient="row"))


def query_attributions(baseline=None, scale="identity", **options):
    model = Model(tuple(Feature(name, "numeric") for name in NAMES), {"y": TREE}, scale)
    groups = {"outer": ["c", "a"]}
    analysis = make_analysis(model, Reference(REFERENCE, np.ones(30)), feature_groups=groups)
    baseline_table = None if baseline is None else make_table(baseline)
    return run_query_on_tables(analysis, AttributionRequest(**options), data=make_table(X), baseline=baseline_table)


def enumerate_shapley_values(row, baseline, players):
    """Return each player's mean marginal contribution over all permutations of ``players``."""
    orders, values = list(permutations(range(len(players)))), np.zeros(len(players))
    for order in orders:
        mixed = baseline.copy()
        for player in order:
            previous_mean = TREE.predict(mixed).mean()
            mixed[:, players[player]] = row[players[player]]
            values[player] += (TREE.predict(mixed).mean() - previous_mean) / len(orders)
    return values


@pytest.mark.parametrize("baseline", [BASELINE, BASELINE[:1]])
@pytest.mark.parametrize(
    ("by", "players"),
    [("feature", {"a": [0], "b": [1], "c": [2], "d": [3]}), ("group", {"outer": [0, 2], "b": [1], "d": [3]})],
)
def test_values_against_a_baseline_equal_enumeration(baseline, by, players):
    reply = query_attributions(baseline, by=by)
    assert (reply.features, reply.base) == (list(players), pytest.approx(TREE.predict(baseline).mean()))
    expected = [enumerate_shapley_values(row, baseline, list(players.values())) for row in X]
    np.testing.assert_allclose(reply.values, expected, atol=1e-12)


@pytest.mark.parametrize(("scale", "inverse"), [("logit", expit), ("log", np.exp), ("identity", np.positive)])
def test_values_in_the_outcomes_units_add_up_and_keep_their_signs(scale, inverse):
    scale_reply, reply = (query_attributions(scale=scale), query_attributions(scale=scale, units="outcome"))
    assert reply.base == pytest.approx(inverse(scale_reply.base))
    np.testing.assert_allclose(reply.base + reply.values.sum(axis=1), inverse(TREE.predict(X)))
    assert (np.sign(reply.values) == np.sign(scale_reply.values)).all()


def test_reasons_are_the_largest_values_and_report_their_basis():
    reply = query_attributions(top=4, by="group")
    for row, values, reasons in zip(X, reply.values, reply.reasons, strict=True):
        assert [abs(reason.value) for reason in reasons] == sorted(abs(values[:2]), reverse=True)
        assert {row_reason.feature: row_reason.inputs for row_reason in reasons}["outer"] == {"a": row[0], "c": row[2]}
    assert [len(reasons) for reasons in query_attributions(top=1).reasons] == [1] * 5
    assert (reply.basis, [warning.code for warning in reply.warnings]) == ("surrogate", ["surrogate_reasons"])


def test_interaction_terms_are_rejected_in_outcome_units():
    with pytest.raises(InputError, match="only on the report's scale"):
        query_attributions(scale="logit", units="outcome", interactions=2)
