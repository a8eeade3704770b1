"""Filters, changes of labels, and pins."""

import itertools
import random
import shutil
from concurrent.futures import ThreadPoolExecutor
from datetime import timedelta

import pytest

from functree.core.errors import InputError
from functree.schemas.labels import Labels
from functree_service.jobs import listing
from functree_service.jobs.callers import Caller
from functree_service.jobs.listing import backfill_index_batch, list_jobs
from functree_service.jobs.sweeper import Sweeper
from functree_workers.jobs.records import JobOutcome
from functree_workers.schemas.labels import LabelChanges, StoredLabels
from functree_workers.store import heartbeats
from functree_workers.store.catalog import ListFilter
from tests.compatibility.write_format_1 import FIXTURE_DIRECTORY
from tests.integration.service.jobs.test_manager import (
    capture_problem,
    crash_after_writes,
    list_store_files,
    make_tables,
)

RISK_CALLER = Caller(team="risk")


def end_job(cluster, id, status="succeeded"):
    cluster.jobs.finish_job(cluster.jobs.records.require_submission(id), JobOutcome(status=status))
    return id


def list_all_pages(cluster, job_filter, limit):
    ids, cursor = [], None
    while True:
        page = list_jobs(cluster.jobs, job_filter, cursor, limit)
        ids += [job.id for job in page.items]
        assert len(page.items) == limit or page.next is None
        if not (cursor := page.next):
            return ids


def test_every_filter_matches_a_full_scan(idle_cluster):
    rng, jobs = random.Random(0), {}
    backfill_index_batch(idle_cluster.jobs.records)
    choices = {"kind": ["surrogate", "search"], "name": ["a", "b", None], "team": ["risk", None]}

    def sample_tags():
        return {key: rng.choice("12") for key in rng.sample("xy", rng.randrange(3))}

    for _ in range(40):
        attributes = {field: rng.choice(values) for field, values in choices.items()} | {"tags": sample_tags()}
        labels, caller = (Labels(name=attributes["name"], tags=attributes["tags"]), Caller(team=attributes["team"]))
        jobs[idle_cluster.submit_job(kind=attributes["kind"], labels=labels, caller=caller)] = attributes | {
            "status": "queued"
        }
        attributes = jobs[id := rng.choice(list(jobs))]
        attributes |= {"name": rng.choice(choices["name"]), "tags": sample_tags()}
        changes = LabelChanges(name=attributes["name"], tags={"x": None, "y": None} | attributes["tags"])
        idle_cluster.jobs.change_labels(id, changes)
        end_job(idle_cluster, id := rng.choice(list(jobs)), status := rng.choice(["succeeded", "canceled"]))
        jobs[id]["status"] = jobs[id]["status"].replace("queued", status)
    choices["status"], match_count = ["succeeded", "canceled", "queued"], 0
    for _ in range(200):
        filters = {field_name: rng.choice(values) for field_name, values in choices.items() if rng.random() < 0.5}
        filters, tag_filter = ({field_name: value for field_name, value in filters.items() if value}, sample_tags())
        expected_ids = [
            id
            for id, attributes in reversed(jobs.items())
            if all(attributes[field_name] == value for field_name, value in filters.items())
            and tag_filter.items() <= attributes["tags"].items()
        ]
        assert (
            list_all_pages(idle_cluster, ListFilter(tags=tag_filter, **filters), rng.choice([1, 3, 50])) == expected_ids
        )
        match_count += bool(expected_ids)
    assert match_count > 100
    for id in jobs:
        idle_cluster.jobs.delete_job(id)
    assert [path.name for path in list_store_files(idle_cluster)] == ["indexed.json"]


