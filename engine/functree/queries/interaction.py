"""The interaction query: the part of a joint effect that no subset of its features explains."""

from functree.queries._grids import GridRequest


class InteractionRequest(GridRequest):
    """The pure effect of the features, or with `given` that effect at fixed values."""

    kind = "interaction"


QUERY = InteractionRequest
