from dataclasses import replace

import pytest

from functree.core.tree import FunctionTree
from functree.report import comparison_summary, sentences
from functree.report.reliability import describe_reliability
from functree.schemas.comparisons import Rules
from functree.schemas.effects import Effect
from functree.schemas.ensembles import ModelInfo
from functree.schemas.requests import FitOptions
from tests.support.explanations import measure_difference
from tests.unit.plots.synthetic_analyses import make_analysis, make_random_tree


@pytest.fixture(scope="module")
def additive():
    nodes = tuple(replace(node, parent=None) for node in make_random_tree(6).nodes)
    return make_analysis({"y": FunctionTree(0.0, nodes)})


def describe_effects(report, *effects, **options):
    output = report.outputs[0].model_copy(update={"effects": list(effects)})
    report = report.model_copy(update={"options": FitOptions(**options)})
    return sentences.describe_interactions(report, output).striptags()


def make_effect(names, strength, **fields):
    return Effect(features=list(names), order=len(names), strength=strength, **fields)


@pytest.mark.parametrize(
    ("fields", "fidelity", "expected"),
    [
        ({}, {}, "describes the data and not a particular model. On 225 held-out rows"),
        ({}, {"r2": -0.1}, "accounts for 0% of the variance"),
        ({}, {"r2": 0.9996}, "accounts for >99.9% of"),
        ({}, {"r2": None}, "could not be measured"),
        ({}, {"log_loss": 0.4}, "91% of the variance in the class labels"),
        ({"source": "predictions"}, {}, "The model scored no probes"),
        ({"source": "probes", "spliced_rows": 9}, {"probe_r2": 0.6}, "spliced rows, for 60%."),
    ],
)
def test_reliability_text_names_the_source_and_the_measured_fit(fields, fidelity, expected):
    report = make_analysis({"y": make_random_tree(1)}, fidelity=fidelity, **fields).report
    assert expected in describe_reliability(report).striptags()


def replace_effects(report, *effects, **fields):
    output = report.outputs[0].model_copy(update={"effects": list(effects), **fields})
    return report.model_copy(update={"outputs": [output]})


def test_reliability_of_an_exact_report_does_not_depend_on_the_tree(additive):
    model = ModelInfo(kind="XGBoost", objective="o", link="log", trees=9, leaves=70, checked_rows=0)
    text = describe_reliability(additive.report.model_copy(update={"source": "model", "model": model})).striptags()
    assert text.startswith("Every effect is exact: computed from the model’s own 9 trees (XGBoost)")
    assert "only a summary of it, and accounts for 91%" in text


def test_reliability_of_a_measured_report_states_the_unexplained_share(additive):
    rough_effect = make_effect("ab", 0.2, basis="measured", interval=(0.1, 0.3), shape_error=0.15)
    text = describe_reliability(replace_effects(additive.report, rough_effect, unexplained=0.3)).striptags()
    assert "at strength 0.30 (9% of the variance)" in text
    assert "rough plot" in text
    assert "(strength 0.20, between 0.10 and 0.30)" in describe_effects(additive.report, rough_effect)


def test_dependent_rows_are_reported_first():
    warnings = [{"code": "dependent_rows", "message": "Patients recur."}]
    text = describe_reliability(make_analysis({"y": make_random_tree(1)}, warnings=warnings).report).striptags()
    assert text.startswith("These rows are not independent")


def test_unstable_effects_are_counted_but_not_described(additive):
    unstable, stable = make_effect("ab", 0.4, unstable=True), make_effect("cd", 0.1)
    assert describe_effects(additive.report, unstable, stable).startswith("The strongest interaction is c × d")
    assert "a × b" not in describe_effects(additive.report, unstable, stable)
    assert describe_effects(additive.report, unstable).endswith("is unstable, so none is claimed.")
    assert "1 did not hold up" in describe_reliability(replace_effects(additive.report, unstable, stable))
    first_feature, second_feature = (row.feature for row in additive.report.outputs[0].feature_statistics[:2])
    report = replace_effects(
        additive.report, make_effect([first_feature], 0.9, unstable=True), make_effect([second_feature], 0.3)
    )
    assert sentences.describe_top_features(report.outputs[0]).striptags().startswith(second_feature)


def test_summary_describes_groups_if_features_are_entangled(additive):
    groups = [make_effect(["a + b"], 0.8), make_effect(["a + b", "c"], 0.3)]
    report = replace_effects(additive.report, make_effect("ac", 0.2, entangled=True), group_effects=groups)
    (output,) = report.outputs
    assert "together, a + b (strength 0.80)" in sentences.describe_top_features(output).striptags()
    text = sentences.describe_interactions(report, output).striptags()
    assert text.startswith("The strongest interaction is (a + b) × c (strength 0.30)")
    assert text.endswith("Among single features, the strongest is a × c (0.20, entangled).")


def test_weak_interaction_is_not_reported(additive):
    text = describe_effects(additive.report, make_effect("a", 0.9), make_effect("ab", 0.019))
    assert text == "The tree has no interaction of strength 0.02 or more."


def test_absence_of_interactions_is_not_claimed_if_the_search_or_fit_was_limited(additive, markup_analysis):
    assert "higher order" in describe_effects(markup_analysis.report, make_effect("a", 0.9))
    assert "not allowed any interaction" in describe_effects(additive.report, max_order=1)
    assert "ruled some interactions out" in describe_effects(additive.report, forbid=[["a", "b"]])


def test_interaction_summary_includes_its_caveats(additive):
    text = describe_effects(
        additive.report,
        make_effect("abc", 0.4),
        make_effect("ab", 0.3, qualified_by=list("abc")),
        make_effect("de", 0.1, entangled=True),
    )
    assert text.startswith("The strongest interaction is a × b × c (strength 0.40)")
    assert "all of d × e may belong to correlated features" in text
    assert "a × b is an average: it changes with c." in text


def test_a_strong_higher_order_effect_is_not_hidden_by_the_leading_pairs(additive):
    pairs = make_effect("ab", 0.3), make_effect("ac", 0.3), make_effect("bc", 0.3)
    assert "is a × b × c × d (0.20)" in describe_effects(additive.report, *pairs, make_effect("abcd", 0.2))
    assert "Beyond pairs" not in describe_effects(additive.report, *pairs, make_effect("abcd", 0.05))


def test_top_features_are_sorted_by_importance_and_include_caveats(markup_analysis):
    output = markup_analysis.report.outputs[0]
    text = sentences.describe_top_features(output).striptags()
    assert text.startswith(f"{output.feature_statistics[0].feature} (total strength")
    assert "is uncertain" in text


def test_change_within_its_uncertainty_is_not_reported(additive):
    result = measure_difference(additive, make_analysis({"y": make_random_tree(2)}), Rules()).result
    for change in result.effects:
        change.uncertainty = 0.0
    assert "What changed most" in comparison_summary.describe_output_change(result, result.outputs[0])
    for change in result.effects:
        change.uncertainty = change.difference - 0.01
    assert "beyond its uncertainty" in comparison_summary.describe_output_change(result, result.outputs[0])


def test_comparison_without_rules_is_not_reported_as_passed(additive):
    unchecked, checked = (
        measure_difference(additive, additive, rules).result for rules in (Rules(), Rules(max_change=0.1))
    )
    assert comparison_summary.describe_verdict(unchecked) == "No rules were set, so nothing was checked."
    assert comparison_summary.describe_verdict(checked).startswith("Passed")
    assert "No single effect changed" in comparison_summary.describe_output_change(checked, checked.outputs[0])
