import pytest
from pydantic import ValidationError

from functree_workers.jobs.context import JobContext
from functree_workers.settings import Settings
from functree_workers.store import open_store
from functree_workers.tasks.queries import run_query_task


def test_unknown_request_field_is_rejected_instead_of_ignored(tmp_path):
    settings = Settings(data_dir=tmp_path)
    record = {"base": "a", "candidate": "b", "name": "march", "dataset_id": "c", "later": 1}
    with pytest.raises(ValidationError, match="Unknown field 'later'"):
        run_query_task(JobContext("job", record, open_store(settings), settings, kind="comparison"))
