"""Selection of the effect views on a page, their grid values, and the links between them."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import combinations
from math import prod
from typing import Any, NamedTuple
from urllib.parse import urlencode

import numpy as np

from functree.core.names import escape_control_characters
from functree.effects import Explainer, compute_grid
from functree.effects.marginal import MIN_AXIS_LEVELS, Marginal
from functree.effects.rare_levels import choose_pooled_axes
from functree.ensembles.ensemble import Ensemble
from functree.presentation import labels
from functree_common.fields import Json

MIN_PLOTTED_STRENGTH = 0.01
"""A weaker interaction is listed but not plotted, because its own axis scale would exaggerate it."""

_MAX_CURVES, _MAX_CELLS = 600, 60_000
"""Limits on single-feature curves and on the total cells of interaction views. They keep a page under 8 MB."""
_WORK_BUDGET, _MIN_VIEW_WORK = 4.8e9, 1e8
"""The budget for leaves × reference rows, summed over interaction views, and the minimum cost of one view."""
_MIN_VIEWS = 9
_ROWS_PER_CELL = 6
_MAX_LEVELS = 1000


def compute_max_listed_effects(output_count: int) -> int:
    """Return the maximum length of one output's effect list."""
    return 300 // output_count + 10


class View(NamedTuple):
    """A curve or heat map of ``axis_features``, sliced by selected values of ``slice_features``."""

    axis_features: tuple[str, ...]
    slice_features: tuple[str, ...] = ()

    @property
    def features(self) -> frozenset[str]:
        return frozenset(self.axis_features + self.slice_features)

    @property
    def title(self) -> str:
        return escape_control_characters(
            labels.format_effect_name(self.axis_features)
            + f", by {' and '.join(self.slice_features)}" * bool(self.slice_features)
        )

    def build_link(self, **parameters: str) -> str:
        """Return the URL fragment that opens this view with ``parameters``."""
        fields = [("of", name) for name in self.axis_features] + [("by", name) for name in self.slice_features]
        return "#" + urlencode(
            [(key, escape_control_characters(value)) for key, value in (*parameters.items(), *fields)]
        )


