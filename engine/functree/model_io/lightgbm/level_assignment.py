"""Assignment of the level lists in a LightGBM file to its inputs.

The file lists the levels of each pandas category in column order, without the column names. An
ordered category has a list but is treated as numeric. A column of codes that was declared
categorical has no list. The assignment is inferred from each input's recorded training values.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from functree.core.arrays import Floats
from functree.core.errors import LimitError
from functree.core.features import format_level
from functree.core.names import format_list
from functree.model_io.fields import Fields
from functree.model_io.level_matching import compute_known_fraction, convert_to_numeric
from functree.model_io.source_model import Levels, make_mismatch_error
from functree.preprocessing.columns import Column
from functree.preprocessing.reference import sample_rows

_SAMPLE_ROWS = 2000
_MAX_PAIRINGS = 1_000_000
_MIN_COST_DIFFERENCE = 0.01
"""Assignments whose costs differ by less than this fraction of a column's values are tied."""
_TEXT_AS_NUMERIC_COST, _CATEGORY_AS_NUMERIC_COST, _TIE_BREAK_COST = 2.0, 0.1, 1e-4


class _Assignment(NamedTuple):
    """A partial assignment. ``input_indices`` holds the input of each list assigned so far.

    ``recodings`` holds the pairs of input and list for which the assignment changes the codes.
    """

    cost: float
    input_indices: tuple[int, ...]
    recodings: tuple[tuple[int, int], ...]


class _InputEvidence(NamedTuple):
    """An input's matched column and ``training_values``: codes, a range, or empty if unused."""

    training_values: Floats
    categorical: bool
    parsed_column: Column | None
    raw_column: Column | None

    def compute_levels_cost(self, levels: Levels) -> float:
        """Return the approximate fraction of the evidence against ``levels`` for this input."""
        codes = self.training_values
        if (codes >= len(levels)).any() or (codes < -1).any() or (codes % 1).any():
            return np.inf
        columns = filter(None, (self.parsed_column, self.raw_column))
        unknown_fraction = 1 - max((compute_known_fraction(column, levels) for column in columns), default=1.0)
        if self.categorical or not len(codes):
            return unknown_fraction
        unused_fraction = 1 - (np.ptp(codes.clip(0)) + 1) / len(levels)
        return float(unknown_fraction + unused_fraction / 2 + _TIE_BREAK_COST)

    def compute_numeric_cost(self) -> float:
        """Return the cost of assigning no level list to this input."""
        if (column := self.parsed_column) is None:
            return _TIE_BREAK_COST * self.categorical
        if any(isinstance(level, str) for level in column.levels):
            return _TEXT_AS_NUMERIC_COST if len(self.training_values) else _CATEGORY_AS_NUMERIC_COST
        values = (convert_to_numeric(column) if column.levels else column).values[~np.isnan(column.values)]
        # The bounds matter only for an input that may hold codes, whose range is not negative.
        low, high = self.training_values.min(initial=np.inf), self.training_values.max(initial=0)
        cost = ((values < low) | (values > high)).mean() if len(values) and len(self.training_values) else 0.0
        is_declared_categorical = any(not isinstance(level, bool) for level in (self.raw_column or column).levels)
        return float(cost + _CATEGORY_AS_NUMERIC_COST * is_declared_categorical + _TIE_BREAK_COST * self.categorical)


def assign_level_lists(
    level_lists: list[Levels],
    descriptions: list[str],
    parsed_columns: Sequence[Column | None],
    raw_columns: Sequence[Column | None],
) -> list[Levels | None]:
    """Return each input's levels under the lowest-cost, order-preserving assignment.

    Raise if no assignment of ``level_lists`` is possible, or if the best two are tied.
    """
    # A wrapped model without feature names may be offered more columns than it has inputs.
    inputs = list(map(_parse_input_evidence, descriptions, parsed_columns, raw_columns, strict=False))
    if len(level_lists) * (len(inputs) - len(level_lists)) > _MAX_PAIRINGS:
        raise LimitError("The LightGBM file has the levels of too many columns to match them.")
    assignments = [_Assignment(0.0, (), ())]
    for position, evidence in enumerate(inputs):
        assignments = list(_extend_assignments(assignments, position, evidence, level_lists, len(inputs) - position))
    if not assignments or (len(assignments) > 1 and assignments[1].cost - assignments[0].cost < _MIN_COST_DIFFERENCE):
        ambiguous_inputs = {index for assignment in assignments for index, _ in assignment.recodings}
        names = [column.name for index in sorted(ambiguous_inputs) if (column := parsed_columns[index])]
        raise make_mismatch_error(
            f"The LightGBM file has the levels of {len(level_lists)} column(s), the first with "
            f"{format_list(map(format_level, level_lists[0]))}, but neither it nor the table shows "
            f"which columns those are{f' among {format_list(names)}' if names else ''}. Give each "
            "one's levels in `model_levels`, in the file's order."
        )
    levels_by_input = dict(zip(assignments[0].input_indices, level_lists, strict=True))
    return [levels_by_input.get(position) for position in range(len(inputs))]


def _parse_input_evidence(description: str, *columns: Column | None) -> _InputEvidence:
    """Parse ``description``, which is `none`, codes such as -1:0:2, or a range such as [0:2]."""
    number_text = "" if description == "none" else description.strip("[]").replace(":", " ")
    training_values = Fields({"feature_infos": number_text}, "the header").get_floats("feature_infos")
    parsed, raw = (column and column.take(sample_rows(len(column.values), _SAMPLE_ROWS)) for column in columns)
    return _InputEvidence(np.nan_to_num(training_values), bool(number_text) and description[0] != "[", parsed, raw)


def _extend_assignments(
    assignments: list[_Assignment],
    position: int,
    evidence: _InputEvidence,
    level_lists: list[Levels],
    remaining_inputs: int,
) -> Iterator[_Assignment]:
    """Extend ``assignments`` by the input at ``position``.

    For each count of assigned lists, yield the best two assignments that have different recodings.
    """
    numeric_cost = evidence.compute_numeric_cost()
    assigned_counts = {len(assignment.input_indices) for assignment in assignments} - {len(level_lists)}
    costs = {list_index: evidence.compute_levels_cost(level_lists[list_index]) for list_index in assigned_counts}
    candidates = [
        assignment._replace(cost=assignment.cost + numeric_cost)
        for assignment in assignments
        if len(level_lists) - len(assignment.input_indices) < remaining_inputs
    ]
    for cost, input_indices, recodings in assignments:
        if (list_index := len(input_indices)) < len(level_lists):
            levels = level_lists[list_index]
            if len(evidence.training_values) and levels != tuple(range(len(levels))):
                recodings += ((position, level_lists.index(levels)),)
            candidates.append(_Assignment(cost + costs[list_index], (*input_indices, position), recodings))
    recodings_by_count: dict[int, set[object]] = {}
    for assignment in sorted(candidates):
        yielded_recodings = recodings_by_count.setdefault(len(assignment.input_indices), set())
        if assignment.cost < np.inf and len(yielded_recodings) < 2 and assignment.recodings not in yielded_recodings:
            yielded_recodings.add(assignment.recodings)
            yield assignment
