"""The files with which a stored surrogate calls its model again, and the scorer that loads them on first use.

scorer.json            a ``ScorerRecord``, present if the surrogate's findings have a signature
scorer-<field>         the uploaded model file and preprocessor files
scorer-rows.parquet    the rows with which a changed live model is detected
secrets.json           the headers and URL query of a live model, only with `model.store_secrets`
"""

import io
import json
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import polars as pl
from pydantic import BaseModel

from functree.backend import Notice
from functree.backend.analyses import Analysis, attach_model
from functree.backend.scoring import ModelSignature, Scorer, Scores
from functree.backend.tables import Table, check_format, write_table
from functree_common.fields import Json
from functree_workers.jobs.records import JobRecords
from functree_workers.jobs.results import JobResults
from functree_workers.jobs.team_allowlists import get_team_urls
from functree_workers.outbound.endpoint_scorer import EndpointBaseline, EndpointScorer
from functree_workers.problems import suppress_damaged_record
from functree_workers.schemas.model_endpoint import ModelEndpoint
from functree_workers.schemas.requests import SurrogateRequest
from functree_workers.settings import Settings
from functree_workers.store import Store
from functree_workers.store.base import encode_record

_RECORD_FILE, _ROWS_FILE, _SECRETS_FILE = "scorer.json", "scorer-rows.parquet", "secrets.json"
_INPUT_FILE_PREFIX = "scorer-"
_INITIAL_SECONDS_PER_ROW = 1e-5
_NO_SECRETS_NOTICE = Notice(
    "model_not_stored",
    "Queries use the function tree, because the live model needs `model.headers` or a URL query, and these secrets "
    "are not stored. For the model's own answers, explain it again with `model.store_secrets` true.",
)


class ScorerRecord(BaseModel):
    """Either the field names of the uploaded ``input_files``, the model first, or a live ``endpoint``."""

    input_files: list[str] = []
    endpoint: ModelEndpoint | None = None
    needs_secrets: bool = False
    layout_index: int | None = None
    predictions: list[Any] = []


@dataclass(frozen=True)
class ModelAccess:
    """The context in which a process calls stored models.

    ``get_settings`` returns the settings with the current caller's allow-list. ``on_call`` precedes each call, and
    receives its estimated seconds and whether the model is live.
    """

    get_settings: Callable[[], Settings]
    on_call: Callable[[float, bool], None] = lambda seconds, is_live: None


def serialize_model_files(input_files: Mapping[str, bytes]) -> dict[str, bytes]:
    """Return the files to store for the uploaded ``input_files``: the model, and then each preprocessor."""
    files = {_INPUT_FILE_PREFIX + name: content for name, content in input_files.items()}
    return files | {_RECORD_FILE: _encode_scorer_record(ScorerRecord(input_files=list(input_files)))}


def serialize_endpoint(request: SurrogateRequest, baseline: EndpointBaseline, secrets: Json) -> dict[str, bytes]:
    """Return the files to store for the live model of ``request``. They hold ``secrets`` only if it says so."""
    assert request.model is not None
    record = ScorerRecord(
        endpoint=request.model.model_copy(update={"check_column": None, "check_predictions": None}),
        needs_secrets=bool(secrets),
        layout_index=baseline.layout_index,
        predictions=baseline.predictions,
    )
    files = {_RECORD_FILE: _encode_scorer_record(record), _ROWS_FILE: write_table(baseline.rows, "parquet")}
    return files | ({_SECRETS_FILE: encode_record(secrets)} if secrets and request.model.store_secrets else {})


def read_scorer_files(store: Store, surrogate_id: str) -> dict[str, bytes]:
    """Return the scorer's files of a stored surrogate, for a surrogate that measures it further."""
    read_file = JobResults(store).get_file_reader(surrogate_id, "surrogate")
    record = ScorerRecord(**_parse_record(content := read_file(_RECORD_FILE)))
    names = [_ROWS_FILE] if record.endpoint else [_INPUT_FILE_PREFIX + name for name in record.input_files]
    files = {_RECORD_FILE: content} | {name: read_file(name) for name in names}
    with suppress_damaged_record():
        files[_SECRETS_FILE] = read_file(_SECRETS_FILE)
    return files