@pytest.mark.parametrize("filters", [{"name": "churn"}, {"tags": {"a": "1"}}, {"name": "churn", "tags": {"a": "1"}}])
def test_the_latest_success_is_found_without_reading_later_jobs(idle_cluster, monkeypatch, filters):
    labels = Labels(name="churn", tags={"a": "1"})
    latest_id = end_job(idle_cluster, idle_cluster.submit_job(labels=labels, caller=RISK_CALLER))
    for _ in range(3):
        end_job(idle_cluster, idle_cluster.submit_job(labels=labels, caller=RISK_CALLER), "canceled")
        end_job(idle_cluster, idle_cluster.submit_job(labels=labels, caller=Caller(team="sales")))
        end_job(idle_cluster, idle_cluster.submit_job(name="other", caller=RISK_CALLER))
    read_keys, original_get = [], idle_cluster.store.get
    monkeypatch.setattr(idle_cluster.store, "get", lambda key: read_keys.append(key) or original_get(key))
    page = list_jobs(idle_cluster.jobs, ListFilter("surrogate", status="succeeded", team="risk", **filters), None, 1)
    assert [job.id for job in page.items] == [latest_id]
    assert {key.split("/")[1] for key in read_keys} == {latest_id}


def test_status_filter_is_correct_before_during_and_after_backfill(idle_cluster, monkeypatch):
    shutil.copytree(FIXTURE_DIRECTORY / "store", idle_cluster.settings.data_dir / "store", dirs_exist_ok=True)
    monkeypatch.setattr(listing, "_BACKFILL_BATCH_SIZE", 4)
    all_jobs = list_jobs(idle_cluster.jobs, ListFilter(), None, 50).items
    succeeded_ids, batch_count = [job.id for job in all_jobs if job.status == "succeeded"], 0
    while list_all_pages(idle_cluster, ListFilter(status="succeeded"), 2) == succeeded_ids and backfill_index_batch(
        idle_cluster.jobs.records
    ):
        batch_count += 1
    assert (batch_count, list_all_pages(idle_cluster, ListFilter(status="succeeded"), 2)) == (3, succeeded_ids)
    assert (
        idle_cluster.jobs.records.catalog.get_filter_indexes(ListFilter(status="succeeded"))[0].list_all()
        == succeeded_ids
    )
    (old_id,) = idle_cluster.list_job_ids(name="first")
    idle_cluster.jobs.change_labels(old_id, LabelChanges(name="renamed"))
    assert (idle_cluster.list_job_ids(name="first"), idle_cluster.list_job_ids(name="renamed", status="succeeded")) == (
        [],
        [old_id],
    )


def test_label_indexes_are_consistent_after_a_crash_at_any_step(idle_cluster):
    backfill_index_batch(idle_cluster.jobs.records)
    for write_count in itertools.count():
        id = end_job(idle_cluster, idle_cluster.submit_job(labels=Labels(name="old", tags={"a": "old"})))
        with crash_after_writes(idle_cluster.store, write_count) as crashes:
            idle_cluster.jobs.change_labels(id, LabelChanges(name="new", tags={"a": "new"}))
        for label, status in itertools.product(["old", "new"], [None, "succeeded"]):
            has_label = idle_cluster.jobs.get_job(id).name == label
            assert (id in idle_cluster.list_job_ids(name=label, status=status)) == has_label
            assert (id in idle_cluster.list_job_ids(tags={"a": label}, status=status)) == has_label
        if not crashes:
            break
    assert write_count > 10


def test_sweep_clears_the_lock_of_a_dead_process(idle_cluster, monkeypatch):
    id = idle_cluster.submit_job()
    assert heartbeats.Heartbeat(idle_cluster.store, f"lock-{id}", 0).try_claim()
    Sweeper(idle_cluster.jobs).sweep()
    assert idle_cluster.jobs.change_labels(id, LabelChanges(pinned=True)).pinned


def test_concurrent_label_changes_are_all_applied(idle_cluster):
    id, tags = idle_cluster.submit_job(), {str(number): "yes" for number in range(6)}
    changes = [LabelChanges(pinned=True), *(LabelChanges(tags={key: "yes"}) for key in tags)]
    with ThreadPoolExecutor(len(changes)) as pool:
        list(pool.map(lambda change: idle_cluster.jobs.change_labels(id, change), changes))
    assert (idle_cluster.jobs.get_job(id).pinned, idle_cluster.list_job_ids(tags=tags)) == (True, [id])


