"""Schema of the change in a feature's distribution between two tables."""

from pydantic import Field

from functree.schemas.base import ReplyModel


class InputChange(ReplyModel):
    """The distribution of one feature compared with the baseline. Shares are weighted."""

    feature: str
    distance: float = Field(
        description="From 0 to 1: the Kolmogorov–Smirnov distance, or for levels the total variation distance, or "
        "else the change in the missing fraction if that is larger."
    )
    moved: bool = Field(description="Whether the distance is statistically significant.")
    missing: float
    baseline_missing: float
    out_of_range: float = Field(description="The fraction outside the range of the reference rows.")
    baseline_out_of_range: float
    unseen: float = Field(description="The fraction with a level that the reference rows lack.")
    baseline_unseen: float
    text: str = Field(description="A description of the largest change.")
