"""The processes that run jobs: a worker, and one fork of it for each attempt."""
