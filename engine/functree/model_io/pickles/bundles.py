"""Extraction of a model, its transformers and its feature names from a dictionary, list or tuple."""

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from functree.core.errors import InputError
from functree.core.names import format_list
from functree.model_io.fields import replace_surrogates
from functree.model_io.fitted_objects import get_stored_inputs
from functree.model_io.pickles.records import (
    QualifiedName,
    Record,
    get_class_name,
    make_unknown_class_error,
    view_bytes,
)
from functree.model_io.sklearn.pipeline_splitting import iter_nested_steps
from functree.model_io.source_model import make_mismatch_error, require_valid

_IGNORED_MODULES = re.compile(r"(numpy|pandas|datetime|pathlib|uuid|decimal|imblearn\.(\w+_sampling|combine))(\..*)?")
"""Modules whose objects are metadata or act only in training."""
_TRANSFORMER_NAMES = re.compile(
    r"sklearn\.((preprocessing|impute|decomposition|feature_selection|feature_extraction)\..*"
    r"|.*\.(ColumnTransformer|FeatureUnion))"
)
_NAMES_KEY = re.compile(r"(?!.*(class|label|target|importan)).*(feat|col|input|predictor|var|name)")
_PREFERRED_KEY = re.compile(r"((feature|column|input)(s|_names|_columns|_cols|_order))_?")

Key = str | tuple[str, ...]


@dataclass(frozen=True, eq=False)
class SavedStep:
    """A fitted ``transformer`` or its record, and its dictionary ``key``, which may name its columns."""

    transformer: Any
    key: Key = ""


class NameList(NamedTuple):
    """Column ``names`` that were saved under ``key``."""

    key: str
    names: tuple[str, ...]

    @property
    def is_preferred(self) -> bool:
        return bool(_PREFERRED_KEY.fullmatch(self.key))


class Bundle(NamedTuple):
    """``steps`` in an unknown order, and ``name_lists``. ``is_implicit`` means that they came with the model."""

    steps: Sequence[SavedStep] = ()
    name_lists: Sequence[NameList] = ()
    is_implicit: bool = False


def split_bundle(value: Any) -> tuple[list[Any], Bundle]:
    """Return the models in ``value``, which holds records or fitted objects, and all that was saved with them."""
    entries = list(_iter_entries("", value))
    if functions := [item for _, item in entries if isinstance(item, QualifiedName) and not item.is_known]:
        raise make_unknown_class_error(functions[0])
    fitted = [(key, item) for key, item in entries if _is_estimator(item)]
    models = list({id(item): item for _, item in fitted if not _is_transformer(item)}.values())
    for model in models:
        attributes = model.state.items() if isinstance(model, Record) and isinstance(model.state, dict) else ()
        entries += ((key, item) for key, item in attributes if _PREFERRED_KEY.fullmatch(str(key)))
    keyed_items = ((str(key).lower(), item) for key, item in entries)
    name_lists = (NameList(key, read_strings(item)) for key, item in keyed_items if not key or _NAMES_KEY.match(key))
    steps = [SavedStep(item, key) for key, item in fitted if _is_transformer(item)]
    return models, Bundle(steps, [item for item in name_lists if item.names])


def unpack_bundle(value: Any) -> tuple[Any, Bundle]:
    """Return the one model in ``value``, and the steps and feature names that were saved with it."""
    models, bundle = split_bundle(value)
    if len(models) != 1:
        content = format_list(map(get_class_name, models)) or "no model"
        hint = " Pass a transformer in `preprocessor`." if bundle.steps and not models else ""
        raise InputError(
            f"The model file holds {content}. Save one model, alone or with scikit-learn's transformers.{hint}",
            "pickled_model",
        )
    parts = list(iter_nested_steps(models[0])) if bundle.steps else []
    part_ids, class_names = set(map(id, parts)), set(map(get_class_name, parts)) - {"Pipeline"}
    steps = [step for step in bundle.steps if id(step.transformer) not in part_ids]
    if duplicates := class_names.intersection(get_class_name(step.transformer) for step in steps):
        raise make_mismatch_error(
            f"The model is a `Pipeline` that also holds a {min(duplicates)}, so the one saved beside it may be a copy "
            "or an earlier step. Pass the pipeline alone, with any steps that come before it in `preprocessor`."
        )
    return models[0], bundle._replace(steps=steps, is_implicit=True)


