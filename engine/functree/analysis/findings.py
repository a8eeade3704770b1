"""Facts about the training rows that later queries depend on. Warnings only report them."""

from collections.abc import Sequence
from typing import Self

from pydantic import Field

from functree.core.errors import Notice
from functree.schemas.base import ReplyModel
from functree.schemas.ensembles import ModelOptions
from functree.schemas.requests import ExplainRequest
from functree.scoring.signature import ModelSignature
from functree_common.fields import Json

_READ_AS_MISSING_TEXT = "were read as missing"


def get_model_options(request: ExplainRequest) -> Json:
    """Return the fields of ``request`` that determine how a model is read."""
    return request.model_dump(include={*ModelOptions.model_fields, "classes"}, exclude_none=True)


class Findings(ReplyModel):
    """Facts about the training rows that were established during the fit."""

    entangled: list[tuple[str, ...]] = Field([], description="Groups of features that predict one another.")
    left_out: list[str] = Field([], description="Input columns that are not features.")
    infinite_as_missing: list[str] = Field([], description="Columns whose infinities the fit read as missing values.")
    probe_rows: int | None = Field(
        None,
        exclude_if=lambda rows: rows is None,
        description="The requested `probe_rows`, kept for fitting the summary tree later.",
    )
    model_options: Json = Field(
        {},
        exclude_if=lambda options: not options,
        description="The request fields with which the model was read, kept for reading it again.",
    )
    signature: ModelSignature | None = Field(
        None,
        exclude_if=lambda signature: signature is None,
        description="The inputs and outputs of a model that was called, with which it can be called again.",
    )

    @property
    def entangled_features(self) -> set[str]:
        return {name for names in self.entangled for name in names}

    @classmethod
    def from_legacy_warnings(cls, warnings: Sequence[Notice]) -> Self:
        """Reconstruct findings from the ``warnings`` of a record that stores no findings.

        The first release read infinities as missing, and its warning message states that.
        """
        dropped_warnings = [w for w in warnings if w.code in ("constant_column", "id_column")]
        infinity_warnings = [w for w in warnings if w.code == "infinite_values" and _READ_AS_MISSING_TEXT in w.message]
        return cls(
            entangled=[w.features for w in warnings if w.code == "correlated_features"],
            left_out=[name for warning in dropped_warnings for name in warning.features],
            infinite_as_missing=[name for warning in infinity_warnings for name in warning.features],
        )
