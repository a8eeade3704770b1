"""The inputs and the result of a fit."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Literal

from functree.core.arrays import Floats, Ints
from functree.core.tree import FunctionTree

Loss = Literal["squared", "logistic", "poisson", "gamma", "tweedie"]
Smoother = Literal["auto", "level_means", "local_average", "local_linear"]
Progress = Callable[[float], None]
"""A callback for the completed fraction, called on the calling thread. It may raise to stop the fit."""

FOLD_COUNT = 6
MEMBER_SHARE = 1 - 1 / FOLD_COUNT
"""The share of the rows, or of the groups, that each member of a fit is trained on."""


@dataclass(frozen=True, eq=False)
class Sample:
    """Encoded rows and their outcome.

    ``levels[j]`` is the number of levels of column j, or 0 if it is numeric. Under the logistic
    loss ``y`` lies in [0, 1]. Under the Poisson, gamma and Tweedie losses it is not negative, and
    the tree plus ``offset`` is the log of its mean.
    """

    x: Floats
    y: Floats
    levels: tuple[int, ...]
    loss: Loss = "squared"
    weights: Floats | None = None
    groups: Ints | None = None
    """Rows with the same group index, such as a row and its splices, are held out together."""
    dependent: bool = False
    """Whether the rows of a group have correlated noise, so that evidence is counted by group."""
    offset: Floats | None = None
    """The log of each row's exposure."""
    bounds: tuple[Floats, Floats] | None = None
    """Under the squared loss, an interval around each ``y`` within which no error is counted."""
    probes: bool = False
    """Whether the rows are probes of a model. Probes determine it closely, so one tree is enough."""


@dataclass(frozen=True)
class Constraints:
    """Constraints on the tree. Features are column indices.

    No path has more than ``max_order`` distinct features, or all the features of a set in
    ``forbid``. A feature that is not in ``smoothers`` is smoothed automatically. ``trees`` is the
    number of trees to average, chosen automatically by default; ``max_nodes`` limits their average.
    """

    max_order: int | None = None
    max_nodes: int | None = None
    forbid: tuple[frozenset[int], ...] = ()
    smoothers: Mapping[int, Smoother] = field(default_factory=dict)
    seed: int = 0
    trees: int | None = None


@dataclass(frozen=True, eq=False)
class Fit:
    """A tree fitted to all rows, and out-of-sample predictions for evaluating it.

    Each of ``members`` was trained without a different fold. ``tree`` is their average if
    ``averaged``, and otherwise a single tree. A fit of one tree has that tree as its only member.
    ``validation_predictions`` are for ``validation_rows``, each from a tree that was not trained on
    the row. Like the trees, they exclude the offset.
    """

    tree: FunctionTree
    validation_rows: Ints
    validation_predictions: Floats
    members: tuple[FunctionTree, ...] = ()
    averaged: bool = False
