"""The pickled state of public objects: one stored record, plus the public attributes.

A pickle names only ``functree._create_instance`` and a public class name, so internal modules,
classes and attributes can be renamed freely. The keys and file names in this module are stored.
"""

import copyreg
import json
from dataclasses import asdict, replace
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np

from functree.analysis.builders.surrogate import FittedTrees
from functree.comparison.compare import load_difference
from functree.core.errors import Notice
from functree.core.formats import pack_record, unpack_record
from functree.core.model import Model, Reference
from functree.core.refits import Refits, deserialize_refits, serialize_refits
from functree.fitting.problem import Fit
from functree.schemas.read_options import ReadOptions
from functree.schemas.requests import FitOptions
from functree.serialization.analyses import RESULT_FILE, load_analysis, serialize_analysis
from functree.serialization.training_data import deserialize_training_data, serialize_training_data
from functree.serialization.validation import check_analysis, check_model
from functree_common.fields import Json

State = dict[str, Any]
Files = dict[str, bytes]

_JSON_ATTRIBUTES = {
    "_threads": "threads",
    "_shows_progress": "progress",
    "_is_loaded": "loaded",
    "_reply": "reply",
    "_labels": "labels",
    "_outputs": "outputs",
    "_exposure": "exposure",
    "_has_exposure": "has_exposure",
}
"""The record key of each attribute whose value is JSON."""
_NO_REFERENCE = Reference(np.empty((0, 0)), np.empty(0))


class Picklable:
    """Base class of public objects. A user's subclass keeps its class and its own attributes."""

    def __reduce__(self) -> tuple[Any, ...]:
        cls = type(self)
        if cls.__module__.startswith("functree."):
            return import_module("functree")._create_instance, (cls.__name__,), self.__getstate__()
        return copyreg.__newobj__, (cls,), self.__getstate__()  # type: ignore[attr-defined]

    def __getstate__(self) -> State:
        return pack_state(vars(self))

    def __setstate__(self, state: State) -> None:
        vars(self).update(unpack_state(state))


def pack_state(attributes: State) -> State:
    """Return ``record``, which holds the internal ``attributes`` as bytes, and the other ones."""
    attributes = dict(attributes)
    files: Files = {}
    record = {key: attributes.pop(name) for name, key in _JSON_ATTRIBUTES.items() if name in attributes}
    if paths := attributes.pop("_source_paths", None):
        record["source_paths"] = list(map(str, paths))
    if read_options := attributes.pop("_read_options", None):
        record["read_options"] = read_options.model_dump(mode="json", exclude_defaults=True)
    if analysis := attributes.pop("_analysis", None):
        surrogate = analysis.surrogate if analysis.has_summary else analysis
        record["analysis"], files = {"training": surrogate.training is not None}, serialize_analysis(analysis)
    if difference := attributes.pop("_difference", None):
        attributes.pop("result", None)  # A cached copy of ``difference.result``
        record["comparison"] = True
        files = difference.to_files() | {RESULT_FILE: difference.result.model_dump_json().encode()}
    # An estimator's ``explanation_`` supersedes the fit from which it was built.
    if (fitted := attributes.pop("_fitted", None)) and "explanation_" not in attributes:
        record["fit"], files = _pack_fit(fitted)
    arrays = {name: np.frombuffer(content, np.uint8) for name, content in files.items()}
    return {"record": pack_record(record, arrays), "attributes": attributes}


def unpack_state(state: State) -> State:
    """Return the attributes from which ``pack_state`` built ``state``. Other keys of ``state`` are ignored."""
    if "record" not in state:  # An unfitted estimator of an earlier release has only its parameters.
        return state
    record, arrays = unpack_record(state["record"])
    files = {name: array.tobytes() for name, array in arrays.items()}
    attributes: State = state["attributes"] | {
        name: record[key] for name, key in _JSON_ATTRIBUTES.items() if key in record
    }
    if "source_paths" in record:
        attributes["_source_paths"] = list(map(Path, record["source_paths"]))
    if "read_options" in record:
        attributes["_read_options"] = ReadOptions.model_validate(record["read_options"])
    if "analysis" in record:
        has_training, threads = record["analysis"]["training"], record["threads"]
        attributes["_analysis"] = load_analysis(files.__getitem__, training=has_training, threads=threads)
        check_analysis(attributes["_analysis"])
    if "comparison" in record:
        attributes["_difference"] = load_difference(files.__getitem__)
    if "fit" in record:
        attributes["_fitted"] = _unpack_fit(record["fit"], files)
    if "explanation_" in attributes:
        attributes["_fitted"] = attributes["explanation_"]._analysis
    return attributes


def _pack_fit(fitted: FittedTrees) -> tuple[Json, Files]:
    """Serialize ``fitted``, with the fields of its training data that only the report needs."""
    training, fits = fitted.training, fitted.fits
    record = {
        "options": fitted.options.model_dump(),
        "roles": training.roles,
        "feature_groups": training.feature_groups,
        "row_numbers": training.row_number_features,
        "dropped_rows": training.dropped_row_count,
        "merged_rows": training.merged_row_count,
        "notices": list(map(asdict, training.notices)),
        "outputs": {name: [output.is_default_scale, output.classes] for name, output in training.outputs.items()},
    }
    validation_arrays: dict[str, Any] = {}
    for index, fit in enumerate(fits.values()):
        validation_arrays |= {f"rows{index}": fit.validation_rows, f"predictions{index}": fit.validation_predictions}
    members = {name: Refits(fit.members, averaged=fit.averaged) for name, fit in fits.items()}
    return record, {
        "model.json": json.dumps(fitted.model.to_dict()).encode(),
        "members.bin": serialize_refits(members),
        "training.npz": serialize_training_data(training, _NO_REFERENCE),
        "validation.npz": pack_record({}, validation_arrays),
    }


def _unpack_fit(record: Json, files: Files) -> FittedTrees:
    """Rebuild an estimator's fitted trees and training data from ``record`` and ``files``."""
    model = Model.from_dict(json.loads(files["model.json"]))
    members, arrays = deserialize_refits(files["members.bin"]), unpack_record(files["validation.npz"])[1]
    training = deserialize_training_data(files["training.npz"], model, _NO_REFERENCE)
    check_model(model, training.x, {name: refits for name, refits in members.items() if refits.members})
    outputs = {
        name: replace(training.outputs[name], is_default_scale=is_default_scale, classes=classes)
        for name, (is_default_scale, classes) in record["outputs"].items()
    }
    training = replace(
        training,
        outputs=outputs,
        roles=record["roles"],
        feature_groups=record["feature_groups"],
        row_number_features=tuple(record["row_numbers"]),
        dropped_row_count=record["dropped_rows"],
        merged_row_count=record["merged_rows"],
        notices=tuple(Notice(**item | {"features": tuple(item["features"])}) for item in record["notices"]),
    )
    fits = {
        name: Fit(tree, arrays[f"rows{i}"], arrays[f"predictions{i}"], members[name].members, members[name].averaged)
        for i, (name, tree) in enumerate(model.function_trees.items())
    }
    return FittedTrees(training, FitOptions.model_construct(**record["options"]), fits)
