"""Detection of rows outside a surrogate's training domain, where its functions extrapolate."""

from typing import NamedTuple

import numpy as np

from functree.analysis.analysis import Analysis
from functree.analysis.new_rows import NOTABLE_SHARE, RANGE_MARGIN
from functree.core.arrays import Bools, Floats
from functree.core.errors import Notice
from functree.core.features import Feature
from functree.core.names import format_list
from functree.core.tree import UNSEEN
from functree.effects import Explainer
from functree.effects.feature_alignment import align_rows, get_used_features


class Extrapolation(NamedTuple):
    """A mask of out-of-domain rows, their share of the weight, and the main responsible features."""

    rows: Bools
    share: float
    features: tuple[str, ...]


def find_extrapolation(analysis: Analysis, other: Explainer, feature_names: set[str]) -> Extrapolation:
    """Find the reference rows of ``other`` that are outside the domain of ``analysis``.

    Only the features in ``feature_names`` are checked.
    """
    features, shared_names = analysis.model.features, feature_names & {f.name for f in other.model.features}
    columns = [column for column, feature in enumerate(features) if feature.name in shared_names]
    x = align_rows(other.reference.x, other.model.features, [features[column] for column in columns])
    row_mask, shares = np.zeros(len(x), bool), {}
    for column, values in zip(columns, x.T, strict=True):
        is_outside = _is_out_of_domain(features[column], analysis.reference.x[:, column], values)
        row_mask |= is_outside
        shares[features[column].name] = other.shares[is_outside].sum()
    min_share = max(shares.values(), default=0.0) / 4
    responsible_names = tuple(name for name, share in shares.items() if share > min_share)
    return Extrapolation(row_mask, float(other.shares[row_mask].sum()), responsible_names)


def build_extrapolation_notices(analysis: Analysis, other: Explainer, role: str) -> list[Notice]:
    """Return a notice if many rows of ``other`` are outside the domain of a surrogate.

    ``role`` names ``analysis`` in the message.
    """
    if analysis.model.exact:
        return []
    extrapolation = find_extrapolation(analysis, other, get_used_features(analysis.model))
    message = (
        f"{extrapolation.share:.0%} of the rows have values of "
        f"{format_list(extrapolation.features)} unlike any that the {role} was fitted on. Its "
        "functions are flat there, even if the model is not."
    )
    notice = Notice("extrapolation", message, extrapolation.features)
    return [notice] if extrapolation.share > NOTABLE_SHARE else []


def _is_out_of_domain(feature: Feature, reference_values: Floats, values: Floats) -> Bools:
    """Return a mask of the ``values`` that are unseen, newly missing or out of range."""
    is_outside: Bools = np.isnan(values) & (not feature.has_missing)
    if feature.type == "categorical":
        is_outside |= values == UNSEEN
    elif len(reference_values := reference_values[~np.isnan(reference_values)]):
        margin = RANGE_MARGIN * np.ptp(reference_values)
        is_outside |= (values < reference_values.min() - margin) | (values > reference_values.max() + margin)
    return is_outside
