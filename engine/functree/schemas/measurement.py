"""The request for probes that measure a surrogate's effects."""

from typing import Annotated

from pydantic import Field

from functree.schemas.base import RequestModel
from functree.schemas.requests import Seed

MIN_MEASUREMENT_ROWS = 500


class MeasuringRequest(RequestModel):
    """A request for additional probe rows for the model to score."""

    rows: int | None = Field(
        None,
        ge=MIN_MEASUREMENT_ROWS,
        le=2_000_000,
        description="The maximum number of rows to score. By default, more where the tree's fidelity is low.",
    )
    effects: list[Annotated[list[str], Field(min_length=1, max_length=4)]] | None = Field(
        None,
        min_length=1,
        max_length=200,
        description="The features of each effect to measure. By default, the leading effects and "
        "those that the tree is likely to have missed.",
    )
    seed: Seed = Field(
        0,
        description="Seeds the row sample. Two models that are measured on the same table with the same seed score "
        "the same probes, which makes their comparison much more precise.",
    )
