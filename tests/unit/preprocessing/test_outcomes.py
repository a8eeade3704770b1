import numpy as np
import pytest

from functree.core.errors import InputError
from functree.preprocessing.columns import Column
from functree.preprocessing.outcomes import Outcome, build_outputs
from tests.support.explanations import apply_sigmoid, get_notice_codes, make_numeric_column, make_numeric_columns

LOGITS = np.random.default_rng(0).normal(0, 3, 5000)
PROBABILITIES = apply_sigmoid(LOGITS)


def build_numeric_outputs(values, source="predictions", **fields):
    return build_outputs(Outcome("y", (make_numeric_column("y", values),), source, **fields))


def build_label_outputs(labels, **fields):
    return build_outputs(Outcome("y", (Column.from_labels("y", labels * 5),), **fields))[0]


def test_exact_probabilities_are_fitted_as_their_logits():
    (output,), scale, notices = build_numeric_outputs(PROBABILITIES)
    assert (scale, output.loss, get_notice_codes(notices)) == ("logit", "squared", ["logit_scale"])
    assert output.y == pytest.approx(LOGITS)


def test_a_few_saturated_probabilities_take_the_most_extreme_finite_logit():
    (output,), *_ = build_numeric_outputs([0, 1, *PROBABILITIES])
    assert output.y[:2] == pytest.approx([LOGITS.min(), LOGITS.max()])


PRECISION_LOSSES = {
    "one decimal": lambda p: p.round(1),
    "three decimals": lambda p: p.round(3),
    "single precision": lambda p: p.round(3).astype("float32").astype(float),
    "sixty-fourths": lambda p: (64 * p).round() / 64,
    "three digits": lambda p: np.array([float(f"{value:.3g}") for value in p]),
    "small ones zeroed": lambda p: np.where(p < 0.01, 0, p),
    "clipped": lambda p: p.clip(0.025, 0.999),
    "rounded and clipped": lambda p: p.round(2).clip(0.05, 0.99),
    "shifted up": lambda p: p + 1e-3,
}


@pytest.mark.parametrize("flip", [False, True])
@pytest.mark.parametrize("precision_loss", PRECISION_LOSSES)
def test_an_imprecise_probability_is_a_narrow_interval_around_the_true_logit(precision_loss, flip):
    values, logits = (
        (1 - PRECISION_LOSSES[precision_loss](PROBABILITIES), -LOGITS)
        if flip
        else (PRECISION_LOSSES[precision_loss](PROBABILITIES), LOGITS)
    )
    (output,), scale, _ = build_numeric_outputs(values)
    low, high = output.compute_bounds()
    assert (scale, output.loss) == ("logit", "squared")
    assert np.isfinite(output.y).all()
    assert ((low <= output.y) & (output.y <= high)).all()
    assert np.mean((low - 0.01 <= logits) & (logits <= high + 0.01)) > 0.995
    assert (high - low)[np.abs(logits) < 1].max() < 0.6


def test_rounded_rare_event_probabilities_become_intervals():
    values = apply_sigmoid(LOGITS / 5 - 5).round(2)
    assert len(set(values)) < 8
    low, high = build_numeric_outputs(values)[0][0].compute_bounds()
    assert ((low <= LOGITS / 5 - 5) & (high >= LOGITS / 5 - 5)).all()


@pytest.mark.parametrize(
    "values",
    [
        apply_sigmoid(np.maximum(LOGITS, 0) - 3),
        np.resize([0.1, 0.2, 0.5, 0.8], 100),
        apply_sigmoid(LOGITS / 10).round(3),
        apply_sigmoid(LOGITS - 60),
    ],
)
def test_a_flat_region_or_few_round_values_are_not_detected_as_rounding(values):
    (output,), *_ = build_numeric_outputs(values)
    assert (output.loss, output.compute_bounds()) == ("squared", None)


AMOUNTS = np.random.default_rng(1).gamma(2, 100, 1500).round(1)


def insert_sentinels(sentinel, count, values=AMOUNTS):
    return np.concatenate([np.resize(sentinel, count), values[count:]])


@pytest.mark.parametrize(
    ("values", "expected_text"),
    [
        (insert_sentinels(-999, 2, LOGITS), "is -999 in 2 of"),
        (insert_sentinels(-200, 300), "is -200 in 300 of"),
        (insert_sentinels(-200, 300, LOGITS), "is -200 in 300 of"),
        (insert_sentinels(99999, 1), "is 99999 in 1 of"),
        (insert_sentinels([98, 99], 40, np.arange(500) % 5), "is 98 or 99 in 40 of"),
    ],
)
def test_an_outcome_sentinel_is_reported_with_its_remedy(values, expected_text):
    (notice,) = build_numeric_outputs(values, "target")[2]
    assert notice.code == "sentinel_values"
    assert expected_text in notice.message
    assert "`missing`" in notice.message


