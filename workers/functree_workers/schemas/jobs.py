"""The kind, progress and final status of a job."""

from typing import Literal

from pydantic import Field

from functree.schemas.base import ReplyModel

JobKind = Literal["surrogate", "search", "bootstrap", "comparison", "evaluation", "drift", "batch"]
"""Stored with each job. The kinds are listed here for processes that never import the engine."""
EndStatus = Literal["succeeded", "failed", "canceled"]


class ProblemInfo(ReplyModel):
    """An RFC 9457 problem."""

    type: str
    title: str
    status: int
    detail: str


class JobProgress(ReplyModel):
    stage: str = Field(description="The current stage, for display. Stage names may change.")
    fraction: float = Field(description="The approximate completed fraction, from 0 to 1.")


INITIAL_PROGRESS = JobProgress(stage="starting", fraction=0)
