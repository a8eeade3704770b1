"""Effects evaluated on a grid of feature values."""

from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import Field, PlainSerializer, PlainValidator, WithJsonSchema

from functree.core.arrays import Floats
from functree.core.errors import Notice
from functree.core.features import Feature, FeatureType
from functree.core.model import Scale
from functree.schemas.base import ReplyModel
from functree.schemas.effects import QueryBasis, Units

MAX_POINTS = 10_000

Surface = Annotated[
    Floats,
    PlainValidator(np.asarray),
    PlainSerializer(np.ndarray.tolist, list[Any], when_used="json"),
    WithJsonSchema({"type": "array", "items": {}}),
]
_VECTOR = {"type": "array", "items": {"type": "number"}}
_MATRIX = {"type": "array", "items": _VECTOR}
Vector = Annotated[Surface, WithJsonSchema(_VECTOR)]
Matrix = Annotated[Surface, WithJsonSchema(_MATRIX)]
VectorOrMatrix = Annotated[Surface, WithJsonSchema({"anyOf": [_VECTOR, _MATRIX]})]
GridKind = Literal["partial-dependence", "interaction"]
Value = bool | int | float | str | None
FeatureName = Annotated[str, Field(description="The feature that varies.")]
Quantity = Annotated[str, Field(description="A label for the quantity that the values measure.")]
RowCount = Annotated[
    int | None,
    Field(
        ge=10,
        description="In outcome units or with `basis` `model`, average over this many reference rows, spread over all "
        "the predictions. By default a called model uses 20 to 2,000, depending on the grid's size, and trees use all.",
    ),
]
PointCount = Annotated[
    int | None,
    Field(
        ge=2,
        le=MAX_POINTS,
        description="Values on a numeric axis: by default 32, or 12 and 8 with 3 and 4 axes. "
        "A categorical axis has its 64 most frequent levels, or this many if that is more.",
    ),
]


class Axis(ReplyModel):
    """The values of one feature. `null` is last unless the caller specified the order."""

    feature: str
    type: FeatureType = Field(description="The feature's type, as in the report.")
    values: list[Value]
    ordered: bool = Field(False, description="Whether the levels of a categorical feature are ordered.")

    @classmethod
    def from_feature(cls, feature: Feature, codes: Floats) -> Self:
        """Build the axis of ``feature`` by decoding ``codes``."""
        values = feature.decode(codes.tolist())
        return cls(feature=feature.name, type=feature.type, values=values, ordered=feature.ordered)


class Slice(ReplyModel):
    """The grid at one combination of the `given` features."""

    given: dict[str, Value]
    share: float = Field(description="The fraction of the reference rows that are in this slice.")
    values: Surface = Field(description="Numbers, nested one level for each axis.")
    support: Surface = Field(description="The fraction of the slice's rows nearest to each cell.")


class Grid(ReplyModel):
    """`values[i][j]` belongs to the first axis's i-th value and the second's j-th."""

    output: str
    scale: Scale
    basis: QueryBasis = "surrogate"
    sampled_rows: int | None = Field(
        None, description="The number of reference rows that were averaged, if they are a sample."
    )
    units: Units = "scale"
    quantity: Quantity = ""
    base: float = Field(
        description="The offset that centering removed: `values` plus this is the mean prediction at a cell. For an "
        "interaction or accumulated effects, it is the mean prediction to which they add."
    )
    axes: list[Axis]
    given: list[Axis] = Field([], description="The axes of the slices. The last varies fastest.")
    slices: list[Slice]
    warnings: list[Notice] = Field([])
