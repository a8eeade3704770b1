"""Scoring with a Python function or fitted object."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from functree.core.errors import InputError
from functree.preprocessing.predictions import Scores
from functree.preprocessing.roles import match_columns
from functree.probing.probes import Sources, gather_probe_frame
from functree.schemas.requests import ExplainRequest
from functree.scoring.frames import are_frames_equal, build_frame, describe_frame
from functree.scoring.scorer import BlackBox, make_model_error
from functree.scoring.signature import ModelSignature
from functree.tables.table import Table
from functree_common.frames import Frame, RowIndices, gather_columns
from functree_common.predictions import PredictFunction, score_probes


@dataclass(frozen=True)
class FunctionScorer:
    """Calls ``predict`` on frames of the type and dtypes that it was explained on."""

    predict: PredictFunction

    def score_table(self, table: Table, signature: ModelSignature) -> Scores:
        assert signature.frame is not None
        frame = build_frame(table, signature.frame)
        sources = dict.fromkeys(range(frame.shape[1]), np.arange(frame.shape[0]))
        options = {"model_columns": signature.model_columns, "classes": signature.classes}
        try:
            fields = score_probes(self.predict, frame, sources, options)
        except Exception as error:
            detail = str(error) if isinstance(error, InputError) else f"{type(error).__name__}: {error}"
            raise make_model_error(f"failed on {frame.shape[0]:,} rows: {detail.rstrip('.')}.") from error
        return Scores(fields["predictions"], fields.get("classes"))


class FunctionBlackBox(BlackBox):
    """A ``predict`` function, which scores probes made of the original cells of ``frame``, the source of ``table``."""

    def __init__(self, predict: PredictFunction, table: Table, frame: Frame, request: ExplainRequest):
        if frame.shape[0] != table.frame.height or frame.shape[1] > table.frame.width:
            raise InputError(f"A table of shape {frame.shape} was read as {table.frame.shape}.")
        self.scorer = FunctionScorer(predict)
        self._predict, self._table, self._frame, self._classes = predict, table, frame, request.classes
        self._model_columns = match_columns(table, request.model_columns or (), "model_columns")

    def score_probes(self, sources: Sources, progress: Callable[[float], None]) -> Scores:
        options = {"model_columns": self._model_columns, "classes": self._classes}
        fields = score_probes(self._predict, self._frame, self._index_by_position(sources), options)
        return Scores(fields["predictions"], fields.get("classes"))

    def complete_signature(self, signature: ModelSignature, sources: Sources) -> ModelSignature:
        frame = gather_columns(self._frame, self._index_by_position(sources))
        frame_format = describe_frame(frame, replace(self._table, frame=gather_probe_frame(self._table, sources)))
        return signature.model_copy(update={"frame": frame_format, "model_columns": self._model_columns})

    def has_equal_inputs(self, decoded: Table, signature: ModelSignature, sources: Sources) -> bool:
        assert signature.frame is not None
        original = gather_columns(self._frame, self._index_by_position(sources))
        return are_frames_equal(build_frame(decoded, signature.frame), original)

    def _index_by_position(self, sources: Sources) -> dict[int, RowIndices]:
        return {self._table.frame.get_column_index(name): rows for name, rows in sources.items()}
