"""Effect estimates, with one random tree as the model and another as an inaccurate surrogate."""

from itertools import permutations, product

import numpy as np
import pytest

from functree.core.model import Reference, subtract_functions
from functree.core.tree import FunctionTree
from functree.effects.explainer import build_effects
from functree.effects.pure_effects import expand_subsets
from functree.probing.budget import allocate_fit_rows, allocate_measurement_rows
from functree.probing.design_planning import choose_block_shares, estimate_prior_strengths, plan_design
from functree.probing.layout import build_layout
from functree.probing.measured_effects import MeasuredEffects
from functree.probing.measurements import Measurements, Round
from functree.probing.sampling import RowSampler
from functree.tables.splices import MeasurementDesign
from tests.unit.effects import oracles

SETS = expand_subsets([(0, 1, 2), (1, 3)])


def build_sampler(reference, seed=0):
    return RowSampler(reference, oracles.build_numeric_features(reference.x.shape[1]), [seed])


def build_design(reference, max_rows, seed=0, sets=SETS):
    return plan_design(dict.fromkeys(sets, 1.0), build_sampler(reference, seed), max_rows)


def build_measurements(model, surrogate, design):
    x = surrogate.reference.x
    scores = model.predict(np.vstack(list(build_layout(design, x).iter_probes(x))))
    reference_scores, scores = ((v - surrogate.mean)[None].astype("f4") for v in (model.predict(x), scores))
    return Measurements(reference_scores, (Round(design, scores),))


def build_case(seed):
    """Return a model, which is the surrogate minus a smaller tree, and the surrogate's effects."""
    tree, reference = oracles.build_random_case(seed, node_count=8, column_count=4, row_count=60)
    model = subtract_functions(tree, oracles.build_random_tree(np.random.default_rng(seed + 50), 4, 4))
    return model, build_effects(tree, reference)


def splice_row(x, donor, base, features):
    row = x[base].copy()
    row[list(features)] = x[donor, list(features)]
    return row


def test_each_design_cell_maps_to_its_probe_without_duplicates_in_a_block():
    reference = build_case(0)[1].reference
    x, design = reference.x, build_design(reference, 3000)
    layout = build_layout(design, x)
    probes = np.vstack(list(layout.iter_probes(x)))
    gathered_probes = np.column_stack([x[layout.get_source_rows(j), j] for j in range(4)])
    np.testing.assert_array_equal(probes, gathered_probes)
    for features, cells in layout.cells.items():
        for (block, i, k), probe in np.ndenumerate(cells[:10]):
            expected = splice_row(x, design.donors[block, i], design.bases[block, k], features)
            np.testing.assert_array_equal(probes[probe], expected)
    probe_indexes = np.unique([cells[0, :, 0] for cells in layout.cells.values()])
    assert len(np.unique(np.nan_to_num(probes[probe_indexes], nan=9), axis=0)) == len(probe_indexes)


def test_the_shape_error_equals_a_sum_over_all_pairs_of_donors_and_bases():
    model, surrogate = oracles.build_product_tree((9, 0, 1), (1, 0, 1, 3)), build_case(1)[1]
    x, design, features = surrogate.reference.x, build_design(surrogate.reference, 2500), (0, 1)

    def compute_contrast(donor, base):
        subsets = oracles.list_subsets(features)
        rows = np.array([splice_row(x, donor, base, u) for u in subsets])
        signs = [(-1) ** (len(features) - len(u)) for u in subsets]
        return signs @ (model.predict(rows) - surrogate.predict(rows))

    products = []
    for donors, bases in zip(design.donors, design.bases, strict=True):
        d = np.array([[compute_contrast(donor, base) for base in bases] for donor in donors])
        for (i, j), (k, n) in product(permutations(range(4), 2), repeat=2):
            products.append((d[i, k] - d[j, k]) * (d[i, n] - d[j, n]) / 2)
    measured_effects = MeasuredEffects(surrogate, build_measurements(model, surrogate, design), 0)
    assert np.mean(products) > 0.01
    expected = np.sqrt(np.mean(products)) / measured_effects.sd
    assert measured_effects.estimates[features].shape_error == pytest.approx(expected, rel=1e-4)


def test_intervals_cover_brute_force_strengths_under_weights_and_correlation():
    is_covered, errors = [], []
    for seed in range(12):
        model, surrogate = build_case(seed)
        reference = surrogate.reference
        design = build_design(reference, 20_000, seed)
        estimates = MeasuredEffects(surrogate, build_measurements(model, surrogate, design), 0).estimates
        expected = oracles.compute_strengths(model.predict, reference, 3)
        for features, estimate in estimates.items():
            is_covered.append(estimate.interval[0] <= expected[features] <= estimate.interval[1])
            errors.append(abs(estimate.strength - expected[features]))
    assert len(is_covered) == 12 * len(SETS)
    assert np.mean(is_covered) >= 0.9
    assert np.mean(errors) < 0.02


