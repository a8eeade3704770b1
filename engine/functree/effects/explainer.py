"""A model and its reference rows, with lookup of features and outputs by name."""

from collections.abc import Callable, Hashable, Iterable
from dataclasses import replace
from threading import Lock
from typing import Any, Self, cast

import numpy as np
from cachetools import LRUCache, cached

from functree.core.arrays import Floats
from functree.core.model import Function, Model, Reference, subtract_functions
from functree.core.names import match_name
from functree.core.tree import FunctionTree
from functree.effects.base import Effects
from functree.effects.blocks import split_into_blocks
from functree.effects.difference_effects import DifferenceEffects
from functree.effects.ensemble_effects import EnsembleEffects
from functree.effects.marginal import Marginal
from functree.effects.terms import Terms, normalize_weights
from functree.effects.tree_effects import TreeEffects
from functree.ensembles.ensemble import Ensemble
from functree.runtime.threads import parallel_map
from functree_common.progress import iter_with_progress

_MAX_CACHED_MARGINALS = 64
_PREDICTION_BLOCK_ROWS = 30_000


class Explainer:
    """Caches the results of passes over the reference rows, so that later grids need none.

    Thread-safe: at worst, two threads compute the same value.
    """

    def __init__(self, model: Model, reference: Reference):
        self.model = model
        self.reference = reference
        self.shares = shares = normalize_weights(reference)
        self._columns = {feature.name: n for n, feature in enumerate(model.features)}
        self._effects: dict[Hashable, Effects] = {}
        # The function does not refer to self, so an explainer is freed without the cycle collector.
        self._get_marginal = cached(LRUCache(_MAX_CACHED_MARGINALS), lock=Lock())(
            lambda column: Marginal(model.features[column], reference.x[:, column], shares)
        )
        self._cache: dict[Hashable, Any] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle without the caches, which are large and partly specific to this process."""
        return type(self), (self.model, self.reference)

    def resolve_output(self, name: str | None = None) -> str:
        """Return the output name that matches ``name``, or the first output if it is None."""
        outputs = self.model.trees
        return next(iter(outputs)) if name is None else match_name(name, outputs, "output")

    def get_column_index(self, name: str) -> int:
        return self._columns[match_name(name, self._columns, "feature")]

    def get_feature_names(self, columns: Iterable[int]) -> list[str]:
        return [self.model.features[column].name for column in columns]

    def get_effects(self, output: str | None = None, threads: int = 1) -> Effects:
        name = self.resolve_output(output)
        if name not in self._effects:
            trees = self.model.trees
            self._effects[name] = build_effects(trees[name], self.reference, threads, len(trees))
        return self._effects[name]

    def get_grouped_effects(self, output: str, groups: tuple[tuple[int, ...], ...]) -> Effects:
        effects = self.get_effects(output)
        if groups and (output, groups) not in self._effects:
            self._effects[output, groups] = effects.group_features(groups)
        return self._effects[output, groups] if groups else effects

    def get_cached[Value](self, key: Hashable, compute: Callable[[], Value]) -> Value:
        """Return the value cached under ``key``, calling ``compute`` on a cache miss."""
        if key not in self._cache:
            self._cache[key] = compute()
        return cast(Value, self._cache[key])

    @property
    def prepared_bytes(self) -> int:
        """The bytes of memory cached for Shapley values."""
        return sum(effects.prepared_bytes for effects in list(self._effects.values()))

    def predict(self, x: Floats, threads: int = 1) -> Floats:
        """Return the predictions for ``x``, with a column for each output."""
        blocks = [x[rows] for rows in split_into_blocks(len(x), _PREDICTION_BLOCK_ROWS)]
        functions = map(self.get_effects, iter_with_progress(self.model.trees))
        return np.column_stack([np.concatenate([*parallel_map(f.predict, blocks, threads)]) for f in functions])

    def get_terms(self, output: str | None = None, threads: int = 1) -> Terms:
        """Return one term for each node. Raise TypeError if the model is not a function tree."""
        return self.get_effects(output, threads).get_terms()

    def subtract_base(self, base: Explainer) -> Self:
        """Return this model minus ``base``, which has the same features, outputs and reference rows."""
        trees = {name: subtract_functions(self.model.trees[name], f) for name, f in base.model.trees.items()}
        difference = type(self)(replace(base.model, trees=trees), base.reference)
        for name, function in trees.items():
            if not isinstance(function, FunctionTree):
                operands = self.get_effects(name), base.get_effects(name)
                difference._effects[name] = DifferenceEffects(*operands)
        return difference

    def get_marginal(self, column: int) -> Marginal:
        return self._get_marginal(column)


def build_effects(function: Function, reference: Reference, threads: int = 1, output_count: int = 1) -> Effects:
    """Return the ``Effects`` implementation for the type of ``function``."""
    if isinstance(function, FunctionTree):
        return TreeEffects(function, Terms.from_tree(function, reference, threads=threads))
    if isinstance(function, Ensemble):
        return EnsembleEffects(function, reference, output_count=output_count)
    return DifferenceEffects(*(build_effects(operand, reference, threads) for operand in function))
