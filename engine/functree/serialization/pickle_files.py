"""Load pickle and joblib files of public objects, without importing or calling what they name.

The first three releases pickled internal objects. Those are migrated to the state that
``pickle_state`` defines, so they pass through the same deserialization and checks as a new pickle.
"""

import io
import re
import warnings
import zipfile
from dataclasses import fields
from importlib import import_module
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np

from functree.analysis.analysis import Analysis, LazySummary
from functree.analysis.builders.summary_tree import attach_lazy_summary
from functree.analysis.builders.surrogate import FittedTrees
from functree.analysis.findings import Findings
from functree.comparison.compare import ModelDifference
from functree.core.archives import COMPRESSIONS, JOBLIB_COMPRESSIONS, Unpacker
from functree.core.errors import InputError, Notice, UnknownFormatError
from functree.core.features import Feature
from functree.core.model import Model, Reference
from functree.core.refits import Refits
from functree.core.tree import FunctionTree, Node, NodeFunction
from functree.diagnostics.ranking import rank_effects
from functree.effects import Explainer
from functree.ensembles.conditions import Conditions
from functree.ensembles.ensemble import Ensemble
from functree.fitting.problem import Fit
from functree.model_io.pickles.bundles import read_strings
from functree.model_io.pickles.parser import read_pickle
from functree.model_io.pickles.records import QualifiedName, Record, normalize_value
from functree.preprocessing.outcomes import Output
from functree.preprocessing.rounding import Rounding
from functree.preprocessing.training_data import TrainingData
from functree.probing.measurements import Measurements, Round
from functree.schemas.comparisons import ComparisonResult
from functree.schemas.read_options import ReadOptions
from functree.schemas.reports import FeatureInfo, OutputReport, Report
from functree.schemas.requests import FitOptions
from functree.serialization.pickle_state import State, pack_state, unpack_state
from functree.serialization.validation import PARSE_ERRORS, check_model, require_consistent
from functree.tables.limits import Limits
from functree.tables.splices import MeasurementDesign

_COMPRESSIONS = COMPRESSIONS | JOBLIB_COMPRESSIONS
_PICKLE_MAGIC = rb"\x80[\x02-\x05]|\(*(c(copy_reg|functree)\n|\([dl]p|[\]}]q)"
_HEADER_PATTERN = re.compile(b"|".join([_PICKLE_MAGIC, *_COMPRESSIONS]))
_MAX_EXPANSION = 10_000
"""The limit on the size of the parsed objects, as a multiple of the pickle's size."""

_PUBLIC_CLASSES = {
    *("Explanation", "ModelComparison", "Evaluation", "Drift"),
    *("FunctionTreeClassifier", "FunctionTreeRegressor"),
}
_LEGACY_DATACLASSES: dict[str, Any] = {
    "Conditions": Conditions,
    "Ensemble": Ensemble,
    "Feature": Feature,
    "Fit": Fit,
    "FittedTrees": FittedTrees,
    "FunctionTree": FunctionTree,
    "Measurements": Measurements,
    "Model": Model,
    "Node": Node,
    "NodeFunction": NodeFunction,
    "Notice": Notice,
    "Output": Output,
    "Reference": Reference,
    "Refits": Refits,
    "Training": TrainingData,
}
"""The current class for each class name of the earlier releases."""
_LEGACY_FIELDS = {
    "real_row_count": "real_rows",
    "excluded_columns": "left_out",
    "row_number_features": "counters",
    "dropped_row_count": "dropped_rows",
    "merged_row_count": "merged_rows",
    "is_default_scale": "scale_guessed",
    "validation_rows": "unseen_rows",
    "validation_predictions": "unseen_predictions",
    "reference_scores": "real",
}
"""The earlier name of each renamed field of ``_LEGACY_DATACLASSES``."""


def is_pickle(content: bytes) -> bool:
    """Return True if ``content`` starts like a pickle or a compressed joblib file."""
    return bool(_HEADER_PATTERN.match(content))


