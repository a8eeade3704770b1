"""The labels of jobs or datasets, and the indexes that find records by label.

An id is added to an index before its record is written, and removed afterwards. So after a crash an
index contains every id that it should. It may contain stale ids, so readers check the records.
"""

import json
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import product
from typing import Any

from functree_workers.problems import Problem
from functree_workers.schemas.labels import LabelChanges, StoredLabels
from functree_workers.store.base import Store
from functree_workers.store.ids import Index, compute_digest, is_id

_MAX_CANDIDATES = 1000
"""The maximum number of ids read at once, which is the page size of an S3 listing."""

IdSource = Callable[[str, int], list[str]]
"""A function with the signature of ``Index.list_after``."""


@dataclass(frozen=True)
class ListFilter:
    """The conditions of a listing. A field that is None matches every item."""

    kind: str | None = None
    name: str | None = None
    tags: Mapping[str, str] = field(default_factory=dict)
    status: str | None = None
    team: str | None = None

    def matches_item(self, item: Any) -> bool:
        conditions = {name: value for name, value in vars(self).items() if value is not None}
        has_tags = conditions.pop("tags").items() <= item.tags.items()
        return has_tags and all(getattr(item, name) == value for name, value in conditions.items())


@dataclass(frozen=True)
class Catalog:
    """The labels and indexes of the records under ``prefix``. Records of earlier releases have no labels."""

    store: Store
    prefix: str

    @property
    def full_index(self) -> Index:
        return self.get_filter_indexes(ListFilter())[0]

    def get_labels(self, id: str) -> StoredLabels | None:
        record = self.store.get_record(f"{self.prefix}/{id}/labels.json") if is_id(id) else None
        return None if record is None else StoredLabels.model_validate(record)

    def save_labels(self, id: str, labels: StoredLabels) -> None:
        record = labels.model_dump(include=set(StoredLabels.model_fields))
        self.store.put_record(f"{self.prefix}/{id}/labels.json", record)

    def change_labels(
        self, id: str, labels: StoredLabels, changes: LabelChanges, get_indexes: Callable[[StoredLabels], set[Index]]
    ) -> StoredLabels:
        """Save and return ``labels`` with ``changes`` applied, and move ``id`` to the matching indexes."""
        new_labels = changes.apply_to_labels(labels)
        old_indexes, new_indexes = get_indexes(labels), get_indexes(new_labels)
        self.add_to_indexes(id, new_indexes)
        self.save_labels(id, new_labels)
        self.remove_from_indexes(id, old_indexes - new_indexes)
        return new_labels

    def get_record_indexes(
        self, labels: StoredLabels, kind: str | None = None, status: str | None = None
    ) -> set[Index]:
        """Return the indexes that contain a record with ``labels``; with ``status``, those of that status."""
        return {
            index
            for team, index_kind, name in product({None, labels.team}, {None, kind}, {None, labels.name})
            for index in self.get_filter_indexes(ListFilter(index_kind, name, labels.tags, status, team))
        }

    def get_filter_indexes(self, list_filter: ListFilter) -> list[Index]:
        """Return indexes that each contain all matches of ``list_filter``: one by kind and name, one per tag."""
        terms = [{"kind": list_filter.kind, "name": list_filter.name}, *list_filter.tags.items()]
        serialized_terms = (json.dumps([self.prefix, list_filter.team, list_filter.status, term]) for term in terms)
        prefixes = [f"index/filtered/{compute_digest(text)}" for text in serialized_terms]
        # These keys are the same in every release.
        if list_filter.team is None and list_filter.status is None:
            label = "all" if list_filter.name is None else f"named/{compute_digest(list_filter.name)}"
            if self.prefix == "jobs":
                prefixes[0] = f"index/jobs/{list_filter.kind or 'any'}/{label}"
            elif list_filter.name is None:
                prefixes[0] = "index/datasets"
        return [Index(self.store, prefix) for prefix in prefixes]

    def add_to_indexes(self, id: str, indexes: set[Index]) -> None:
        self.store.map_items(lambda index: index.add(id), indexes)

    def remove_from_indexes(self, id: str, indexes: set[Index]) -> None:
        self.store.map_items(lambda index: index.remove(id), indexes)


def get_pin_index(store: Store, id: str) -> Index:
    """Return the index of the pinned jobs and datasets that may depend on the record ``id``."""
    return Index(store, f"index/pins/{id}")


def read_page[Item](
    sources: Sequence[IdSource], read_items: Callable[[list[str]], list[Item]], cursor: str | None, limit: int
) -> tuple[list[Item], str | None]:
    """Return up to ``limit`` items, newest first, and the next page's cursor if there may be one.

    Each of ``sources`` lists a superset of the items' ids, and ``read_items`` returns the matching
    items among some ids. The last source is tried first; if it yields too few items, the sparsest
    source is used from there on.
    """
    if cursor and not is_id(cursor):
        raise Problem("invalid_input", "cursor: Pass the `next` value of the previous page.")
    items: list[Any] = []
    after, batch_size, active_sources = cursor or "", limit + 1, sources[-1:]
    while True:
        ids = min(
            (source(after, batch_size) for source in active_sources),
            key=lambda candidate_ids: (len(candidate_ids), candidate_ids[-1:]),
        )
        items += read_items(ids)
        if len(ids) < batch_size and len(items) <= limit:
            return items, None
        if len(items) >= limit:
            return items[:limit], items[limit - 1].id
        after, batch_size, active_sources = ids[-1], min(2 * batch_size, _MAX_CANDIDATES), sources