def test_an_effect_that_only_the_surrogate_has_is_not_significant():
    reference = oracles.build_normal_reference(200, 4)
    model = oracles.build_product_tree((1, 0), (1, 1))
    surrogate = build_effects(oracles.build_product_tree((1, 0), (1, 1), (0.5, 0, 1)), reference)
    measured_effects = MeasuredEffects(
        surrogate, build_measurements(model, surrogate, build_design(reference, 20_000)), 0
    )
    pair = measured_effects.estimates[0, 1]
    assert pair.strength < 0.05
    assert not pair.is_significant
    assert pair.shape_error == pytest.approx(surrogate.compute_deviations([(0, 1)])[0] / measured_effects.sd, 0.15)


def test_unexplained_strength_is_the_model_minus_the_listed_effects():
    reference = oracles.build_normal_reference(300, 4, correlation=0.3)
    model = oracles.build_product_tree((1, 0), (1, 1, 3), (0.7, 2, 3))
    surrogate = build_effects(oracles.build_product_tree((0.8, 0)), reference)
    measured_effects = MeasuredEffects(
        surrogate, build_measurements(model, surrogate, build_design(reference, 90_000)), 0
    )
    exact_effects = build_effects(model, reference)
    remainder = model.predict(reference.x) - exact_effects.compute_pure_effects(SETS).sum(axis=0)
    assert measured_effects.estimate_unexplained_strength(SETS, 4) == pytest.approx(
        remainder.std() / exact_effects.sd, abs=0.04
    )


def test_a_feature_too_rare_for_the_design_has_no_estimate():
    reference = oracles.build_normal_reference(5000, 4)
    reference.x[:, 3] = np.arange(5000) == 0
    tree = oracles.build_product_tree((1, 0), (50, 3))
    surrogate = build_effects(tree, reference)
    measured_effects = MeasuredEffects(surrogate, build_measurements(tree, surrogate, build_design(reference, 3000)), 0)
    assert (0,) in measured_effects.estimates
    assert (3,) not in measured_effects.estimates


@pytest.mark.parametrize("max_rows", [500, 2000, 40_000])
def test_a_design_respects_its_row_budget_and_includes_the_leading_effect(max_rows):
    reference = oracles.build_normal_reference(100, 12)
    surrogate = build_effects(oracles.build_product_tree((3, 7), (1, 0, 1), (0.5, 2, 3, 4)), reference)
    shares = choose_block_shares(estimate_prior_strengths(surrogate, 0.1, np.zeros(12)))
    design = plan_design(shares, build_sampler(reference), max_rows)
    assert 0.6 * max_rows < len(build_layout(design, reference.x).bases) <= max_rows
    assert (7,) in design.blocks
    assert set(expand_subsets(design.blocks)) == set(design.blocks)


def test_sampled_rows_are_order_invariant_and_prefix_stable():
    reference = build_case(3)[1].reference
    order = np.random.default_rng(0).permutation(60)
    shuffled = Reference(reference.x[order], reference.weights[order])
    for sample in (RowSampler.sample_donors, RowSampler.sample_bases):
        small_sample, large_sample = sample(build_sampler(reference), 20), sample(build_sampler(shuffled), 3000)
        np.testing.assert_array_equal(reference.x[small_sample], shuffled.x[large_sample[:20]])
        shares = np.bincount(large_sample.ravel()) / large_sample.size
        assert shares == pytest.approx(shuffled.weights / shuffled.weights.sum(), abs=0.006)


def test_prior_strengths_favor_features_found_only_in_the_residual():
    surrogate = build_effects(FunctionTree(0.0, ()), oracles.build_normal_reference(50, 40))
    prior_strengths = estimate_prior_strengths(surrogate, 0.5, np.isin(np.arange(40), [35, 38]).astype(float))
    assert max(prior_strengths, key=prior_strengths.get) == (35, 38)


def test_measurement_rows_grow_with_the_residual_within_the_budget():
    row_counts = [allocate_measurement_rows(residual_share, 30_000, None) for residual_share in (0, 0.02, 0.1, 0.9)]
    assert row_counts == sorted(set(row_counts))
    assert row_counts[-1] == 270_000
    for table_row_count, row_budget in product([50, 5000, 10**6], [2500, 9000, 300_000, 2_000_000]):
        fit_row_count = allocate_fit_rows(table_row_count, row_budget) or min(61 * table_row_count, 25_000)
        assert 500 <= allocate_measurement_rows(0.9, fit_row_count, row_budget) <= row_budget - fit_row_count


@pytest.mark.parametrize("blocks", [{(0, 1): 5}, {(4,): 5}, {(0,): 10**6}, {(0,): 3, (1,): 5, (0, 1): 5}, {(): 5}])
def test_measurements_round_trip_and_an_invalid_design_is_rejected(blocks):
    model, surrogate = build_case(2)
    reference, design = surrogate.reference, build_design(surrogate.reference, 2000)
    stored = build_measurements(model, surrogate, design)
    loaded = Measurements.from_bytes(stored.to_bytes(), reference, 1)
    assert MeasuredEffects(surrogate, loaded, 0).estimates == MeasuredEffects(surrogate, stored, 0).estimates
    edited = Round(MeasurementDesign(design.donors, design.bases, blocks), stored.rounds[0].scores)
    for content in (Measurements(stored.reference_scores, (edited,)).to_bytes(), stored.to_bytes()[:-99]):
        with pytest.raises(ValueError, match="measurements"):
            Measurements.from_bytes(content, reference, 1)