def load_pickle(content: bytes, source: str) -> Any:
    """Return the public object in ``content``, or the list or dict that holds several.

    Error messages refer to ``content`` as ``source``.
    """
    try:
        content = _decompress(content)
        return _restore_value(normalize_value(read_pickle(io.BytesIO(content)), _MAX_EXPANSION * len(content)))
    except InputError as error:
        raise InputError(f"{source} cannot be loaded. {error}", error.code) from error
    except UnknownFormatError as error:
        raise InputError(f"{source} cannot be loaded. {error}") from error
    except (*PARSE_ERRORS, ArithmeticError, EOFError, zipfile.BadZipFile) as error:
        raise InputError(f"{source} is damaged: its pickled objects are incomplete or inconsistent.") from error


def _decompress(content: bytes) -> bytes:
    """Return the pickle in ``content``, decompressed within the size limit if it is compressed."""
    if not any(re.match(magic, content) for magic in _COMPRESSIONS):
        return content
    with TemporaryDirectory(prefix="functree-pickle-") as directory:
        (path := Path(directory, "pickle")).write_bytes(content)
        unpacked = Unpacker(Path(directory), Limits().check_model_bytes, InputError, _COMPRESSIONS).unpack(path)
        if not isinstance(unpacked, Path) or not is_pickle(content := unpacked.read_bytes()):
            raise InputError("Its decompressed content is not a pickle.")
        return content


def _restore_value(value: Any) -> Any:
    """Return the parsed ``value`` with each record replaced by the object that it describes."""
    if isinstance(value, list):
        return list(map(_restore_value, value))
    if isinstance(value, dict):
        if None in value:
            warnings.warn("Dict items whose keys are not strings or integers were not loaded.", stacklevel=2)
        return {key: _restore_value(item) for key, item in value.items() if key is not None}
    if isinstance(value, np.ndarray):
        cells = value.copy()
        if cells.dtype == object:
            cells.flat = np.fromiter(map(_restore_value, value.flat), object, value.size)
        return cells
    if isinstance(value, QualifiedName):
        raise _make_unsupported_error(value)
    return _restore_record(value) if isinstance(value, Record) else value


def _restore_record(record: Record) -> Any:
    """Build the object that the parsed ``record`` describes, or raise if its class is not supported."""
    match record.origin.key:
        case ("functree", "_create_instance") if record.arguments[0] in _PUBLIC_CLASSES:
            return _build_instance(record.arguments[0], _restore_value(record.state))
        case ("functree", name) if name in _PUBLIC_CLASSES:
            return _build_instance(name, pack_state(_migrate_attributes(record.state)))
        case ("functree", _):
            return _migrate_internal_object(record)
        case ("pathlib", _):
            return Path(*record.arguments)
        case ("pandas", "_new_Index") if names := read_strings(record):
            return list(names)
        case ("numpy", "__randomstate_ctor"):
            require_consistent(0 <= record.state["state"]["pos"] <= 624)  # NumPy does not check this index.
            (generator := np.random.RandomState()).set_state(record.state)
            return generator
        case (_, "set" | "frozenset"):
            return _restore_value(record.arguments[0])
    raise _make_unsupported_error(record.origin)


def _make_unsupported_error(name: QualifiedName) -> InputError:
    message = (
        f"It contains {str(name)!r:.120}, but `functree.load` restores only functree's results and estimators, "
        "also in lists and dicts. Pickle the functree object by itself, in the environment that wrote the file."
    )
    return InputError(message, "pickled_model")


def _build_instance(class_name: str, state: State) -> Any:
    instance = import_module("functree")._create_instance(class_name)
    vars(instance).update(unpack_state(state))  # ``__setstate__`` would also unpickle an explanation's model.
    return instance


def _migrate_attributes(state: State) -> State:
    """Return the current attributes for the ``state`` of a public object of an earlier release."""
    if "_labels" in state:
        state = state | {"_labels": [label if type(label) is int else None for label in state["_labels"]]}
    attributes: State = _restore_value(state)
    if "_conventions" in attributes:
        attributes["_read_options"] = attributes.pop("_conventions")
    if "max_nodes" in attributes and "trees" not in attributes:  # An estimator of the first release
        attributes |= {"loss": "auto", "trees": None, "_labels": [], "_outputs": {}, "_exposure": None}
        if explainer := attributes.pop("_explainer", None):
            entangled = frozenset(attributes.pop("_entangled"))
            attributes["_fitted"] = _build_first_release_analysis(explainer, entangled, attributes)
    if isinstance(analysis := attributes.get("_fitted"), Analysis) and "explanation_" not in attributes:
        attributes["explanation_"] = _build_instance("Explanation", pack_state({"_analysis": analysis, "_threads": 1}))
    return attributes


