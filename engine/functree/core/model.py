"""An explained model: named features, one function per output, and its reference rows."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass, replace
from typing import Any, Literal, NamedTuple, Self

from functree.core.arrays import Floats
from functree.core.errors import InputError
from functree.core.features import Feature
from functree.core.formats import FORMAT_VERSION
from functree.core.links import IsotonicLink
from functree.core.tree import FunctionTree, Node, NodeFunction
from functree.ensembles.ensemble import Ensemble
from functree.serialization.ensembles import deserialize_ensemble, serialize_ensemble

Scale = Literal["identity", "logit", "log"]

_EXTENDED_FORMAT_VERSION = 2
"""The version of a model with a calibration or an exact function tree, which a reader of version 1 would misread."""


class Subtraction(NamedTuple):
    """The difference ``candidate - base`` of two functions that are not both function trees."""

    candidate: Function
    base: Function

    def predict(self, x: Floats) -> Floats:
        return self.candidate.predict(x) - self.base.predict(x)


Function = FunctionTree | Ensemble | Subtraction


@dataclass(frozen=True, eq=False)
class Model:
    """A model whose ``trees`` map output names to functions. Matrix column j is ``features[j]``.

    With a ``calibration``, the functions give the uncalibrated score.
    """

    features: tuple[Feature, ...]
    trees: Mapping[str, Function]
    scale: Scale
    calibration: IsotonicLink | None = None

    @property
    def exact(self) -> bool:
        """Whether the functions equal the explained model, an ensemble or a linear model, and are no surrogate."""
        return self.is_ensemble or all(isinstance(item, FunctionTree) and item.exact for item in self.trees.values())

    @property
    def is_ensemble(self) -> bool:
        """Whether the functions are tree ensembles, which a fitted function tree must summarize."""
        return all(isinstance(function, Ensemble) for function in self.trees.values())

    @property
    def format_version(self) -> int:
        return _EXTENDED_FORMAT_VERSION if self.calibration or (self.exact and not self.is_ensemble) else FORMAT_VERSION

    @property
    def basis(self) -> Literal["exact", "surrogate"]:
        return "exact" if self.exact else "surrogate"

    @property
    def function_trees(self) -> dict[str, FunctionTree]:
        """``trees``, checked to contain only function trees."""
        trees = {name: function for name, function in self.trees.items() if isinstance(function, FunctionTree)}
        if len(trees) < len(self.trees):
            raise TypeError("The model is not a function tree.")
        return trees

    def to_dict(self) -> dict[str, Any]:
        """Serialize what prediction needs as JSON. A parent is an index into its output's ``nodes``."""
        return {
            "format_version": self.format_version,
            **({"calibration": asdict(self.calibration)} if self.calibration else {}),
            "scale": self.scale,
            "features": [feature.to_dict() for feature in self.features],
            "outputs": [{"name": name, **self._serialize_function(function)} for name, function in self.trees.items()],
        }

    @classmethod
    def from_dict(cls, record: dict[str, Any]) -> Self:
        """Deserialize the output of ``to_dict``. Extra keys, such as a node's influence, are ignored."""
        version = record.get("format_version")
        calibration = IsotonicLink.from_dict(record["calibration"]) if "calibration" in record else None
        is_extended = calibration or any(output.get("exact") for output in record.get("outputs", ()))
        if version != (_EXTENDED_FORMAT_VERSION if is_extended else FORMAT_VERSION):
            raise InputError(f"The tree has format_version {version!r}; this release reads {FORMAT_VERSION}.")
        features = tuple(Feature.from_dict(feature) for feature in record["features"])
        trees = {output["name"]: _deserialize_function(output, features) for output in record["outputs"]}
        return cls(features, trees, record["scale"], calibration)

    def _serialize_function(self, function: Function) -> dict[str, Any]:
        """Return the JSON fields of ``function``: a packed ensemble, or an intercept and nodes."""
        if isinstance(function, Ensemble):
            return {"ensemble": serialize_ensemble(function)}
        if isinstance(function, Subtraction):
            raise TypeError("A difference is stored as its two models.")
        nodes = [
            {"parent": node.parent, "feature": self.features[node.feature].name, "function": node.function.to_dict()}
            for node in function.nodes
        ]
        return {"intercept": function.intercept, "nodes": nodes} | ({"exact": True} if function.exact else {})


@dataclass(frozen=True, eq=False)
class Reference:
    """The encoded rows, with positive weights, over which effects are averaged."""

    x: Floats
    weights: Floats


def subtract_functions(candidate: Function, base: Function) -> Function:
    """Return ``candidate - base``. Two function trees merge into one, with the base's top nodes negated."""
    if not (isinstance(candidate, FunctionTree) and isinstance(base, FunctionTree)):
        return Subtraction(candidate, base)
    offset = len(candidate.nodes)
    negated = (
        replace(node, function=node.function.scale(-1))
        if node.parent is None
        else replace(node, parent=node.parent + offset)
        for node in base.nodes
    )
    exact = candidate.exact and base.exact
    return FunctionTree(candidate.intercept - base.intercept, (*candidate.nodes, *negated), exact)


def _deserialize_function(record: dict[str, Any], features: tuple[Feature, ...]) -> Function:
    """Build an ensemble or a function tree over ``features`` from its JSON ``record``."""
    if "ensemble" in record:
        return deserialize_ensemble(record["ensemble"], len(features))
    column_indices = {feature.name: column for column, feature in enumerate(features)}
    nodes = (
        Node(node["parent"], column_indices[node["feature"]], NodeFunction.from_dict(node["function"]))
        for node in record["nodes"]
    )
    return FunctionTree(record["intercept"], tuple(nodes), bool(record.get("exact")))
