"""An RQ queue that deduplicates jobs and schedules callers round-robin."""

import secrets
from typing import Any

import rq
from rq.job import Job as Entry

# Insert a new entry after its caller's last entry, at the first index where another caller would be
# served twice. The caller whose job started last counts as already served.
_INSERT_SCRIPT = """
local list, lease, last_caller, entry_hash = unpack(KEYS)
local new, at_front = unpack(ARGV)
local function job(entry) return string.match(entry, '^%x+') end
local function caller(entry) return string.match(entry, '%-(%d+)%-') end

local entries = redis.call('LRANGE', list, 0, -1)
local is_known = redis.call('EXISTS', lease) == 1
local start, had_turn = 1, {[redis.call('GET', last_caller) or ''] = true}
for i, entry in ipairs(entries) do
    is_known = is_known or job(entry) == job(new)
    if caller(entry) == caller(new) then start, had_turn = i + 1, {} end
end
if is_known then return redis.call('DEL', entry_hash) end
if at_front == '1' then return redis.call('LPUSH', list, new) end
for i = start, #entries do
    if had_turn[caller(entries[i])] then
        return redis.call('LINSERT', list, 'BEFORE', entries[i], new)
    end
    had_turn[caller(entries[i])] = true
end
return redis.call('RPUSH', list, new)
"""


class FairQueue(rq.Queue):
    def push_job_id(self, job_id: str, pipeline: Any = None, at_front: bool = False) -> None:
        """Insert the entry in one atomic script, since the submitter and a sweep may both enqueue a job."""
        keys = (self.key, build_lease_key(parse_job_id(job_id)), self._last_caller_key, Entry.key_for(job_id))
        redis = self.connection if pipeline is None else pipeline
        redis.eval(_INSERT_SCRIPT, len(keys), *keys, job_id, int(at_front))

    def record_start(self, entry_id: str) -> None:
        """Record the caller of ``entry_id`` as last served, and remove duplicates that a sweep
        enqueued.

        Call it while holding the job's lease.
        """
        self.remove_job(parse_job_id(entry_id))
        self.connection.set(self._last_caller_key, parse_caller(entry_id))

    def remove_job(self, job_id: str) -> None:
        """Remove all queued entries of ``job_id``."""
        for entry_id in self.get_job_ids():
            if parse_job_id(entry_id) == job_id and self.remove(entry_id):
                self.connection.delete(Entry.key_for(entry_id))

    @property
    def _last_caller_key(self) -> str:
        return f"functree:last-caller:{self.name}"


def generate_entry_id(job_id: str, caller: int) -> str:
    """Return a unique entry id, so that RQ's cleanup of one attempt never affects the next."""
    return f"{job_id}-{caller}-{secrets.token_hex(4)}"


def parse_job_id(entry_id: str) -> str:
    return entry_id.partition("-")[0]


def parse_caller(entry_id: str) -> int:
    return int(entry_id.split("-")[1])


def build_lease_key(job_id: str) -> str:
    return f"functree:lease:{job_id}"