def _migrate_internal_object(record: Record) -> Any:
    """Return the current equivalent of an internal object. Its cached properties are ignored."""
    name, state = record.origin.name, record.state
    if cls := _LEGACY_DATACLASSES.get(name):
        keys = {field.name: _LEGACY_FIELDS.get(field.name, field.name) for field in fields(cls)}
        values = {field_name: _restore_value(state[key]) for field_name, key in keys.items() if key in state}
        return cls(**{key: tuple(value) if isinstance(value, list) else value for key, value in values.items()})
    match name:
        case "Analysis":
            return _migrate_analysis(state)
        case "Explainer":
            return Explainer(*_restore_value([record.model, record.reference] if state else record.arguments))
        case "Difference":
            result, base, candidate = _restore_value([record.result, record.base, record.candidate])
            # Only the reference rows of the last argument are stored, and all three share them.
            return ModelDifference(result, base, candidate, base)
        case "Design":
            blocks = {tuple(map(int, key.split())): block_count for key, block_count in record.blocks.items()}
            return MeasurementDesign(record.donors, record.bases, blocks)
        case "Round" | "Rounding":
            # Protocols 0 and 1 store a named tuple as its base class and its items.
            items = record.arguments[1] if isinstance(record.arguments[0], QualifiedName) else record.arguments
            return (Round if name == "Round" else Rounding)(*_restore_value(items))
    if not isinstance(state, dict) or "__pydantic_fields_set__" not in state:
        raise _make_unsupported_error(record.origin)
    values = _restore_value(state["__dict__"])
    if name == "FitOptions":
        return FitOptions.model_construct(**values)
    # A nested schema stays a dict until the schema that contains it is validated.
    schema: Any = {cls.__name__: cls for cls in (ComparisonResult, Findings, ReadOptions, Report)}.get(name)
    return schema.model_validate(values) if schema else values


def _migrate_analysis(state: State) -> Analysis:
    """Return the analysis for ``state``. The second release had ``conventions`` and no findings."""
    names = "model", "reference", "report", "training", "refits", "measurements"
    values = {name: _restore_value(state[name]) for name in names}
    values["read_options"] = _restore_value(state.get("conventions") or state["read_options"])
    findings = _restore_value(state.get("findings")) or Findings.from_legacy_warnings(values["report"].warnings)
    if summary := getattr(state["summary"], "analysis", None):
        return Analysis(**values, findings=findings, summary=LazySummary(lambda: _restore_value(summary), stored=True))
    analysis = Analysis(**values, findings=findings)
    return attach_lazy_summary(analysis) if analysis.model.exact else analysis


def _build_first_release_analysis(explainer: Explainer, entangled: frozenset[str], attributes: State) -> Analysis:
    """Build the analysis of an estimator that stored its trees and reference rows, but no report."""
    model, reference = explainer.model, explainer.reference
    check_model(model, reference.x, {})
    names = [feature.name for feature in model.features]
    outputs = [
        OutputReport(
            name=name,
            nodes=len(tree.nodes),
            fidelity=attributes["fidelity_"][name],
            effects=rank_effects(explainer, name, entangled),
            feature_statistics=explainer.get_effects(name).compute_feature_statistics(names),
        )
        for name, tree in model.function_trees.items()
    ]
    report = Report(
        source="target",
        outcome=outputs[0].name if len(outputs) == 1 else "y",
        scale=model.scale,
        rows=len(reference.x),  # For a large table, the reference rows are only a sample.
        spliced_rows=0,
        dropped_rows=0,
        reference_rows=len(reference.x),
        options=FitOptions(),
        features=[FeatureInfo(name=f.name, type=f.type, indicators=list(f.indicators)) for f in model.features],
        outputs=outputs,
        warnings=attributes["warnings_"],
    )
    return Analysis(model, reference, report, findings=Findings.from_legacy_warnings(report.warnings))
