"""A grid as one array, with a dimension for each axis and each given feature."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from functree.core.arrays import Floats, Ints
from functree.core.features import Feature, FeatureType, Level
from functree.presentation import labels
from functree.presentation.axes import MIN_PLOTTABLE_MAGNITUDE, is_skewed
from functree.queries.regions import Regions
from functree.schemas.grids import Axis, Grid

_MAX_CLIPPED_SHARE = 0.005
"""The share of rows that may lie outside the range of a color scale."""


@dataclass(frozen=True)
class Dimension:
    """The values of one feature in a cube. ``ordered`` is true if its levels have an intrinsic order."""

    name: str
    type: FeatureType
    values: list[Level | None]
    ordered: bool = False

    @classmethod
    def from_axis(cls, axis: Axis) -> Self:
        return cls(axis.feature, axis.type, axis.values, axis.ordered)

    @property
    def is_numeric(self) -> bool:
        """Whether the values are numbers, dates or times."""
        return self.type != "categorical"

    @property
    def has_missing(self) -> bool:
        return None in self.values

    @cached_property
    def codes(self) -> Floats:
        """The non-missing values as numbers. Empty for a categorical dimension."""
        non_missing_values = [value for value in self.values if value is not None] if self.is_numeric else []
        return Feature(self.name, self.type).encode(non_missing_values)

    @cached_property
    def is_uneven(self) -> bool:
        """Whether the values are spaced equally on an axis, because a linear scale would be unreadable."""
        return len(self.codes) > 2 and is_skewed(self.codes)

    @property
    def label_suffix(self) -> str:
        return " (uneven scale)" if self.is_uneven else ""

    def format_codes(self, codes: Iterable[float]) -> list[str]:
        """Return distinct labels for ``codes``, which need not be among the dimension's values."""
        return replace(self, values=Feature(self.name, self.type).decode(codes)).labels

    @cached_property
    def labels(self) -> list[str]:
        """The display text of each value."""
        if not self.is_numeric:
            return [labels.format_level(value) for value in self.values]
        if self.type == "numeric":
            value_labels = labels.format_distinct_numbers(self.codes.tolist())
        else:
            value_labels = _format_timestamps([str(value) for value in self.values if value is not None])
        return [*value_labels, labels.MISSING_LABEL] if self.has_missing else value_labels