class Views:
    """The views of one output. ``fields`` maps each view to its grid arguments, leading views first."""

    def __init__(self, explainer: Explainer, output: str, effects: Mapping[tuple[str, ...], float]):
        """Select views within the page budget, which the outputs share. ``effects`` maps each
        plottable effect to its size.
        """
        self._explainer, self._output = explainer, output
        self._slice_value_cache: dict[tuple[str, int], list[Any]] = {}
        self._resolutions: dict[str, int] = {}
        self.fields: dict[View, Json] = {}
        self.cell_counts: dict[View, int] = {}
        output_count, function = len(explainer.model.trees), explainer.model.trees[output]
        leaf_count = len(function.values) if isinstance(function, Ensemble) else 0
        view_budget = _WORK_BUDGET / max(leaf_count * len(explainer.shares), _MIN_VIEW_WORK)
        self.is_large = view_budget < 2 * _MIN_VIEWS
        remaining_curves, remaining_cells = _MAX_CURVES // output_count, _MAX_CELLS // output_count
        remaining_views = max(view_budget / output_count**0.5, _MIN_VIEWS / output_count**0.5)
        # Reserve views for three-way effects, so that strong pairs cannot use the whole budget.
        triples = [feature_set for feature_set in effects if len(feature_set) == 3][: 2 // output_count]
        for features, size in effects.items():
            is_within_budget = min(remaining_views, remaining_cells) > 0 or features in triples
            if len(features) == 1 and remaining_curves > 0:
                remaining_curves -= 1
                self._add_view(View(features), size < MIN_PLOTTED_STRENGTH and len(effects) > _MAX_CURVES / 2)
            elif len(features) > 1 and size >= MIN_PLOTTED_STRENGTH and is_within_budget:
                for view in self._list_interaction_views(features):
                    remaining_views, remaining_cells = remaining_views - 1, remaining_cells - self._add_view(view)

    def find_view(self, features: Sequence[str]) -> View | None:
        """Return the primary view of the effect of ``features``, or None if it has none."""
        sorted_features = self._sort_by_resolution(features)
        view = View(sorted_features[:2], sorted_features[2:])
        return view if view in self.fields else None

    def find_link(self, features: Sequence[str], **parameters: str) -> str | None:
        """Return the link to the primary view of ``features``, or None if there is no such view."""
        return view.build_link(**parameters) if (view := self.find_view(features)) else None

    def serialize_view(self, view: View, charts: Json, notes: Iterable[str], extra_links: Iterable[Any] = ()) -> Json:
        """Return the page data of ``view``. ``charts`` is keyed by kind and units, and
        ``extra_links`` holds (label, link) pairs.
        """
        same_axis_views = [other for other in self.fields if other.axis_features == view.axis_features]
        slicings = sorted(same_axis_views, key=lambda other: len(other.slice_features))
        related_views = [other for other in self.fields if other.features == view.features]
        related_views += [View((name,)) for name in view.axis_features + view.slice_features if len(view.features) > 1]
        related_views = [other for other in related_views if other in self.fields and other not in same_axis_views]
        return {
            "of": list(map(escape_control_characters, view.axis_features)),
            "by": list(map(escape_control_characters, view.slice_features)),
            "title": view.title,
            "effect": (self.find_view([*view.axis_features, *view.slice_features]) or view).build_link(),
            "slices": [
                (escape_control_characters(" and ".join(other.slice_features)) or "nothing", other.build_link())
                for other in slicings
                if len(slicings) > 1
            ],
            "related": [*((other.title, other.build_link()) for other in related_views), *extra_links],
            "notes": list(map(escape_control_characters, [*notes, *self._iter_omitted_level_notes(view)])),
            "charts": charts,
        }

    def _iter_omitted_level_notes(self, view: View) -> Iterator[str]:
        """Yield a note for each slicing feature of ``view`` whose levels are not all shown."""
        for name, values in self.fields[view]["given"].items():
            marginal, shown_count = self._get_marginal(name), sum(value is not None for value in values)
            if marginal.categorical and shown_count < marginal.value_count:
                is_selection = shown_count < marginal.value_count - len(marginal.rare_levels)
                order_text = ", from the lowest effect to the highest" if is_selection else ""
                yield f"These are {shown_count} of the {marginal.value_count:,} levels of {name}{order_text}."

    def _list_interaction_views(self, features: Sequence[str]) -> list[View]:
        """Return the ways to divide ``features`` between axes and slices."""
        sorted_features = self._sort_by_resolution(features)
        if len(sorted_features) == 2:
            first, second = sorted_features
            return [View(sorted_features), View((first,), (second,)), View((second,), (first,))]
        pairs = list(combinations(sorted_features, 2))[: 3 if len(sorted_features) == 3 else 1]
        return [View(pair, tuple(name for name in sorted_features if name not in pair)) for pair in pairs]

    def _add_view(self, view: View, is_coarse: bool = False) -> int:
        """Add ``view`` and return its cost in cells. The grid is coarse enough that an empty cell
        indicates a region without rows, not sampling noise.
        """
        max_slices = 7 if len(view.axis_features) == 1 else 4 if len(view.slice_features) == 1 else 3
        slice_values = {name: self._select_slice_values(name, max_slices) for name in view.slice_features}
        slice_count, first_marginal = prod(map(len, slice_values.values())), self._get_marginal(view.axis_features[0])
        max_cells_per_slice = len(self._explainer.shares) / max(slice_count, 1) / _ROWS_PER_CELL
        point_count = max_cells_per_slice ** (1 / len(view.axis_features))
        if len(view.axis_features) == 2:
            point_count = np.clip(point_count, 6, 12 if view.slice_features else 24)
        elif first_marginal.categorical:
            point_count = np.clip(first_marginal.value_count, 2, 2 if view.slice_features else _MAX_LEVELS)
        else:
            point_count = np.clip(point_count, 12, 12 if is_coarse else 64 if first_marginal.value_count <= 64 else 40)
        columns = map(self._explainer.get_column_index, view.axis_features)
        axes = {column: self._explainer.get_marginal(column).select_axis_values(int(point_count)) for column in columns}
        pooled_axes = choose_pooled_axes(self._explainer, axes, slice_count)
        if not (cell_count := slice_count * prod(map(len, pooled_axes.values()))):
            return 0  # One of the features has only rare levels.
        self.cell_counts[view] = cell_count
        self.fields[view] = {
            "features": list(view.axis_features),
            "given": slice_values,
            "points": int(point_count),
            "output": self._output,
            "pool_rare": True,
        }
        return min(cell_count, slice_count * prod(map(len, axes.values())))

    def _select_slice_values(self, name: str, max_slices: int) -> list[Any]:
        """Select the values of ``name`` to slice by. Among many levels, select ones that span the
        feature's effect, because the most frequent may be similar.
        """
        if (name, max_slices) not in self._slice_value_cache:
            marginal = self._get_marginal(name)
            feature = self._explainer.model.features[self._explainer.get_column_index(name)]
            codes = marginal.select_slice_values()
            if marginal.categorical:
                codes = np.append(marginal.get_common_levels(MIN_AXIS_LEVELS), codes[np.isnan(codes)])
            if len(non_missing_codes := codes[~np.isnan(codes)]) > max_slices:
                order = np.arange(len(non_missing_codes))
                if marginal.categorical:
                    values = {name: feature.decode(codes.tolist())}
                    (curve,) = compute_grid(
                        self._explainer, "partial-dependence", [name], values=values, output=self._output
                    ).slices
                    order = np.argsort(curve.values[: len(non_missing_codes)], kind="stable")
                    order = order[curve.support[order] >= min(curve.support.max() / 20, np.median(curve.support))]
                indices = np.unique(np.linspace(0, len(order) - 1, min(max_slices, 5)).round().astype(int))
                codes = np.append(non_missing_codes[order[indices]], codes[len(non_missing_codes) :])
            self._slice_value_cache[name, max_slices] = feature.decode(codes.tolist())
        return self._slice_value_cache[name, max_slices]

    def _sort_by_resolution(self, features: Sequence[str]) -> tuple[str, ...]:
        """Sort ``features`` by descending number of values, capped at the number that a plot can show."""
        for name in features if len(features) > 1 else ():
            if name not in self._resolutions:
                marginal = self._get_marginal(name)
                self._resolutions[name] = min(marginal.value_count, 21 if marginal.categorical else 20)
        in_column_order = sorted(features, key=self._explainer.get_column_index)
        return tuple(sorted(in_column_order, key=lambda name: -self._resolutions.get(name, 0)))

    def _get_marginal(self, name: str) -> Marginal:
        return self._explainer.get_marginal(self._explainer.get_column_index(name))
