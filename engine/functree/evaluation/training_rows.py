"""Detection of an evaluation on training rows, which would confirm every effect."""

from collections.abc import Iterable
from typing import NamedTuple, Self

import numpy as np

from functree.analysis.analysis import Analysis
from functree.core.arrays import Floats
from functree.evaluation.slopes import CONFIRMATION_LEVEL, SlopeTests
from functree.preprocessing.duplicates import hash_rows

_NOTABLE_OVERLAP, _FULL_OVERLAP = 0.1, 0.9
_HELD_OUT_SLOPE_THRESHOLD = 0.5
"""On training rows, even a model's smallest effects lower the loss, so their slope exceeds this."""
REMEDY = "Give rows that the model has not seen. If these are such rows, set `held_out`."


class TrainingRowCheck(NamedTuple):
    """``overlap`` is the share of the evaluated rows that are reference rows, or None if it is small."""

    analysis: Analysis
    overlap: float | None

    @classmethod
    def from_rows(cls, analysis: Analysis, x: Floats) -> Self:
        return cls(analysis, _compute_overlap(x, analysis.reference.x))

    def is_training_data(self, slope_tests: Iterable[SlopeTests]) -> bool:
        """Return True if rows overlap and a function tree was fitted to them or the slopes indicate overfitting."""
        is_fitted = self.analysis.report.source == "target"
        return self.overlap is not None and (is_fitted or any(map(_has_inflated_remainder, slope_tests)))

    def is_likely_training_data(self, slope_tests: list[SlopeTests]) -> bool:
        """Return True if there is evidence of training rows that ``slope_tests`` do not refute.

        A model may be explained on its test rows. The slopes can show that only if all rows are of
        one kind, so a partial overlap is never refuted.
        """
        if self.overlap is None:
            return any(map(_has_inflated_remainder, slope_tests))
        report = self.analysis.report
        is_partial = self.overlap * report.rows < _FULL_OVERLAP * report.reference_rows
        return is_partial or self.is_training_data(slope_tests) or not all(map(_has_held_out_slopes, slope_tests))

    def describe_evidence(self, slope_tests: list[SlopeTests]) -> str:
        """Return sentences that describe the evidence of training rows."""
        sentences = []
        if self.overlap is not None:
            row_description = "on which the model was explained, and perhaps trained."
            if self.analysis.report.source == "target":
                row_description = "to which the function tree was fitted."
            sentences.append(f"At least {self.overlap:.0%} of these rows are among those {row_description}")
        if any(map(_has_inflated_remainder, slope_tests)):
            sentences.append(
                "The model's smallest effects have a slope well above 1. Either it was trained on "
                "these rows, or it is underfitted."
            )
        return " ".join(sentences)


def _compute_overlap(x: Floats, reference: Floats) -> float | None:
    """Return the share of ``x`` that is in ``reference``, or None if ordinary duplicates explain it."""
    digests, reference_digests = (
        hash_rows(list(np.nan_to_num(rows.T, nan=np.pi)), len(rows)) for rows in (x, reference)
    )
    shares = np.isin(digests, reference_digests).mean(), np.isin(reference_digests, digests).mean()
    for share, pool in zip(shares, (reference_digests, digests), strict=True):
        duplicate_share = 1 - np.count_nonzero(np.unique(pool, return_counts=True)[1] == 1) / len(pool)
        if share - duplicate_share > _NOTABLE_OVERLAP:
            return float(shares[0])
    return None


def _has_inflated_remainder(tests: SlopeTests) -> bool:
    """Return True if the remainder's slope clearly exceeds both 1 and the main effects' slope.

    A model that is merely underfitted has a slope above 1 for its main effects too.
    """
    main_effect_slope, remainder = max(tests.orders[0].slope or 1.0, 1.0), tests.remainder
    return remainder is not None and remainder.value - remainder.compute_margin(CONFIRMATION_LEVEL) > main_effect_slope


def _has_held_out_slopes(tests: SlopeTests) -> bool:
    """Return True if the smallest effects, or those above order 2, are mostly noise in these rows."""
    intervals = (tests.remainder and tests.remainder.interval, tests.orders[-1].interval)
    return any(interval[1] < _HELD_OUT_SLOPE_THRESHOLD for interval in intervals if interval)
