"""Jobs: recorded in the store, queued in Redis, run by RQ workers."""
