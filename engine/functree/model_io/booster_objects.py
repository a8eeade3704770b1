"""Readers for XGBoost, LightGBM and CatBoost objects, based on their pickled state."""

from dataclasses import replace
from typing import Any

import numpy as np

from functree.model_io.catboost.reader import read_catboost
from functree.model_io.file_formats import check_parsed_bytes, parse_content
from functree.model_io.lightgbm.reader import read_lightgbm
from functree.model_io.pickles.records import Record, get_state
from functree.model_io.sklearn.tree_readers import read_class_labels
from functree.model_io.source_model import SourceModel, require_valid
from functree.model_io.tree_assembly import apply_missing_sentinel
from functree.model_io.xgboost.reader import read_xgboost


def read_xgboost_booster(booster: Any, *, use_best_iteration: bool = False) -> SourceModel:
    """Read an XGBoost `Booster`, up to its `best_iteration` if ``use_best_iteration``.

    A `Booster` predicts with all rounds, and a scikit-learn wrapper with those up to the best.
    Before release 1.4 the feature names were stored outside the model.
    """
    record = parse_content(_require_bytes((state := get_state(booster))["handle"]))
    source = replace(read_xgboost(record.get("Model", record), use_best_iteration=use_best_iteration), notices=())
    names = state.get("feature_names") or []
    is_named = names != [f"f{n}" for n in range(len(names))]
    return source.apply_input_names(tuple(map(str, names))) if is_named else source


def read_xgboost_wrapper(model: Any) -> SourceModel:
    """Read XGBoost's scikit-learn estimator ``model``, with its classes and `missing` value."""
    source, labels = read_xgboost_booster(model._Booster, use_best_iteration=True), read_class_labels(model)
    if labels is None and getattr(model, "n_classes_", 0) == max(len(source.outputs), 2):
        labels = tuple(range(model.n_classes_))
    missing_value = np.nan if model.missing is None else float(model.missing)
    outputs = tuple(apply_missing_sentinel(output, missing_value) for output in source.outputs)
    return replace(source, classes=labels, outputs=outputs)


def read_lightgbm_booster(booster: Any) -> SourceModel:
    state = get_state(booster)
    check_parsed_bytes(len(text := state.get("_handle") or state["handle"]))
    return read_lightgbm(text, best_iteration if (best_iteration := int(state["best_iteration"])) > 0 else None)


def read_lightgbm_wrapper(model: Any) -> SourceModel:
    """Read LightGBM's scikit-learn estimator ``model``.

    A classifier has a decision function from release 4.7 on.
    """
    marker_attribute = "_fitted_with_feature_names" if isinstance(model, Record) else "decision_function"
    decision_factor = 1 / float(getattr(model, "sigmoid", 1)) if hasattr(model, marker_attribute) else None
    source = read_lightgbm_booster(model._Booster)
    return replace(source, classes=read_class_labels(model), decision_factor=decision_factor)


def read_catboost_object(model: Any) -> SourceModel:
    return read_catboost(parse_content(_require_bytes(get_state(model)["__model"])))


def _require_bytes(content: Any) -> bytes:
    require_valid(isinstance(content, bytes | bytearray), "its booster is missing")
    return bytes(content)
