"""An HTTP client for a functree service.

with Client("http://127.0.0.1:8000") as client:
    surrogate = client.explain(X, predict=model.predict)
    print(surrogate.strengths(limit=10))
"""

from functree_client._client import Client
from functree_client._errors import ServiceError
from functree_client._results import Comparison, Surrogate

__all__ = ["Client", "Comparison", "ServiceError", "Surrogate"]
