"""Random models are read correctly or reported. DRAWS and PIPELINE_DRAWS set the sample sizes.

Run pytest with -s to print the outcome counts.
"""

import os
from collections import Counter

import numpy as np
import pytest
from threadpoolctl import threadpool_limits

import functree
from functree.analysis.builders import dispatch
from functree.model_io.loader import load_model_file, load_model_object
from functree.probing.probes import build_identity_sources
from functree.schemas.requests import ExplainRequest
from tests.support.explanations import read_rows
from tests.unit.model_io.random_models import convert_margins_to_predictions, draw_model, predict_with_library
from tests.unit.model_io.random_pipelines import TRAINING_ROW_COUNT, draw_pipeline
from tests.unit.model_io.test_saved_models import predict_with_matched

DRAWS = int(os.environ.get("DRAWS", 32))
PIPELINE_DRAWS = int(os.environ.get("PIPELINE_DRAWS", 16))


class ProbeScores(Exception):
    """Raised to stop an explanation by probes, with the model's predictions for the table's rows."""


def score_table_and_abort(table, request, black_box, limits, threads):
    probes = dispatch.get_or_build_probes(table, request, limits)[0]
    rows = {name: build_identity_sources(table)[name] for name in probes.frame.columns}
    raise ProbeScores(np.array(black_box.score_probes(rows, lambda fraction: None).values, float))


def classify_model(seed, directory):
    try:
        case = draw_model(seed, directory)
        explanation = functree.explain(case.data, model=case.model_argument, progress=False, n_jobs=1)
    except functree.InputError as error:
        print(seed, error)
        return "rejected"
    except ProbeScores as probe_scores:
        (actual,) = probe_scores.args
        rows = case.training_rows[: len(actual)]
        expected = predict_with_library(case.model, rows)
        actual = actual.reshape(len(rows), -1)[:, -expected.shape[1] :]
        np.testing.assert_allclose(actual, expected, 1e-4, 1e-5, err_msg=case.description)
        return "probed"
    link = explanation._analysis.report.model.link
    actual = convert_margins_to_predictions(explanation.predict(case.holdout_data), link)
    expected = predict_with_library(case.model, case.holdout_rows)
    if np.allclose(actual, expected, 1e-4, 1e-5):
        return "exact"
    warning_codes = {warning.code for warning in explanation._analysis.report.warnings}
    assert "levels_as_codes" in warning_codes, case.description
    return "warned"


@pytest.mark.filterwarnings("ignore")
@pytest.mark.slow
def test_random_model_matches_its_library_predictions_or_is_rejected(tmp_path, monkeypatch):
    monkeypatch.setattr(dispatch, "build_probe_analysis", score_table_and_abort)
    outcome_counts = Counter()
    with threadpool_limits(1):
        for seed in range(DRAWS):
            outcome_counts[classify_model(seed, tmp_path)] += 1
    print({name: f"{count / DRAWS:.1%}" for name, count in outcome_counts.most_common()})
    assert outcome_counts["exact"] > 0.5 * DRAWS
    assert outcome_counts["probed"] > 0.03 * DRAWS


def classify_pipeline(seed, case, model_format):
    """Bind the pipeline to some of its training rows, and compare predictions for all rows."""
    rows = case.rows[: TRAINING_ROW_COUNT if seed % 3 else 60]
    table, request = read_rows(rows), ExplainRequest(one_hot={})
    try:
        if model_format == "file":
            matched, _ = load_model_file(case.path, table, request)
        else:
            matched, _ = load_model_object(case.model, rows, table, request)
        predictions = predict_with_matched(matched, case.rows)[:, 0]
    except functree.InputError as error:
        print(seed, model_format, "rejected:", error)
        return "rejected"
    if np.allclose(predictions, case.expected, 1e-4, 1e-4):
        return "equal"
    print(seed, model_format, "wrong:", case.model)
    return "wrong"


@pytest.mark.filterwarnings("ignore")
@pytest.mark.slow
def test_random_pipeline_matches_its_library_predictions_or_is_rejected(tmp_path):
    counts = {"file": Counter(), "object": Counter()}
    with threadpool_limits(1):
        for seed in range(PIPELINE_DRAWS):
            case = draw_pipeline(seed, tmp_path)
            for model_format, outcomes in counts.items():
                outcomes[classify_pipeline(seed, case, model_format)] += 1
    print(counts)
    for outcomes in counts.values():
        assert outcomes["wrong"] == 0
        assert outcomes["equal"] >= 0.9 * PIPELINE_DRAWS


@pytest.mark.filterwarnings("ignore")
@pytest.mark.slow
def test_random_linear_pipeline_matches_its_library_predictions_or_is_rejected(tmp_path):
    draw_count = PIPELINE_DRAWS // 4
    counts = {"file": Counter(), "object": Counter()}
    with threadpool_limits(1):
        for seed in range(draw_count):
            case = draw_pipeline(seed, tmp_path, is_linear=True)
            for model_format, outcomes in counts.items():
                outcomes[classify_pipeline(seed, case, model_format)] += 1
    print(counts)
    assert counts["file"]["wrong"] == counts["object"]["wrong"] == 0
    assert counts["file"]["equal"] >= 0.8 * draw_count
    assert counts["object"]["equal"] >= 0.4 * draw_count  # An object with a curved step is called instead.
