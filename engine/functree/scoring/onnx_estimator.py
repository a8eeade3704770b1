"""An ONNX graph with the interface of a fitted estimator, to follow a separate preprocessor."""

from typing import Any

import numpy as np
import polars as pl

from functree.model_io.source_model import make_mismatch_error
from functree.scoring.onnx_models import OnnxScorer, list_inputs
from functree.scoring.signature import ColumnFormat, FrameFormat
from functree.tables.table import Table


class OnnxEstimator:
    """The graph in ``content``, which must take one matrix of numbers."""

    def __init__(self, content: bytes):
        self._scorer = OnnxScorer(content)
        description = self._scorer.describe_graph()
        self._input, *others = list_inputs(description, 0)
        if others or self._input.dtype == "object":
            raise make_mismatch_error(
                "With `preprocessor`, the ONNX graph must take one matrix of numbers. Convert the model together with "
                "its steps instead."
            )
        self.n_features_in_, self.classes_ = self._input.column_count, description.classes or ()

    def predict(self, x: Any) -> Any:
        """Return the probabilities, decision scores, amounts or labels for the matrix ``x``."""
        columns = {f"input {index}": column for index, column in enumerate(np.asarray(x, float).T)}
        formats = {name: ColumnFormat(label=name, dtype=self._input.dtype) for name in columns}
        table = Table(pl.DataFrame(columns, nan_to_null=True))
        return np.asarray(self._scorer.predict_table(table, FrameFormat(library="onnx", columns=formats)).scores.values)