def set_secrets_notice(notices: list[Notice], files: Mapping[str, bytes]) -> list[Notice]:
    """Return ``notices`` with `model_not_stored` if and only if the scorer's ``files`` lack required secrets."""
    needs_secrets = _RECORD_FILE in files and _parse_record(files[_RECORD_FILE]).get("needs_secrets")
    notices = [notice for notice in notices if notice.code != _NO_SECRETS_NOTICE.code]
    return [*notices, _NO_SECRETS_NOTICE] if needs_secrets and _SECRETS_FILE not in files else notices


def attach_stored_model(analysis: Analysis, store: Store, surrogate_id: str, access: ModelAccess) -> Analysis:
    """Return ``analysis`` with a scorer that loads the stored model on first use, if there is one."""
    if analysis.findings.signature is None:
        return analysis
    read_file = JobResults(store).get_file_reader(surrogate_id, "surrogate")
    record, secrets = ScorerRecord(**_parse_record(read_file(_RECORD_FILE))), {}
    if record.needs_secrets:
        with suppress_damaged_record():  # Backups may omit the file.
            secrets = _parse_record(read_file(_SECRETS_FILE))
        if not secrets:
            notices = list(dict.fromkeys([*analysis.report.warnings, _NO_SECRETS_NOTICE]))
            return replace(analysis, report=analysis.report.model_copy(update={"warnings": notices}))
    return replace(analysis, scorer=StoredScorer(analysis, store, surrogate_id, access, record, secrets))


class StoredScorer:
    """The model of the stored surrogate ``surrogate_id``. ``loaded_bytes`` is the size of its loaded files."""

    def __init__(
        self,
        analysis: Analysis,
        store: Store,
        surrogate_id: str,
        access: ModelAccess,
        record: ScorerRecord,
        secrets: Json,
    ):
        self._analysis, self._store, self._surrogate_id, self._access = analysis, store, surrogate_id, access
        self._record, self._headers = record, secrets.get("headers", {})
        self._endpoint = record.endpoint and record.endpoint.model_copy(
            update={"url": secrets.get("url", record.endpoint.url)}
        )
        self._seconds_per_row = _INITIAL_SECONDS_PER_ROW
        self.loaded_bytes = 0

    @property
    def is_live(self) -> bool:
        return self._endpoint is not None

    def score_table(self, table: Table, signature: ModelSignature) -> Scores:
        row_count = table.frame.height
        self._access.on_call(self._seconds_per_row * row_count, self.is_live)
        scorer, start_time = self._scorer, time.monotonic()
        scores = scorer.score_table(table, signature)
        # The fixed cost of a call would inflate the estimate from a few rows.
        self._seconds_per_row = (time.monotonic() - start_time) / max(row_count, 1000)
        return scores

    @cached_property
    def _scorer(self) -> Scorer:
        read_file, record = JobResults(self._store).get_file_reader(self._surrogate_id, "surrogate"), self._record
        if self._endpoint:
            rows = pl.read_parquet(io.BytesIO(read_file(_ROWS_FILE)))
            baseline = EndpointBaseline(rows, record.predictions, record.layout_index)
            return EndpointScorer(self._endpoint, self._headers, self._get_settings, baseline)
        model, *preprocessor = contents = [read_file(_INPUT_FILE_PREFIX + name) for name in record.input_files]
        limits = self._access.get_settings().limits
        scorer = attach_model(self._analysis, model, preprocessor=preprocessor, verify=False, limits=limits).scorer
        assert scorer is not None
        # Verify with the stored signature, which queries use. Another release may read the file differently.
        attach_model(self._analysis, scorer=scorer)
        self.loaded_bytes = sum(map(len, contents))
        return scorer

    def _get_settings(self) -> Settings:
        """Return the caller's settings, restricted to the latest allow-list of the surrogate's team."""
        records = JobRecords(self._store)
        team_urls = get_team_urls(records, records.require_submission(self._surrogate_id))
        return self._access.get_settings().restrict_urls(team_urls)


def _encode_scorer_record(record: ScorerRecord) -> bytes:
    return encode_record(record.model_dump(mode="json", exclude_defaults=True))


def _parse_record(content: bytes) -> Json:
    record: Json = json.loads(content)
    check_format(record)
    return record
