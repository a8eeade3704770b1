"""The bitset traversals, at sizes that cross word, line and block boundaries."""

import numpy as np
import pytest

from functree.effects.ensemble_warm_up import warm_up
from functree.ensembles import row_bitsets
from functree.ensembles.kernels import partial_dependence, shapley, traversal
from functree.ensembles.partial_dependence import EnsembleAverager
from tests.unit.effects import oracles
from tests.unit.ensembles.random_ensembles import make_deep_ensemble, make_random_ensemble, predict_reference


@pytest.mark.parametrize("seed", range(5))
def test_predictions_match_reference_implementation(seed):
    rng = np.random.default_rng(seed)
    ensemble, x = make_random_ensemble(rng), oracles.build_random_reference(rng, 1500, 5).x
    x[:40, 0] = np.resize(ensemble.conditions.take(ensemble.conditions.by_feature[0]).edges, 40)
    np.testing.assert_allclose(ensemble.predict(x), predict_reference(ensemble, x), atol=1e-12)


@pytest.mark.parametrize("row_count", [1, 64, 513, 2600, 5000])
@pytest.mark.parametrize("weighting", ["equal", "few", "all"])
def test_partial_dependence_matches_brute_force_for_any_row_count_and_weights(row_count, weighting, monkeypatch):
    monkeypatch.setattr(row_bitsets, "_MAX_BLOCK_LINES", 8)
    rng = np.random.default_rng(row_count)
    ensemble, reference = make_random_ensemble(rng), oracles.build_random_reference(rng, row_count, 5)
    if weighting != "all":
        reference.weights[10 if weighting == "few" else 0 :] = 1.0
    averager, x = EnsembleAverager(ensemble, reference.x, reference.weights), reference.x
    steps = averager.compute_dependence([0, 2])
    actual = averager.evaluate_steps(steps, averager.reference_rows)
    np.testing.assert_allclose(actual, averager.evaluate_steps(steps, averager.index_rows(x, [0, 2])))
    expected = oracles.average_predictions(ensemble.predict, reference, [0, 2], x[-3:])
    np.testing.assert_allclose(actual[-3:], expected, atol=1e-10)

    complement_dependence = oracles.average_predictions(ensemble.predict, reference, [1, 3, 4], x[-3:])
    total_effect = averager.compute_total_effect([0, 2], averager.reference_rows)
    np.testing.assert_allclose(total_effect[-3:], ensemble.predict(x[-3:]) - complement_dependence, atol=1e-10)


@pytest.mark.parametrize("feature_count", [2, 12, 60])
def test_partial_dependence_of_deep_trees_matches_brute_force(feature_count):
    ensemble, reference = make_deep_ensemble(feature_count)
    averager, x = EnsembleAverager(ensemble, reference.x, reference.weights), reference.x
    for columns in ([0], [1], [0, 1], list(range(1, feature_count))):
        actual = averager.evaluate_steps(averager.compute_dependence(columns), averager.reference_rows)
        expected = oracles.average_predictions(ensemble.predict, reference, columns, x[:8])
        np.testing.assert_allclose(actual[:8], expected, atol=1e-10)
    total_effect = averager.compute_total_effect([0], averager.reference_rows)
    np.testing.assert_allclose(total_effect, ensemble.predict(x) - actual, atol=1e-10)


def test_warm_up_compiles_every_ensemble_kernel():
    warm_up()
    assert partial_dependence.add_increments.signatures
    assert len(shapley.explain_row.signatures) == 2
    assert shapley.explain_row_unprepared.signatures
    assert shapley.explain_rows.signatures
    assert traversal.fill_preorder.signatures