def split_model_argument(model: Any) -> tuple[Any, list[Bundle]]:
    """Return ``model``, or the fitted object in it and its bundle if it is a dictionary, list or tuple that has one."""
    if not isinstance(model, Mapping | list | tuple) or not split_bundle(model)[0]:
        return model, []
    model, bundle = unpack_bundle(model)
    return model, [bundle]


def select_feature_names(model: Record, name_lists: Sequence[NameList]) -> tuple[str, ...]:
    """Return the one of ``name_lists`` that fits ``model``, or () if there is none or it has named inputs."""
    inputs = get_stored_inputs(model) if name_lists else ()
    if any(column.name for column in inputs):
        return ()
    candidates = [item for item in name_lists if len(item.names) == len(inputs)]
    candidates = [item for item in candidates if item.is_preferred] or candidates
    if len({item.names for item in candidates}) > 1:
        raise make_mismatch_error(
            f"The model file holds different lists of feature names, in {format_list(item.key for item in candidates)}."
            " Save only the list of the model's inputs."
        )
    return candidates[0].names if candidates else ()


def _is_estimator(item: Any) -> bool:
    if isinstance(item, Record):
        return not _IGNORED_MODULES.fullmatch(item.origin.module)
    has_method = any(hasattr(item, name) for name in ("transform", "predict", "predict_proba"))
    return has_method and not _IGNORED_MODULES.fullmatch(type(item).__module__)


def _is_transformer(item: Any) -> bool:
    """Return whether the estimator ``item`` is a transformer, and not a model."""
    if not isinstance(item, Record):
        return hasattr(item, "transform") and not hasattr(item, "predict")
    if item.origin.name in ("Pipeline", "FrozenEstimator") and item.origin.is_known:
        last_step = item.steps[-1][1] if item.origin.name == "Pipeline" else item.estimator
        return _is_transformer(last_step) if isinstance(last_step, Record) else last_step == "passthrough"
    return bool(_TRANSFORMER_NAMES.fullmatch(str(item.origin)))


def _iter_entries(key: Key, value: Any) -> Iterator[tuple[Key, Any]]:
    """Yield ``value`` and its nested items, each with the nearest enclosing dictionary key."""
    yield key, value
    if isinstance(value, Mapping):
        for name, item in value.items():
            yield from _iter_entries(tuple(map(_format_key, name)) if type(name) is tuple else _format_key(name), item)
    elif isinstance(value, list | tuple) or (isinstance(value, np.ndarray) and value.dtype == object):
        for item in getattr(value, "flat", value):
            yield from _iter_entries(key, item)


def _format_key(key: Any) -> str:
    return replace_surrogates(str(key)[:200]) if isinstance(key, str | int) else ""


def read_strings(value: Any) -> tuple[str, ...]:
    """Return the strings in the list, array or pandas Index ``value``, or () for anything else."""
    if isinstance(value, Record):
        match value.origin.key:
            case ("pandas", "_new_Index"):
                return read_strings(value.arguments[1].get("data"))
            case ("pandas", "__pyx_unpickle_NDArrayBacked"):
                return read_strings(value.state[1])
            case ("pandas", "ArrowStringArray" | "ArrowStringArrayNumpySemantics"):
                arrow_type, length, _, start, (_, offsets, text), *_ = value._pa_array.arguments[0]
                dtype = "<i8" if arrow_type.arguments == ["large_string"] else "<i4"
                boundaries = view_bytes(offsets.arguments[0], np.dtype(dtype))[start:][: length + 1]
                require_valid((np.diff(boundaries, prepend=0) >= 0).all(), "a string array's offsets decrease")
                value = [text.arguments[0][begin:end].decode() for begin, end in pairwise(boundaries.tolist())]
    items = value.tolist() if not isinstance(value, Record) and getattr(value, "ndim", 0) == 1 else value
    if not isinstance(items, list | tuple) or not all(isinstance(item, str) for item in items):
        return ()
    return tuple(map(replace_surrogates, items))
