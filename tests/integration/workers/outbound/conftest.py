import numpy as np
import polars as pl
import pytest

from functree.tables import Table
from functree_workers.outbound.endpoint_scorer import EndpointBlackBox
from functree_workers.problems import Problem
from functree_workers.schemas.model_endpoint import ModelEndpoint
from functree_workers.settings import Settings

ROWS = pl.DataFrame({"a": [1.0, 2.0, 3.0, 4.0, 5.0]})
"""With one column there is no column order to test, so each batch is one request."""


@pytest.fixture
def scorer_factory(monkeypatch):
    """A factory of scorers for the model at ``base_url``, the only allowed URL, with a short backoff."""
    monkeypatch.setattr("functree_common.backoff.FIRST_DELAY_SECONDS", 0.001)

    def build_scorer(base_url, protocol, frame, *, settings=(), classes=None, **fields):
        fields.setdefault("url", f"{base_url}/m/infer")
        endpoint = ModelEndpoint(protocol=protocol, **fields)
        settings = Settings(**{"allowed_urls": (base_url,), "model_retries": 2, **dict(settings)})
        return EndpointBlackBox(endpoint, Table(frame), endpoint.get_secret_headers(), settings, classes).score_probes

    return build_scorer


@pytest.fixture
def frame_scorer(scorer_factory):
    """A function that scores the rows of a frame. Columns whose names start with "known" are not
    features.
    """

    def score_frame(base_url, protocol="mlflow", frame=ROWS, *, progress=lambda fraction: None, **options):
        features = [name for name in frame.columns if not name.startswith("known")]
        sources = dict.fromkeys(features, np.arange(frame.height))
        return scorer_factory(base_url, protocol, frame, **options)(sources, progress)

    return score_frame


@pytest.fixture
def problem_catcher(frame_scorer):
    """A function that calls ``frame_scorer`` and returns the ``Problem`` that it raises."""

    def catch_problem(*arguments, **options):
        with pytest.raises(Problem) as caught:
            frame_scorer(*arguments, **options)
        return caught.value

    return catch_problem
