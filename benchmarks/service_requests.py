"""Helpers that send benchmark tables to a running service."""

import io


def upload_table(service, table):
    """Upload ``table`` with its outcome in column ``y``, and return the dataset id."""
    buffer = io.BytesIO()
    table.x.assign(y=table.y).to_parquet(buffer)
    return service.client.post("/v1/datasets", content=buffer.getvalue()).raise_for_status().json()["id"]


def fit_surrogate(service, dataset, **options):
    """Fit a surrogate to ``dataset``, wait for the job, and return the surrogate's URL path."""
    request = {"dataset_id": dataset, "target": "y", "options": options}
    job = service.wait_for_job(service.client.post("/v1/surrogates", json=request))
    assert job["status"] == "succeeded", job
    return f"/v1/surrogates/{job['id']}"
