import numpy as np
import pandas as pd
import pytest

from functree_client import Client


@pytest.fixture(scope="module")
def client(service):
    with Client(service.url) as open_client:
        yield open_client


@pytest.fixture(scope="module")
def rows():
    """A frame in which y = a·b + (kind == "p") / 2, and c has no effect."""
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.uniform(-1, 1, (500, 3)), columns=["a", "b", "c"])
    frame["kind"] = rng.choice(["p", "q"], len(frame))
    return frame.assign(y=frame.a * frame.b + (frame.kind == "p") / 2)
