"""Divide the budget of scored rows between fitting and measuring."""

from functree.probing.splicing import compute_probe_counts
from functree.schemas.measurement import MIN_MEASUREMENT_ROWS

DEFAULT_ROW_BUDGET = 300_000
"""The default limit on scored rows. A higher budget raises both parts in proportion."""
_MIN_FIT_ROWS = 2000
MIN_MEASURABLE_BUDGET = _MIN_FIT_ROWS + MIN_MEASUREMENT_ROWS
"""With a lower budget, every row is used for the fit."""
_MIN_DEFAULT_MEASUREMENT_ROWS = 20_000
_FULL_BUDGET_RESIDUAL_SHARE = 0.4
"""A tree that leaves this fraction of the model's variance unexplained gets the full budget."""


def allocate_fit_rows(table_row_count: int, row_budget: int | None) -> int | None:
    """Return the number of probes for the fit, or None for the default number."""
    if row_budget is None or row_budget < MIN_MEASURABLE_BUDGET:
        return row_budget
    default_count = sum(compute_probe_counts(table_row_count, None))
    row_count = min(int(default_count * _compute_budget_ratio(row_budget)), max(row_budget // 2, _MIN_FIT_ROWS))
    return None if row_count == default_count else row_count


def allocate_measurement_rows(residual_share: float, scored_row_count: int, row_budget: int | None) -> int:
    """Return the number of probes for measuring. ``residual_share`` is 1 - R² of the tree.

    If ``row_budget`` is None, some rows are allocated even if ``scored_row_count`` exceeds the
    default budget.
    """
    target_count = max(
        DEFAULT_ROW_BUDGET * (residual_share / _FULL_BUDGET_RESIDUAL_SHARE) ** 0.5, _MIN_DEFAULT_MEASUREMENT_ROWS
    )
    if row_budget is None:
        return min(int(target_count), max(DEFAULT_ROW_BUDGET - scored_row_count, DEFAULT_ROW_BUDGET // 3))
    return min(int(target_count * _compute_budget_ratio(row_budget)), row_budget - scored_row_count)


def _compute_budget_ratio(row_budget: int) -> float:
    return max(row_budget / DEFAULT_ROW_BUDGET, 1.0)
