"""Selection of the boosting rounds to read."""

from functree.core.errors import Notice
from functree.model_io.source_model import make_mismatch_error


def resolve_round_count(
    total_rounds: int, best_rounds: int | None, requested_rounds: int | None
) -> tuple[int, list[Notice]]:
    """Return how many of a booster's ``total_rounds`` to use, and a notice if it stopped early.

    ``requested_rounds`` takes precedence over ``best_rounds``, the count from early stopping.
    """
    if requested_rounds is not None and requested_rounds > total_rounds:
        raise make_mismatch_error(f"model_rounds is {requested_rounds:,}, but the model has {total_rounds:,} rounds.")
    if requested_rounds is not None or best_rounds is None or best_rounds >= total_rounds:
        return total_rounds if requested_rounds is None else requested_rounds, []
    message = (
        f"The model was trained with early stopping, so its first {best_rounds:,} of {total_rounds:,} rounds are "
        "explained, up to its `best_iteration`. XGBoost's scikit-learn classes predict with those, but "
        f"`Booster.predict` uses all. To explain all, set `model_rounds` to {total_rounds}."
    )
    return best_rounds, [Notice("best_iteration", message)]