@pytest.mark.parametrize(
    "values",
    [
        insert_sentinels(0, 900, AMOUNTS + 2000),
        np.minimum(AMOUNTS, 500),
        np.exp(LOGITS).round(),
        LOGITS.round(),
        np.maximum(LOGITS.round(), -1),
        np.resize([1, 2, 5, 100], 200),
    ],
)
def test_zeros_caps_and_long_tails_are_not_reported_as_sentinels(values):
    assert build_numeric_outputs(values, "target")[2] == []


def test_boolean_columns_give_one_output_per_label():
    columns = tuple(
        Column.from_labels(name, (threshold < PROBABILITIES).tolist()) for name, threshold in [("a", 0.2), ("b", 0.9)]
    )
    outputs, scale, _ = build_outputs(Outcome("y", columns, "predictions"))
    assert ([output.name for output in outputs], scale) == (["a", "b"], "logit")
    assert np.array_equal(outputs[1].y, PROBABILITIES > 0.9)


@pytest.mark.parametrize("values", [PROBABILITIES > 0.5, (4 * PROBABILITIES).round() / 4])
def test_labels_and_a_few_votes_get_the_logistic_loss(values):
    (output,), *_ = build_numeric_outputs(values)
    assert output.loss == "logistic"
    assert np.array_equal(output.y, values)


@pytest.mark.parametrize(
    ("values", "source", "scale"),
    [
        (PROBABILITIES, "target", "identity"),
        (PROBABILITIES > 0.5, "target", "logit"),
        ((PROBABILITIES > 0.5) + 1, "target", "identity"),
        (PROBABILITIES + 1e-3, "predictions", "logit"),
        (LOGITS * 1e-4, "predictions", "identity"),
        (PROBABILITIES * 1.01, "predictions", "identity"),
        (PROBABILITIES, "probes", "logit"),
    ],
)
def test_auto_scale_is_logit_only_for_labels_and_predicted_probabilities(values, source, scale):
    assert build_numeric_outputs(values, source)[1] == scale


def test_an_explicit_scale_is_used_without_a_notice():
    (output,), scale, notices = build_numeric_outputs(PROBABILITIES, scale="identity")
    assert (scale, notices) == ("identity", [])
    assert np.array_equal(output.y, PROBABILITIES)
    assert build_numeric_outputs(PROBABILITIES, "target", scale="logit")[0][0].loss == "logistic"


def test_low_cardinality_integer_predictions_get_a_hard_labels_notice():
    assert get_notice_codes(build_numeric_outputs(np.arange(90) % 3)[2]) == ["hard_labels"]
    assert build_numeric_outputs(np.arange(90))[2] == []


@pytest.mark.parametrize(
    ("labels", "classes", "positive_class"),
    [(["Yes", "no"], None, "Yes"), ([True, False], None, "true"), (["churn", "stay"], ["stay", "churn"], "churn")],
)
def test_the_second_of_two_classes_is_explained(labels, classes, positive_class):
    (output,) = build_label_outputs(labels, classes=classes)
    assert (output.name, output.positive_class, output.y[0]) == ("y", positive_class, 1)


def test_classes_select_the_positive_class_of_a_binary_target():
    (output,), *_ = build_numeric_outputs([0, 1] * 5, "target", classes=[1, 0])
    assert (output.positive_class, output.y[0]) == ("0", 1)


def test_three_labels_are_encoded_one_vs_rest():
    outputs = build_label_outputs([10, 2, 1])
    assert [output.name for output in outputs] == ["1", "2", "10"]
    assert np.array_equal([output.y[:3] for output in outputs], np.eye(3)[::-1])


def test_two_columns_are_one_output_only_if_they_are_complements():
    def get_output_names(first_column):
        return [
            o.name
            for o in build_outputs(Outcome("y", make_numeric_columns({"a": first_column, "b": PROBABILITIES})))[0]
        ]

    assert get_output_names(1 - PROBABILITIES) == ["y"]
    assert get_output_names(PROBABILITIES**2) == ["a", "b"]


def test_a_class_that_is_never_predicted_is_skipped():
    columns = make_numeric_columns({"a": PROBABILITIES, "b": 1 - PROBABILITIES, "c": 0 * PROBABILITIES})
    outputs, _, notices = build_outputs(Outcome("y", columns, "predictions"))
    assert [output.name for output in outputs] == ["a", "b"]
    assert "constant_output" in get_notice_codes(notices)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: build_label_outputs(["a"]), "constant"),
        (lambda: build_label_outputs(list(range(60))), "60 different labels"),
        (lambda: build_label_outputs(["a", "b"], classes=["a", "c"]), "must list each label"),
        (lambda: build_numeric_outputs(LOGITS, scale="logit"), "numbers from 0 to 1"),
        (lambda: build_numeric_outputs(PROBABILITIES, classes=["a", "b", "c"]), "as many different names"),
        (lambda: build_numeric_outputs([0, 1e200]), "Rescale"),
        (lambda: build_outputs(Outcome("y", (Column("y", "date", PROBABILITIES),))), "holds date values"),
    ],
)
def test_an_invalid_outcome_is_rejected(build, message):
    with pytest.raises(InputError, match=message):
        build()
