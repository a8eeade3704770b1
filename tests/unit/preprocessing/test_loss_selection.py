import numpy as np
import pytest

from functree.core.errors import InputError
from functree.preprocessing.table_preparation import prepare_table
from functree.probing.probes import build_probes
from functree.schemas.requests import ExplainRequest, ProbesRequest
from tests.support.explanations import apply_sigmoid, get_notice_codes, make_table, make_uniform_columns

ROWS = 90
X = make_uniform_columns(ROWS, 2)
YEARS = 1.5 + X["x1"]
COUNTS, FLAGS = np.arange(ROWS) % 4, np.arange(ROWS) % 2
AMOUNTS, SHARES = np.exp(X["x0"]), apply_sigmoid(X["x0"])
LABELS = np.array(["no", "yes"])[FLAGS]
EXPOSURE_FIELDS = {"exposure": "years"}


def prepare_outcome(y, loss="auto", years=YEARS, role="target", **fields):
    request = ExplainRequest(**{role: "y"}, options={"loss": loss}, **fields)
    return prepare_table(make_table({"x": X["x0"], "years": years, "y": y}), request)


@pytest.mark.parametrize(
    ("y", "loss"), [(COUNTS, "poisson"), (FLAGS, "poisson"), (AMOUNTS, "gamma"), (AMOUNTS * FLAGS, "tweedie")]
)
def test_exposure_is_an_offset_and_the_loss_is_inferred_from_the_target(y, loss):
    training = prepare_outcome(y, **EXPOSURE_FIELDS)
    output = training.outputs["y"]
    assert (output.loss, output.positive_class, training.scale) == (loss, None, "log")
    assert output.y.tolist() == y.tolist()
    assert training.offset == pytest.approx(np.log(YEARS))
    assert [feature.name for feature in training.features] == ["x"]


def test_predicted_counts_are_fitted_as_log_rates():
    training = prepare_outcome(AMOUNTS * YEARS, role="prediction_column", **EXPOSURE_FIELDS)
    assert training.outputs["y"].y == pytest.approx(X["x0"])
    assert (training.outputs["y"].loss, training.offset) == ("squared", None)


def test_rows_with_zero_exposure_are_dropped():
    training = prepare_outcome(COUNTS, years=YEARS * (np.arange(ROWS) >= 5), **EXPOSURE_FIELDS)
    assert (training.dropped_row_count, get_notice_codes(training.notices)) == (5, ["zero_exposure"])
    assert training.offset == pytest.approx(np.log(YEARS[5:]))


@pytest.mark.parametrize(
    ("y", "role", "loss", "scale", "expected_y"),
    [
        (LABELS, "target", "squared", "identity", FLAGS),
        (SHARES, "target", "logistic", "logit", SHARES),
        (SHARES, "prediction_column", "logistic", "logit", SHARES),
        (SHARES, "prediction_column", "squared", "logit", X["x0"]),
        (SHARES, "prediction_column", "gamma", "log", SHARES),
    ],
)
def test_an_explicit_loss_determines_the_scale(y, role, loss, scale, expected_y):
    training = prepare_outcome(y, loss, role=role)
    assert (training.outputs["y"].loss, training.scale) == (loss, scale)
    assert training.outputs["y"].y == pytest.approx(expected_y)


@pytest.mark.parametrize(
    ("y", "fields", "message"),
    [
        (COUNTS, {"loss": "gamma"}, "needs positive numbers.*tweedie"),
        (COUNTS - 1, {"loss": "poisson"}, "goes down to -1"),
        (COUNTS * 0, {"loss": "poisson"}, "is constant"),
        (COUNTS, {"loss": "poisson", "scale": "identity"}, "works on the log scale"),
        (COUNTS, {"loss": "logistic"}, "numbers from 0 to 1"),
        (LABELS, {"loss": "tweedie"}, "counts or amounts"),
        (LABELS, {"loss": "squared", "scale": "logit"}, "Use the logistic loss"),
        (LABELS, EXPOSURE_FIELDS, "counts or amounts"),
        (COUNTS, EXPOSURE_FIELDS | {"scale": "identity"}, "needs the log scale"),
        (COUNTS, EXPOSURE_FIELDS | {"years": -YEARS}, "row 1 of 'years' is missing, negative"),
        (COUNTS, {"exposure": "y"}, "both the outcome and `exposure`"),
    ],
)
def test_an_incompatible_loss_or_exposure_is_rejected(y, fields, message):
    with pytest.raises(InputError, match=message):
        prepare_outcome(y, **fields)


def test_an_exposure_is_rejected_with_probes():
    probes, _ = build_probes(make_table(X), ProbesRequest(rows=ROWS))
    with pytest.raises(InputError, match="keep it among the features"):
        prepare_table(probes, ExplainRequest(predictions=AMOUNTS.tolist(), exposure="x1"))
