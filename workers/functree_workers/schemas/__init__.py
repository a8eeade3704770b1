"""What the service adds to the library's requests and results: ids, jobs and live models."""
