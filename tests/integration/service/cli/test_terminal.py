from functree.schemas.comparisons import Rules
from functree.schemas.effects import Effect
from functree_service.cli.terminal import format_summary
from tests.support.explanations import measure_difference
from tests.unit.plots.synthetic_analyses import make_analysis, make_random_tree


def test_groups_and_stable_effects_come_first_with_their_intervals():
    report = make_analysis({"y": make_random_tree(1)}).report
    report.outputs[0].group_effects = [Effect(features=["a + b"], order=1, strength=0.9)]
    report.outputs[0].effects = [
        Effect(features=["shaky"], order=1, strength=0.8, interval=(0, 0.9), unstable=True),
        Effect(features=["firm"], order=1, strength=0.5, interval=(0.4, 0.6), entangled=True),
    ]
    rows = [line.split() for line in format_summary(report).splitlines() if "#" in line]
    assert [row[0] for row in rows] == ["a", "firm", "shaky"]
    assert (rows[1][2], rows[2][-1]) == ("0.400–0.600", "unstable")


def test_undecided_changes_follow_the_verdict():
    analyses = (make_analysis({"y": make_random_tree(1, seed)}) for seed in (0, 1))
    result = measure_difference(*analyses, Rules(max_change=0.01)).result
    result.passed, result.violations, result.undecided = True, [], result.violations[:1]
    text_after_verdict = format_summary(result).partition("Passed, with 1 undecided change")[2]
    assert "- Undecided: The" in text_after_verdict
