"""What a client of a live model needs: the model's inputs, and the validation of its predictions."""

from functree.core.features import Level
from functree.preprocessing.predictions import Scores
from functree.probing.model_inputs import Columns, are_all_numeric, build_infinity_hint, build_model_inputs, cast_column
from functree.probing.prediction_batches import (
    InvalidResponseError,
    PredictionBatch,
    PredictionCountError,
    check_batch,
    to_scores,
)
from functree.probing.prediction_check import find_mismatches, load_known_predictions
from functree.probing.probes import ProbeScorer, Sources, gather_probe_frame
from functree.scoring.scorer import BlackBox, Scorer
from functree.scoring.signature import ModelSignature

__all__ = [
    "BlackBox",
    "Columns",
    "InvalidResponseError",
    "Level",
    "ModelSignature",
    "PredictionBatch",
    "PredictionCountError",
    "ProbeScorer",
    "Scorer",
    "Scores",
    "Sources",
    "are_all_numeric",
    "build_infinity_hint",
    "build_model_inputs",
    "cast_column",
    "check_batch",
    "find_mismatches",
    "gather_probe_frame",
    "load_known_predictions",
    "to_scores",
]
