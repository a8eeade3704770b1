"""The ``Scorer`` interface, and the function of encoded rows that queries build on it."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Protocol, Self

import numpy as np
import polars as pl

from functree.core.arrays import Bools, Floats
from functree.core.errors import InputError, Notice
from functree.core.features import Feature
from functree.core.links import apply_link
from functree.core.model import Scale
from functree.core.names import find_matching_names
from functree.preprocessing.columns import TICKS_PER_UNIT, to_columns
from functree.preprocessing.predictions import Scores
from functree.preprocessing.row_encoding import encode_table
from functree.probing.probes import ProbeScorer, Sources
from functree.scoring.signature import ModelSignature
from functree.tables.table import Table
from functree_common.progress import iter_with_progress

_MAX_CALL_CELLS = 2**22
"""The model is called on at most this many cells at once, which bounds memory and the delay of Ctrl-C."""
_TOLERANCE = 1e-4
"""The largest difference between two scorings of a row, in standard deviations of the predictions."""
_TEMPORAL_TYPES = {"date": pl.Date(), "datetime": pl.Datetime("us"), "time": pl.Time()}


class Scorer(Protocol):
    """A model that can be called: an object, a function, a parsed file, an ONNX graph or an endpoint."""

    def score_table(self, table: Table, signature: ModelSignature) -> Scores:
        """Return the predictions for ``table``, whose columns are the inputs that ``signature`` lists."""


class BlackBox:
    """A model while it is explained through probes of one table.

    ``score_probes`` gives the predictions that are explained. ``scorer``, if there is one, answers later queries.
    """

    def __init__(self, score_probes: ProbeScorer, scorer: Scorer | None = None):
        self._score_probes, self.scorer = score_probes, scorer

    def score_probes(self, sources: Sources, progress: Callable[[float], None]) -> Scores:
        """Score the probes that ``sources`` gathers from the table, and report the fraction completed."""
        return self._score_probes(sources, progress)

    def complete_signature(self, signature: ModelSignature, sources: Sources) -> ModelSignature:
        """Return ``signature`` with what ``scorer`` needs to format rows like those at ``sources``."""
        return signature

    def has_equal_inputs(self, decoded: Table, signature: ModelSignature, sources: Sources) -> bool:
        """Return True if ``scorer`` provably passes ``decoded`` to the model as the rows at ``sources`` were passed."""
        return False


@dataclass(frozen=True, eq=False)
class ModelFunction:
    """A ``scorer`` as a function of encoded rows, with one result column per explained output.

    Its matrices have a column for each of ``features``, optionally followed by one for each of the signature's fixed
    inputs, which otherwise take their reference values. Encode new rows with ``encode_table``: the analysis's own
    encoding maps every unseen level to one code.
    """

    scorer: Scorer
    signature: ModelSignature
    features: tuple[Feature, ...]
    scale: Scale
    fixed_inputs: tuple[Feature, ...]

    @classmethod
    def from_signature(
        cls, scorer: Scorer, signature: ModelSignature, features: Sequence[Feature], scale: Scale
    ) -> Self:
        return cls(scorer, signature, tuple(features), scale, tuple(map(Feature.from_dict, signature.fixed_inputs)))

    def encode_table(self, table: Table) -> tuple[Self, Floats]:
        """Return a function that also knows the new levels of ``table``, and the rows in its encoding.

        Existing codes keep their meaning, so these rows can be spliced with reference rows.
        """
        features, fixed_inputs = (
            tuple(_add_unseen_levels(feature, table) for feature in group)
            for group in (self.features, self.fixed_inputs)
        )
        x = self.append_fixed_inputs(encode_table(features, table)[0])
        for index, feature in enumerate(fixed_inputs, len(features)):
            if find_matching_names(feature.name, table.frame.columns):
                x[:, index] = encode_table([feature], table)[0][:, 0]
        return replace(self, features=features, fixed_inputs=fixed_inputs), x

    def select_output(self, name: str) -> Self:
        """Return the function whose only result column is the output ``name``."""
        outputs = {name: self.signature.outputs[name]}
        return replace(self, signature=self.signature.model_copy(update={"outputs": outputs}))

    def append_fixed_inputs(self, x: Floats) -> Floats:
        """Return ``x`` with the reference values of the fixed inputs, unless it has those columns."""
        if x.shape[1] == len(self.features) + len(self.fixed_inputs):
            return x
        return np.hstack([x, np.tile(np.array(self.signature.fixed_codes, float), (len(x), 1))])

    def predict_outcomes(self, x: Floats) -> Floats:
        """Return the model's predictions for ``x``. Raise ``InputError`` if it fails to give one for each row."""
        batch_size = max(_MAX_CALL_CELLS // len(self.signature.inputs), 1)
        batches = [x[start : start + batch_size] for start in range(0, len(x), batch_size)]
        outcomes = [self._predict_batch(batch) for batch in iter_with_progress(batches)]
        return np.vstack(outcomes) if outcomes else np.empty((0, len(self.signature.outputs)))

    def predict_margins(self, x: Floats) -> Floats:
        """Return the model's predictions for ``x`` on the report's scale."""
        return self.to_margins(self.predict_outcomes(x))

    def to_margins(self, outcomes: Floats) -> Floats:
        """Convert ``outcomes`` to the report's scale. Probabilities of 0 and 1 take the signature's bounds."""
        if self.scale == "logit":
            outcomes = self._bound_probabilities(outcomes)
        elif self.scale == "log" and (outcomes <= 0).any():
            raise make_model_error(
                f"predicted {outcomes.min():g}, which has no logarithm. Explain it with `scale` identity."
            )
        return apply_link(outcomes, self.scale)

    def build_bound_notices(self, outcomes: Floats) -> list[Notice]:
        """Return a notice if ``to_margins`` replaces some of ``outcomes`` by bounds."""
        if (
            self.scale != "logit"
            or not (is_replaced := (bounded := self._bound_probabilities(outcomes)) != outcomes).any()
        ):
            return []
        bounds = np.unique(apply_link(bounded[is_replaced], "logit"))
        message = (
            "The model returned probabilities at or near 0 or 1, where the log-odds are infinite. They were replaced "
            f"by bounds, such as log-odds of {bounds[0]:.3g}. `units` 'outcome' gives the model's own values."
        )
        return [Notice("probability_bounded", message)]

    def decode_rows(self, x: Floats) -> Table:
        """Return the table of model inputs that ``x`` encodes."""
        return decode_table((*self.features, *self.fixed_inputs), self.append_fixed_inputs(x), self.signature.inputs)

    def _bound_probabilities(self, outcomes: Floats) -> Floats:
        pairs = zip(self.signature.outputs.values(), outcomes.T, strict=True)
        return np.column_stack([mapping.bound_probabilities(values) for mapping, values in pairs])

    def _predict_batch(self, x: Floats) -> Floats:
        """Call the model once on ``x``, and return the explained outputs after checking their shape and values."""
        scores, row_count = self.scorer.score_table(self.decode_rows(x), self.signature), len(x)
        if len(scores.values) != row_count:
            raise make_model_error(f"returned {len(scores.values):,} predictions for {row_count:,} rows.")
        columns, mappings = scores.to_columns(row_count), self.signature.outputs.values()
        if len(columns) != self.signature.prediction_width:
            width = self.signature.prediction_width
            raise make_model_error(f"returned {len(columns)} value(s) for each row, and {width} when it was explained.")
        if columns[0].type != "numeric" and any(mapping.label is None for mapping in mappings):
            raise make_model_error("returned class labels, and numbers when it was explained.")
        outcomes = self.signature.extract_outcomes(columns)
        if invalid_count := np.count_nonzero(~np.isfinite(outcomes).all(axis=1)):
            raise make_model_error(f"returned no finite prediction for {invalid_count:,} of {row_count:,} rows.")
        return outcomes


def make_model_error(description: str) -> InputError:
    """Return the error for a model that failed. ``description`` continues "The model"."""
    return InputError(f"The model {description} `basis` 'surrogate' uses the function tree instead.", "model_error")


def find_changed_rows(actual: Floats, expected: Floats) -> Bools:
    """Return the mask of the rows in which two scorings differ by more than single-precision arithmetic explains."""
    tolerance = _TOLERANCE * expected.std(axis=0) + 2e-6 * np.abs(expected)
    return np.asarray((np.abs(actual - expected) > tolerance).any(axis=1))


def decode_table(features: Sequence[Feature], x: Floats, column_names: Sequence[str] | None = None) -> Table:
    """Return the table that ``x`` encodes, with the columns ``column_names`` or else all."""
    columns = {
        name: cells
        for feature, codes in zip(features, x.T, strict=True)
        for name, cells in _iter_decoded_columns(feature, codes)
    }
    categorical = tuple(feature.name for feature in features if feature.levels and not feature.indicators)
    return Table(pl.DataFrame({name: columns[name] for name in column_names or columns}), categorical=categorical)


def _add_unseen_levels(feature: Feature, table: Table) -> Feature:
    """Return ``feature`` with the levels of its column in ``table`` that it lacks appended."""
    names = find_matching_names(feature.name, table.frame.columns)
    if feature.type != "categorical" or feature.indicators or len(names) != 1:
        return feature
    levels = to_columns(table, names, names)[0].to_categorical().levels
    unseen_levels = [level for level in levels if feature.find_level_index(level) is None]
    return replace(feature, levels=(*feature.levels, *unseen_levels)) if unseen_levels else feature


def _iter_decoded_columns(feature: Feature, codes: Floats) -> Iterator[tuple[str, pl.Series]]:
    """Yield the name and typed cells of each table column that ``feature`` was encoded from."""
    cells = pl.Series(codes, nan_to_null=True)
    if feature.indicators:
        yield from ((name, (cells == level).cast(pl.Int64)) for level, name in enumerate(feature.indicators))
    elif feature.type == "categorical":
        if (codes < 0).any():
            raise ValueError(f"The codes of {feature.name!r} hold an unseen level. Use ModelFunction.encode_table.")
        yield feature.name, pl.Series(feature.levels or [None], strict=False).gather(cells.cast(pl.UInt32))
    elif feature.type == "numeric":
        is_integer = (
            feature.integer and (np.isnan(codes) | ((np.abs(codes) <= 2**53) & (np.floor(codes) == codes))).all()
        )
        yield feature.name, cells.cast(pl.Int64) if is_integer else cells
    else:
        ticks = (cells * TICKS_PER_UNIT[feature.type]).round().cast(pl.Int64)
        yield feature.name, ticks.cast(_TEMPORAL_TYPES[feature.type])
