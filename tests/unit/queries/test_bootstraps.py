import numpy as np
import polars as pl
import pytest
from pydantic import ValidationError

from functree.core.errors import InputError
from functree.queries.bootstraps import BootstrapRequest, summarize_effect_stability
from functree.tables import Limits
from tests.support.explanations import check_query, run_query_on_tables
from tests.unit.analysis.fitted_surrogates import compute_target, fit_analysis, index_by_features, make_rows


def run_bootstrap(fit_options, **request):
    frame = make_rows(row_count=400)
    y = compute_target(frame) + np.random.default_rng(0).normal(0, 0.1, 400)
    surrogate = fit_analysis(frame, y, options=fit_options)
    return run_query_on_tables(surrogate, BootstrapRequest(replicates=3, **request))


def test_default_variants_remove_constraints_but_effects_keep_them():
    result = run_bootstrap({"max_order": 1})
    errors = {variant.name: variant.relative_rmse for variant in result.variants}
    assert list(errors) == ["order 1", "order 2", "order 3", "unconstrained"]
    assert min(errors["order 1"]) > 1.5 * max(errors["order 2"] + errors["unconstrained"])
    assert {effect.order for effect in result.effects} == {1}


def test_variant_overrides_only_its_own_options():
    variants = [{"name": "same"}, {"name": "apart", "options": {"forbid": [["a", "b"]]}}]
    result = run_bootstrap({"seed": 5}, variants=variants)
    unchanged, constrained = result.variants
    assert (constrained.options.seed, constrained.options.forbid) == (5, [["a", "b"]])
    assert min(constrained.relative_rmse) > 1.5 * max(unchanged.relative_rmse)
    pair = index_by_features(result.effects)["a×b"]
    assert pair.frequency == 1
    assert pair.interval[0] < pair.interval[1]
    assert pair.interval == pytest.approx((pair.strength,) * 2, abs=0.05)


@pytest.mark.parametrize(
    ("request_", "message"),
    [
        ({"replicates": 201}, "limit is 200"),
        ({"output": "z"}, "no output 'z'"),
        ({"variants": [{"name": "v", "options": {"forbid": [["a", "z"]]}}]}, "'v'.*no feature 'z'"),
    ],
)
def test_invalid_bootstrap_request_is_rejected(base_analysis, request_, message):
    with pytest.raises(InputError, match=message):
        check_query(base_analysis, BootstrapRequest(**request_), Limits(max_replicates=200))


def test_variants_need_distinct_names():
    with pytest.raises(ValidationError, match="needs a unique `name`"):
        BootstrapRequest(variants=[{"name": "v"}, {"name": "v"}])


def test_variant_may_forbid_a_dropped_column():
    surrogate = fit_analysis(make_rows(row_count=100).with_columns(site=pl.lit(1.0)))
    variants = [{"name": "v", "options": {"forbid": [["a", "site"]]}}]
    request = BootstrapRequest(replicates=2, variants=variants)
    check_query(surrogate, request, Limits(max_replicates=2))
    assert len(run_query_on_tables(surrogate, request).variants[0].relative_rmse) == 2


def test_missing_effect_has_zero_strength_and_weak_effect_counts_as_absent():
    refitted = [
        {("a",): 0.5, ("b",): 0.004, ("c",): 0.001, ("a", "b"): 0.2},
        {("a",): 0.7, ("b",): 0.005, ("c",): 0.002},
    ]
    effects = summarize_effect_stability({("a",): 0.6, ("b",): 0.006, ("d",): 0.1}, refitted)
    assert {name: (effect.interval, effect.frequency) for name, effect in index_by_features(effects).items()} == {
        "a": (pytest.approx((0.505, 0.695)), 1.0),
        "b": (pytest.approx((0.004025, 0.004975)), 1.0),
        "d": ((0.0, 0.0), 0.0),
        "a×b": (pytest.approx((0.005, 0.195)), 0.5),
    }


@pytest.mark.parametrize("trees", [1, 2])
def test_class_output_is_refitted_with_one_or_several_trees(three_class_analysis, trees):
    variants = [{"name": "v", "options": {"trees": trees}}]
    result = run_query_on_tables(three_class_analysis, BootstrapRequest(replicates=2, variants=variants, output="top"))
    assert max(result.variants[0].relative_rmse) < 0.85
    leading = index_by_features(result.effects)["a"]
    assert leading.interval == pytest.approx((leading.strength,) * 2, abs=0.2)