def test_a_change_is_a_merge_patch():
    labels = StoredLabels(name="n", tags={"a": "1", "b": "2"}, pinned=True, team="risk")
    assert LabelChanges().apply_to_labels(labels) == labels
    assert LabelChanges(tags={"a": None, "c": ""}).apply_to_labels(labels).tags == {"b": "2", "c": ""}
    cleared = LabelChanges(name=None, tags=None, pinned=None).apply_to_labels(labels)
    assert cleared == StoredLabels(team="risk")
    with pytest.raises(InputError, match="at most 32 tags"):
        LabelChanges(tags={str(number): "" for number in range(31)}).apply_to_labels(labels)


def test_unfinished_job_protects_its_inputs_from_retention_and_if_pinned_from_deletion(idle_cluster):
    jobs = idle_cluster.jobs
    uploaded_id = jobs.datasets.add_table(*make_tables().values()).id
    (owned_id,) = tables = make_tables()
    owner_id, base_id = (
        end_job(idle_cluster, idle_cluster.submit_job(tables=tables)),
        end_job(idle_cluster, idle_cluster.submit_job()),
    )
    id = idle_cluster.submit_job(kind="comparison", input_ids=[uploaded_id, owned_id, base_id])
    Sweeper(jobs).expire_records(timedelta(0))
    jobs.change_labels(id, LabelChanges(pinned=True))
    deletions = [(jobs.delete_dataset, uploaded_id), (jobs.delete_job, owner_id), (jobs.delete_job, base_id)]
    assert [capture_problem(*deletion).status for deletion in deletions] == [409] * 3
    end_job(idle_cluster, id)
    for delete, input_id in deletions:
        delete(input_id)
    assert idle_cluster.list_job_ids() == [id]


def test_a_batch_that_an_earlier_release_pinned_protects_its_output(idle_cluster):
    store_directory = idle_cluster.settings.data_dir / "store"
    shutil.copytree(FIXTURE_DIRECTORY.with_name("format_1_teams") / "store", store_directory, dirs_exist_ok=True)
    records = idle_cluster.jobs.records
    batch = records.require_submission(*idle_cluster.list_job_ids(kind="batch"))
    records.catalog.save_labels(batch.id, StoredLabels(pinned=True, team="risk"))
    assert backfill_index_batch(records)
    assert capture_problem(idle_cluster.jobs.delete_dataset, *batch.owns_datasets).status == 409


def test_a_pin_that_races_with_a_deletion_is_never_lost(idle_cluster):
    with ThreadPoolExecutor(2) as pool:
        for _ in range(10):
            child = idle_cluster.submit_job(kind="search", parent=(parent := idle_cluster.submit_job()))
            deletion = pool.submit(idle_cluster.jobs.delete_job, parent)
            pin = pool.submit(idle_cluster.jobs.change_labels, child, LabelChanges(pinned=True))
            statuses = [getattr(future.exception(), "status", None) for future in (deletion, pin)]
            assert statuses in ([409, None], [None, 404])


def test_retention_skips_pinned_records_and_their_dependencies(idle_cluster):
    jobs, pinned_labels = idle_cluster.jobs, Labels(pinned=True)
    (baseline_dataset_id,), (pinned_dataset_id,) = tables, other_tables = (make_tables(), make_tables())
    baseline = end_job(idle_cluster, idle_cluster.submit_job(labels=pinned_labels, tables=tables))
    parent = end_job(idle_cluster, idle_cluster.submit_job())
    child = end_job(idle_cluster, idle_cluster.submit_job(kind="search", parent=parent, labels=pinned_labels))
    owner = end_job(idle_cluster, idle_cluster.submit_job(tables=other_tables))
    jobs.datasets.update_labels(pinned_dataset_id, LabelChanges(pinned=True))
    end_job(idle_cluster, idle_cluster.submit_job(tables=make_tables()))
    jobs.datasets.add_table(*make_tables().values())
    Sweeper(jobs).expire_records(timedelta(0))
    assert idle_cluster.list_job_ids() == [owner, child, parent, baseline]
    assert [dataset.id for dataset in jobs.datasets.list_page(ListFilter(), None, 9)[0]] == [
        pinned_dataset_id,
        baseline_dataset_id,
    ]
    for id in (baseline, child):
        jobs.change_labels(id, LabelChanges(pinned=False))
    jobs.datasets.update_labels(pinned_dataset_id, LabelChanges(pinned=False))
    Sweeper(jobs).expire_records(timedelta(0))
    assert list_store_files(idle_cluster) == []