@dataclass(frozen=True, eq=False)
class Cube:
    """A grid as a dense array. ``support`` is each cell's share of all rows, and ``notes`` describe omitted values."""

    dimensions: tuple[Dimension, ...]
    values: Floats
    support: Floats
    notes: tuple[str, ...] = ()

    @classmethod
    def from_grid(cls, grid: Grid) -> Self:
        """Build a cube from ``grid``, with the values of numeric dimensions sorted and deduplicated."""
        axes = [*grid.axes, *grid.given]
        shape = [len(axis.values) for axis in axes]
        values = np.stack([np.array(grid_slice.values, float) for grid_slice in grid.slices], axis=-1)
        support = np.stack([grid_slice.share * np.array(grid_slice.support) for grid_slice in grid.slices], axis=-1)
        dimensions = tuple(map(Dimension.from_axis, axes))
        values[~(np.abs(values) > MIN_PLOTTABLE_MAGNITUDE)] = 0.0
        values = values.clip(-1 / MIN_PLOTTABLE_MAGNITUDE, 1 / MIN_PLOTTABLE_MAGNITUDE)
        cube = cls(dimensions, values.reshape(shape), support.reshape(shape))
        for index, axis in enumerate(cube.dimensions):
            if axis.is_numeric:
                codes = Feature(axis.name, axis.type).encode(axis.values)
                cube = cube.select_values(index, np.unique(codes, return_index=True)[1])
        return cube

    @classmethod
    def from_regions(cls, regions: Regions, name: str = "") -> Self:
        """Build a cube with one curve per region. ``name`` is the name of the region dimension."""
        region_labels = [
            f"{' and '.join(condition.text for condition in region.conditions) or 'all rows'} "
            f"({labels.format_percent(region.share)})"
            for region in regions.regions
        ]
        return cls(
            (Dimension.from_axis(regions.axis), Dimension(name, "categorical", [*region_labels])),
            np.column_stack([region.values for region in regions.regions]),
            np.column_stack([region.share * region.support for region in regions.regions]),
        )

    @classmethod
    def stack_cubes(cls, cubes: Mapping[str, Self]) -> Self:
        """Stack ``cubes``, which have the same dimensions, along a new unnamed dimension."""
        first_cube = next(iter(cubes.values()))
        return cls(
            (*first_cube.dimensions, Dimension("", "categorical", list(cubes))),
            np.stack([cube.values for cube in cubes.values()], axis=-1),
            np.stack([cube.support for cube in cubes.values()], axis=-1),
        )

    def select_values(self, dimension_index: int, positions: Ints) -> Self:
        """Return a cube with only the values at ``positions`` of one dimension, in that order."""
        old_dimension = self.dimensions[dimension_index]
        new_dimension = replace(old_dimension, values=[old_dimension.values[position] for position in positions])
        return replace(
            self,
            dimensions=(*self.dimensions[:dimension_index], new_dimension, *self.dimensions[dimension_index + 1 :]),
            values=self.values.take(positions, dimension_index),
            support=self.support.take(positions, dimension_index),
        )

    def compute_color_limit(self, headroom: float = 1.0) -> float:
        """Return the magnitude at which a color scale ends, ignoring empty cells.

        It is at most ``headroom`` times the magnitude that only ``_MAX_CLIPPED_SHARE`` of the rows exceed.
        """
        weights = self.support if self.support.any() else np.ones_like(self.support)
        magnitudes, weights = np.abs(self.values[weights > 0]), weights[weights > 0]
        quantile = np.quantile(magnitudes, 1 - _MAX_CLIPPED_SHARE, weights=weights, method="inverted_cdf")
        return float(min(magnitudes.max(), headroom * quantile or np.inf)) or 1.0

    def downsample_dimension(self, dimension_index: int, max_values: int) -> Self:
        """Keep at most ``max_values`` values of one dimension: evenly spaced numbers, or the most
        frequent categories.
        """
        dimension = self.dimensions[dimension_index]
        value_count = len(dimension.values)
        if value_count <= max_values:
            return self
        if dimension.is_numeric:
            sample_count = max_values - dimension.has_missing
            spaced_indices = ((np.arange(sample_count) + 0.5) * len(dimension.codes) / sample_count).astype(np.intp)
            selected_indices = np.append(spaced_indices, value_count - 1) if dimension.has_missing else spaced_indices
            note = f"Only {max_values} values of {dimension.name} are shown."
        else:
            shares = self.support.sum(axis=tuple(axis for axis in range(self.values.ndim) if axis != dimension_index))
            selected_indices = np.sort(np.argsort(-shares, kind="stable")[:max_values])
            note = f"Only the {max_values} most common values of {dimension.name} are shown."
        return replace(self.select_values(dimension_index, selected_indices), notes=(*self.notes, note))

    def swap_dimensions(self, first_index: int, second_index: int) -> Self:
        dimensions = list(self.dimensions)
        dimensions[first_index], dimensions[second_index] = dimensions[second_index], dimensions[first_index]
        return replace(
            self,
            dimensions=tuple(dimensions),
            values=self.values.swapaxes(first_index, second_index),
            support=self.support.swapaxes(first_index, second_index),
        )


def _format_timestamps(texts: list[str]) -> list[str]:
    """Truncate ISO dates or times to the day, minute or second, whichever first keeps ``texts`` distinct."""
    for length in (10, 16, 19) if texts and "-" in texts[0] else (5, 8):
        if len({text[:length] for text in texts}) == len(texts):
            return [text[:length].replace("T", " ") for text in texts]
    return texts
