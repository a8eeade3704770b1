"""The deduplicated probe rows of a design.

A cell of a design is a feature set, a donor and a base. If the two rows agree on one of the
features, the cell equals that of a smaller set. If two donors of a block agree on all of them,
their cells are equal. With discrete features, this eliminates most rows.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from functree.core.arrays import Bools, Floats, Ints
from functree.effects import FeatureSet
from functree.tables.splices import MeasurementDesign


class Layout(NamedTuple):
    """Probe i is the row ``bases[i]`` with the features of its span from ``donors[i]``.

    The empty set's span comes first and holds real rows. ``cells[features][block, donor, base]`` is
    a probe index.
    """

    bases: Ints
    donors: Ints
    spans: dict[FeatureSet, slice]
    cells: dict[FeatureSet, Ints]

    @property
    def real_rows(self) -> Ints:
        return self.bases[self.spans[()]]

    def get_source_rows(self, feature: int | None) -> Ints:
        """Return the row that supplies ``feature`` to each probe. None means a non-feature column."""
        rows = self.bases.copy()
        for features, span in self.spans.items():
            if feature in features:
                rows[span] = self.donors[span]
        return rows

    def iter_probes(self, x: Floats) -> Iterator[Floats]:
        """Yield the encoded probes in order, one span at a time."""
        for features, span in self.spans.items():
            rows = np.asfortranarray(x[self.bases[span]])
            for feature in features:
                rows[:, feature] = x[self.donors[span], feature]
            yield rows


def build_layout(design: MeasurementDesign, x: Floats) -> Layout:
    """Assign a probe to each cell of ``design``. ``x`` holds the encoded reference rows."""
    real_rows, base_indexes = np.unique(design.bases, return_inverse=True)
    shape = (*design.donors.shape, design.bases.shape[1])
    cells: dict[FeatureSet, Ints] = {(): np.broadcast_to(base_indexes.reshape(design.bases.shape)[:, None], shape)}
    spans: dict[FeatureSet, slice] = {(): slice(0, len(real_rows))}
    bases, donors, probe_count = [real_rows], [real_rows], len(real_rows)
    for features, block_count in design.blocks.items():
        probe_indexes, first_equal_donors = _find_duplicate_cells(design, x, features, cells)
        is_new = (probe_indexes < 0) & (first_equal_donors == np.arange(shape[1]))[:, :, None]
        block, donor, base = np.nonzero(is_new)
        probe_indexes[is_new] = probe_count + np.arange(len(block))
        cells[features] = probe_indexes[np.arange(block_count)[:, None], first_equal_donors]
        spans[features] = slice(probe_count, probe_count + len(block))
        bases.append(design.bases[block, base])
        donors.append(design.donors[block, donor])
        probe_count += len(block)
    return Layout(np.concatenate(bases), np.concatenate(donors), spans, cells)


def _find_duplicate_cells(
    design: MeasurementDesign, x: Floats, features: FeatureSet, cells: dict[FeatureSet, Ints]
) -> tuple[Ints, Ints]:
    """Return each cell's probe in a smaller set (or -1), and each donor's first equal donor."""
    block_count, donor_count = design.blocks[features], design.donors.shape[1]
    probe_indexes = np.full((block_count, donor_count, design.bases.shape[1]), -1)
    is_equal_donor = np.ones((block_count, donor_count, donor_count), bool)
    for feature in features:
        donor_values, base_values = x[design.donors[:block_count], feature], x[design.bases[:block_count], feature]
        subset_cells = cells[tuple(j for j in features if j != feature)][:block_count]
        probe_indexes = np.where(_compare_pairwise(donor_values, base_values), subset_cells, probe_indexes)
        is_equal_donor &= _compare_pairwise(donor_values, donor_values)
    return probe_indexes, is_equal_donor.argmax(axis=2)


def _compare_pairwise(left: Floats, right: Floats) -> Bools:
    """Compare each value of ``left`` with each of ``right`` within a block."""
    return are_equal(left[:, :, None], right[:, None, :])


def are_equal(left: Floats, right: Floats) -> Bools:
    """Compare ``left`` and ``right`` elementwise. NaN equals NaN."""
    return np.asarray((left == right) | (np.isnan(left) & np.isnan(right)))
