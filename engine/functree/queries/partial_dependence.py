"""The partial dependence query: the mean prediction with some features fixed."""

from functree.queries._grids import GridRequest


class PartialDependenceRequest(GridRequest):
    """Centred partial dependence on one to four features."""

    kind = "partial-dependence"


QUERY = PartialDependenceRequest
