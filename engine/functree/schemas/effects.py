"""Schemas of effect strengths and effect searches."""

from typing import Annotated, Literal

from pydantic import BeforeValidator, Field

from functree.core.errors import Notice
from functree.core.features import format_level
from functree.core.tree import MAX_PATH_FEATURES
from functree.schemas.base import ReplyModel

MAX_ORDER = MAX_PATH_FEATURES
"""The maximum number of features in a tree path, and therefore in an effect."""

Order = Annotated[int, Field(ge=1, le=MAX_ORDER, description="A number of features.")]
Method = Annotated[Literal["pd", "pa"], Field(description="Partial dependence or partial association.")]
OutputName = Annotated[
    str | None,
    BeforeValidator(lambda label: format_level(label) if isinstance(label, int | float) else label),
    Field(description="The class of a multiclass surrogate; by default the first."),
]
Units = Annotated[
    Literal["scale", "outcome"],
    Field(description="`outcome` gives probabilities or amounts, in place of values on the `scale`."),
]


Basis = Literal["exact", "measured", "surrogate"]
QueryBasis = Literal["exact", "model", "surrogate"]
"""What a reply was computed from: the model's own structure, calls to the model, or the function tree."""
BasisChoice = Annotated[
    QueryBasis | None,
    Field(
        description="`model` calls the model, and `surrogate` uses the function tree. Default: the truest available."
    ),
]


class Effect(ReplyModel):
    """A main effect, or a pure interaction of several features."""

    features: list[str]
    order: int = Field(description="The number of features.")
    strength: float = Field(description="Its standard deviation over that of the whole model.")
    basis: Basis = Field(
        "surrogate",
        description="`exact`: from the model's own trees. `measured`: estimated from calls to the "
        "model. `surrogate`: read from the function tree alone.",
    )
    interval: tuple[float, float] | None = Field(
        None,
        description="For `measured`, a 95% interval for the model's own strength. For `surrogate`, "
        "the spread over refits, if there were several.",
    )
    shape_error: float | None = Field(
        None,
        description="For `measured`: the standard deviation of the model's effect minus the one "
        "that grids show, over that of the model. For `surrogate` with refits: the same for a "
        "typical refit against the reported effect.",
    )
    unstable: bool = Field(False, description="Another sample of the rows might not show this effect.")
    entangled: bool = Field(False, description="The data cannot separate this effect from those of other features.")
    qualified_by: list[str] | None = Field(
        None, description="A stronger effect of higher order, of which this one is an average."
    )
    pa_disagrees: bool = Field(False, description="Partial association gives this effect another shape or size.")


class Strengths(ReplyModel):
    """The effects of one output, strongest first."""

    output: str
    effects: list[Effect]
    warnings: list[Notice] = Field([])
