import json

import numpy as np
import pytest

from functree.analysis.builders.dispatch import check_build_inputs
from functree.analysis.roles import find_optional_weights, read_reference
from functree.core.errors import InputError, UnknownFormatError
from functree.core.model import Model
from functree.probing.probes import build_probes
from functree.queries.tree import TreeRequest
from functree.schemas.requests import ProbesRequest
from functree.serialization.analyses import RESULT_FILE, load_analysis, serialize_analysis
from functree_common.progress import report_progress
from functree_workers.jobs.context import JobContext
from functree_workers.schemas.requests import SurrogateRequest
from functree_workers.settings import Settings
from functree_workers.store import open_store
from functree_workers.store.datasets import DatasetRepository
from functree_workers.tasks.surrogates import run_surrogate_task
from tests.support.explanations import (
    apply_sigmoid,
    explain_columns,
    get_notice_codes,
    get_strengths,
    make_table,
    make_uniform_columns,
    run_query_on_tables,
)

X = make_uniform_columns(300, 2) | {"kind": ["a", "b", None] * 100}
Y = X["x0"] * np.tile([1, -1, 3], 100) + X["x1"]


@pytest.fixture
def settings(tmp_path, mocks):
    return Settings(data_dir=tmp_path, allowed_urls=[mocks.url])


@pytest.fixture
def datasets(settings):
    return DatasetRepository(open_store(settings))


def run_job_and_get_files(settings, dataset_id, progress=lambda stage, fraction: None, **fields):
    request, store = SurrogateRequest(**fields), open_store(settings)
    check_build_inputs(DatasetRepository(store).load_table(dataset_id), request, has_scorer="model" in fields)
    job_request, secrets = request.to_job_request(dataset_id), request.get_secrets() or {}
    with report_progress(progress):
        task_result = run_surrogate_task(JobContext("job", job_request, store, settings, secrets, kind="surrogate"))
    return {**task_result.files, RESULT_FILE: json.dumps(task_result.result).encode()}


def test_stored_surrogate_equals_fitted_one_after_dataset_deletion(settings, datasets):
    dataset = datasets.add_table(make_table(X | {"y": Y}))
    files = run_job_and_get_files(settings, dataset.id, target="y")
    datasets.delete(dataset.id)
    stored, direct = load_analysis(files.get), explain_columns(X | {"y": Y}, target="y")
    assert stored.report == direct.report.model_copy(update={"id": "job"})
    sample = load_analysis(files.get, training=True).training.build_sample("y")
    assert np.array_equal(sample.x, stored.encode_table(make_table(X))[0], equal_nan=True)
    assert np.array_equal(sample.y, Y)
    deserialized_model = Model.from_dict(json.loads(run_query_on_tables(stored, TreeRequest()).model_dump_json()))
    expected = direct.model.trees["y"].predict(sample.x)
    assert np.array_equal(deserialized_model.trees["y"].predict(sample.x), expected)


def test_newer_format_version_is_rejected():
    files = serialize_analysis(explain_columns(X | {"y": Y}, target="y"))
    report = json.loads(files[RESULT_FILE]) | {"format_version": 2}
    with pytest.raises(UnknownFormatError, match="format 2"):
        load_analysis((files | {RESULT_FILE: json.dumps(report)}).get)
    with pytest.raises(InputError, match="format_version 2"):
        Model.from_dict(report)


def test_stored_probes_are_recognized_by_dataset_id(settings, datasets):
    probes = datasets.add_table(build_probes(make_table(X), ProbesRequest(rows=900))[0])
    frame = datasets.load_table(probes.id).frame
    files = run_job_and_get_files(settings, probes.id, predictions=(frame["x0"] * frame["x1"]).to_list())
    training = load_analysis(files.get, training=True).training
    assert load_analysis(files.get).report.source == "probes"
    assert (training.real_row_count, len(training.x), len(training.groups)) == (300, 900, 900)
    with pytest.raises(InputError, match="already holds probes"):
        build_probes(datasets.load_table(probes.id), ProbesRequest())


def test_live_model_scores_probes_with_only_feature_columns(settings, datasets, mocks):
    calls, progress_updates = [], []

    def handle_classification(call):
        calls.append(call)
        rows = np.array(call.parse_json()["dataframe_split"]["data"])
        return {
            "predictions": [
                [1 - probability, probability] for probability in apply_sigmoid(3 * rows[:, 0] * rows[:, 1])
            ]
        }

    files = run_job_and_get_files(
        settings,
        datasets.add_table(make_table(X | {"y": Y})).id,
        lambda *update: progress_updates.append(update),
        model={"url": mocks.add_handler(handle_classification), "protocol": "mlflow", "headers": {"Key": "secret-key"}},
        ignore=["y", "kind"],
        classes=["stay", "leave"],
    )
    surrogate = load_analysis(files.get)
    assert {column for call in calls for column in call.parse_json()["dataframe_split"]["columns"]} == {"x0", "x1"}
    assert calls[0].headers["key"] == "secret-key"
    assert not any(b"secret-key" in content for content in files.values())
    assert (surrogate.report.source, surrogate.report.scale) == ("probes", "logit")
    assert surrogate.report.outputs[0].positive_class == "leave"
    assert get_strengths(surrogate)["x0", "x1"] > 0.95
    assert surrogate.report.outputs[0].effects[0].basis == "measured"
    stages, fractions = zip(*progress_updates, strict=True)
    assert list(dict.fromkeys(stages)) == ["reading", "scoring", "fitting", "searching", "measuring"]
    assert list(fractions) == sorted(fractions)


def test_new_reference_rows_use_the_weight_column_of_the_fit():
    surrogate = explain_columns(X | {"w": [1, 2, 3] * 100, "y": Y}, target="y", weights="w")
    reference, notices = read_reference(surrogate, make_table(X | {"w": [0, 1, 4] * 100}), surrogate.report.weights)
    assert (len(reference.x), reference.weights[1] / reference.weights[0], notices) == (200, 4, [])
    assert get_notice_codes(find_optional_weights(make_table(X), surrogate.report)[1]) == ["no_weights"]
